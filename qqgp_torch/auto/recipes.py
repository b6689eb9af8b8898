"""The recipes that the default averages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..gp.options import FitOptions
from ..gp.recipe import Recipe
from ..gp.runs import Runs
from ..kernels import (
    Autoregressive,
    Exchangeable,
    Grouped,
    IndependentKernel,
    LevelCorrelation,
    MixedKernel,
    Monotone,
    NestedKernel,
    Shrunk,
)
from ..likelihoods.noise import ConstantNoise, Noise
from ..space.factors import Factor
from ..space.space import Space
from ..tuning import FREE_AMPLITUDES, LEVEL_SHRINKAGE, MOST_PARAMETERS, ROUGH_NOISE, SLIGHT_AMPLITUDES

_FREE_LEVELS = {"shrinkage": LEVEL_SHRINKAGE, "amplitudes": SLIGHT_AMPLITUDES}

#: The options of each recipe's `NestedKernel`. `levels` is "shared" unless it is "multiplicative" or "latent".
NESTED: dict[str, dict[str, Any]] = {
    "plain": {"correlation": "matern52"},
    "smooth": {"correlation": "gaussian", "first_order": True},
    "rough": {"correlation": "matern32", "levels": "multiplicative", "first_order": True, **_FREE_LEVELS},
    "scaled": {"correlation": "gaussian", "amplitudes": FREE_AMPLITUDES},
    "additive": {"correlation": "gaussian", "additive": True},
    "latent": {"correlation": "matern52", "levels": "latent", "amplitudes": SLIGHT_AMPLITUDES},
    "by level": {"correlation": "matern52", "levels": "multiplicative", "by_level": True, **_FREE_LEVELS},
}


def default_recipes(kernels: Mapping[str, MixedKernel], options: FitOptions, noise: Noise | None) -> list[Recipe]:
    """One for each kernel, with the noise that suits it."""
    return [Recipe(name, kernel, noise_for(kernel, noise), options.trend) for name, kernel in kernels.items()]


def default_kernels(space: Space, runs: Runs, options: FitOptions) -> dict[str, MixedKernel]:
    """Those of the budget's recipes, less those that repeat another in this space or are too large for it."""
    unrun = has_unrun_levels(space, runs)
    kernels: dict[str, MixedKernel] = {}
    budget = options.budget
    for name in budget.recipes + (budget.rich_recipes if len(runs) > budget.stages[0] else ()):
        if name == "independent":
            kernel = _independent_kernel(space, len(runs), options.correlation)
        else:
            kernel = nested_kernel(name, space, options.correlation, unrun)
        if kernel is None or any(kernel.options() == other.options() for other in kernels.values()):
            continue
        if not kernels or sum(parameter.size for parameter in kernel.declared.values()) <= MOST_PARAMETERS:
            kernels[name] = kernel
    return kernels


def has_unrun_levels(space: Space, runs: Runs) -> list[bool]:
    """For each factor, whether some level has none of the runs."""
    codes = runs.x[:, space.n_quantitative :].cpu().T
    return [len(column.unique()) < count for column, count in zip(codes, space.level_counts, strict=True)]


def nested_kernel(name: str, space: Space, correlation: str = "auto", unrun: list[bool] | None = None) -> NestedKernel:
    """One of the `NESTED` kernels, with the user's `correlation` in place of its own.

    Args:
        unrun: For each factor, whether it has a level with no run, which must then lean on any descriptors.
    """
    options = dict(NESTED[name])
    if not space.n_quantitative:  # so that kernels which differ in nothing else are seen to be the same
        options["correlation"] = "gaussian"
    elif correlation != "auto":
        options["correlation"] = correlation
    kind = options.pop("levels", "shared")
    families = [_level_family(kind, factor) for factor in space.factors.values()]
    descriptors = [factor.descriptors for factor in space.factors.values()]
    return NestedKernel(
        space.n_quantitative, space.level_counts, families, descriptors=descriptors, leaning=unrun, **options
    )


def _level_family(kind: str, factor: Factor) -> LevelCorrelation:
    if len(factor.levels) < 3:  # there is one correlation at most
        return Exchangeable()
    if kind == "multiplicative":
        return Shrunk()
    if kind == "latent":
        return Monotone() if factor.ordered else Shrunk(2)
    if factor.group_codes is not None:
        return Grouped(factor.group_codes)
    return Autoregressive() if factor.ordered else Exchangeable()


def _independent_kernel(space: Space, runs: int, correlation: str) -> MixedKernel | None:
    """Level combinations that share nothing, if each has several runs for each of its parameters."""
    p = space.n_quantitative
    if not (p and 1 < math.prod(space.level_counts) <= runs // (5 * p + 3)):
        return None
    return IndependentKernel(p, space.level_counts, correlation="gaussian" if correlation == "auto" else correlation)


def noise_for(kernel: MixedKernel, noise: Noise | None) -> Noise | None:
    """A rough kernel must expect some noise. A smooth one may find none."""
    rough = kernel.correlation != "gaussian" or not kernel.n_quantitative
    if rough and isinstance(noise, ConstantNoise):
        return replace(noise, centre=ROUGH_NOISE[0], spread=ROUGH_NOISE[1])
    return noise
