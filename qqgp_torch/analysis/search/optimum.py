"""The best settings that the emulator knows of, or the Pareto front of several goals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp

from ...errors import InputError, check_count, check_share, check_switch, mention
from ...linalg.memory import verb
from .. import drawing
from ..sampling import generator
from .aims import Aim
from .chances import Requirement
from .failures import Success, lost_runs
from .improvement import spread_along, trade_offs
from .next_runs import leading_runs
from .region import Region, fresh
from .suspects import warn_of_better_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDS, _ROUNDS_IF_COSTLY = 24, 4
_ROUNDS_IF_SAMPLED = 10
_PARENTS = 8
_WORKING, _WITHIN = -2, -1  # the last columns of the scores
#: How much safer than asked, as a normal score, a row must have seemed to a few draws for it to get many.
_CAUTIONS = (-0.2, 0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.5)


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(drawing.Result):
    """The best predicted settings, in your labels and units.

    Attributes:
        table: One row, or with several goals the points of the front: the inputs, and `mean`, `std`, `lower` and
            `upper` of the function there, which start with the response's name if several are involved. `outside`
            is as in a `Prediction`. With limits or failed runs, `probability` is the chance that a run works and
            that all the limits hold at once.
        goals: The responses that have a goal.
        observed: Their values at the runs.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.optimum(model, fixed={"z1": 2}).table["z1"].tolist()
        [2]
    """

    goals: tuple[str, ...]
    observed: pd.DataFrame
    _columns: tuple[tuple[str, str, str], ...]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the predictions with their intervals beside the runs. Of several goals, the first two are the axes.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> qq.analysis.optimum(model).plot().figure.savefig("optimum.png")
        """
        ax = drawing.axes(ax, 6.0, 3.8)
        observed = self.observed
        bands = [self.table[list(names)].to_numpy(float).T for names in self._columns[:2]]
        if len(bands) == 1:
            across = np.arange(1, len(observed) + 1)
            runs = ax.scatter(across, observed.iloc[:, 0], s=12, color=drawing.GREY, linewidths=0)
            ax.axhspan(bands[0][1, 0], bands[0][2, 0], color=drawing.BLUE, alpha=0.18, linewidth=0)
            best: Any = ax.axhline(bands[0][0, 0], color=drawing.BLUE)
            drawing.name_axes(ax, "run", self.goals[0])
        else:
            runs = ax.scatter(observed.iloc[:, 0], observed.iloc[:, 1], s=12, color=drawing.GREY, linewidths=0)
            (x, left, right), (y, lower, upper) = bands
            ax.hlines(y, left, right, color=drawing.BLUE, alpha=0.3, linewidth=1)
            ax.vlines(x, lower, upper, color=drawing.BLUE, alpha=0.3, linewidth=1)
            best = ax.scatter(x, y, s=18, color=drawing.BLUE, linewidths=0, zorder=3)
            drawing.name_axes(ax, *self.goals[:2])
        drawing.legend(ax, [best, runs], ["predicted best" if len(bands) == 1 else "predicted front", "runs"])
        return ax


