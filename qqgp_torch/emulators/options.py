"""Checking an emulator's options."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ..context import Context
from ..errors import InputError, about, check_choice, check_count, is_finite, listing, mention
from ..gp.inference import Inference
from ..gp.options import BY_RESPONSE, FitOptions
from ..gp.recipe import KERNELS
from ..gp.solver import Solver
from ..gp.trend import TRENDS
from ..inference.named import INFERENCES
from ..kernels.correlation_functions import CORRELATIONS
from ..kernels.foreign import Kernel
from ..likelihoods.noise import Noise
from ..solvers.named import SOLVERS
from ..tables.result_cells import LIKELIHOODS
from ..transforms.response import Transform
from ..tuning import BUDGETS
from .devices import resolve_device

TRANSFORM_NAMES = ("identity", "log", "softplus", "power")

_Options = TypeVar("_Options")


def fit_options(options: Mapping[str, Any], runs: int = 0) -> FitOptions:
    """Check the options of an emulator, as `get_params` gives them, for a table of that many runs."""
    split = {
        option: {str(response): value for response, value in options[option].items()}
        for option in BY_RESPONSE
        if isinstance(options.get(option), Mapping)
    }
    common = {**options, **{option: BY_RESPONSE[option] for option in split}}
    shared = _single_options(common, runs)
    by_response = {}
    for response in dict.fromkeys(response for values in split.values() for response in values):
        own = {option: values[response] for option, values in split.items() if response in values}
        with about(f"For the response {response!r}"):
            checked = _single_options(common | own | {"device": shared.device, "random_state": 0}, runs)
        by_response[response] = replace(checked, context=shared.context, named=frozenset(own))
    return replace(shared, by_response=by_response)


def _single_options(options: Mapping[str, Any], runs: int) -> FitOptions:
    kernel, method, noise = options["kernel"], options["method"], options["noise"]
    if isinstance(kernel, Kernel | type):
        raise InputError(
            "kernel takes a name or a function of the Space, such as "
            "`lambda space: EzGPKernel(space.n_quantitative, space.level_counts)`, not a kernel or its class.",
            option="kernel",
        )
    if not callable(kernel):
        check_choice("kernel", kernel, ["auto", *KERNELS])
    check_choice("correlation", options["correlation"], ["auto", *CORRELATIONS])
    if callable(kernel) and options["correlation"] != "auto":
        message = f"{mention('correlation')} has no effect on a kernel function. Pass it to the kernel instead."
        raise InputError(message, option="correlation")
    check_choice("trend", options["trend"], TRENDS)
    check_choice("likelihood", options.get("likelihood", "auto"), LIKELIHOODS)
    check_choice("effort", options["effort"], BUDGETS)
    if not isinstance(options["transform"], Transform | None):
        check_choice("transform", options["transform"], TRANSFORM_NAMES)
    estimated = isinstance(noise, Noise) or (isinstance(noise, str) and noise in ("auto", "constant", "varying"))
    if not (estimated or (is_finite(noise) and noise >= 0)):
        raise InputError(
            f"{mention('noise', python='noise')} must be 'auto', 'constant', 'varying' or a variance of at least 0, "
            f"not {noise!r}. For a variance for each run, use "
            f"{mention('noise_var', python='fit(X, y, noise_var=...)')}.",
            option="noise",
        )
    read_switch("progress", options["progress"])
    return FitOptions(
        kernel=kernel,
        solver=None if method == "auto" else _resolve("method", method, Solver, SOLVERS, "auto"),
        inference=_resolve("inference", options["inference"], Inference, INFERENCES),
        correlation=options["correlation"],
        trend=options["trend"],
        noise=None if estimated else float(noise),
        transform=options["transform"],
        effort=options["effort"],
        device=resolve_device(options["device"], runs),
        context=Context(resolve_seed(options["random_state"]), options["progress"], options["cluster"]),
        noise_model=noise if estimated else "auto",
        bounds=_read_bounds(options.get("bounds")),
        outliers=read_switch("outliers", options.get("outliers", "auto")),
        likelihood=options.get("likelihood", "auto"),
        related=read_switch("related", options.get("related", "auto")),
    )


def read_switch(option: str, value: Any) -> bool | None:
    """True, False, or None for "auto"."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return None
    message = f"Unknown {mention(option, python=option)} {value!r}. Choose from {listing(['auto', True, False])}."
    raise InputError(message, option=option)


def _read_bounds(bounds: Any) -> tuple[float, float]:
    pair = (None, None) if bounds is None else tuple(bounds) if isinstance(bounds, tuple | list | np.ndarray) else ()
    if len(pair) == 2 and all(end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in pair):
        low, high = (-math.inf if pair[0] is None else float(pair[0])), math.inf if pair[1] is None else float(pair[1])
        if low < high:
            return low, high
    examples = " or ".join(mention("bounds", pair, python=str(pair)) for pair in [(0, 100), (0, None)])
    raise InputError(f"bounds must be a lower and a higher limit, such as {examples}, not {bounds!r}.", option="bounds")


def _resolve(option: str, value: Any, base: type, table: Mapping[str, type[_Options]], *others: str) -> _Options:
    if isinstance(value, base):
        return value  # type: ignore[return-value]
    check_choice(option, value, [*others, *table])
    return table[value]()


def resolve_seed(random_state: Any) -> int:
    """A whole-number seed. None gives a fresh one; a NumPy generator gives its next number."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    check_count("random_state", random_state, least=0)
    return int(random_state) % 2**63
