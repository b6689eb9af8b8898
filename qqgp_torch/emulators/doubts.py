"""Sentences on values and columns that may not be what the fit took them for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..auto.outliers import is_marker, piles
from ..errors import listing, mention
from ..gp.options import FitOptions
from ..outputs.output import Output
from ..space.space import Space
from ..tables.guesses import is_identifier, is_identifier_name
from ..tuning import MARKER_GAP
from .responses import FAILED_RUN_REMEDY


def marker_doubts(name: str, model: Output, options: FitOptions) -> Iterator[str]:
    """On each value that several runs share far from all the other results, as failed runs do."""
    rows, p = model.rows, model.design.p
    if options.outliers is False or not model.kind.screens(rows.runs):
        return
    for tied, gap in piles(rows.y):
        value, first = rows.y[tied][0], tied.argmax()
        by_level = any(not np.isin(codes[~tied], codes[tied]).any() for codes in rows.x[:, p:].T)
        is_odd = gap > MARKER_GAP and not by_level and len(np.unique(rows.x[tied], axis=0)) > 1
        if first not in model.outliers and value not in options.bounds and (is_odd or is_marker(value, rows.y[~tied])):
            yield (
                f"Several runs have exactly {value:g} for {name!r}, apart from all its other values, and were fitted "
                f"as results. If that marks a failed run, {FAILED_RUN_REMEDY} If they are results, "
                f"{mention('outliers', False)} says so."
            )


def flat_curve_doubts(curves: np.ndarray, rows: pd.Index) -> Iterator[str]:
    """On curves (n, T) that hold nothing but a marker of failure."""
    lowest, highest = np.nanmin(curves, axis=1), np.nanmax(curves, axis=1)
    for value in np.unique(lowest[lowest == highest]):
        marked = (lowest == value) & (highest == value)
        if not marked.all() and is_marker(value, np.r_[lowest[~marked], highest[~marked]]):
            yield (
                f"The curves of rows {listing(rows[marked])} are {value:g} throughout, and were fitted as results. "
                f"If that marks a failed run, {FAILED_RUN_REMEDY}"
            )


def counter_doubts(space: Space, x: np.ndarray) -> Iterator[str]:
    """On each input that only numbers the encoded runs x (n, d)."""
    for column, (name, scale) in enumerate(space.scales.items()):
        if is_identifier_name(name) and is_identifier(pd.Series(scale.as_given(x[:, column]), name=name)):
            yield f"{name!r} seems only to number the runs. If it is no input, leave it out of X."
