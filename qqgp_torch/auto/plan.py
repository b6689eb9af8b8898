"""The fixed candidates of kernel="auto", and what each level of effort may spend on them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..gp.process import Process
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
from ..likelihoods.noise import ConstantNoise, Noise, NoNoise
from ..space.factors import Factor
from ..space.space import Space

_LEAST_ADDITIVE = 3  # inputs; with fewer, the smooth candidate's first-order terms do the same job
_MOST_INDEPENDENT = 12
_MOST_PARAMETERS = 500  # of one candidate; a larger one is slow to fit and the runs rarely support it


@dataclass(frozen=True)
class Candidate:
    """The options of one `NestedKernel`. `levels` is "shared", "multiplicative" or "latent"."""

    correlation: str
    levels: str = "shared"
    amplitudes: float = 0.0
    first_order: bool = False
    additive: bool = False
    by_level: bool = False

    def kernel(self, space: Space, correlation: str = "auto", leaning: list[bool] | None = None) -> NestedKernel:
        """This candidate for `space`, with `correlation` in place of its own unless that is "auto"."""
        return NestedKernel(
            space.n_quantitative,
            space.level_counts,
            [self._family(factor) for factor in space.factors.values()],
            descriptors=[factor.descriptors for factor in space.factors.values()],
            leaning=leaning,
            correlation=self.correlation if correlation == "auto" else correlation,
            amplitudes=self.amplitudes,
            first_order=self.first_order,
            additive=self.additive,
            by_level=self.by_level,
        )

    def _family(self, factor: Factor) -> LevelCorrelation:
        if len(factor.levels) < 3:  # there is one correlation at most
            return Exchangeable()
        if self.levels == "multiplicative":
            return Shrunk()
        if self.levels == "latent":
            return Monotone() if factor.ordered else Shrunk(2)
        if factor.group_codes is not None:
            return Grouped(factor.group_codes)
        return Autoregressive() if factor.ordered else Exchangeable()


CANDIDATES = {
    "smooth": Candidate("gaussian", first_order=True),
    "additive": Candidate("gaussian", additive=True),
    "scaled": Candidate("gaussian", amplitudes=0.3),
    "rough": Candidate("matern32", "multiplicative", amplitudes=0.25, first_order=True),
    "latent": Candidate("matern52", "latent", amplitudes=0.1),
    "smooth latent": Candidate("gaussian", "latent", amplitudes=0.1),
    "by level": Candidate("matern52", "multiplicative", amplitudes=0.25, by_level=True),
}

#: The kernels with which scales are learned.
PILOTS = {"rough": Candidate("matern52"), "smooth": CANDIDATES["smooth"]}

#: Candidates for precise responses alone. Under noise their amplitudes chase the noise of each level instead.
PRECISE_ONLY = ("scaled",)


@dataclass(frozen=True)
class Plan:
    """A budget.

    Attributes:
        candidates: Names in `CANDIDATES`.
        starts, steps, tolerance: Of each candidate's first search.
        small: Up to this many runs, every candidate is fitted to all of them.
        screen: Otherwise, how many runs every candidate is fitted to at first.
        survivors: How many candidates may go on.
        refine: How many runs the survivors are fitted to.
        exact: Up to this many runs, method="auto" conditions exactly.
        direct: Up to this many runs, method="auto" fits a named kernel exactly.
        pilot: How many runs the scales are learned from.
        independent: Whether independent kriging competes too, where the runs allow it.
        enough: The error, as a share of the response's spread, below which a large table gets no further effort.
    """

    candidates: tuple[str, ...]
    starts: int
    steps: int
    tolerance: float
    small: int
    screen: int
    survivors: int
    refine: int
    exact: int
    direct: int = 3_000
    pilot: int = 400
    independent: bool = True
    enough: float = 1e-3


_USUAL = ("smooth", "additive", "rough", "latent", "scaled")
PLANS = {
    "quick": Plan(
        ("smooth", "rough"),
        1,
        60,
        1.0,
        small=320,
        screen=240,
        survivors=1,
        refine=450,
        exact=3_000,
        direct=1_500,
        pilot=240,
        independent=False,
    ),
    "normal": Plan(_USUAL, 1, 100, 0.6, small=450, screen=320, survivors=2, refine=800, exact=8_000),
    "thorough": Plan(
        tuple(CANDIDATES),
        3,
        300,
        0.02,
        small=600,
        screen=450,
        survivors=3,
        refine=2_000,
        exact=15_000,
        direct=6_000,
        pilot=600,
        enough=1e-6,
    ),
}


def candidate_kernels(
    plan: Plan, space: Space, correlation: str, runs: int, leaning: list[bool] | None = None
) -> dict[str, MixedKernel]:
    """The plan's candidates, less those that repeat another in this space or are too large for it."""
    kernels: dict[str, MixedKernel] = {}
    for name in plan.candidates:
        kernel = CANDIDATES[name].kernel(space, correlation if space.n_quantitative else "gaussian", leaning)
        repeated = any(kernel.options() == other.options() for other in kernels.values())
        large = sum(parameter.size for parameter in kernel.declared.values()) > _MOST_PARAMETERS
        if not (repeated or large or (kernel.additive and space.n_quantitative < _LEAST_ADDITIVE)):
            kernels[name] = kernel
    # With many runs for each of a few combinations, these can afford to share nothing, not even their roughness.
    combinations, p = math.prod(space.level_counts), space.n_quantitative
    if plan.independent and p and 1 < combinations <= min(_MOST_INDEPENDENT, runs // (5 * p + 3)):
        own = "gaussian" if correlation == "auto" else correlation
        kernels["independent"] = IndependentKernel(p, space.level_counts, correlation=own)
    return kernels or {"plain": Candidate("matern52").kernel(space, correlation)}


def candidate_processes(
    plan: Plan, space: Space, correlation: str, runs: Runs, trend: str, noise: Noise | None
) -> dict[str, Process]:
    """A process for each of `candidate_kernels`."""
    codes = runs.x[:, space.n_quantitative :].cpu().T
    unrun = [len(own.unique()) < count for own, count in zip(codes, space.level_counts, strict=True)]
    kernels = candidate_kernels(plan, space, correlation, len(runs), leaning=unrun)
    noise = noise or (ConstantNoise() if runs.noise_var is None else NoNoise())
    return {
        name: Process.for_runs(kernel, runs, trend=trend, noise=noise_for(kernel, noise))
        for name, kernel in kernels.items()
    }


def noise_for(kernel: MixedKernel, noise: Noise) -> Noise:
    """A rough kernel can pass noise off as fine detail, so it must expect some. A smooth one may find none."""
    rough = kernel.correlation != "gaussian" or not kernel.n_quantitative
    return replace(noise, centre=-5.0, spread=2.5) if rough and isinstance(noise, ConstantNoise) else noise
