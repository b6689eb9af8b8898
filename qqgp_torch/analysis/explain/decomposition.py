"""A prediction as a base plus an adjustment for each factor, as EzGP builds it (Xiao et al. 2021, Section 3)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.special import exprel

from ...errors import InputError, check_count
from ...gp.sampling import random_order
from ...linalg.memory import verb
from ...solvers.exact.solver import ExactPosterior
from ...space.space import Space
from .. import drawing
from ..views import Source, view_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUNS = 3000
_CROSS_VALUES = 2**22
_TOGETHER = "factors together"


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(drawing.Result):
    """Parts that add up to the prediction, in the units of y.

    Attributes:
        table: For each row (and time): `base`, which holds the trend; "NAME adjustment" for each factor that has a
            term of its own; "factors together" for terms that involve all of them; `remainder`, by which an
            approximate method differs from the exact one; and their sum, `prediction`.
        response: What is predicted.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> list(qq.analysis.decompose(model, X[:2]).table)
        ['base', 'z1 adjustment', 'remainder', 'prediction']
    """

    response: str
    _times: np.ndarray | None

    def plot(self, ax: Axes | None = None, *, row: int = 0) -> Axes:
        """Draw the steps from the base to the prediction of the row at this position; for a curve, each part.

        Args:
            ax: Where to draw, or None for a new figure.
            row: Its position.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> ax = qq.analysis.decompose(model, X[:2]).plot()
        """
        check_count("row", row, least=0)
        length = 1 if self._times is None else len(self._times)
        if row * length >= len(self.table):
            raise InputError(f"There is no row at position {row}: the table has {len(self.table) // length}.")
        parts = self.table.iloc[row * length : (row + 1) * length]
        if parts["remainder"].abs().max() <= 1e-4 * parts.abs().max().max():
            parts = parts.drop(columns="remainder")
        names = list(parts.columns)
        if self._times is not None:
            ax = drawing.axes(ax, 5.4 + drawing.extent(names)[0], 3.6)
            colours = [*drawing.colours(len(names) - 1, ordered=False), "black"]
            lines = [ax.plot(self._times, parts[name], color=c)[0] for name, c in zip(names, colours, strict=True)]
            drawing.name_axes(ax, "time", self.response)
            drawing.legend(ax, lines, names)
            return ax
        values = parts.to_numpy()[0]
        ends, steps = values[:-1].cumsum(), values[1:-1]
        ax = drawing.row_axes(ax, names, width=5.0)
        colours = np.where(steps >= 0, drawing.BLUE, drawing.ORANGE).tolist()
        ax.barh(np.arange(1, len(ends)), steps, 0.6, ends[:-1], color=colours)
        ax.vlines(ends, np.arange(len(ends)), np.arange(len(ends)) + 1, color=drawing.GREY, linewidth=1)
        ax.plot(values[[0, -1]], [0, len(ends)], "o", color="black")
        ax.use_sticky_edges = False
        beside = ax.secondary_yaxis("right")
        beside.set_ticks(range(len(names)), [f"{values[0]:.4g}", *(f"{s:+.3g}" for s in steps), f"{values[-1]:.4g}"])
        drawing.name_axes(ax, self.response)
        return ax


@verb
def decompose(model: Any, X: Any, *, response: object = None) -> Decomposition:
    """Split the prediction at each row of `X` by the terms of the kernel.

    Under a transform, each term gets its share of the change from the base. Beyond 3,000 runs, an
    approximate method's terms come from 3,000 of them.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        X: The rows to predict.
        response: Which of several responses. For curves: a time, "mean" for the average over time, or None for all.

    Returns:
        A `Decomposition`, with a row for each row of `X`, or for each row and time.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> len(qq.analysis.decompose(model, X[:2]).table)
        2
    """
    view = view_of(model, response)
    frame = view.space.select(X)
    x = view.space.encode(frame)
    (prediction, modelled), (offset, sources) = view.all_times(x), view.sources()
    found = {"base": np.zeros_like(modelled) + offset}
    for source in sources:
        for name, values in _terms(source, x, view.space):
            found[name] = found.get(name, 0.0) + values @ source.loadings
    order = [*(f"{name} adjustment" for name in view.space.qualitative), _TOGETHER]
    parts = {name: found[name] for name in order if name in found} | {"remainder": modelled - sum(found.values())}
    scale = view.output.scale
    if (
        scale.transform.family == "lognormal"
    ):  # the logarithmic mean of the base and the prediction turns log ratios into differences
        rate = prediction * exprel(found["base"] - modelled)
        parts = {name: rate * values for name, values in parts.items()}
    elif not scale.linear:  # the terms share the change from the base in proportion
        ends = np.stack([found["base"], np.where(modelled == found["base"], modelled + 1e-6 * scale.unit, modelled)])
        low, high = scale.inverse(torch.from_numpy((ends - scale.offset) / scale.unit)).numpy()
        parts = {name: (high - low) / (ends[1] - ends[0]) * values for name, values in parts.items()}
    parts = {"base": prediction - sum(parts.values()), **parts, "prediction": prediction}
    index = frame.index
    if view.times is not None:
        index = pd.MultiIndex.from_product([index.to_flat_index(), view.times], names=[index.name or "row", "time"])
    table = pd.DataFrame({name: view.reduce(values).ravel() for name, values in parts.items()}, index)
    return Decomposition(table, view.label, view.times)


@torch.no_grad()
def _terms(source: Source, rows: np.ndarray, space: Space) -> Iterator[tuple[str, np.ndarray]]:
    """The trend, and each term's covariances times the kriging weights: (m, c) each, under its column's name."""
    posterior, targets, process = source.posterior, source.targets, source.process
    if not isinstance(posterior, ExactPosterior):
        chosen = random_order(len(targets), 0, targets.device)[:_MOST_RUNS]
        posterior, targets = ExactPosterior(process, source.runs[chosen]), targets[chosen]
    white = torch.linalg.solve_triangular(posterior.root, targets, upper=False)
    coefficients = torch.cholesky_solve(posterior.white_basis.mT @ white, posterior.trend_root)
    weights = torch.linalg.solve_triangular(posterior.root.mT, white - posterior.white_basis @ coefficients, upper=True)
    x = source.inputs(targets.new_tensor(rows))
    yield "base", (process.trend.basis(x) @ coefficients).cpu().numpy()
    for index, label in enumerate(process.kernel.term_labels()):
        term, blocks = process.kernel.term(index), x.split(max(1, _CROSS_VALUES // len(weights)))
        values = torch.cat([term.dense(block, posterior.runs.x) @ weights for block in blocks]).cpu().numpy()
        if isinstance(label, int) or (label != "base" and len(space.factors) == 1):
            yield f"{space.qualitative[label if isinstance(label, int) else 0]} adjustment", values
        else:
            yield "base" if label == "base" or not space.factors else _TOGETHER, values
