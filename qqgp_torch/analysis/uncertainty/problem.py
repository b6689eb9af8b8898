"""A calibration as a likelihood over the unknown inputs, and how it is set up from the user's table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from scipy import special
from torch import Tensor

from ...emulators.input_rows import encode_rows
from ...emulators.predictor import Predictor, with_numbers
from ...errors import InputError, listing, mention
from ...space.columns import as_frame, to_pandas
from ...space.labels import Matcher
from ...space.space import Space
from ...transforms.distribution import interpolate
from ..input_laws import InputLaws, input_column
from .observations import Misfit, Observed, read_observed

_MOST_SUMMED = 12  # combinations of levels; each costs a prediction at every point, so more are sampled instead
_MOST_OBSERVATIONS = 500
_VALUES_AT_ONCE = 2**21
_GRID = (np.arange(10_000) + 0.5) / 10_000


@dataclass(frozen=True, eq=False)
class Problem:
    """The likelihood of the observations, as a function of points with a standard normal prior.

    A point has one coordinate for each `sampled` column, and then one for the size of the discrepancy if that is open.

    Attributes:
        known: (observations, d) encoded rows, in which the unknown columns are yet to be filled.
        summed: The columns of the factors that are summed out.
        cases, weights: (C, summed) the combinations of their levels, and (C,) the prior probabilities of those.
        runs: How many the emulator has.
    """

    predictor: Predictor
    laws: InputLaws
    observed: list[Observed]
    known: np.ndarray
    sampled: list[int]
    summed: list[int]
    cases: np.ndarray
    weights: np.ndarray
    runs: int

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.sampled) + (len(self.observed[0].within_row) > 1)

    def settings(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m, C, d) the unknown inputs at points (m, size) in each case, and (m,) the sizes of the discrepancy."""
        unit = np.full((len(points), self.known.shape[1]), 0.5)
        shares = special.ndtr(points)
        sizes = self.observed[0].within_row
        unit[:, self.sampled] = shares[:, : len(self.sampled)]
        rows = self.laws.at(unit)[:, None].repeat(len(self.cases), 1)
        rows[..., self.summed] = self.cases
        return rows, (shares[:, len(self.sampled) :].sum(1) * len(sizes)).astype(int).clip(max=len(sizes) - 1)

    def misfit(self, rows: Tensor, sizes: Tensor) -> Misfit:
        """At the observations' whole rows (m, observations, d)."""
        return reduce(add, (part.misfit(self.predictor, rows, sizes) for part in self.observed))

    @torch.no_grad()
    def judged(self, points: np.ndarray) -> np.ndarray:
        """(3, m, C) the `Misfit` at points (m, size), its log likelihood negated. Infinite where a rule breaks."""
        (settings, sizes) = self.settings(points)
        tensor = self.predictor.outputs[0].tensor
        (count, d) = self.known.shape
        rows = np.where(np.isnan(self.known), settings.reshape(-1, 1, d), self.known)
        allowed = np.ones(len(rows), bool)
        if self.laws.space.ties:
            allowed &= self.laws.allowed(rows.reshape(-1, d)).reshape(-1, count).all(1)
        results = np.full((3, len(rows)), np.inf)
        sizes = sizes.repeat(len(self.cases))
        each = count * max(count, self.runs, *(part.telling.numel() for part in self.observed))
        for some in np.array_split(np.flatnonzero(allowed), 1 + len(rows) * each // _VALUES_AT_ONCE):
            if len(some):
                misfit = self.misfit(tensor(self.laws.space.blank(rows[some])), tensor(sizes[some]).long())
                results[:, some] = torch.stack([-misfit.log_likelihood, misfit.squares, misfit.worst]).cpu().numpy()
        return np.nan_to_num(results, nan=np.inf, posinf=np.inf).reshape(3, len(points), -1)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """(m, C)"""
        return -self.judged(points)[0]

    def pyro_model(self) -> None:
        """The same posterior for Pyro's own samplers, where the unknown inputs are free numbers and summed factors."""
        space = self.laws.space
        tensor = self.predictor.outputs[0].tensor
        if space.restricted or self.size > len(self.sampled) or any(k >= space.n_quantitative for k in self.sampled):
            raise InputError(
                "`pyro_model` needs a space with no rules, few unknown levels and a stated discrepancy.",
            )
        columns = list(tensor(self.known).unbind(-1))
        knots = np.linspace(-5, 5, 401)
        encoded = self.laws.at(special.ndtr(knots)[:, None].repeat(len(columns), 1))
        for k in self.sampled:
            score = pyro.sample(f"{space.columns[k]}_score", pyro.distributions.Normal(*tensor(np.array([0.0, 1.0]))))
            columns[k] = interpolate(score, tensor(knots), tensor(encoded[:, k])).unsqueeze(-1)
            ends = tensor(with_numbers(space, encoded)[:, k])
            pyro.deterministic(space.columns[k], interpolate(score, tensor(knots), ends), event_dim=0)
        if self.summed:
            levels = pyro.distributions.Categorical(tensor(self.weights))
            case = tensor(self.cases)[pyro.sample("levels", levels, infer={"enumerate": "parallel"})]
            for place, k in enumerate(self.summed):
                columns[k] = case[..., place, None]
        rows = torch.stack(torch.broadcast_tensors(*columns), dim=-1)
        flat = rows.reshape(-1, *self.known.shape)
        misfit = self.misfit(flat, torch.zeros_like(flat[:, 0, 0], dtype=torch.long))
        pyro.factor("observed", misfit.log_likelihood.view(rows.shape[:-2]))


def read_problem(
    model: Any, observed: Any, unknown: Any, noise_std: Any, distributions: Any, discrepancy: Any
) -> Problem:
    """From the arguments of `calibrate`."""
    space = model.space_
    observed = to_pandas(observed)
    frame = as_frame(observed.to_frame().T.infer_objects() if isinstance(observed, pd.Series) else observed)
    if len(frame) > _MOST_OBSERVATIONS:
        raise InputError(f"There are {len(frame):,} observations, and the limit is {_MOST_OBSERVATIONS}. Average some.")
    if unknown is None:
        unknown = [name for name in space.names if not Matcher(frame.columns).candidates(name)]
    columns = sorted({input_column(space, name) for name in ([unknown] if isinstance(unknown, str) else unknown)})
    if not columns:
        raise InputError(
            f"The observations have every input. Name those to find in {mention('unknown')}.", option="unknown"
        )
    laws = InputLaws.read(space, distributions)
    if laws.samples or not laws.given <= set(columns):
        raise InputError(
            f"distributions must be a dict for some of {listing(space.columns[k] for k in columns)}.",
            option="distributions",
        )
    known = _known_rows(space, frame, columns)
    summed = [k for k in columns if k >= space.n_quantitative]
    prior = laws.at(_GRID[:, None].repeat(known.shape[1], 1))
    shares = [dict(zip(*np.unique(prior[:, k], return_counts=True), strict=True)) for k in summed]
    if math.prod(map(len, shares)) > _MOST_SUMMED:
        summed = []
        shares = []
    weights = np.array([math.prod(counts) for counts in product(*(by_level.values() for by_level in shares))], float)
    given = np.delete(known, columns, 1)
    parts = read_observed(model, frame, given, noise_std, discrepancy)
    sampled = [k for k in columns if k not in summed]
    cases = np.array(list(product(*shares)))
    return Problem(
        model.as_module(), laws, parts, known, sampled, summed, cases, weights / weights.sum(), len(model.x_)
    )


def _known_rows(space: Space, frame: pd.DataFrame, unknown: list[int]) -> np.ndarray:
    """(observations, d) encoded, with NaN for what is unknown."""
    names = [space.columns[k] for k in range(len(space.names)) if k not in unknown]
    rows = np.zeros((len(frame), len(space.names)))
    if hanging := [name for name in names if name in space.conditions and {*space.conditions[name].codes} & {*unknown}]:
        raise InputError(f"Whether {listing(hanging)} applies depends on an unknown input, so it must be unknown too.")
    if names:
        part = Space({name: space.inputs[name] for name in names})
        rows[:, list(map(space.columns.index, part.columns))] = encode_rows(part, frame)
    rows[:, unknown] = np.nan
    return rows
