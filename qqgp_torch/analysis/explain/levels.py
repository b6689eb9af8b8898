"""Which levels of a factor the model treats as alike: their correlations, and a map of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from ...emulators.summary import central_kernel
from ...errors import InputError, listing
from ...kernels.coordinates import level_correlation
from .. import drawing
from ..views import View, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WRITTEN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Correlations(drawing.Result):
    """A square `table` of correlations, whose index is named for what it compares.

    Example:
        >>> import qqgp_torch as qq
        >>> model = qq.Emulator(kernel="ec").fit(*qq.simulators.xiao_41().sample(27))
        >>> qq.analysis.level_correlations(model, "z1").table.index.name
        'z1'
    """

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a heat map. Long labels are numbered, and written only beside the rows.

        Args:
            ax: Where to draw, or None for a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> model = qq.Emulator(kernel="ec").fit(*qq.simulators.xiao_41().sample(27))
            >>> ax = qq.analysis.level_correlations(model, "z1").plot()
        """
        labels, values = [str(label) for label in self.table.index], self.table.to_numpy()
        count = len(labels)
        columns = labels
        if max(map(len, labels)) > (4 if count <= _MOST_WRITTEN else 2):
            columns = [str(k + 1) for k in range(count)]
            labels = [f"{label} ({number})" for number, label in zip(columns, labels, strict=True)]
        across, down = drawing.extent(labels)
        named = count <= drawing.MOST_ROWS
        side = max(2.0, count * max(down, 0.46 if count <= _MOST_WRITTEN else 0.3)) if named else 5.0
        ax = drawing.axes(ax, min(side, 0.46 * count + 1) + 1.6 + across * named, side + 0.7)
        edges = np.arange(count + 1) - 0.5
        palette, lowest = ("RdBu", -1) if values.min() < 0 else ("Blues", 0)
        mesh = ax.pcolormesh(edges, edges, values, cmap=palette, vmin=lowest, vmax=1, rasterized=not named)
        ax.set_ylim(count - 0.5, -0.5)
        ax.figure.colorbar(mesh, ax=ax, label="correlation", ticks=np.linspace(lowest, 1, 5), aspect=8 * side)
        if named:
            drawing.name_ticks(ax.yaxis, labels)
            drawing.name_ticks(ax.xaxis, columns)
        if count <= _MOST_WRITTEN:
            for (row, column), value in np.ndenumerate(values):
                colour = "white" if abs(value) > 0.6 else "black"
                ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)
        drawing.name_axes(ax, self.table.index.name if named else f"{self.table.index.name} (position from 0)")
        return ax


