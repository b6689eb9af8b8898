"""Leave-one-out diagnostics: how well each run is predicted from the others."""

from __future__ import annotations

from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...errors import check_choice
from ...likelihoods.discrete import Binomial
from ...linalg.memory import verb
from ...outputs.curves.ragged_runs import RaggedRuns
from ...transforms.distribution import root_mean_square
from ...validation.verdict import Verdict
from .. import drawing
from ..views import View, view_of
from .reliability import draw_reliability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 1500
_MOST_BARS = 150


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(drawing.Result):
    """Each run predicted without itself and its replicates. The scores skip outliers that the fit left out.

    Attributes:
        table: For each run (and time), `observed`, `mean`, `std`, `lower`, `upper`, and `z`, the standard normal
            value that is as surprising as the run. Some responses also have `censored` or `trials`.
        rmse: Root mean squared error.
        r2: The share of the variance explained; for curves, of that around the mean curve. NaN for a constant.
        coverage: The share of values inside their intervals.
        level: The share that the intervals should hold.
        response: What was predicted.
        verdict: How far the model can be trusted for new rows, which takes in every check.
        scores: For results that are not plain numbers, the held-out scores of their kind, as in the verdict. Those that
            begin with "baseline" are of one prediction for all runs.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> list(qq.analysis.leave_one_out(qq.Emulator(kernel="ec").fit(X, y)).table)
        ['observed', 'mean', 'std', 'lower', 'upper', 'z']
    """

    rmse: float
    r2: float
    coverage: float
    level: float
    response: str
    verdict: Verdict
    scores: dict[str, float] = field(default_factory=dict)
    _quantity: str = ""

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{self.table!r}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(str(self.verdict))}</p>{super()._repr_html_()}"

    def plot(self, ax: Axes | None = None, *, kind: str = "predictions") -> Axes:
        """Draw the predictions or their errors.

        Args:
            ax: Where to draw, or None for a new figure.
            kind: "predictions" against observations, "residuals" against predictions, or normal "quantiles" of z.
                For probabilities and counts, "calibration" sets groups of like predictions against what they came to.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> ax = qq.analysis.leave_one_out(qq.Emulator(kernel="ec").fit(X, y)).plot(kind="residuals")
        """
        check_choice("kind", kind, ["predictions", "residuals", "quantiles", "calibration"])
        ax = drawing.axes(ax, 4.4, 3.6)
        if kind == "calibration":
            return draw_reliability(ax, self.table, self._quantity)
        table, reach = self.table, ndtri((1 + self.level) / 2)
        dots: dict[str, Any] = {"s": 14 if len(table) <= _MOST_BARS else 7, "linewidths": 0, "alpha": 0.8, "zorder": 3}
        guide: dict[str, Any] = {"color": drawing.GREY, "linewidth": 1}
        if kind == "quantiles":
            shares = (np.arange(min(len(table), _MOST_POINTS)) + 0.5) / min(len(table), _MOST_POINTS)
            ax.scatter(ndtri(shares), np.quantile(table["z"], shares, method="hazen"), color=drawing.BLUE, **dots)
            ax.axline((0, 0), slope=1, **guide)
            drawing.name_axes(ax, "normal quantile", "error, in standard deviations")
            return ax
        if len(table) > _MOST_POINTS:
            table = table.sample(_MOST_POINTS, random_state=0)
        limits = table[table["censored"] != 0] if "censored" in table else table[:0]
        # A prediction beyond the limit has no error to show, and a limit has a mark of its own.
        table = table.drop(limits.index[limits["z"] == 0] if kind == "residuals" else limits.index)
        colours = np.where(table["z"].abs() <= reach, drawing.BLUE, drawing.ORANGE)
        if kind == "residuals":
            ax.axhspan(-reach, reach, color=drawing.GREY, alpha=0.12, linewidth=0)
            ax.axhline(0, **guide)
            ax.scatter(table["mean"], table["z"], c=colours, **dots)
            drawing.name_axes(ax, f"predicted {self.response}", "error, in standard deviations")
        else:
            ends = [self.table["observed"].min(), self.table["observed"].max()]
            ax.plot(ends, ends, **guide)
            ax.scatter(table["observed"], table["mean"], c=colours, **dots)
            for side, marker in ((-1, "<"), (1, ">")) if len(limits) else ():
                beyond = limits[limits["censored"] == side]
                edges = np.where(beyond["z"].abs() <= reach, drawing.BLUE, drawing.ORANGE).tolist()
                ax.scatter(
                    beyond["observed"], beyond["mean"], 36, "none", marker=marker, edgecolors=edges, linewidths=0.6
                )
            if len(table) <= _MOST_BARS:
                ax.set_ylim(ax.get_ylim())  # one huge interval must not flatten the rest
                ax.vlines(table["observed"], table["lower"], table["upper"], color=colours, alpha=0.3, linewidth=1)
            drawing.name_axes(ax, f"observed {self.response}", "predicted without that run")
        ax.locator_params(axis="x", nbins=5)
        return ax


