"""How likely measured responses are at trial inputs, given their noise, the emulator's error and any discrepancy."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import linalg, special
from torch import Tensor

from ...emulators.curves.emulator import CurveEmulator
from ...emulators.predictor import Predictor
from ...errors import InputError, QQGPWarning, listing, mention
from ...linalg.cholesky import log_determinant
from ...space.columns import numbers
from ...space.labels import Matcher
from ...transforms.distribution import root_mean_square, spread_about_mean
from ..views import views_of

_LEAST_NOISE = 1e-6  # of the response's spread
_SIZES = np.geomspace(0.005, 1.0, 7)  # of the response's spread: the discrepancies that the data choose among
_LENGTHS = (0.2, 0.6, 2.0)  # of a range, over which a discrepancy changes
_RIDGES = np.geomspace(1e-6, 1, 13)
_FACTORS = np.exp(0.8 * special.ndtri((np.arange(9) + 0.5) / 9))  # equally likely, on the variance of a curve's error
_FOLDS = 10
_MOST_LEFT_OUT = 1_000


@dataclass(frozen=True)
class Misfit:
    """For each of some trial settings, (...):

    Attributes:
        log_likelihood: Up to a constant.
        squares: The squared length of the whitened residuals.
        worst: The largest residual over its own standard deviation, which history matching calls implausibility.
    """

    log_likelihood: Tensor
    squares: Tensor
    worst: Tensor

    def __add__(self, other: Misfit) -> Misfit:
        sums = self.log_likelihood + other.log_likelihood, self.squares + other.squares
        return Misfit(*sums, self.worst.maximum(other.worst))


@dataclass(frozen=True, eq=False)
class Observed:
    """One response, or a curve, in units of its spread. There are J sizes of discrepancy, or one.

    Attributes:
        index: Of the response.
        rows, columns: (r,) the observations that have it, and (T,) the times that they have.
        values: (r, T)
        along_time: (T, T) the covariance of the emulator's error over time, for a mean variance of 1.
        within_row: (J, T, T) that of the noise and the discrepancy within one observation.
        across_rows: (J, r, r) that of the discrepancy between observations, for a response that is no curve.
        telling: (T, k) the combinations of times that the likelihood looks at.
    """

    index: int
    rows: np.ndarray
    columns: np.ndarray
    unit: float
    values: Tensor
    along_time: Tensor
    within_row: Tensor
    across_rows: Tensor
    telling: Tensor

    @cached_property
    def _axes(self) -> tuple[Tensor, Tensor, Tensor]:
        """(J, T, k) combinations with independent errors, and (J, k) the emulator's share of each.

        Last comes (J,) the log determinant of `within_row` for those combinations.
        """
        root = torch.linalg.cholesky(self.telling.mT @ self.within_row @ self.telling)
        white = torch.linalg.solve_triangular(root, self.telling.mT, upper=False)
        sizes, vectors = torch.linalg.eigh(white @ self.along_time @ white.mT)
        return white.mT @ vectors, sizes.clamp(min=0), log_determinant(root)

    def misfit(self, predictor: Predictor, x: Tensor, size: Tensor) -> Misfit:
        """At trial rows x (m, observations, d), each with its `size` (m,) of discrepancy."""
        prediction, correlation = predictor.joint(x[:, self.rows], self.index)
        mean, std = (
            moment.reshape(len(x), len(self.rows), -1)[..., self.columns] / self.unit for moment in prediction.moments()
        )
        residuals = self.values - mean
        typical = std.square().mean(-1).sqrt()
        covariance = correlation * typical.unsqueeze(-1) * typical.unsqueeze(-2) + self.across_rows[size]
        noise_variance = self.within_row.diagonal(dim1=-2, dim2=-1)[size].unsqueeze(-2)
        variance = covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) * self.along_time.diagonal() + noise_variance
        worst = (residuals.abs() / variance.sqrt()).amax((-2, -1))
        axes, sizes, log_det = (part[size] for part in self._axes)
        rotated = residuals @ axes
        if len(self.columns) == 1:  # not by eigenvectors, whose gradient fails where the rows err alike
            unit = torch.diag_embed(torch.ones_like(typical))
            root = torch.linalg.cholesky(covariance * sizes.unsqueeze(-1) * (1 + 1e-10 * unit) + unit)
            squares = torch.linalg.solve_triangular(root, rotated, upper=False).square().sum((-2, -1))
            return Misfit(-(squares + log_determinant(root) + len(self.rows) * log_det) / 2, squares, worst)
        # Some curves are missed by much more than others, so the size of the emulator's error is summed out.
        values, vectors = torch.linalg.eigh(covariance)
        factors = x.new_tensor(_FACTORS).view(-1, 1, 1, 1)
        spreads = factors * values.clamp(min=0).unsqueeze(-1) * sizes.unsqueeze(-2) + 1
        squares = ((vectors.mT @ rotated).square() / spreads).sum((-2, -1))
        logs = -(squares + spreads.log().sum((-2, -1)) + len(self.rows) * log_det) / 2
        return Misfit(logs.logsumexp(0), squares.amin(0), worst)


def read_observed(
    model: Any, frame: pd.DataFrame, known: np.ndarray, noise_std: Any, discrepancy: Any
) -> list[Observed]:
    """The responses that a table has, whose known inputs are at these encoded values (observations, any)."""
    names = model.response_names_
    views = views_of(model)
    tensor = model.models_[0].tensor
    table = _responses(model, frame)
    noise = _by_output("noise_std", noise_std, names)
    stated = None if isinstance(discrepancy, bool) else _by_output("discrepancy", discrepancy, names)
    parts = []
    for index, view in enumerate(views):
        first = index if view.times is None else index * len(view.times)
        columns = first + (np.zeros(1, int) if view.times is None else model._layout.order)
        if not len(rows := np.flatnonzero(~np.isnan(table[:, columns]).all(1))):
            continue
        if view.output.discrete is not None:
            raise InputError(
                f"A calibration compares measured numbers with a model of numbers, and {view.label!r} has another "
                "likelihood. Leave it out of the observations."
            )
        every, columns = columns, _shared_times(table[rows], columns)
        places = np.flatnonzero(np.isin(every, columns))  # among the view's times
        unit = spread_about_mean(view.observed) or 1.0
        sizes = _SIZES[:, None] if discrepancy is True else [np.zeros(1) if stated is None else stated[columns] / unit]
        sizes = np.broadcast_to(sizes, (len(sizes), len(columns)))
        within_row = np.diag(np.square(noise[columns] / unit) + _LEAST_NOISE**2)
        across = np.zeros((len(rows), len(rows)))
        if view.times is None:
            along = telling = np.ones((1, 1))
            across = np.square(sizes)[..., None] * _smooth(known[rows])
        else:
            loo = view.loo(np.random.default_rng(0).permutation(len(view.x))[:_MOST_LEFT_OUT])
            typical = root_mean_square(loo.std[:, places].T)[:, None].clip(1e-300)
            along = _along_time((loo.observed - loo.mean)[:, places] / typical)
            scaled_times = view.times[places, None] / (np.ptp(view.times) or 1)
            within_row = within_row + sizes[..., None] * sizes[:, None] * _smooth(scaled_times)
            emulator_error = np.median(typical / unit) ** 2 * along
            telling = _telling(loo.mean[:, places] / unit, emulator_error, within_row[len(within_row) // 2])
        within_row, across = (np.broadcast_to(part, (len(sizes), *part.shape[-2:])) for part in (within_row, across))
        arrays = (
            tensor(np.array(part)) for part in (table[np.ix_(rows, columns)] / unit, along, within_row, across, telling)
        )
        parts.append(Observed(index, rows, columns - first, unit, *arrays))
    return parts


def _responses(model: Any, frame: pd.DataFrame) -> np.ndarray:
    """(observations, k) with NaN for what was not measured. A time's column may be named as the time itself."""
    names = model.response_names_
    columns = Matcher(frame.columns)
    places = [columns.find(name) for name in names]
    if isinstance(model, CurveEmulator) and len(model.models_) == 1 and all(place is None for place in places):
        places = [columns.find(time) for time in model.times_]
    empty = np.full(len(frame), np.nan)
    table = np.column_stack([empty if place is None else numbers(frame.iloc[:, place], gaps=True) for place in places])
    if np.isnan(table).all():
        raise InputError(f"The observations have {listing(frame.columns, 8)}, and no value of {listing(names, 8)}.")
    return table