@dataclass(frozen=True, eq=False, repr=False)
class LatentMap(drawing.Result):
    """A point for each level, such that near means alike.

    Attributes:
        table: The coordinates `z1` and `z2` of each level.
        explained: The share of the squared distances that two dimensions can show.

    Example:
        >>> import qqgp_torch as qq
        >>> model = qq.Emulator(kernel="ec").fit(*qq.simulators.xiao_41().sample(27))
        >>> list(qq.analysis.latent_map(model, "z1").table)
        ['z1', 'z2']
    """

    explained: float

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw numbered points, with a key. Points too close to tell apart share one label.

        Args:
            ax: Where to draw, or None for a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> model = qq.Emulator(kernel="ec").fit(*qq.simulators.xiao_41().sample(27))
            >>> ax = qq.analysis.latent_map(model, "z1").plot()
        """
        labels, points = list(self.table.index), self.table.to_numpy()
        named = len(labels) <= drawing.MOST_ROWS
        across, down = drawing.extent(labels)
        ax = drawing.axes(ax, 4.6 + named * (0.9 * across + 0.6), max(3.8, named * (1.0 + 0.8 * down * len(labels))))
        colours = drawing.colours(len(labels), ordered=False)
        dots = [ax.plot(*point, "o", color=colour)[0] for point, colour in zip(points, colours, strict=True)]
        centre, reach = (points.max(0) + points.min(0)) / 2, 0.68 * (np.ptp(points, axis=0).max() or 1.0)
        ax.set(xlim=(centre[0] - reach, centre[0] + reach), ylim=(centre[1] - reach, centre[1] + reach), aspect="equal")
        ax.locator_params(nbins=5)
        drawing.name_axes(ax, "latent coordinate 1", "latent coordinate 2")
        if named:
            for members in _crowds(points / (2 * reach)):
                text = drawing.wrapped(", ".join(str(k + 1) for k in members), 12, 12)
                top = points[members, 0].mean(), points[members, 1].max()
                ax.annotate(text, top, (0, 5), textcoords="offset points", ha="center", va="bottom", fontsize=8)
            numbered = [f"({k + 1}) {label}" for k, label in enumerate(labels)]
            drawing.legend(ax, dots, numbered, self.table.index.name, handlelength=1)
        return ax


def _crowds(points: np.ndarray) -> list[list[int]]:
    """Merge the points (m, 2), in units of the axes, until their labels no longer touch."""
    crowds = [[k] for k in range(len(points))]
    while True:
        sizes = np.array([(0.035 * min(len(c), 3) + 0.005, 0.022 * -(-len(c) // 3)) for c in crowds])
        centres = np.array([(points[c, 0].mean(), points[c, 1].max()) for c in crowds]) + sizes * [0, 1]
        apart = (np.abs(centres[:, None] - centres) / (sizes[:, None] + sizes) / [0.8, 1]).max(-1)
        np.fill_diagonal(apart, np.inf)
        first, second = sorted(np.unravel_index(apart.argmin(), apart.shape))
        if apart[first, second] >= 1:
            return crowds
        crowds[first] = sorted(crowds[first] + crowds.pop(second))


def level_correlations(model: Any, factor: str, *, response: object = None) -> Correlations:
    """The model's correlation between two runs that differ in this factor alone.

    For a mixture it is that of the member with the most weight, and for curves an average over their components.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        factor: Its name.
        response: Which of several responses. For curves: a time, or None for all.

    Returns:
        `Correlations`, with a table (levels, levels).

    Example:
        >>> import qqgp_torch as qq
        >>> model = qq.Emulator(kernel="ec").fit(*qq.simulators.xiao_41().sample(27))
        >>> qq.analysis.level_correlations(model, "z1").table.shape
        (3, 3)
    """
    return correlations_of(view_of(model, response), factor)


def latent_map(model: Any, factor: str, *, response: object = None) -> LatentMap:
    """Place the levels in a plane by classical scaling of their correlations. For "lvgp" this is its own map.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        factor: Its name.
        response: Which of several responses. For curves: a time, or None for all.

    Returns:
        A `LatentMap`, with a table (levels, 2).

    Example:
        >>> import qqgp_torch as qq
        >>> model = qq.Emulator(kernel="ec").fit(*qq.simulators.xiao_41().sample(27))
        >>> qq.analysis.latent_map(model, "z1").table.shape
        (3, 2)
    """
    return map_of(level_correlations(model, factor, response=response))


@torch.no_grad()
def correlations_of(view: View, factor: str) -> Correlations:
    """The level correlations of one view."""
    space = view.space
    position = view.column(factor) - space.n_quantitative
    if position < 0:
        raise InputError(
            f"{factor!r} is quantitative, so it has no levels. The factors are [{listing(space.factors)}]."
        )
    parts = view.ensembles()
    if not parts:
        raise InputError("All the curves are the same, so the model has no level correlations.")
    matrices = [level_correlation(*central_kernel(part), position).cpu().numpy() for _, part in parts]
    matrix = np.average(matrices, axis=0, weights=[share for share, _ in parts])
    name = space.qualitative[position]
    levels = pd.Index(space.factors[name].levels, dtype=object, name=name)
    return Correlations(pd.DataFrame(matrix, levels, levels))


def map_of(correlations: Correlations) -> LatentMap:
    """Squared distances are -log(correlation), or 1 - correlation if any correlation is not positive."""
    matrix = correlations.table.to_numpy()
    inner = (np.log(matrix) if (matrix > 0).all() else matrix) / 2
    inner = inner - inner.mean(0) - inner.mean(1, keepdims=True) + inner.mean()
    values, vectors = np.linalg.eigh(np.pad(inner, (0, 1)))  # padded, so that one level has two axes
    values, vectors = values[::-1].clip(min=0), vectors[:-1, ::-1]
    points = vectors[:, :2] * np.sqrt(values[:2])
    points *= np.where(points[0] > 0, -1, 1)  # an eigenvector's sign is arbitrary
    explained = float(values[:2].sum() / values.sum()) if values.sum() > 0 else 1.0
    return LatentMap(pd.DataFrame(points, correlations.table.index, ["z1", "z2"]), explained)
