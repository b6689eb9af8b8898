"""The best settings that the emulator knows of, or the Pareto front of several goals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_count, check_share, mention
from ...linalg.memory import verb
from .. import drawing
from ..sampling import generator
from .aims import Aim
from .failures import Success, lost_runs
from .improvement import spread_along, trade_offs
from .next_runs import leading_runs
from .region import Region, fresh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDS, _ROUNDS_IF_COSTLY = 24, 4
_PARENTS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(drawing.Result):
    """The best predicted settings, in your labels and units.

    Attributes:
        table: One row, or with several goals the points of the front: the inputs, and `mean`, `std`, `lower` and
            `upper` of the function there, which start with the response's name if several are involved. `outside`
            is as in a `Prediction`. With limits or failed runs, `probability` is the chance of a usable run.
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
        goal: "maximize", "minimize" or "target", or a dict for several goals. It and the next five are as in `suggest`.
        points: The most points of a front to return.
        coverage: The probability between `lower` and `upper`.
        seed: For the search.

    Returns:
        An `Optimum`, whose `table` has one row, or with several goals up to `points` rows: the inputs, and the
        prediction there.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> list(qq.analysis.optimum(model, "minimize").table)
        ['x1', 'z1', 'mean', 'std', 'lower', 'upper', 'outside']
    """
    check_count("points", points, least=2)
    check_share("coverage", coverage)
    aim = Aim.read(model, goal, level, response, subject_to)
    rng = generator(seed)
    if aim.kind != "improve":
        raise InputError(
            f"{mention('goal', goal)} has no optimum. Choose 'minimize', 'maximize' or 'target'.", option="goal"
        )
    lost = lost_runs(model)
    view = aim.views[0]
    success = Success(model, lost, aim, rng)
    size = view.affordable(2 * len(aim.views), 1024, 4096)
    region = Region.of(model, fixed, aim.input_limits, lost, infer=candidates is None)

    def judged(rows: np.ndarray) -> np.ndarray:
        """(m, d + goals + 2) the rows, their merits in the units of y, their log chances and their margins."""
        means = [aim.views[goal.view].outputs(rows)[:, 0] for goal in aim.goals]
        merits = [g.sign * y if g.sign else -np.abs(y - g.value) for g, y in zip(aim.goals, means, strict=True)]
        within = aim.log_within(*aim.moments(rows)) if aim.limits else 0.0
        working = success.log_chance(rows)
        return np.column_stack([rows, *merits, working + within, success.margin(working, within)])

    def best(scored: np.ndarray, most: int) -> np.ndarray:
        """The positions of the front, or with one goal of the `most` best rows, or else of the likeliest."""
        likely = np.flatnonzero(scored[:, -1] >= 0)
        merits = scored[:, -2 - len(aim.goals) : -2]
        if not len(likely):
            return np.argsort(-scored[:, -1])[:most]
        if len(aim.goals) == 1:
            return likely[np.argsort(-merits[likely, 0])][:most]
        front = likely[trade_offs(merits[likely])]
        return front[spread_along(merits[front], most)]

    if candidates is None:
        runs = leading_runs(model.x_, aim, size // 8)
        rows = np.concatenate([region.spread(size, 1, rng), runs[region.space.allows(runs)]])
        scored = judged(rows[fresh(rows, lost)])
        for step in 0.2 * 0.01 ** np.linspace(0, 1, _ROUNDS_IF_COSTLY if view.costly else _ROUNDS) ** len(aim.goals):
            scored = scored[best(scored, _PARENTS if len(aim.goals) == 1 else 2 * points)]
            rows = region.around(rng.permutation(scored)[:, : runs.shape[1]], size // 8, step, rng)[0]
            rows = rows[fresh(rows, scored[:, : runs.shape[1]])]
            scored = np.concatenate([scored, judged(rows)]) if len(rows) else scored
    else:
        table = model.space_.select(candidates)
        usable = region.usable(rows := model.space_.encode(table), 1)
        table = table.iloc[usable]
        scored = judged(rows[usable])
    chosen = best(scored, 1 if len(aim.goals) == 1 else points)
    rows = scored[chosen, : model.x_.shape[1]]
    chances = np.exp(scored[chosen, -2])
    if scored[chosen, -1].max() < 0:
        limited = [limit.view for limit in aim.chance_limits if limit.shortfall(rows[:1]).any()]
        nearest = [f"the nearest has {own.outputs(rows[:1]).item():.3g} for {own.label!r}" for own in limited]
        raise InputError(
            "No setting is likely to work and to keep every limit: "
            f"{', and '.join(nearest) or f'the best chance is {chances.max():.0%}'}. "
            f"Loosen {mention('subject_to')}, or let `suggest` look for such a run.",
            option="subject_to",
        )
    table = region.table(rows) if candidates is None else table.iloc[chosen]
    return _described(model, aim, table, rows, chances if aim.limits or len(lost) else None, coverage)


def _described(
    model: Any, aim: Aim, table: pd.DataFrame, rows: np.ndarray, chances: np.ndarray | None, coverage: float
) -> Optimum:
    columns: dict[str, Any] = {}
    stems = [f"{view.label}_" if len(aim.views) > 1 else "" for view in aim.views]
    for view, stem in zip(aim.views, stems, strict=True):
        prediction = view.function(rows)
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