def _shared_times(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    measured = ~np.isnan(table[:, columns])
    if not measured.all(0).any():
        raise InputError("The observed curves have no time in common. Put them on one grid, or calibrate on one.")
    if lost := int((measured.any(0) & ~measured.all(0)).sum()):
        warnings.warn(f"{lost:,} times are not used, because only some observed curves have them.", QQGPWarning, 5)
    return columns[measured.all(0)]


def _by_output(option: str, value: Any, names: list[str]) -> np.ndarray:
    """(k,) from a number, a list, or a dict by response in which a missing name is 0."""
    if isinstance(value, Mapping):
        places = {Matcher(names).find(name): size for name, size in value.items()}
        if None in places:
            raise InputError(
                f"{mention(option, python=option)} names {listing(value)}, but the responses are {listing(names, 8)}.",
                option=option,
            )
        value = [places.get(place, 0.0) for place in range(len(names))]
    try:
        values = np.broadcast_to(np.asarray(0.0 if value is None else value, float), len(names))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"{mention(option, python=option)} must be a number of at least 0, or one for each response or time, "
            f"not {value!r:.60}.",
            option=option,
        )
    return values


def _smooth(points: np.ndarray) -> np.ndarray:
    """(r, r) the correlation of a discrepancy that changes over several lengths, at points (r, any)."""
    squares = np.square(points[:, None] - points).sum(-1)
    return np.mean([np.exp(-squares / (2 * length**2)) for length in _LENGTHS], axis=0)


