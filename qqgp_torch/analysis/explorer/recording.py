"""The programs that the page runs. A user's own parts may escape the recording, so a model's are checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...emulators.base import BaseEmulator
from ...emulators.export import factor_count, trial_rows
from ...emulators.predictor import with_numbers
from ...errors import InputError
from ...export.program import Program
from ...export.tracing import Untraceable, trace
from ...linalg.neighbours import nearest_point
from ...outputs.output import Output
from ...tuning import PAGE_NUMBERS
from .latent import LatentFunction, LatentPrediction, agrees, distribution_of, latent_of, mean_and_interval
from .stand_in import stand_in

#: What a law takes: the centre, the spread and the noise of one `LatentPrediction` entry, and a normal score.
LAW_EXAMPLE = np.array([0.1, 0.5, 0.2, 1.0])
_NEIGHBOURS = 4_000  # of the runs that were kept, and as many of those that were lost


class Recording(NamedTuple):
    """A model as the page has it.

    Attributes:
        program: From a setting to the two results of `_doubts`, and then each output's `LatentPrediction`.
        caveats: For each output, sentences on the error of its stand-in, or None if it is the model's own.
    """

    program: Program
    caveats: Sequence[str | None]


def record_model(model: BaseEmulator, level: float) -> Recording:
    """The model itself if the page can hold and follow it, and otherwise a stand-in."""
    outputs = model.models_
    try:
        _check_fits_a_page(outputs)
        program = _record(model, [partial(latent_of, output) for output in outputs])
        _check_program(program, model)
        return Recording(program, [None] * len(outputs))
    except Untraceable as error:
        cause = f"A page cannot hold this model, because {error}"
    stand_ins = [stand_in(model, index, level, cause) for index in range(len(outputs))]
    return Recording(_record(model, [each.latent for each in stand_ins]), [each.caveat for each in stand_ins])


def _check_fits_a_page(outputs: Sequence[Output]) -> None:
    for solver in (solver for output in outputs for solver in output.solvers if not solver.exact):
        raise Untraceable(f"its solver {solver.name!r} searches or solves anew for each row")
    ensembles = {ensemble for output in outputs for ensemble in output.model.ensembles}
    if sum(factor_count(ensemble) * len(ensemble.runs) ** 2 for ensemble in ensembles) > PAGE_NUMBERS:
        raise Untraceable("it is too large")


@torch.no_grad()
def _record(model: BaseEmulator, functions: Sequence[LatentFunction]) -> Program:
    predictor, tensor = model.as_module(), model.models_[0].tensor

    def one_row(setting: Tensor) -> list[Tensor]:
        x = predictor.encode(setting.unsqueeze(0))
        return [*_doubts(model, x), *(values for function in functions for values in function(x))]

    return trace(one_row, tensor(with_numbers(model.space_, model.x_[:1])[0]))


@torch.no_grad()
def _check_program(program: Program, model: BaseEmulator) -> None:
    rows = trial_rows(model.space_, model.x_)
    by_row = [program(setting)[2:] for setting in with_numbers(model.space_, rows)]
    found = [np.stack(results) for results in zip(*by_row, strict=True)]
    for index, output in enumerate(model.models_):
        expected = latent_of(output, output.tensor(rows))
        pairs = zip(found[3 * index : 3 * index + 3], expected, strict=True)
        if not all(agrees(recorded, own, expected.spread) for recorded, own in pairs):
            raise Untraceable("part of it does not compute with torch alone")


def _doubts(model: BaseEmulator, x: Tensor) -> list[Tensor]:
    """Why `Prediction.outside` would flag a row x (1, d) that the space allows.

    Returns:
        (1,) whether it is unlike the runs of some response, and (1,) whether the nearest run failed or was left out.
    """
    unusual = [output.design.flags(x) for output in model.models_]
    near_lost = x.new_zeros(1)
    if model._lost is not None:
        stride = 1 + max(tree.n for tree in model._lost) // _NEIGHBOURS
        to_lost, to_kept = (nearest_point(x.new_tensor(tree.data[::stride]), x)[0] for tree in model._lost)
        near_lost = to_lost < to_kept
    return [torch.stack(unusual).sum(0), near_lost]


@torch.no_grad()
def record_law(output: Output, level: float) -> Program:
    """From a vector like `LAW_EXAMPLE` to the mean, the two ends of the interval, and the value at the score."""

    def law(vector: Tensor) -> list[Tensor]:
        latent = LatentPrediction(vector[0:1], vector[1:2], vector[2:3])
        return [*mean_and_interval(output, latent, level), distribution_of(output, latent).value(vector[3:4])]

    try:
        program = trace(law, output.tensor(LAW_EXAMPLE))
        _check_law(program, law, output)
    except Untraceable as error:
        raise InputError(
            f"This model's transform cannot be put on a page, because {error}. Write it with torch's arithmetic, "
            "exponentials and logarithms."
        ) from None
    return program


def _check_law(program: Program, law: Callable[[Tensor], list[Tensor]], output: Output) -> None:
    for vector in np.array([[-1.5, 0.1, 0.0, -2.0], [0.7, 0.02, 0.01, 0.3], [2.0, 1.0, 0.5, -0.5]]):
        expected = torch.cat(law(output.tensor(vector))).cpu().numpy()
        if not np.allclose(np.concatenate(program(vector)), expected, rtol=0, atol=1e-9 * np.abs(expected).max()):
            raise Untraceable("it does not compute with torch alone")
