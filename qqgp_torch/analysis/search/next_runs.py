"""Choosing the next runs: to explore, to optimise one or more goals, or to find a contour."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...emulators.input_rows import optional_rows
from ...errors import InputError, QQGPWarning, check_count, check_switch, mention
from ...linalg.memory import verb
from ...space.sampling import grid_size
from ..sampling import generator
from .aims import Aim
from .batches import Batch, Scorer
from .failures import Success, lost_runs
from .fidelities import LevelChoice
from .region import Region, fresh
from .suspects import runs_to_repeat

_MOST_RUNS = 1000
_MOST_LOST = 200  # failed runs that a batch is conditioned on
_STEPS = (0.2, 0.1, 0.05, 0.02)
_BATCH_STEPS = (0.1, 0.03)
_STAND_INS = 5
_MOST_REFINED = 24  # runs in a batch


@verb
def suggest(
    model: Any,
    n: int = 1,
    *,
    goal: str | Mapping[Any, str | float] = "explore",
    level: float | None = None,
    response: object = None,
    subject_to: Iterable[str] | None = None,
    target_curve: Any = None,
    fixed: Mapping[str, Any] | None = None,
    pending: Any = None,
    candidates: Any = None,
    repeats: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Return the `n` runs to make next, best first, in your labels and units. They avoid where runs have failed.

    If the best run for a goal was left out of the fit as an outlier, the batch begins by making it again. For a
    model with a `fidelity` the table has that column too. With costs, each run is at the level that promises most for
    its cost, and otherwise at the last one, unless `fixed` names a level.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        n: The size of the batch. Each run is chosen as if those before it had been made, so that they spread out.
        goal: "explore" to lower the emulator's error in the units of y, "minimize", "maximize", "target" to come near
            `level`, or "contour" to trace where the response equals `level`. For several goals, a dict from each
            response to "minimize", "maximize" or a target value.
        level: The value of the target or the contour, in the units of y.
        response: Which of several responses; "explore" serves all by default. For curves, a time or a feature:
            "peak", "trough", "mean", "integral", "at(2.5)", "crossing(80)" or "distance", or for one of several
            variables "lift.peak". By default the whole curve is explored, and the other goals are about its mean.
        subject_to: Limits such as "impurity <= 2", each on one response or feature, or linear constraints on inputs.
            On a pass or fail, "clear >= 0.9" asks for a predicted chance of at least 90%.
        target_curve: The curve that "target" comes near, and that "distance" is measured from: a value for each time,
            or a Series that is indexed by times. For several variables, a dict of these by name.
        fixed: The value of each input that is to be held still. A factor may have a list of levels.
        pending: A table of runs that were started and have no result yet.
        candidates: A table of the runs that are possible. The result keeps its index. By default, the whole space.
        repeats: Whether a run may be made again, which can pay where results are noisy.
        seed: For the search.

    Returns:
        A table (n, p + q) of runs, best first.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.suggest(model, 3, goal="maximize").shape
        (3, 2)
    """
    check_count("n", n)
    check_switch("`repeats`", repeats)
    aim = Aim.read(model, goal, level, response, subject_to, target_curve).hedged()
    levels, fixed = LevelChoice.read(model, fixed)
    rng = generator(seed)
    space = model.space_
    view = aim.views[0]
    lost = lost_runs(model)
    running = optional_rows(space, pending, "pending")
    if max(n, len(running)) > _MOST_RUNS:
        raise InputError(
            f"A batch can have at most {_MOST_RUNS:,} runs, not {max(n, len(running)):,}. "
            f"For more, use {mention('designs', python='qq.designs')}.",
            option="n",
        )
    taken = lost if repeats else np.concatenate([model.x_, lost, running])
    region = Region.of(model, fixed, aim.input_limits, taken, infer=candidates is None)
    again = runs_to_repeat(aim, region, np.concatenate([lost, running]), candidates, most=max(n // 2, 1))
    if len(again) == n:
        return again if levels is None else levels.labelled(again, np.zeros(0, int))
    n, running = n - len(again), np.concatenate([running, optional_rows(space, again, "pending")])
    wanted = 1 if repeats else n
    size = max(view.affordable(2 * len(aim.views), 1024, 4096), 4 * n)
    if candidates is None:
        try:
            rows = region.spread(size, wanted, rng)
        except InputError:
            declared = Region.of(model, fixed, aim.input_limits, taken, infer=False)
            if grid_size(declared.space) == grid_size(region.space):
                raise
            warnings.warn("Too few runs with whole numbers are left, so these lie between them.", QQGPWarning, 3)
            region = declared
            rows = declared.spread(size, wanted, rng)
        if repeats:  # a random pool would never hit a run
            rows = np.concatenate([rows, rng.permutation(model.x_[region.space.allows(model.x_)])[: size // 8]])
    else:
        table = space.select(candidates)
        rows = space.encode(table)
        new = region.usable(rows, wanted)
        if view.costly and len(new) > size:
            new = np.sort(rng.choice(new, size, replace=False))
        table = table.iloc[new]
        rows = rows[new]

    search = _Search(aim, Success(model, lost, aim, rng), running, rng.permutation(lost)[:_MOST_LOST], n, repeats, rng)
    if aim.kind == "explore":
        pool, chosen = rows, search.explore(rows)
    else:
        pool, chosen = search.exploit(rows, leading_runs(model.x_, aim, size // 8), region, candidates is None)
    if levels is not None:
        pool = pool if pool is rows else np.concatenate([pool, rows])  # a cheap run may pay far from the best
        chosen, codes = levels.revised(search.scorer, pool, chosen)
    batch = region.table(pool[chosen]) if candidates is None else table.iloc[chosen]
    batch = pd.concat([again, batch], ignore_index=candidates is None) if len(again) else batch
    return batch if levels is None else levels.labelled(batch, codes)


def leading_runs(x: np.ndarray, aim: Aim, most: int) -> np.ndarray:
    """The runs x (n, d), or of a large table those that were observed to be best for some goal or for all."""
    if len(x) <= most:
        return x
    leaders = []
    for goal in aim.goals:
        view = aim.views[goal.view]
        observed = view.observed.reshape(len(view.x), -1).mean(1)
        order = np.argsort(-goal.sign * observed if goal.sign else np.abs(observed - goal.value), kind="stable")
        # A front, or the best run within limits, need not be among any one goal's best.
        spaced = np.geomspace(1, len(order), most).astype(int) - 1
        leaders.append(view.x[order[np.union1d(np.arange(most // 2), spaced).clip(max=len(order) - 1)]])
    return np.unique(np.concatenate(leaders), axis=0)


def error_weights(aim: Aim, rows: np.ndarray, means: np.ndarray, stds: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(explored views, m) what a unit of latent variance at each row (m, d) adds to the squared error in y's units.

    That is the squared slope of the response's scale. On a logarithmic one, the large values hold nearly all the error.
    Each view's weights average 1, so that responses count alike whatever their units.

    Args:
        means, stds: (views, m) the latent moments.
        usable: (m,) the rows that probably work and keep the limits. The error elsewhere does not count, unless there
            are none.
    """
    counted = usable if usable.any() else ~usable
    weights = np.zeros((aim.explored, len(rows)))
    for k, view in enumerate(aim.views[: aim.explored]):
        slopes = np.nan_to_num(view.slopes(rows[counted], means[k, counted], stds[k, counted])).clip(min=1e-300)
        squares = np.square(slopes / slopes.max())
        weights[k, counted] = squares / squares.mean()
    return weights


class _Search:
    """The choice of `n` runs from a pool, after the `pending` and `lost` ones. Its `scorer` judged them."""

    scorer: Scorer

    def __init__(
        self,
        aim: Aim,
        success: Success,
        pending: np.ndarray,
        lost: np.ndarray,
        n: int,
        repeats: bool,
        rng: np.random.Generator,
    ) -> None:
        self.aim = aim
        self.success = success
        self.pending = pending
        self.lost = lost
        self.n = n
        self.repeats = repeats
        self.rng = rng
        self.seed = int(rng.integers(2**31))
        self.short = max(48 if aim.views[0].costly else 500, 3 * n)  # rows whose joint covariance is affordable

    def _fill(self, scorer: Scorer, pool: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        self.scorer = scorer
        return Batch(scorer, pool, self.pending, self.lost, self.n, self.seed).fill(self.repeats, weights)

    def explore(self, rows: np.ndarray) -> np.ndarray:
        """Positions in the rows (m, d). A random sample of those is judged, and the least certain others join it."""
        aim = self.aim
        none = np.zeros((0, 0))
        scorer = Scorer.of(aim, self.success, none, none)
        kept = self.rng.permutation(len(rows))[: 5 * self.short]
        means, stds = aim.moments(rows[kept])
        working = self.success.log_chance(rows[kept])
        # The sample comes from where runs can be made, as that is where the emulator will be used.
        plausibility = scorer.plausible(np.zeros(len(kept)), means[:, None], stds, working)
        weights = error_weights(aim, rows[kept], means, stds, usable=plausibility == 0)
        if len(kept) <= self.short:
            return kept[self._fill(scorer, rows[kept], weights)]
        judged, rest = np.split(np.argsort(-plausibility, kind="stable"), [2 * self.short // 3])
        doubt = scorer.plausible((weights * np.square(stds[: aim.explored])).sum(0), means[:, None], stds, working)
        rest = rest[np.argsort(-doubt[rest], kind="stable")]
        kept = kept[np.r_[judged, rest][: self.short]]
        return kept[self._fill(scorer, rows[kept], weights[:, judged])]

    def exploit(self, rows: np.ndarray, runs: np.ndarray, region: Region, free: bool) -> tuple[np.ndarray, np.ndarray]:
        """A pool, and the batch's positions in it. If `free`, the pool grows beyond the rows (m, d)."""
        aim = self.aim
        short = self.short
        rng = self.rng
        runs = runs[fresh(runs, self.lost)]
        # A run that may not be made again is no mark to beat. If that is all of them, random rows take their place.
        allowed = region.limited.allows(runs, extrapolate=True) & (aim.shortfall(runs) == 0)
        runs = runs[allowed] if allowed.any() else rng.permutation(rows)[:_STAND_INS]
        moments = aim.moments(rows)
        at_runs = aim.moments(runs)[0]
        scorer = Scorer.of(aim, self.success, at_runs, moments[0])
        kept = np.argsort(-scorer.alone(rows, moments), kind="stable")[:short]
        if not free or len(rows) <= short:
            return rows, kept[self._fill(scorer, rows[kept])]
        leaders = runs[np.argsort(-aim.merits(at_runs), axis=0)[:4].ravel()]
        starts = np.concatenate([rows[kept[: short // 25 + 1]], leaders])
        pool = np.concatenate([region.climb(starts, scorer.alone, _STEPS, len(rows) // 5, rng), rows[kept]])
        pool = pool[fresh(pool, region.taken)]
        chosen = self._fill(scorer, pool)
        # Later picks have peaks of their own, which the earlier ones decide.
        for step in _BATCH_STEPS if 1 < self.n + len(self.pending) <= _MOST_REFINED else ():
            pool = np.concatenate(
                [pool[chosen], region.around(pool[chosen], short // 2, step, rng)[0], pool[: short // 5]]
            )
            pool = pool[fresh(pool, region.taken)]
            chosen = self._fill(scorer, pool)
        return pool, chosen