def _telling(predicted: np.ndarray, error: np.ndarray, within_row: np.ndarray) -> np.ndarray:
    """(T, k) all that a curve says about the shapes in which `predicted` curves (n, T) vary by more than they err.

    The other shapes are many, and would only pull the inputs to where the emulator's stated error fits the residuals.
    """
    centred = predicted - predicted.mean(0)
    error = error + _LEAST_NOISE**2 * np.eye(len(error))
    ratios, vectors = linalg.eigh(signal := centred.T @ centred / len(centred), error)
    shapes = signal @ vectors[:, -max(1, int((ratios > 1).sum())) :]
    return np.linalg.qr(np.linalg.solve(error + within_row, shapes))[0]


def _along_time(errors: np.ndarray) -> np.ndarray:
    """(T, T) the covariance of the runs' own leave-one-out errors (n, T).

    A new curve also errs in ways that no run did, so a ridge is added. Held-out errors choose it, and the scale.
    """
    count = errors.shape[1]
    sizes = np.sqrt(np.square(errors).mean(0) + 0.01 * np.square(errors).mean() + 1e-12)
    errors = errors / sizes
    fold = np.arange(len(errors)) % _FOLDS
    squares, log_dets = np.zeros((2, len(_RIDGES), len(errors)))
    for k in np.unique(fold):
        _, values, shapes = np.linalg.svd(errors[fold != k] / np.sqrt((fold != k).sum()), full_matrices=False)
        along = np.square(errors[fold == k] @ shapes.T)
        variances = np.square(values) + _RIDGES[:, None]
        rest = (np.square(errors[fold == k]).sum(1) - along.sum(1)).clip(0)
        squares[:, fold == k] = (1 / variances) @ along.T + rest / _RIDGES[:, None]
        log_dets[:, fold == k] = (np.log(variances).sum(1) + (count - len(values)) * np.log(_RIDGES))[:, None]
    factors = squares.mean(1) / count + 1e-12
    best = np.argmin(log_dets.mean(1) + count * np.log(factors))
    correlation = errors.T @ errors / len(errors) + _RIDGES[best] * np.eye(count)
    return max(factors[best], 1.0) * correlation * sizes * sizes[:, None]


def cutoff(count: int) -> float:
    """The implausibility that the worst of that many values passes as rarely as one value passes 3."""
    return float(-special.ndtri(special.ndtr(-3) / count))