@verb
def leave_one_out(model: Any, *, response: object = None, level: float = 0.95) -> Diagnostics:
    """Predict each run from the others, and score the predictions and their intervals.

    The default predicts as in its validation, so these are the summary's scores. A named kernel keeps its fitted
    parameters, as the papers do, and so may look better here than its verdict says.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        response: Which of several responses. For curves: a time, or None for all.
        level: The probability in the intervals.

    Returns:
        `Diagnostics`, with a row for each run, or for each run and time.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> len(qq.analysis.leave_one_out(qq.Emulator(kernel="ec").fit(X, y)).table)
        16
    """
    return diagnostics_of(view_of(model, response), level)


def diagnostics_of(view: View, level: float = 0.95, most: int | None = None) -> Diagnostics:
    """The diagnostics of one view, from a fixed random sample of the runs if there are more than `most`."""
    count = len(view.x)
    chosen = np.sort(np.random.default_rng(0).choice(count, most, replace=False)) if most and count > most else None
    loo, times = view.loo_at_results(chosen)
    observed, (lower, upper) = loo.observed, loo.interval(level)
    # A run in a pile at a bound may stand anywhere in it, so it gets the least surprising place.
    below, above = (loo.normal_score(values) for values in (np.nextafter(observed, -np.inf), observed))
    side = np.asarray(loo.censored)
    z = np.where(loo.std > 0, np.clip(0, np.where(side < 0, -np.inf, below), np.where(side > 0, np.inf, above)), 0)
    values = {"observed": observed, "mean": loo.mean, "std": loo.std, "lower": lower, "upper": upper, "z": z}
    picked = slice(None) if chosen is None else chosen
    if side.any():
        values["censored"] = side
    if isinstance(view.output.discrete, Binomial):
        values["trials"] = view.output.discrete.trials.cpu().numpy()[picked]
    runs = pd.Index(view.rows if chosen is None else view.rows[chosen], name="run")
    present = ~np.isnan(observed)
    index = runs[np.nonzero(present)[0]]
    if times is not None:
        index = pd.MultiIndex.from_arrays([index, times[present]], names=["run", "time"])
    table = pd.DataFrame({name: np.reshape(value, present.shape)[present] for name, value in values.items()}, index)
    scored = present & (view.output.rows.source[picked] >= 0).reshape(-1, *[1] * (present.ndim - 1))
    rmse = float(root_mean_square(loo.errors[scored]) / np.sqrt(np.mean(side == 0)))
    counted = np.ma.masked_array(observed, ~scored)
    varies = scored & (counted.ptp(0) > 0).filled(False)
    spread = view.output.spread if isinstance(view.output.rows.runs, RaggedRuns) and times is not None else None
    spread = spread or float(root_mean_square((counted - counted.mean(0)).compressed()))
    r2 = 1 - (rmse / spread) ** 2 if varies.any() else np.nan
    coverage = float(loo.inside(level)[varies].mean()) if varies.any() else 1.0
    scores = view.output.validation.main.losses or {}
    return Diagnostics(table, rmse, r2, coverage, level, view.label, view.verdict, scores, view.quantity)
