"""The figures' shared look. Nothing here uses pyplot, so no window opens and no global state changes."""

from __future__ import annotations

import io
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

_OURS, _OTHERS = "#f2b880", "#a9c8e8"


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
) -> None:
    """Box plots of the column `value` for each value of `by`, with the points on top. "default" stands out."""
    groups = {name: group[value].dropna() for name, group in rows.groupby(by, sort=False)}
    names = [name for name in order or groups if name in groups and len(groups[name])]
    for place, name in enumerate(names):
        colour = _OURS if str(name).startswith("default") else _OTHERS
        style = {"boxprops": {"facecolor": colour}, "medianprops": {"color": "black"}}
        axes.boxplot(groups[name], positions=[place], widths=0.6, patch_artist=True, showfliers=False, **style)  # type: ignore[arg-type]
        axes.plot([place] * len(groups[name]), groups[name], ".", color="0.25", markersize=3, zorder=3)
    slanted = sum(len(str(name)) + 2 for name in names) > 36
    axes.set_xticks(range(len(names)), map(str, names), rotation=35 * slanted, ha="right" if slanted else "center")
    axes.set(ylabel=label or value, title=title, yscale="log" if log and names else "linear")
    axes.grid(axis="y", color="0.9")


def png(figure: Figure) -> bytes:
    """The figure as a small PNG, with a palette in place of full colour."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=90)
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(small, format="png", optimize=True)
    return small.getvalue()