@verb
def optimum(
    model: Any,
    goal: str | Mapping[Any, str | float] = "maximize",
    *,
    level: float | None = None,
    response: object = None,
    subject_to: Iterable[str] | None = None,
    probability: float | None = None,
    include_noise: bool | None = None,
    target_curve: Any = None,
    fixed: Mapping[str, Any] | None = None,
    candidates: Any = None,
    points: int = 25,
    coverage: float = 0.95,
    seed: int = 0,
) -> Optimum:
    """The settings with the best prediction, among those that probably work and probably keep the limits.

    Unlike `suggest`, it gives no credit for uncertainty, and may return a run that was made. The best of many
    predictions tends to be a lucky one, so confirm it by a run.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        goal: "maximize", "minimize" or "target", or a dict for several goals. It is as in `suggest`, and so are
            `level`, `response`, `subject_to`, `target_curve`, `fixed` and `candidates`.
        probability: The least chance that a run at the setting works and keeps all the limits at once. By default the
            limits need only be more likely to hold than not.
        include_noise: Whether the limits are on the result of a new run, or on the function without its noise. By
            default they are on a new run if `probability` is given.
        points: The most points of a front to return.
        coverage: The probability between `lower` and `upper`.
        seed: For the search.

    Returns:
        An `Optimum`, whose `table` has one row, or with several goals up to `points` rows: the inputs, and the
        prediction there.

    Raises:
        InputError: If no setting has the chance. The message gives the likeliest, and each limit's chance there.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> list(qq.analysis.optimum(model, "minimize").table)
        ['x1', 'z1', 'mean', 'std', 'lower', 'upper', 'outside']
    """
    check_count("points", points, least=2)
    check_share("coverage", coverage)
    if probability is not None:
        check_share("probability", probability)
    if include_noise is not None:
        check_switch("include_noise", include_noise)
    aim = Aim.read(model, goal, level, response, subject_to, target_curve)
    rng = generator(seed)
    if aim.kind != "improve":
        raise InputError(
            f"{mention('goal', goal)} has no optimum. Choose 'minimize', 'maximize' or 'target'.", option="goal"
        )
    warn_of_better_runs(aim)
    lost = lost_runs(model)
    if probability is not None and not aim.limits and not len(lost):
        raise InputError(
            f"{mention('probability')} is the chance of keeping limits on measured responses, and "
            f"{mention('subject_to')} has none. For a pass or fail, write the chance in its limit: 'clear >= 0.95'.",
            option="probability",
        )
    noisy = probability is not None if include_noise is None else include_noise
    requirement = Requirement(aim, Success(model, lost, aim, rng), probability, noisy)
    ranking = _Ranking(aim, requirement, 1 if len(aim.goals) == 1 else points, rng)
    region = Region.of(model, fixed, aim.input_limits, lost, infer=candidates is None)
    if candidates is None:
        rows, scores = ranking.evolved(region, model.x_)
    else:
        table = model.space_.select(candidates)
        rows = model.space_.encode(table)
        usable = region.usable(rows, 1)
        table, rows = table.iloc[usable], rows[usable]
        scores = ranking.judged(rows)
    if aim.sampled:  # among many rows, those that a few draws flatter would win
        shortlist = ranking.shortlist(scores)
        scores[shortlist] = ranking.judged(rows[shortlist], closely=True)
        chosen = shortlist[ranking.best(scores[shortlist], ranking.points)]
    else:
        chosen = ranking.best(scores, ranking.points)
    table = region.table(rows[chosen]) if candidates is None else table.iloc[chosen]
    working, within = scores[chosen, _WORKING], scores[chosen, _WITHIN]
    if requirement.margin(working, within).max() < 0:
        raise InputError(requirement.refusal(rows[chosen[:1]], table[:1], within[0]), option="subject_to")
    chances = np.exp(working + within) if aim.limits or len(lost) else None
    return _described(model, aim, table, rows[chosen], chances, coverage)


