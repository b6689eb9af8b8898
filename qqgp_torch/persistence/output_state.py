"""The output model as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..outputs.curves.base import CurveFit
from ..outputs.curves.kind import OverTime
from ..outputs.kinds import ResultKind
from ..outputs.known_noise import standardised
from ..outputs.latent import LatentModel
from ..outputs.output import ModelledRows, Output
from ..space.space import Space
from ..validation.leverage import Leverage
from . import parts
from .curve_state import read_curves, write_curves
from .latent_state import read_latent, write_latent
from .model_file import Tensors
from .model_state import finite

_LEVERAGE_ARRAYS = ("centre", "spread", "anchors", "axes", "learned", "usual")
_OUTDATED = 0.7  # a validation of less than this share of the runs, as a format 1 file may hold, is made again


def write_output(output: Output, tensors: Tensors) -> dict[str, Any]:
    """All but the user's runs, which the emulator keeps."""
    leverage, model = output.design.leverage, output.model
    return {
        "scale": parts.write(output.scale),
        "outliers": output.outliers.tolist(),
        "dropped": output.rows.dropped.tolist(),
        "chosen_at": output.chosen_at,
        "validation": parts.write(output.checked),
        "leverage": {name: tensors.put(getattr(leverage, name)) for name in _LEVERAGE_ARRAYS},
        "model": write_curves(model, tensors) if isinstance(model, CurveFit) else write_latent(model, tensors),
    }


def read_output(
    record: Mapping[str, Any], tensors: Tensors, kind: ResultKind, runs: Runs, space: Space, options: FitOptions
) -> Output:
    """Undo `write_output`, for these runs in the units of y."""
    outliers, dropped = np.array(record["outliers"], dtype=int), np.array(record["dropped"], dtype=int)
    if not (np.isin(outliers, np.arange(len(runs))).all() and np.isin(dropped, outliers).all()):
        raise ValueError("the outliers do not match the rows")
    rows, scale = ModelledRows(runs, dropped), parts.read_scale(record["scale"])
    design = rows.design(space, options, _read_leverage(record["leverage"], tensors, space))
    modelled = standardised(rows.modelled, scale)
    model: LatentModel
    if isinstance(kind, OverTime):
        model = read_curves(record["model"], tensors, kind, kind.curves(modelled, design, scale), space, options)
    else:
        model = read_latent(record["model"], tensors, modelled, design, space, options)
        model.heavy_tails = scale.transform.bears_heavy_tails
    validation = parts.read_validation(record["validation"], space.n_quantitative, space.level_counts)
    if validation is not None and validation.runs < _OUTDATED * len(design.distinct):
        validation = None
    chosen_at = int(record["chosen_at"]) or len(runs)
    return Output(kind, rows, design, scale, model, options.automatic, outliers, chosen_at, validation)


def _read_leverage(record: Mapping[str, Any] | None, tensors: Tensors, space: Space) -> Leverage | None:
    if record is None:
        return None
    arrays = [torch.from_numpy(finite(tensors[record[name]]).copy()) for name in _LEVERAGE_ARRAYS]
    p, count = space.n_quantitative, len(arrays[2])
    if [array.shape for array in arrays] != [(p,), (p,), (count, len(space.names)), (count, count), (count, 2), (2,)]:
        raise ValueError("the leverage does not match the inputs")
    return Leverage(space.level_counts, *arrays)
