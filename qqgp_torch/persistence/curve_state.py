"""A fitted model of curves as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from torch import Tensor

from ..gp.inference import Estimate
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..outputs.curves.aligned import AlignedFit, Alignment
from ..outputs.curves.base import CurveFit, Curves
from ..outputs.curves.basis import Basis, Truncation
from ..outputs.curves.components import ComponentFit, ComponentModel
from ..outputs.curves.kind import OverTime
from ..outputs.curves.landmarks import Landmarks
from ..outputs.curves.population import CurvePopulation
from ..outputs.curves.ragged import RaggedFit, Scores
from ..outputs.curves.shared import SharedFit, SharedModel
from ..outputs.process import LatentProcess
from ..space.space import Space
from .latent_state import read_latent, write_latent
from .model_file import Tensors
from .model_state import read_process, write_process


def write_curves(model: CurveFit, tensors: Tensors) -> dict[str, Any]:
    """All but the curves, which the emulator keeps."""
    if isinstance(model, SharedFit):
        return {"process": write_process(model.process, tensors), "notes": model.notes}
    if isinstance(model, AlignedFit):
        alignment = model.alignment
        parts = {name: write_curves(getattr(model, name), tensors) for name in ("timing", "aligned")}
        return parts | {"landmarks": asdict(alignment.landmarks), "reference": tensors.put(alignment.reference)}
    assert isinstance(model, ComponentFit)
    if isinstance(model, RaggedFit):
        record = _arrays(model.population.basis, tensors) | {"point_noise": tensors.put(model.population.noise)}
        return record | {"components": [write_latent(latent, tensors) for latent in model.latents]}
    record = _arrays(model.basis, tensors) | _arrays(model.truncation, tensors)
    record["components"] = [write_latent(latent, tensors) for latent in model.latents]
    record["correlation"] = None if model.correlation is None else tensors.put(model.correlation)
    return record


def _arrays(part: Basis | Truncation, tensors: Tensors) -> dict[str, Any]:
    return {field.name: tensors.put(getattr(part, field.name)) for field in fields(part)}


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

    def latents(responses: list[Runs]) -> list[LatentProcess]:
        pairs = zip(record["components"], responses[: len(record["components"])], strict=True)
        return [read_latent(entry, tensors, rows, curves.design, space, options) for entry, rows in pairs]

    if "landmarks" in record:
        landmarks = Landmarks(**record["landmarks"])
        alignment = Alignment(landmarks, array("reference", len(landmarks)), curves.times)
        parts = zip(("timing", "aligned"), alignment.separated(curves), strict=True)
        timing, aligned = (read_curves(record[name], tensors, kind, own, space, options) for name, own in parts)
        assert isinstance(timing, ComponentFit) and isinstance(aligned, ComponentFit)
        return AlignedFit(curves, alignment, timing, aligned)
    count, times = len(tensors[record["sizes"]]), len(curves.times)
    basis = Basis(array("offset", times), array("shapes", count, times), array("sizes", count))
    if curves.own is not None:
        scores = Scores.of(CurvePopulation(basis, array("point_noise", times)), curves)
        return scores.fitted(kind.model, latents(scores.responses))
    if count != len(record["components"]):
        raise ValueError("the components do not match the curves")
    root = array("root", len(tensors[record["root"]]), times)
    truncation = Truncation(root, array("rough", times), array("noise", times))
    correlation = record["correlation"] and array("correlation", count, count)
    return ComponentFit(kind.model, curves, basis, latents(basis.responses(curves)), truncation, correlation)
