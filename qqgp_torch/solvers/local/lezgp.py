"""Localized EzGP (Xiao et al. 2021, Section 3.3): one fit for each level combination, on the runs most like it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...context import Context
from ...errors import InputError, check_count, mention
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import some_runs
from ...gp.solver import Search
from ...linalg.memory import fits_in_memory
from ...parallel.cluster import map_parts
from .base import HELD_OUT, LocalPosterior, LocalSolver
from .subsets import SubsetModel, batches

_LEAST_RUNS = 3  # for a trend and a scale, with one run to leave out
_CALIBRATION_FITS = 32
_MOST_LOO_FITS = 64  # beyond this many combinations, `loo` keeps the pooled parameters
_COMBINATIONS_AT_ONCE = 4096

Combination = tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class LEzGP(LocalSolver):
    """Fit and krige on the key subset: the runs that share at least `matches` levels with the new row.

    Args:
        matches: The paper's n_s. By default, for each combination, the value above q / 2 whose subset is closest
            to 10 (p + q) runs and has more runs than the model has parameters. Lowered where it leaves under 3 runs.
        refit, steps, calibrate: As for every local method.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(40)
        >>> model = qq.Emulator(kernel="ec", method=qq.LEzGP(matches=1, refit=False)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    name: ClassVar[str] = "lezgp"
    matches: int | None = None
    steps: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.matches is not None:
            check_count("matches", self.matches, least=0)

    def takes_all(self, process: Process, runs: Runs) -> bool:
        keys = KeySubsets(process, runs, self.matches)
        return self.matches == 0 or not keys.factors or len(runs) <= keys.least

    def subsets(self, process: Process, runs: Runs, context: Context, x: Tensor) -> Sequence[Tensor]:
        keys = KeySubsets(process, runs, self.matches)
        return [keys.subset(combination) for combination in keys.groups(x)]

    def posterior(self, process: Process, runs: Runs, search: Search, context: Context) -> LocalPosterior:
        return KeyPosterior(self, process, runs, search, context)


class KeySubsets:
    """Finds the key subset of any level combination."""

    def __init__(self, process: Process, runs: Runs, matches: int | None) -> None:
        self.p, self.factors = process.template.n_quantitative, len(process.template.level_counts)
        if matches is not None and matches > self.factors:
            raise InputError(f"matches={matches} is more than the {self.factors} qualitative inputs.", option="matches")
        self.matches, self.device, self.ideal = matches, runs.x.device, 10 * runs.x.shape[-1]
        self.codes = np.ascontiguousarray(runs.x[:, self.p :].cpu().numpy().T, dtype=np.int32)
        # A kernel with parameters for every combination meets only a few of them in one subset.
        parameters = min(process.vector.shape[-1] + 1, self.ideal)
        self.least = max(parameters + 1, _LEAST_RUNS) if matches is None else _LEAST_RUNS

    def groups(self, x: Tensor) -> dict[Combination, list[int]]:
        """The rows of x (m, d) under their combinations."""
        groups: dict[Combination, list[int]] = {}
        for row, codes in enumerate(x[:, self.p :].long().tolist()):
            groups.setdefault(tuple(codes), []).append(row)
        return groups

    def subset(self, combination: Combination) -> Tensor:
        """(k,) positions among the runs, in order."""
        shared = (self.codes == np.array(combination, np.int32)[:, None]).sum(0, dtype=np.int16)
        sizes = np.bincount(shared, minlength=self.factors + 1)[::-1].cumsum()[::-1]  # for n_s = 0, ..., q
        most = max(int((sizes >= self.least).sum()) - 1, 0)
        if self.matches is None:
            allowed = range(min(self.factors // 2 + 1, most), most + 1)
            matches = min(allowed, key=lambda count: abs(sizes[count] - self.ideal))
        else:
            matches = min(self.matches, most)
        needed = 8 * 4 * int(sizes[matches]) ** 2
        if not fits_in_memory(needed, self.device):
            raise InputError(
                f"{mention('method', 'lezgp')} has a key subset of {sizes[matches]:,} runs here, "
                f"which needs {needed / 1e9:,.1f} GB. "
                f"It suits tables with many level combinations. Use {mention('method', 'vecchia')}.",
                option="method",
            )
        return torch.as_tensor(np.flatnonzero(shared >= matches), device=self.device)


@torch.no_grad()
def _solve(model: SubsetModel, part: tuple[Tensor, Tensor | None, Tensor | None]) -> tuple[Tensor, Tensor, Tensor]:
    """For subsets (B, k), their parameters if known, and rows (B, r, d): the parameters and the moments (B, r).

    With no rows, the moments are those (B, k) of leaving out each run.
    """
    index, vectors, x = part
    vectors = model.refit(index) if vectors is None else vectors
    local = model.posterior(index, vectors)
    if x is not None:
        return vectors, *local.moments(x)
    mean, variance = local.loo()
    kernel_variance = local.process.kernel.diagonal(local.runs.x).mean(-1, keepdim=True)
    noise = local.process.noise_diagonal(kernel_variance, local.runs)
    return vectors, mean, (variance - local.scale.unsqueeze(-1) * noise).clamp(min=0)


class KeyPosterior(LocalPosterior):
    """Fits a combination when it is first asked for, and keeps its parameters."""

    def __init__(self, options: LEzGP, process: Process, runs: Runs, search: Search, context: Context) -> None:
        super().__init__(options, process, runs, search, context)
        self.keys, self.fitted = KeySubsets(process, runs, options.matches), dict[Combination, Tensor]()

    def subsets(self, x: Tensor) -> Sequence[Tensor]:
        groups = self.keys.groups(x)
        found = {row: index for key, rows in groups.items() for index in [self.keys.subset(key)] for row in rows}
        return [found[row] for row in range(len(x))]

    def _spread(
        self, subsets: list[Tensor], vectors: list[Tensor | None], rows: list[Tensor | None], label: str
    ) -> list[tuple[Tensor, ...]]:
        """`_solve` for each subset. Those of one shape go together."""

        def stacked(values: Sequence[Tensor | None], batch: list[int]) -> Tensor | None:
            members = [value for k in batch if (value := values[k]) is not None]
            return torch.stack(members) if members else None

        shapes = [
            (len(index), vector is None, 0 if x is None else len(x))
            for index, vector, x in zip(subsets, vectors, rows, strict=True)
        ]
        groups = batches(shapes, self.runs.x.device)
        parts = [(stacked(subsets, batch), stacked(vectors, batch), stacked(rows, batch)) for batch in groups]
        results: dict[int, tuple[Tensor, ...]] = {}
        for batch, result in zip(groups, map_parts(_solve, self.model, parts, self.context, label), strict=True):
            results.update(zip(batch, zip(*result, strict=True), strict=True))
        return [results[k] for k in range(len(subsets))]

    def _by_combination(self, x: Tensor, refit: bool, without: Tensor | None) -> tuple[Tensor, Tensor]:
        """Moments (m,) at x (m, d). If the rows are runs to leave out, `without` (m,) has their positions."""
        groups, (mean, variance) = self.keys.groups(x), x.new_empty(2, len(x))
        combinations = list(groups)
        for start in range(0, len(combinations), _COMBINATIONS_AT_ONCE):
            keys = combinations[start : start + _COMBINATIONS_AT_ONCE]
            subsets = [self.keys.subset(key) for key in keys]
            rows = [torch.as_tensor(groups[key], device=x.device) for key in keys]
            vectors = [self.fitted.get(key) if refit else self.model.process.vector for key in keys]
            asked = [x[own] if without is None else None for own in rows]
            results = self._spread(subsets, vectors, asked, "Predicting" if without is None else "Leaving out")
            for key, index, own, (vector, means, variances) in zip(keys, subsets, rows, results, strict=True):
                places = slice(None) if without is None else torch.searchsorted(index, without[own])
                mean[own], variance[own] = means[places], variances[places]
                if refit:
                    self.fitted[key] = vector
        return mean, variance

    def krige(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._by_combination(x, self.options.refit, None)

    def left_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        few = len(self.keys.groups(self.runs.x[some_runs(10_000, self.runs, [self.context.seed, 4])])) <= _MOST_LOO_FITS
        return self._by_combination(self.runs.x[rows], self.options.refit and few, rows)

    def calibration_runs(self) -> tuple[Tensor, Tensor, Tensor]:
        # A fit for each held-out run would cost too much, so each of a few key subsets gives up a tenth of its runs.
        anchors = self.runs.x[some_runs(HELD_OUT, self.runs, [self.context.seed, 1])]
        generator, kept, held = np.random.default_rng([self.context.seed, 3]), [], []
        for key in list(self.keys.groups(anchors))[:_CALIBRATION_FITS]:
            index = self.keys.subset(key)
            index = index[torch.as_tensor(generator.permutation(len(index)), device=index.device)]
            held.append(index[: max(1, len(index) // 10)])
            kept.append(index[len(held[-1]) :])
            if sum(map(len, held)) >= HELD_OUT:
                break
        vectors = [None if self.options.refit else self.model.process.vector] * len(kept)
        _, means, variances = zip(
            *self._spread(kept, vectors, [self.runs.x[k] for k in held], "Calibrating"), strict=True
        )
        return torch.cat(held), torch.cat(means), torch.cat(variances)
