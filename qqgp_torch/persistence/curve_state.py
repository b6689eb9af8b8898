"""A fitted model of curves as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from torch import Tensor

from ..gp.inference import Estimate
from ..gp.options import FitOptions
from ..outputs.curves.base import CurveFit, Curves
from ..outputs.curves.basis import Basis, Truncation
from ..outputs.curves.components import ComponentFit, ComponentModel
from ..outputs.curves.kind import OverTime
from ..outputs.curves.shared import SharedFit, SharedModel
from ..space.space import Space
from .latent_state import read_latent, write_latent
from .model_file import Tensors
from .model_state import read_process, write_process


def write_curves(model: CurveFit, tensors: Tensors) -> dict[str, Any]:
    """All but the curves, which the emulator keeps."""
    if isinstance(model, SharedFit):
        return {"process": write_process(model.process, tensors), "notes": model.notes}
    assert isinstance(model, ComponentFit)
    record: dict[str, Any] = {}
    for part in (model.basis, model.truncation):
        record |= {field.name: tensors.put(getattr(part, field.name)) for field in fields(part)}
    record["components"] = [write_latent(latent, tensors) for latent in model.latents]
    record["correlation"] = None if model.correlation is None else tensors.put(model.correlation)
    return record


def read_curves(
    record: Mapping[str, Any], tensors: Tensors, kind: OverTime, curves: Curves, space: Space, options: FitOptions
) -> CurveFit:
    """Undo `write_curves`."""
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
        read_latent(entry, tensors, rows, curves.design, space, options)
        for entry, rows in zip(record["components"], basis.responses(curves), strict=True)
    ]
    return ComponentFit(kind.model, curves, basis, latents, truncation, correlation)
