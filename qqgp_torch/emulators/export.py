"""Exporting a fitted emulator to ONNX, and checking the result before it is written."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .. import __version__
from ..errors import InputError, import_extra, listing, mention
from ..export.tracing import Untraceable, trace
from ..gp.ensemble import Ensemble
from ..space.space import Space
from .predictor import Predictor, with_numbers

OUTPUTS = ("mean", "std", "lower", "upper")
_MOST_BYTES = 1.8e9  # an ONNX file holds 2 GB
_CHECKED_ROWS = 24
_TOLERANCE = 1e-6  # of the response's spread
_ROUNDING = 1e-3  # of a prediction's own std: what the order of a sum may change where the matrix is nearly singular


def exported(
    predictor: Predictor, x: np.ndarray, y: np.ndarray, names: Sequence[str], flat: bool, level: float
) -> bytes:
    """The ONNX file of a model with the runs x (n, d) and y (n, k), whose columns have these `names`."""
    runtime, _ = (import_extra(module, "onnx", "Exporting a model") for module in ("onnxruntime", "onnx"))
    from ..export.onnx_file import onnx_bytes

    space, tensor = predictor.space, predictor.outputs[0].tensor
    _check_exportable(predictor)

    def one_row(values: Tensor) -> list[Tensor]:
        row = predictor.encode(values.unsqueeze(0))
        least = row.new_tensor([-1e100] * space.n_quantitative + [0.0] * len(space.factors))
        wrong = (~((least <= row) & (row < 1e100))).sum() > 0  # an unknown label, or no finite number
        return [torch.where(wrong, torch.nan, own) for own in predictor.statistics(torch.where(wrong, 0.0, row), level)]

    try:
        program = trace(one_row, tensor(with_numbers(space, x[:1])[0]))
    except Untraceable as error:
        raise InputError(f"This model cannot be exported, because {error}, which the exporter cannot follow.") from None
    levels = {name: [str(label) for label in factor.levels] for name, factor in space.factors.items()}
    columns = {name: levels.get(name) for name in space.columns}
    facts = {"levels": levels, "ranges": space.ranges, "responses": list(names), "level": level, "version": __version__}
    if any(model.discrete is not None for model in predictor.outputs):
        facts["intervals"] = ["observation" if model.discrete is None else "function" for model in predictor.outputs]
    metadata = {key: json.dumps(value) for key, value in facts.items()}
    content = onnx_bytes(program, columns, OUTPUTS, None if flat else y.shape[1], metadata)

    rows = trial_rows(space, x)
    feed = {
        name: own if labels is None else np.array(labels, object)[own.astype(int)]
        for (name, labels), own in zip(columns.items(), with_numbers(space, rows).T.copy(), strict=True)
    }
    options = runtime.SessionOptions()
    options.log_severity_level = 3
    found = runtime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(OUTPUTS, feed)
    with torch.no_grad():
        expected = torch.stack(predictor.statistics(tensor(rows), level)).cpu().numpy()
    spread = np.nanmax(y, 0) - np.nanmin(y, 0)
    allowed = _TOLERANCE * np.maximum(spread, 1e-6 * np.abs(expected)) + _ROUNDING * expected[1]
    gaps = np.abs(np.reshape(found, expected.shape) - expected)
    if not (gaps <= allowed).all():
        raise InputError(
            f"The exported graph differs from the model by {gaps.max():.3g}, so nothing was written. A kernel, a "
            "transform or a noise model of your own must compute with torch alone."
        )
    return content


def _check_exportable(predictor: Predictor) -> None:
    if clash := [name for name in predictor.space.names if name in OUTPUTS]:
        raise InputError(
            f"The input {listing(clash)} has the name of one of the graph's outputs. Rename it and fit again."
        )
    for solver in (solver for model in predictor.outputs for solver in model.solvers if not solver.exact):
        raise InputError(
            f"A model with {mention('method', solver.name)} cannot be exported, because it searches or solves anew for "
            f"each row. Fit with {mention('method', 'exact')}.",
            option="method",
        )
    ensembles = [ensemble for output in predictor.outputs for ensemble in output.model.ensembles]
    size = sum(8 * factor_count(ensemble) * len(ensemble.runs) ** 2 for ensemble in ensembles)
    if size > _MOST_BYTES:
        raise InputError(f"This model would take {size / 1e9:.1f} GB, and an ONNX file holds 2 GB. Fit fewer runs.")


def factor_count(ensemble: Ensemble) -> int:
    """How many dense factors a prediction uses: one for each member that has weight and each draw of its parameters."""
    return sum(min(ensemble.members[index].process.batch_shape.numel(), 200) for index in ensemble.active)


def trial_rows(space: Space, x: np.ndarray) -> np.ndarray:
    """Some runs, and rows all over the space and a little beyond it."""
    rng, p = np.random.default_rng(0), space.n_quantitative
    rows = rng.random((_CHECKED_ROWS, x.shape[1]))
    rows[:, :p], rows[:, p:] = 1.1 * rows[:, :p] - 0.05, np.floor(rows[:, p:] * space.level_counts)
    return np.concatenate([x[rng.integers(len(x), size=4)], space.blank(rows)])
