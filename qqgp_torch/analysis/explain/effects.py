"""Main effects and two-factor interactions (Welch et al. 1992; Qian, Wu and Wu 2008, Section 5.5)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.integrate import simpson

from ...emulators.prediction import Prediction
from ...errors import InputError, check_count, listing
from ...linalg.memory import verb
from .. import drawing
from ..input_laws import InputLaws
from ..sampling import axis_values, generator, rows_at
from ..views import View, view_of
from .dependence import warn_of_dependence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_AT_ONCE = 4096
_MOST_LINES = 16
_MOST_BANDS = 6  # more than this hide each other


@dataclass(frozen=True, eq=False, repr=False)
class Effect(drawing.Result):
    """The prediction averaged over all other inputs, in the units of y.

    Attributes:
        table: Indexed by the values of the inputs, and last by time for a whole curve. `mean` is the average
            prediction; `std`, `lower` and `upper` are its uncertainty; `effect` is `mean` less the overall average
            and, for an interaction, less both main effects. All are NaN at values that no allowed run has.
        response: What was averaged.
        qualitative: Whether each level of the index is a factor.
        logarithmic: The inputs that are on a log scale.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> list(qq.analysis.main_effect(model, "z1").table)
        ['mean', 'std', 'lower', 'upper', 'effect']
    """

    response: str
    qualitative: tuple[bool, ...]
    logarithmic: tuple[str, ...] = ()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw `mean` with its band. A second input gives one line, or one colour, for each of its values.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> qq.analysis.main_effect(model, "x1").plot().figure.savefig("effect.png")
        """
        index = self.table.index
        values = [index.unique(k) for k in range(index.nlevels)]
        names = list(index.names)
        band = self.table[["mean", "lower", "upper"]].to_numpy().reshape(len(values[0]), -1, 3)
        if len(values) == 1:
            return self._draw(ax, names[0], values[0], self.qualitative[0], band, None)
        # Ranges go along the axis before factors do, and then whichever has more values.
        along = max((0, 1), key=lambda k: (not self.qualitative[k], len(values[k])))
        band = band.swapaxes(0, along)
        other = 1 - along
        kept = drawing.extremes(band[..., 0].mean(0), _MOST_LINES if not self.qualitative[along] else 8)
        labels = list(values[other][kept])
        labels = labels if self.qualitative[other] else drawing.distinct_numbers(labels)
        title = names[other] if len(kept) == len(values[other]) else f"{names[other]} (lowest and highest)"
        key = title, labels, drawing.colours(len(kept), ordered=not self.qualitative[other])
        return self._draw(ax, names[along], values[along], self.qualitative[along], band[:, kept], key)

    def _draw(
        self, ax: Axes | None, name: Any, values: pd.Index, qualitative: bool, band: np.ndarray, key: Any
    ) -> Axes:
        """`band` is (values, lines, 3), and `key` is the title, labels and colours of the lines."""
        title, labels, colours = key or ("", [""], [drawing.BLUE])
        across, down = drawing.extent([title, *labels])
        extra = 0.0 if key is None else 0.7 + 0.85 * across
        handles = []
        if qualitative:
            kept = drawing.extremes(band[..., 0].mean(1), drawing.MOST_ROWS)
            ax = drawing.row_axes(ax, list(values[kept]), 4.0 + extra, rows=max(1, len(labels) / 3))
            shifts = (np.arange(len(labels)) - (len(labels) - 1) / 2) * 0.7 / len(labels)
            for (mean, lower, upper), colour, shift in zip(band[kept].transpose(1, 2, 0), colours, shifts, strict=True):
                rows = np.arange(len(kept)) + shift
                ax.hlines(rows, lower, upper, color=colour, alpha=0.55, linewidth=2)
                handles += ax.plot(mean, rows, "o", color=colour, markersize=5 if key is None else 4)
            if key is not None:
                for row in range(0, len(kept), 2):
                    ax.axhspan(row - 0.5, row + 0.5, color=drawing.GREY, alpha=0.08, linewidth=0)
            ax.grid(axis="x", alpha=0.25)
            name = name if len(kept) == len(values) else f"{name} (lowest and highest)"
            drawing.name_axes(ax, self.response, name)
        else:
            ax = drawing.axes(ax, 4.4 + extra, max(3.0, 1.1 + 0.85 * down * len(labels)))
            for (mean, lower, upper), colour in zip(band.transpose(1, 2, 0), colours, strict=True):
                opacity = 0.18 if len(labels) <= _MOST_BANDS else 0.05
                ax.fill_between(values, lower, upper, color=colour, alpha=opacity, linewidth=0)
                handles += ax.plot(values, mean, color=colour, marker="o" if len(values) == 1 else None)
            drawing.name_axes(ax, name, self.response)
        ax.locator_params(axis="x", nbins=5)
        if not qualitative and name in self.logarithmic:
            ax.set_xscale("log")
        if key is not None:
            drawing.legend(ax, handles, labels, title)
        return ax


