"""One latent process as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..outputs.latent import LatentModel
from ..outputs.process import LatentProcess
from ..outputs.replicates import Replicates
from ..space.space import Space
from ..validation.design import Design
from . import parts
from .model_file import Tensors
from .model_state import read_ensemble, write_ensemble


def write_latent(model: LatentModel, tensors: Tensors) -> dict[str, Any]:
    """That of a response, or of one component of curves."""
    assert isinstance(model, LatentProcess)
    return {
        "ensemble": write_ensemble(model.ensemble, tensors),
        "calibration": parts.write(model.calibration),
        "readings": parts.write(model.replicates.variance),
        "borrowed": model.borrowed,
    }


def read_latent(
    record: Mapping[str, Any],
    tensors: Tensors,
    rows: Runs,
    design: Design,
    space: Space,
    options: FitOptions,
    sources: int = 0,
) -> LatentProcess:
    """Undo `write_latent`, for these standardised rows and that many sources."""
    ensemble, columns = read_ensemble(record["ensemble"], tensors, space, options, sources), rows.x.shape[1]
    replicates = Replicates.unpooled(rows)
    if len(ensemble.runs) < len(rows):
        replicates = Replicates.with_variance(rows, parts.read_variance(record["readings"], columns + 1))
    if replicates.run.max() + 1 != len(ensemble.runs):
        raise ValueError("the rows do not match the runs")
    ensemble.runs = replace(ensemble.runs, likelihood=rows.likelihood)
    calibration = parts.read_calibration(record["calibration"], columns + sources)
    for floor in calibration.floors:
        floor.variance(rows.x[:1])  # fails here, rather than in a prediction, if it does not suit the inputs
    return LatentProcess(ensemble, replicates, design, calibration, borrowed=bool(record["borrowed"]))
