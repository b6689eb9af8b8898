"""Giving a model of curves its published priors, without overruling the user's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase

from ...gp.options import FitOptions
from ...gp.recipe import build_kernel
from ...inference.nuts.sampler import NUTS
from ...inference.point.search import MAP
from ...inference.priors import Prior
from ...space.space import Space


def with_priors(
    options: FitOptions, space: Space, positive: Mapping[str, Prior], angles: Prior | None = None
) -> FitOptions:
    """Add priors for the kernel's `positive` parameters, by name, and for the `angles` of its level correlations.

    A parameter that the kernel lacks, or that the inference's own `priors` cover, is passed over.
    """
    inference = options.inference
    if not isinstance(inference, MAP | NUTS):
        return options
    priors = dict(inference.priors or {})
    for name, parameter in build_kernel(options.kernel, space, options.correlation).declared.items():
        is_angle = name.startswith("levels_") and parameter.link == "logit"
        prior = angles if is_angle else positive.get(name) if parameter.link == "log" else None
        if prior is not None and not any(fnmatchcase(name, pattern) for pattern in inference.priors or {}):
            priors[name] = prior
    return replace(options, inference=replace(inference, priors=priors))
