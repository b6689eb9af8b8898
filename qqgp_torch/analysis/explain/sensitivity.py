"""Sobol' indices of the prediction, for inputs, or groups of tied inputs, that are independent."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, QQGPWarning, check_count, mention
from ...linalg.memory import verb
from .. import drawing
from ..input_laws import InputLaws
from ..sampling import generator
from ..views import View, view_of
from .dependence import warn_of_dependence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIRED_INPUTS = 5
_MOST_LINES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(drawing.Result):
    """Shares of the prediction's variance. For a whole curve, variances are summed over time.

    Attributes:
        table: For each input, `first` (its share alone), `total` (with its interactions), and their standard
            errors under plain Monte Carlo, which overstate those of the quasi-random sample.
        pairs: For pairs of the five inputs that interact most, the share that involves both, largest first.
        by_time: For a whole curve, the total index of each input at each time; NaN where nothing varies.
        response: Whose variance it is.
        groups: The inputs in each row of `table`: one, or those that constraints or forbidden combinations tie.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.sobol_indices(model, samples=256).pairs.index.tolist()
        [('x1', 'z1')]
    """

    pairs: pd.Series
    by_time: pd.DataFrame | None
    response: str
    groups: dict[str, tuple[str, ...]]

    @property
    def note(self) -> str:
        """Why some inputs have no index of their own, or "" if all have."""
        tied = " and for ".join(f"({name})" for name, group in self.groups.items() if len(group) > 1)
        return tied and (
            "Sobol' indices are not defined for single inputs that rules or correlated samples tie together. "
            f"There is one index for {tied}. Main effects show what each of them does."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both indices as bars, largest first.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> qq.analysis.sobol_indices(model, samples=256).plot().figure.savefig("indices.png")
        """
        table = self.table.sort_values("total", ascending=False, kind="stable").head(drawing.MOST_ROWS)
        ax = drawing.row_axes(ax, list(table.index), width=6.2)
        rows = np.arange(len(table))
        total = ax.barh(rows, table["total"], 0.7, color="#a6c8e6")
        first = ax.barh(rows, table["first"], 0.4, color=drawing.BLUE)
        ax.set_xlim(left=0)
        ax.xaxis.set_major_formatter(_percent)
        drawing.name_axes(ax, f"share of the variance of {self.response}")
        drawing.legend(ax, [first, total], ["alone", "with interactions"])
        return ax

    def plot_over_time(self, ax: Axes | None = None) -> Axes:
        """Draw the total indices of the inputs that matter most against time.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mccormick(n_times=8).sample(16)
            >>> model = qq.CurveEmulator(kernel="ec", model="separable").fit(X, Y)
            >>> qq.analysis.sobol_indices(model, samples=64).plot_over_time().figure.savefig("indices.png")
        """
        if self.by_time is None:
            raise InputError(
                f"Indices over time need a CurveEmulator, and no {mention('response')}.", option="response"
            )
        names = list(self.table["total"].nlargest(_MOST_LINES).index)
        ax = drawing.axes(ax, 5.6 + drawing.extent(names)[0], 3.6)
        colours = drawing.colours(len(names), ordered=False)
        lines = [ax.plot(self.by_time.index, self.by_time[n], color=c)[0] for n, c in zip(names, colours, strict=True)]
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_formatter(_percent)
        drawing.name_axes(ax, "time", "share of the variance, with interactions")
        drawing.legend(ax, lines, names)
        return ax


def _percent(share: float, position: float) -> str:
    return f"{100 * share:.4g}%"


@verb
def sobol_indices(
    model: Any, *, response: object = None, distributions: Any = None, samples: int | None = None, seed: int = 0
) -> Sensitivity:
    """First-order and total Sobol' indices of the prediction, in the units of y.

    Inputs that rules tie, or that are correlated in a table of samples, get one index together, with a warning.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        response: Which of several responses. For curves: a time, "mean" for the average over time, or None for all.
        distributions: How the inputs vary, as for `propagate`. By default they are uniform.
        samples: The base sample, predicted about d + 7 times for d inputs. The default suits the model's cost.
        seed: For that sample.

    Returns:
        A `Sensitivity`, whose `table` has a row for each input or group, and the columns `first`, `total`,
        `first_error` and `total_error`.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.sobol_indices(model, samples=256).table["total"].idxmax()
        'x1'
    """
    view = view_of(model, response)
    laws = InputLaws.read(view.space, distributions)
    indices = sensitivity_of(view, samples, seed, laws)
    laws.share_outside(view.design, 3)
    warn_of_dependence(view)
    if indices.note:
        warnings.warn(indices.note, QQGPWarning, stacklevel=3)
    return indices


def sensitivity_of(
    view: View, samples: int | None = None, seed: int = 0, laws: InputLaws | None = None, most: int = 8192
) -> Sensitivity:
    """Pick-freeze estimates: Saltelli's for first-order indices, Jansen's for total ones, Liu and Owen's for pairs."""
    laws = laws or InputLaws(view.space)
    groups = laws.groups
    names = list(groups)
    if samples is not None:
        check_count("samples", samples, least=2)
    count = samples or view.affordable(len(names) + 7, 256, most)
    rows_a, rows_b = laws.rows(count, generator(seed), sets=2)
    both = view.outputs(view.space.blank(np.stack([rows_a, rows_b])))  # (2, count, k)
    centre = both.mean((0, 1))
    size = np.abs(both - centre).max()
    size = size if size > 1e-12 * np.abs(centre).max() else np.inf  # a constant has no variance to share out
    outputs_a, outputs_b = (both - centre) / size
    variance = (np.square(outputs_a) + np.square(outputs_b)).mean(0) / 2
    total_variance = variance.sum() or 1.0

    def change(*swapped: str, length: int = count) -> np.ndarray:
        """(length, k) what happens when these inputs take their values from the other set."""
        rows = rows_a[:length].copy()
        columns = [view.column(name) for group in swapped for name in groups[group]]
        rows[:, columns] = rows_b[:length, columns]
        return (view.outputs(view.space.blank(rows)) - centre) / size - outputs_a[:length]

    changes = {name: change(name) for name in names}
    first = np.array([(outputs_b * step).sum(1) for step in changes.values()]) / total_variance
    total = np.array([np.square(step).sum(1) / 2 for step in changes.values()]) / total_variance
    table = pd.DataFrame({"first": first.mean(1), "total": total.mean(1).clip(max=1)}, pd.Index(names, name="input"))
    table["first"] = table["first"].clip(0, table["total"])
    table["first_error"], table["total_error"] = (terms.std(1) / np.sqrt(count) for terms in (first, total))
    leading = (table["total"] - table["first"]).nlargest(3 if view.costly else _PAIRED_INPUTS).index
    chosen = list(combinations([name for name in names if name in leading], 2))
    half = count // 2  # pairs are many, and their shares small
    joint = (change(a, b, length=half) - changes[a][:half] - changes[b][:half] for a, b in chosen)
    shares = [np.square(step).sum(1).mean() / (4 * total_variance) for step in joint]
    index = pd.MultiIndex.from_tuples(chosen, names=["input", "with"])
    pairs = pd.Series(shares, index, float, "share").sort_values(ascending=False)
    by_time = None
    if view.times is not None:
        varying = np.where(variance > 1e-16 * variance.max(), variance, np.nan)
        totals = {name: np.square(step).mean(0) / (2 * varying) for name, step in changes.items()}
        by_time = pd.DataFrame(totals, pd.Index(view.times, name="time"))
    return Sensitivity(table, pairs, by_time, view.label, groups)
