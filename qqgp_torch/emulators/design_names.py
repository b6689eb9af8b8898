"""The usual names for a design, for the summary's title. No fit, fold or interval depends on them."""

from __future__ import annotations

import numpy as np

from ..validation.design import Design


def design_names(design: Design, rows: int) -> list[str]:
    """Those that describe a design whose table has that many rows."""
    varying, runs = design.p - len(design.constant), len(design.distinct)
    if _one_at_a_time(design.distinct) or _one_at_a_time(design.settings):
        names = ["one at a time"]
    elif sum(len(columns) == 1 for columns in design.partitions) == varying:
        names = ["factorial"]
    else:
        names = ["crossed" if len(design.settings) <= runs / 2 else "space-filling"]
    if runs <= 0.8 * rows:
        names.append("replicated")
    if _in_a_plane(design.settings):
        names.append("blends")
    return names


def _one_at_a_time(x: np.ndarray) -> bool:
    """Whether nearly all runs x (n, d) depart in one input each from a baseline that many runs keep in every input."""
    moved = np.zeros(x.shape, bool)
    for number, column in enumerate(x.T):
        values, counts = np.unique(column, return_counts=True)
        moved[:, number] = column != values[counts.argmax()]
    if moved.any(0).sum() < 2 or moved.mean(0).max() > 0.75:
        return False
    return bool(np.mean(moved.sum(1) <= 1) > 0.9)


def _in_a_plane(points: np.ndarray) -> bool:
    """Whether a linear relation ties the inputs that vary, among more points (n, p) than would always have one."""
    points = points[:, np.ptp(points, axis=0) > 0]
    if not 1 < points.shape[1] < len(points):
        return False
    return bool(np.linalg.eigvalsh(np.cov(points / np.ptp(points, axis=0), rowvar=False))[0] < 1e-4)
