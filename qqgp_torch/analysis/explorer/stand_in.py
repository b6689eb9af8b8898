"""A small emulator of an emulator, for a page that cannot hold or follow the model itself.

A kriged mean costs one number for each run, and its variance one for each pair of runs. The stand-in therefore has
means alone: one follows the centre of the model's predictions, and one the logarithm of their spread.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...emulators.base import BaseEmulator
from ...emulators.curves.emulator import CurveEmulator
from ...emulators.emulator import Emulator
from ...emulators.export import factor_count
from ...errors import InputError, QQGPWarning, mention
from ...export.tracing import Untraceable, trace
from ...outputs.output import Output
from ...space.space import Space
from ...transforms.distribution import root_mean_square, spread_about_mean
from ...tuning import PAGE_MEAN_TERMS, STAND_IN_ERROR, STAND_IN_ROWS, STAND_IN_SEARCHED_ROWS
from ..drawing import number
from ..sampling import uniform_rows
from .latent import LatentFunction, LatentPrediction, agrees, latent_of, mean_and_interval

_CHECKED_ROWS = 400
_COSTLY_SHARE = 4  # a solver that fits for each row is asked for so many times fewer
_Mean = Callable[[Tensor], Tensor]  # from encoded rows (m, d) to (m, k)


class SmallerModel(NamedTuple):
    """The `latent` predictions of a stand-in, and the `caveat` that states their error."""

    latent: LatentFunction
    caveat: str


def stand_in(model: BaseEmulator, index: int, level: float, cause: str) -> SmallerModel:
    """That of one output. It is checked at rows that it was not fitted to, and its intervals include its error.

    Args:
        cause: Why it is needed, as the start of a refusal.
    """
    output, space, generator = model.models_[index], model.space_, np.random.default_rng(0)
    share = _COSTLY_SHARE if any(solver.refits for solver in output.solvers) else 1
    own_centre = _own_mean(output)
    count = STAND_IN_SEARCHED_ROWS if own_centre else max(STAND_IN_ROWS // share, STAND_IN_SEARCHED_ROWS)
    rows = _probes(space, output.rows.x, count, generator)
    checked = output.tensor(uniform_rows(space, _CHECKED_ROWS // share, generator)[0])
    with torch.no_grad():
        taught, truth = latent_of(output, output.tensor(rows)), latent_of(output, checked)

    centre = own_centre or _fitted_mean(model, rows, taught.centre)
    first = slice(STAND_IN_SEARCHED_ROWS)
    log_spread = _fitted_mean(model, rows[first], taught.spread[first].clamp(min=1e-12).log())
    with torch.no_grad():
        squared_error = (centre(checked) - truth.centre).square().mean(0)
    noise = taught.noise.mean(0)

    def latent(x: Tensor) -> LatentPrediction:
        variance = (2 * log_spread(x)).exp() + squared_error
        return LatentPrediction(centre(x), variance.sqrt(), noise.expand(len(x), -1))

    with torch.no_grad():
        shown, wanted = (torch.stack(mean_and_interval(output, own, level)) for own in (latent(checked), truth))
    return SmallerModel(latent, _caveat(shown.cpu().numpy(), wanted.cpu().numpy(), own_centre is not None, cause))


def _probes(space: Space, runs: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """At most that many distinct encoded rows, in random order: a quarter among the runs, and the rest all over."""
    near = runs[generator.permutation(len(runs))[: count // 4]]
    anywhere = uniform_rows(space, count - len(near), generator)[0]
    return generator.permutation(np.unique(np.vstack([near, anywhere]), axis=0))


def _own_mean(output: Output) -> _Mean | None:
    """The model's latent mean, if only its variance is too much for a page."""
    terms = sum(factor_count(ensemble) * len(ensemble.runs) for ensemble in output.model.ensembles)
    if terms > PAGE_MEAN_TERMS or not all(solver.exact for solver in output.solvers):
        return None

    def mean(x: Tensor) -> Tensor:
        return output.model.mean(x).reshape(len(x), -1)

    first, last = output.rows.runs.x[0], output.rows.runs.x[-1]
    try:
        program = trace(lambda row: [mean(row.unsqueeze(0))], first)
    except Untraceable:
        return None
    with torch.no_grad():
        expected = latent_of(output, last.unsqueeze(0))
    return mean if agrees(program(last.cpu().numpy())[0], expected.centre, expected.spread) else None


def _fitted_mean(model: BaseEmulator, rows: np.ndarray, values: Tensor) -> _Mean:
    """The mean of a quick emulator of values (m, k) at encoded rows (m, d). Its search sees only the first rows."""
    X, y = model.space_.decode(rows), values.squeeze(-1).cpu().numpy()
    options: dict[str, Any] = {"effort": "quick", "method": "exact", "transform": "identity", "noise": "constant"}
    options |= {"space": model.space_, "device": values.device, "progress": model.progress}
    small = Emulator(outliers=False, **options) if y.ndim == 1 else CurveEmulator(**options)
    with warnings.catch_warnings(action="ignore", category=QQGPWarning):  # its error is measured afterwards
        small.fit(X[:STAND_IN_SEARCHED_ROWS], y[:STAND_IN_SEARCHED_ROWS])
        if len(rows) > STAND_IN_SEARCHED_ROWS:
            small.update(X[STAND_IN_SEARCHED_ROWS:], y[STAND_IN_SEARCHED_ROWS:], refit=False)
    fitted = small.models_[0]
    return lambda x: (fitted.scale.offset + fitted.scale.unit * fitted.model.mean(x)).reshape(len(x), -1)


def _caveat(shown: np.ndarray, wanted: np.ndarray, own_centre: bool, cause: str) -> str:
    """Compare the means and the ends (3, m, k) of the stand-in with the model's, and refuse one that is far off."""
    gaps = np.abs(shown[0] - wanted[0]).ravel()
    error, spread = float(root_mean_square(gaps)), spread_about_mean(wanted[0])
    if not error <= STAND_IN_ERROR * spread + 1e-9 * np.abs(wanted[0]).max():
        raise InputError(
            f"{cause}, and a smaller stand-in misses its predictions by {number(error, 2)}, where they vary by "
            f"{number(spread, 2)}. Nothing was written. Fit a few hundred runs in a part of the space with "
            f"{mention('method', 'exact')}, or write a report."
        )
    widths = (shown[2] - shown[1] + 1e-300) / (wanted[2] - wanted[1] + 1e-300)
    narrowest, widest = np.quantile(widths, [0.05, 0.95])
    return (
        f"The page holds a smaller stand-in for {'the intervals of ' * own_centre}this model. At {shown.shape[1]} "
        f"settings that it was not fitted to, its predictions differ from the model's by {number(error, 2)} (root mean "
        f"square) and at most {number(gaps.max(), 2)}, where they vary by {number(spread, 2)}. Its intervals include "
        f"that error, and 9 in 10 are {number(narrowest, 2)} to {number(widest, 2)} times as wide as the model's."
    )