@verb
def main_effect(
    model: Any,
    name: str,
    *,
    response: object = None,
    distributions: Any = None,
    points: int | None = None,
    samples: int | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Effect:
    """How the prediction changes with one input, averaged over the ranges and levels of the others.

    The average is over the allowed runs with each value, so inputs that a rule ties to this one change with it.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        name: The input.
        response: Which of several responses. For curves: a time, "mean" for the average over time, or None for all.
        distributions: How the inputs vary, as for `propagate`. By default they are uniform.
        points: How many values of a quantitative input to try.
        samples: How many settings of the other inputs to average over. The default suits the model's cost.
        level: The probability in the band.
        seed: For those settings.

    Returns:
        An `Effect`, whose `table` has a row for each value of the input (and each time of a whole curve), and the
        columns `mean`, `std`, `lower`, `upper` and `effect`.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.main_effect(model, "x1", points=7).table.shape
        (7, 5)
    """
    view = view_of(model, response)
    warn_of_dependence(view, [name])
    laws = InputLaws.read(view.space, distributions)
    laws.share_outside(view.design, 3)
    return effect_of(view, [name], points, samples, level, seed, laws)


@verb
def interaction(
    model: Any,
    first: str,
    second: str,
    *,
    response: object = None,
    distributions: Any = None,
    points: int | None = None,
    samples: int | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Effect:
    """How the prediction changes with two inputs. Lines that are not parallel show an interaction.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        first, second: The two inputs.
        response: Which of several responses. A curve is averaged over time unless this names a time.
        points: How many values of a quantitative input to try. Of two such inputs, the second gets five by default.
        distributions, samples, level, seed: As for `main_effect`.

    Returns:
        An `Effect`, whose `table` has a row for each pair of values, and the columns `mean`, `std`, `lower`, `upper`
        and `effect`.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.interaction(model, "x1", "z1", points=7).table.shape  # 7 values at 2 levels
        (14, 5)
    """
    view = view_of(model, response, scalar=True)
    warn_of_dependence(view, [first, second])
    laws = InputLaws.read(view.space, distributions)
    laws.share_outside(view.design, 3)
    return effect_of(view, [first, second], points, samples, level, seed, laws)


def effect_of(
    view: View,
    names: list[str],
    points: int | None = None,
    samples: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    laws: InputLaws | None = None,
    most: int = 512,
) -> Effect:
    """The joint effect of one or two inputs. Unless `samples` is given, it averages over at `most` so many rows."""
    space = view.space
    p = view.space.n_quantitative
    columns = [view.column(name) for name in names]
    if len(set(columns)) < len(columns):
        raise InputError(f"An interaction needs two different inputs, not {names[0]!r} twice.")
    for option, value in {"points": points, "samples": samples}.items():
        if value is not None:
            check_count(option, value, least=2)
    names = [(*space.quantitative, *space.qualitative)[column] for column in columns]
    laws = laws or InputLaws(space)
    tied = {k for tie in space.ties if {*tie.columns} & {*columns} for k in tie.columns}
    if bound := sorted(laws.given & tied - {*columns}):
        raise InputError(
            f"{listing(space.columns[k] for k in bound)} must change with {listing(names)} to keep the space's rules, "
            "so it cannot have a distribution here."
        )
    grids = []
    labels = []
    weights = []
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        if column >= p:
            labels.append(pd.Index(space.factors[name].levels, dtype=object))
            grids.append(np.arange(len(labels[-1]), dtype=float))
        else:
            lines = view.times is not None or (position == 1 and columns[0] < p)
            count = points or _default_points(lines, view.costly, len(names))
            labels.append(pd.Index(axis_values(space, column, count)))
            grids.append(space.scales[name].encode(labels[-1].to_numpy()))
        if column in laws.given:
            drawn = laws.rows(_ROWS_AT_ONCE, generator(seed))[0, :, column]
            weights.append(np.array([np.interp(drawn, grids[-1], hat).mean() for hat in np.eye(len(grids[-1]))]))
        else:
            weights.append(_quadrature(len(grids[-1]), column < p and not space.scales[name].discrete))
    cells = np.array(list(product(*grids)))
    count = 1 if len(columns) == len(space.names) else samples or view.affordable(8 * len(cells), 64, most)
    rows = laws.rows(count, generator(seed))[0]
    # The band needs a joint covariance, so it uses the first rows only, which makes it slightly wide.
    if samples:
        most_banded = 256
    elif view.costly:
        most_banded = 8
    else:
        most_banded = 64 if count > 64 and len(cells) <= 32 else 32
    banded = min(count, most_banded)
    mean, std = np.full((2, len(cells), 1 if view.times is None else len(view.times)), np.nan)
    for some in np.array_split(np.arange(len(cells)), min(len(cells), 1 + len(cells) * count // _ROWS_AT_ONCE)):
        sets, allowed = rows_at(space, rows, columns, cells[some], seed)
        if allowed.any():
            mean[some[allowed]] = view.outputs(sets).mean(1)
            std[some[allowed]] = view.average_stds(sets[:, :banded])
    if np.isnan(mean).all():
        raise InputError(
            f"No allowed run has any of the values tried for {' and '.join(names)}. Give other `points`.",
            option="points",
        )
    band = Prediction(mean, std, np.zeros(len(mean), bool), view.scale.family)
    lower, upper = np.clip(band.interval(level), np.minimum(mean, view.scale.lowest), view.scale.highest)
    centred = np.ma.masked_invalid(mean.reshape(*map(len, grids), -1))
    for axis, weight in enumerate(weights):
        centred = centred - np.ma.average(centred, axis, weight, keepdims=True)
    qualitative = [column >= p for column in columns]
    if view.times is not None:
        labels = [*labels, pd.Index(view.times)]
        names = [*names, "time"]
        qualitative = [*qualitative, False]
    index = labels[0].rename(names[0]) if len(labels) == 1 else pd.MultiIndex.from_product(labels, names=names)
    values = {"mean": mean, "std": std, "lower": lower, "upper": upper, "effect": centred.filled(np.nan)}
    table = pd.DataFrame({key: value.ravel() for key, value in values.items()}, index)
    return Effect(table, view.quantity, tuple(qualitative), tuple(name for name, s in space.scales.items() if s.log))


def _default_points(lines: bool, costly: bool, inputs: int) -> int:
    """How many values of a quantitative input to try. With `lines`, each value is drawn as a line of its own."""
    if lines:
        return 5
    if costly:
        return 7
    return 21 if inputs == 1 else 13


def _quadrature(count: int, continuous: bool) -> np.ndarray:
    """(count,) weights for an average over levels, or over an even grid by Simpson's rule."""
    if not continuous or count < 3:
        return np.ones(count)
    return simpson(np.eye(count))
