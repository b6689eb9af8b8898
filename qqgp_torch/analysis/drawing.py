"""What the plots share: figures that pyplot never sees, and labels that stay plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

BLUE, ORANGE, GREY = "#2166ac", "#d95f02", "#777777"
#: Matplotlib would read "$x$" as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_ROWS = 40
_LINE = 34  # characters


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What an analysis returns: a `table`, and a `plot(ax=None)` that returns its axes."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=60)


def axes(ax: Axes | None, width: float = 5.0, height: float = 3.4) -> Axes:
    """`ax`, or new axes on a figure of this size in inches."""
    if ax is not None:
        return ax
    from matplotlib.figure import Figure

    ax = Figure((width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrapped(label: object, width: int = _LINE, lines: int = 2) -> str:
    """A label on a few lines. One that is too long loses its middle, since similar names differ at their ends."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(label)).split())
    widest = width + width // 4
    for trial in (width, widest):
        if len(parts := textwrap.wrap(text, trial)) <= lines:
            return "\n".join(parts)
    if len(text) > lines * widest:
        text = text[: lines * widest // 2 - 1] + "…" + text[-(lines * widest // 2) :]
    return "\n".join(text[start : start + widest] for start in range(0, len(text), widest))


def number(value: float, digits: int = 4) -> str:
    """A few significant digits, with no exponent for sizes that people write out."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 1e4 <= abs(rounded) < 1e9 else f"{rounded + 0.0:.{max(digits, 4)}g}"


def distinct_numbers(values: Sequence[float]) -> list[str]:
    """With as few digits as tell the values apart."""
    attempts = ([number(value, digits) for value in values] for digits in range(4, 18))
    return next((texts for texts in attempts if len(set(texts)) == len(set(values))), [str(value) for value in values])


def extent(labels: Iterable[object]) -> tuple[float, float]:
    """The inches that a column of these labels needs: across, and down for each."""
    blocks = [wrapped(label).split("\n") for label in labels]
    longest = max(sum(2 if ord(c) > 0x2E7F else 1 for c in line) for block in blocks for line in block)
    return 0.085 * longest, 0.09 + 0.17 * max(map(len, blocks))


def row_axes(ax: Axes | None, labels: Sequence[object], width: float = 4.2, rows: float = 1.0) -> Axes:
    """Axes with one row for each label, from the top down. `rows` stretches new ones."""
    across, down = extent(labels)
    ax = axes(ax, width + across, max(2.4, 1.1 + max(down, 0.26 * rows) * len(labels)))
    name_ticks(ax.yaxis, labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


def name_ticks(axis: Axis, labels: Sequence[object]) -> None:
    """Put labels at 0, 1, ..."""
    axis.set_ticks(range(len(labels)), [wrapped(label) for label in labels], **PLAIN)


def name_axes(ax: Axes, x: object = None, y: object = None) -> None:
    """Name either axis."""
    if x is not None:
        ax.set_xlabel(wrapped(x, 36, 3), **PLAIN)
    if y is not None:
        ax.set_ylabel(wrapped(y, 28, 3), **PLAIN)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], title: object = "", **options: Any) -> None:
    """A key to the right of the axes, where it covers nothing."""
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "frameon": False, "alignment": "left"}
    key = ax.legend(handles, ["-"] * len(handles), title=wrapped(title, 26), fontsize="small", **place | options)
    key.get_title().set(**PLAIN)
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=wrapped(label), **PLAIN)  # set late, or a leading underscore would hide the entry


def colours(count: int, ordered: bool) -> list[Any]:
    """Colours that run in order, or that are as distinct as can be."""
    from matplotlib import colormaps

    if ordered or count > 20:
        return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
    return [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2))][:count]


def extremes(values: np.ndarray, most: int) -> np.ndarray:
    """The positions, in order, of all the values, or of the lowest and highest if there are more than `most`."""
    order = np.argsort(values, kind="stable")
    return np.sort(order if len(order) <= most else np.r_[order[: most // 2], order[-(most // 2) :]])
