"""What other outputs add to an output, as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..gp.options import FitOptions
from ..outputs.known_noise import standardised
from ..outputs.output import ModelledRows, Output
from ..outputs.process import LatentProcess
from ..outputs.related.blend import BlendedModel
from ..outputs.related.informing import InformedOutput, Offer
from ..outputs.related.process import InformedProcess
from ..outputs.related.rivals import ALONE, PLAIN_FACTOR, Rival, stacked_runs, stacked_space
from ..outputs.related.sources import InformedInputs, SourceOutput
from ..space.space import Space
from . import parts
from .latent_state import read_latent, write_latent
from .model_file import Tensors


def write_informed(output: InformedOutput, tensors: Tensors) -> dict[str, Any]:
    """All but the output of its own runs and its sources, which the emulator keeps."""
    return {
        "offers": [{"name": offer.name, "cheaper": offer.cheaper} for offer in output.offers],
        "rivals": [_write_rival(rival, tensors) for rival in output.blend.rivals],
        "factor": output.blend.factor,
        "informed_at": output.informed_at,
        "validation": parts.write(output.checked),
    }


def _write_rival(rival: Rival, tensors: Tensors) -> dict[str, Any]:
    record: dict[str, Any] = {"name": rival.name, "weight": rival.weight, "error": rival.error}
    if rival.name != ALONE:
        record |= {"scale": parts.write(rival.scale), "model": write_latent(rival.model, tensors)}
    if isinstance(rival.model, InformedProcess):
        sources = rival.model.inputs.sources
        record["sources"] = [[source.untransformed, source.centre, source.spread] for source in sources]
    return record


def read_informed(
    record: Mapping[str, Any],
    tensors: Tensors,
    alone: Output,
    on_offer: Sequence[Offer],
    space: Space,
    options: FitOptions,
) -> InformedOutput:
    """Undo `write_informed`, with the sources taken from those that are `on_offer`."""
    by_name = {(offer.name, offer.cheaper): offer for offer in on_offer}
    offers = [by_name[entry["name"], entry["cheaper"]] for entry in record["offers"]]
    rivals = [_read_rival(entry, tensors, alone, offers, space, options) for entry in record["rivals"]]
    weights, factor = np.array([rival.weight for rival in rivals]), float(record["factor"])
    if not (abs(weights.sum() - 1) < 1e-6 and weights.min() >= 0 and 0 < factor < math.inf):
        raise ValueError("the weights or the calibration are out of range")
    output = InformedOutput.of(alone, offers, BlendedModel(rivals, factor), int(record["informed_at"]))
    output.checked = parts.read_validation(record["validation"], space.n_quantitative, space.level_counts)
    return output


def _read_rival(
    record: Mapping[str, Any],
    tensors: Tensors,
    alone: Output,
    offers: Sequence[Offer],
    space: Space,
    options: FitOptions,
) -> Rival:
    name, scores = str(record["name"]), (float(record["weight"]), float(record["error"]))
    if name == ALONE:
        assert isinstance(alone.model, LatentProcess)
        return Rival(name, alone.model, alone.scale, *scores)
    scale, runs, design = parts.read_scale(record["scale"]), alone.rows.modelled, alone.design
    if name == PLAIN_FACTOR:
        cheaper = [offer.output.rows.modelled for offer in reversed(offers) if offer.cheaper]
        rows, space = (
            ModelledRows(stacked_runs(runs, cheaper), np.zeros(0, int)),
            stacked_space(space, len(cheaper) + 1),
        )
        model = read_latent(
            record["model"], tensors, standardised(rows.modelled, scale), rows.design(space, options), space, options
        )
    else:
        plain = read_latent(record["model"], tensors, standardised(runs, scale), design, space, options, len(offers))
        sources = tuple(_read_source(*pair) for pair in zip(record["sources"], offers, strict=True))
        inputs = InformedInputs(plain.ensemble.inputs.warps, sources, space.n_quantitative)
        model = InformedProcess(replace(plain.ensemble, inputs=inputs), plain.replicates, design, plain.calibration)
    model.heavy_tails = scale.transform.bears_heavy_tails
    return Rival(name, model, scale, *scores)


def _read_source(record: Sequence[Any], offer: Offer) -> SourceOutput:
    untransformed, centre, spread = bool(record[0]), float(record[1]), float(record[2])
    if not (math.isfinite(centre) and 0 < spread < math.inf):
        raise ValueError("a source's units are out of range")
    return SourceOutput(offer.output, untransformed, centre, spread)
