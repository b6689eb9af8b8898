"""The figures' shared look. Nothing here uses pyplot, so no window opens and no global state changes."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from .own_kernels import short_name

_OURS, _OTHERS = "#f2b880", "#a9c8e8"


def colour(name: object) -> str:
    """A fill in which our default stands out."""
    return _OURS if str(name).startswith("default") else _OTHERS


def panels(count: int = 1, *, columns: int = 3, size: tuple[float, float] = (4.2, 3.2)) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of `size` inches."""
    columns = min(columns, count)
    lines = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * lines), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, k + 1) for k in range(count)]


def boxes(
    axes: Axes,
    rows: pd.DataFrame,
    by: str,
    value: str,
    *,
    label: str | None = None,
    title: str = "",
    log: bool = False,
    order: Sequence[object] | None = None,
    shift: float = 0.0,
    width: float = 0.6,
    fill: str | None = None,
) -> None:
    """Box plots of the column `value` for each value of `by`, with the points on top.

    To set series side by side, call it for each with the same `order`, and with a `shift`, a `width` and a `fill`.
    """
    groups = {name: group[value].dropna() for name, group in rows.groupby(by, sort=False)}
    names = list(groups if order is None else order)
    for place, name in enumerate(names):
        values: Any = groups.get(name, ())
        if len(values) == 1:  # a box would have no height to show its colour
            axes.plot(place + shift, values.iloc[0], "o", color=fill or colour(name), markeredgecolor="black")
        elif len(values):
            style: dict[str, Any] = {"boxprops": {"facecolor": fill or colour(name)}, "medianprops": {"color": "black"}}
            axes.boxplot(values, positions=[place + shift], widths=width, patch_artist=True, showfliers=False, **style)
            axes.plot([place + shift] * len(values), values, ".", color="0.25", markersize=3, zorder=3)
    ticks = [short_name(name) for name in names]
    slanted = sum(len(tick) + 2 for tick in ticks) > 36
    axes.set_xticks(range(len(names)), ticks, rotation=35 * slanted, ha="right" if slanted else "center")
    axes.set(ylabel=label or value, title=title, yscale="log" if log and axes.has_data() else "linear")
    axes.grid(axis="y", color="0.9")


def png(figure: Figure) -> bytes:
    """The figure as a small PNG, with a palette in place of full colour."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=90)
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(small, format="png", optimize=True)
    return small.getvalue()
