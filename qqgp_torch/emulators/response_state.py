"""One response's model as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..auto.settings import Settings
from ..persistence import model_state, parts
from ..persistence.model_file import Tensors
from ..space.labels import Label, plain
from ..space.space import Space
from .response_model import ResponseModel


def write_rows(rows: pd.Index) -> list[Label] | None:
    """The rows' labels, or None if they count from 0."""
    return None if rows.equals(pd.RangeIndex(len(rows))) else [plain(label) for label in rows]


def read_rows(labels: list[Label] | None, count: int) -> pd.Index:
    """Undo `write_rows`."""
    return pd.RangeIndex(count) if labels is None else pd.Index(labels)


def write_response(model: ResponseModel, tensors: Tensors) -> dict[str, Any]:
    """All but the training rows, which the responses share."""
    return {
        "scale": parts.write(model.scale),
        "source": tensors.put(model.source),
        "ensemble": model_state.write_ensemble(model.ensemble, tensors),
        "readings": parts.write(model.readings),
        "outliers": model.outliers.tolist(),
        "chosen_at": model.chosen_at,
        "flattery": model.flattery,
    }


def read_response(
    record: Mapping[str, Any],
    tensors: Tensors,
    space: Space,
    settings: Settings,
    x: np.ndarray,
    noise_var: np.ndarray | None,
) -> ResponseModel:
    """Undo `write_response`, for the training rows x (n, d)."""
    ensemble, source = (
        model_state.read_ensemble(record["ensemble"], tensors, space, settings),
        tensors[record["source"]],
    )
    outliers = np.array(record["outliers"], dtype=int)
    if source.shape != (len(x),) or source.dtype.kind != "i" or source.min() < -1 or source.max() >= len(ensemble.runs):
        raise ValueError("the rows do not match the runs")
    if not np.isin(outliers, np.arange(len(x))).all() or not np.isin(np.flatnonzero(source < 0), outliers).all():
        raise ValueError("the outliers do not match the rows")
    readings, scale = parts.read_variance(record["readings"], x.shape[1] + 1), parts.read_scale(record["scale"])
    sizes = int(record["chosen_at"]) or len(x), float(record["flattery"])
    return ResponseModel(ensemble, scale, x, source, noise_var, readings, outliers, *sizes)