@dataclass(frozen=True, eq=False)
class _Ranking:
    """Scores rows, and finds the best one or a front of up to `points`.

    A row's scores are its merits in the units of y, then the log chances that it works and that it keeps the limits.
    """

    aim: Aim
    requirement: Requirement
    points: int
    rng: np.random.Generator

    def judged(self, rows: np.ndarray, closely: bool = False) -> np.ndarray:
        """(m, goals + 2) the scores of encoded rows (m, d). If `closely`, the chance is counted in many draws."""
        goals, requirement = self.aim.goals, self.requirement
        means = [self.aim.views[goal.view].outputs(rows)[:, 0] for goal in goals]
        merits = [g.sign * y if g.sign else -np.abs(y - g.value) for g, y in zip(goals, means, strict=True)]
        within = requirement.counted(rows, self.rng) if closely else requirement.log_within(rows)
        return np.column_stack([*merits, requirement.success.log_chance(rows), within])

    def best(self, scores: np.ndarray, most: int, caution: float = 0.0) -> np.ndarray:
        """The positions of the front, or with one goal of the `most` best rows, or else of the likeliest."""
        within = scores[:, _WITHIN]
        if caution:
            within = log_ndtr(ndtri_exp(within.clip(max=0)) - caution)
        margins = self.requirement.margin(scores[:, _WORKING], within)
        likely = np.flatnonzero(margins >= 0)
        merits = scores[:, :_WORKING]
        if not len(likely):
            return np.argsort(-margins)[:most]
        if len(self.aim.goals) == 1:
            return likely[np.argsort(-merits[likely, 0])][:most]
        front = likely[trade_offs(merits[likely])]
        return front[spread_along(merits[front], most)]

    def evolved(self, region: Region, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows (m, d) and their scores: from all over the region, the runs x, and ever closer around the best."""
        aim, rng = self.aim, self.rng
        size = min(view.affordable(2 * len(aim.views), 1024, 4096) for view in aim.views)
        runs = leading_runs(x, aim, size // 8)
        rows = np.concatenate([region.spread(size, 1, rng), runs[region.space.allows(runs)]])
        rows = rows[fresh(rows, region.taken)]
        scores = self.judged(rows)
        rounds = _ROUNDS_IF_COSTLY if aim.views[0].costly else _ROUNDS_IF_SAMPLED if aim.sampled else _ROUNDS
        for step in 0.2 * 0.01 ** np.linspace(0, 1, rounds) ** len(aim.goals):
            parents = self.best(scores, _PARENTS if len(aim.goals) == 1 else 2 * self.points)
            new = region.around(rng.permutation(rows[parents]), size // 8, step, rng)[0]
            if not aim.sampled:  # draws may have wronged the others
                rows, scores = rows[parents], scores[parents]
            new = new[fresh(new, rows)]
            if len(new):
                rows, scores = np.concatenate([rows, new]), np.concatenate([scores, self.judged(new)])
        return rows, scores

    def shortlist(self, scores: np.ndarray) -> np.ndarray:
        """The positions of the best rows at each degree of caution."""
        if len(self.aim.goals) > 1:
            return np.unique(np.concatenate([self.best(scores, self.points, own) for own in _CAUTIONS[1::3]]))
        safer = [self.best(scores, 2, caution) for caution in _CAUTIONS]
        return np.unique(np.concatenate([self.best(scores, _PARENTS), *safer]))


def _described(
    model: Any, aim: Aim, table: pd.DataFrame, rows: np.ndarray, chances: np.ndarray | None, coverage: float
) -> Optimum:
    columns: dict[str, Any] = {}
    stems = [f"{view.label}_" if len(aim.views) > 1 else "" for view in aim.views]
    for view, stem in zip(aim.views, stems, strict=True):
        prediction = view.function(rows)
        view.caution(prediction)
        lower, upper = prediction.interval(coverage)
        figures = {"mean": prediction.mean, "std": prediction.std, "lower": lower, "upper": upper}
        columns |= {stem + name: values[:, 0] for name, values in figures.items()}
    columns["outside"] = model._outside(rows)
    if chances is not None:
        columns["probability"] = chances
    prefix = "predicted_" if set(columns) & set(table) else ""
    views = [aim.views[goal.view] for goal in aim.goals]
    observed = pd.DataFrame({view.label: pd.Series(view.observed.ravel(), view.rows) for view in views})
    bands = tuple(
        (f"{stem}mean", f"{stem}lower", f"{stem}upper") for stem in (prefix + stems[g.view] for g in aim.goals)
    )
    results = {prefix + name: values for name, values in columns.items()}
    return Optimum(table.assign(**results), tuple(observed), observed, bands)
