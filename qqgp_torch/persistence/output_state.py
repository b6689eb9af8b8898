"""The output model as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..gp.inference import Estimate
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..outputs.curves.base import Curves
from ..outputs.curves.basis import Basis, Truncation
from ..outputs.curves.components import ComponentFit, ComponentModel
from ..outputs.curves.shared import SharedFit, SharedModel
from ..outputs.kinds import OverTime, ResultKind
from ..outputs.known_noise import standardised
from ..outputs.latent import LatentModel
from ..outputs.output import ModelledRows, Output
from ..outputs.process import LatentProcess
from ..outputs.replicates import Replicates
from ..space.space import Space
from ..validation.design import Design
from ..validation.leverage import Leverage
from . import parts
from .model_file import Tensors
from .model_state import finite, read_ensemble, read_process, write_ensemble, write_process

_LEVERAGE_ARRAYS = ("centre", "spread", "anchors", "axes", "learned", "usual")
_OUTDATED = 0.7  # a validation of less than this share of the runs, as a format 1 file may hold, is made again


def write_output(output: Output, tensors: Tensors) -> dict[str, Any]:
    """All but the user's runs, which the emulator keeps."""
    leverage = output.design.leverage
    return {
        "scale": parts.write(output.scale),
        "outliers": output.outliers.tolist(),
        "dropped": output.rows.dropped.tolist(),
        "chosen_at": output.chosen_at,
        "validation": parts.write(output.checked),
        "leverage": {name: tensors.put(getattr(leverage, name)) for name in _LEVERAGE_ARRAYS},
        "model": _write_model(output.model, tensors),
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
        model = _read_curves(record["model"], tensors, kind, kind.curves(modelled, design, scale), space, options)
    else:
        model = _read_latent(record["model"], tensors, modelled, design, space, options)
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


def _write_model(model: LatentModel, tensors: Tensors) -> dict[str, Any]:
    if isinstance(model, SharedFit):
        return {"process": write_process(model.process, tensors), "notes": model.notes}
    if isinstance(model, ComponentFit):
        record: dict[str, Any] = {}
        for part in (model.basis, model.truncation):
            record |= {field.name: tensors.put(getattr(part, field.name)) for field in fields(part)}
        record["components"] = [_write_model(latent, tensors) for latent in model.latents]
        record["correlation"] = None if model.correlation is None else tensors.put(model.correlation)
        return record
    assert isinstance(model, LatentProcess)
    return {
        "ensemble": write_ensemble(model.ensemble, tensors),
        "calibration": parts.write(model.calibration),
        "readings": parts.write(model.replicates.variance),
        "borrowed": model.borrowed,
    }


def _read_latent(
    record: Mapping[str, Any], tensors: Tensors, rows: Runs, design: Design, space: Space, options: FitOptions
) -> LatentProcess:
    ensemble, columns = read_ensemble(record["ensemble"], tensors, space, options), rows.x.shape[1]
    replicates = Replicates.unpooled(rows)
    if len(ensemble.runs) < len(rows):
        replicates = Replicates.with_variance(rows, parts.read_variance(record["readings"], columns + 1))
    if replicates.run.max() + 1 != len(ensemble.runs):
        raise ValueError("the rows do not match the runs")
    ensemble.runs = replace(ensemble.runs, likelihood=rows.likelihood)
    calibration = parts.read_calibration(record["calibration"], columns)
    for floor in calibration.floors:
        floor.variance(rows.x[:1])  # fails here, rather than in a prediction, if it does not suit the inputs
    return LatentProcess(ensemble, replicates, design, calibration, borrowed=bool(record["borrowed"]))


def _read_curves(
    record: Mapping[str, Any], tensors: Tensors, kind: OverTime, curves: Curves, space: Space, options: FitOptions
) -> LatentModel:
    if isinstance(kind.model, SharedModel):
        saved, options = record["process"], kind.model.with_priors(options, space)
        of_time = {name: tensors[key] for name, key in saved["raw"].items() if name.startswith("time_")}
        common = saved | {"raw": {name: key for name, key in saved["raw"].items() if name not in of_time}}
        process = kind.model.extended(read_process(common, tensors, space, options, curves.x), curves, of_time)
        return kind.model.fitted(curves, Estimate(process, dict(record["notes"])), options.inference, options.context)
    assert isinstance(kind.model, ComponentModel)

    def array(name: str, *shape: int) -> Tensor:
        values = curves.y.new_tensor(tensors[record[name]])
        if not values.isfinite().all() or values.shape != shape:
            raise ValueError("the components do not match the curves")
        return values

    count, times, rank = len(record["components"]), len(curves.times), len(tensors[record["root"]])
    basis = Basis(array("offset", times), array("shapes", count, times), array("sizes", count))
    truncation = Truncation(array("root", rank, times), array("rough", times), array("noise", times))
    correlation = record["correlation"] and array("correlation", count, count)
    latents = [
        _read_latent(entry, tensors, rows, curves.design, space, options)
        for entry, rows in zip(record["components"], basis.responses(curves), strict=True)
    ]
    return ComponentFit(kind.model, curves, basis, latents, truncation, correlation)
