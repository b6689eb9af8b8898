"""Fitting one response in its own units, and carrying the fit over to more rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..auto.assessment import Assessment
from ..auto.ensemble import Ensemble
from ..auto.fitting import fit_ensemble
from ..auto.outliers import OUTLYING, SUSPECT, standing_out, surprises
from ..auto.preparation import Preparer
from ..auto.replicates import pool
from ..auto.settings import Settings
from ..auto.updating import update_ensemble
from ..errors import InputError, naming
from ..gp.runs import Runs
from ..gp.sampling import random_order
from ..likelihoods.noise import ConstantNoise
from ..likelihoods.variance_model import VarianceModel
from ..space.space import Space
from ..transforms.distribution import Scale
from ..validation.groups import same_rows
from ..validation.results import Readings
from .response_model import ResponseModel
from .responses import check_responses, distinct_runs

_OUTGROWN = 1.5  # times the rows from which the default chose
_SCREENED_RUNS = 450


@dataclass(frozen=True, eq=False)
class Response:
    """One response's rows: encoded inputs (n, d), values (n,), and any known noise variances and groups (n,)."""

    x: np.ndarray
    y: pd.Series
    noise_var: np.ndarray | None = None
    groups: np.ndarray | None = None

    def check(self, settings: Settings) -> None:
        """Raise what a fit would, before any time is spent."""
        check_responses(self.y, settings)
        if len(self.y) < 2:
            raise InputError(f"An emulator needs at least 2 runs, and {self.y.name!r} was measured in {len(self.y)}.")
        if len(np.unique(distinct_runs(self.x, self.y, self.noise_var))) < 2:
            raise InputError(
                f"An emulator needs at least 2 different runs, and all {len(self.x):,} rows are the same run."
            )

    def fit(self, space: Space, settings: Settings) -> ResponseModel:
        """Choose the parts that the settings leave open, and fit."""
        first = distinct_runs(self.x, self.y, self.noise_var)
        kept, counts = np.unique(first, return_counts=True)
        known, groups = (None if values is None else values[kept] for values in (self.noise_var, self.groups))
        confirmed = tuple(np.flatnonzero(counts > 1).tolist())
        preparer = Preparer(self.x[kept], self.y.to_numpy()[kept], known, space, settings, groups, confirmed)
        prepared = preparer.prepare()
        outliers = kept[prepared.outliers]
        runs, assessment, source, readings = self._runs(
            prepared.scale, outliers if preparer.resists else outliers[:0], space, settings
        )
        noise = prepared.noise or (ConstantNoise() if self.noise_var is None else None)
        if settings.automatic and isinstance(noise, ConstantNoise):
            noise = replace(noise, grouped=runs.shares_groups)
        with naming(f"The response {self.y.name!r}"):
            ensemble = fit_ensemble(
                runs, space, settings, prepared.inputs, noise, replace(assessment, flattery=prepared.flattery)
            )
            ensemble.weighted()  # so that a failure to condition is a failure to fit
        if settings.outliers is None and not settings.automatic and len(_suspects(ensemble)):
            outliers = kept[replace(preparer, settings=replace(settings, kernel="auto")).outliers()]  # on any scale
        outliers = np.flatnonzero(np.isin(first, outliers))
        parts = source, self.noise_var, readings, outliers, len(self.x), prepared.flattery
        return ResponseModel(ensemble, prepared.scale, self.x, *parts)

    def update(self, old: ResponseModel, refit: bool, space: Space, settings: Settings) -> ResponseModel:
        """`old` has the first of these rows. The default chooses afresh if the new ones have outgrown its choice."""
        count, y = len(old.x), self.y.to_numpy()
        if len(y) == count:
            return old
        outgrown = settings.automatic and len(y) >= _OUTGROWN * old.chosen_at
        if not old.scale.holds(y[count:]).all() or (refit and (outgrown or self._surprising(old, settings))):
            return self.fit(space, settings)
        runs, assessment, source, readings = self._runs(old.scale, np.flatnonzero(old.source < 0), space, settings)
        flattery = 1 + (old.flattery - 1) * old.chosen_at / len(y)  # the new rows had no part in the choice
        with naming(f"The response {self.y.name!r}"):
            ensemble = update_ensemble(old.ensemble, runs, refit, settings, replace(assessment, flattery=flattery))
            ensemble.weighted()
        return replace(old, ensemble=ensemble, x=self.x, source=source, noise_var=self.noise_var, readings=readings)

    def _surprising(self, old: ResponseModel, settings: Settings) -> bool:
        """Whether a row that came after the last screening may be an outlier that the settings would resist."""
        if not (settings.automatic if settings.outliers is None else settings.outliers):
            return False
        if len(old.x) > old.chosen_at and np.isin(_suspects(old.ensemble), old.source[old.chosen_at :]).any():
            return True
        predicted = old.distribution(self.x[len(old.x) :], include_noise=True)
        errors = old.scale.forward(old.tensor(self.y.to_numpy()[len(old.x) :])) - predicted.centre
        return bool((errors.abs() > (OUTLYING[0] * predicted.spread).clamp(min=0.15)).any())

    def _runs(
        self, scale: Scale, dropped: np.ndarray, space: Space, settings: Settings
    ) -> tuple[Runs, Assessment, np.ndarray, VarianceModel | None]:
        """The standardised runs, how to validate them, (n,) which stands for each row, and a reading's variance."""
        first = distinct_runs(self.x, self.y, self.noise_var)
        kept = np.setdiff1d(first, dropped)
        x, y, variance, groups = (
            None if values is None else torch.as_tensor(values[kept], device=settings.device)
            for values in (self.x, self.y.to_numpy(), self.noise_var, self.groups)
        )
        assert x is not None and y is not None
        with torch.no_grad():
            rows = (
                Runs(x, scale.forward(y), None, groups)
                if variance is None
                else _with_known(x, y, variance, groups, scale)
            )
            runs, readings, model = rows, Readings.of(rows, scale), None
        if settings.automatic:
            runs, readings, model = pool(rows, scale, space.level_counts, settings.noise_model in ("auto", "varying"))
        place = np.full(len(self.x), -1)
        place[kept] = readings.run.cpu().numpy()
        by_row = settings.automatic and settings.noise_model != "constant"
        return runs, Assessment(runs.x, readings, settings.automatic, by_row), place[first], model


@torch.no_grad()
def _suspects(ensemble: Ensemble) -> np.ndarray:
    """The runs whose leave-one-out errors stand out, among a sample that ends with the latest."""
    runs = ensemble.runs
    if ensemble.refits:
        return np.zeros(0, int)
    rows = random_order(len(runs), 0, runs.x.device)[:_SCREENED_RUNS]
    rows = torch.cat([rows, torch.arange(len(runs), device=rows.device)[-_SCREENED_RUNS // 4 :]]).unique()
    mean, variance = ensemble.loo(rows)
    return rows.cpu().numpy()[standing_out(surprises(runs.y[rows] - mean, variance), SUSPECT)]


def _with_known(x: Tensor, y: Tensor, variance: Tensor, groups: Tensor | None, scale: Scale) -> Runs:
    """The runs on the model's scale, with noise variances (n,) that were in the units of y.

    A variance is converted at its setting's mean. At the reading itself, a curved scale would trust high ones more.
    """
    if scale.transform.linear:
        return Runs(x, scale.forward(y), scale.noise_variance(variance.sqrt(), y), groups)
    setting = torch.as_tensor(same_rows(x.cpu().numpy()), device=x.device)
    counts = setting.bincount()[setting]
    middle = torch.zeros_like(y).index_add_(0, setting, y)[setting] / counts
    known, centre = scale.noise_variance(variance.sqrt(), middle), scale.forward(middle)
    # Noise that leaves the mean of y alone lowers that of its transform.
    sag = (scale.forward(scale.average(centre, known.sqrt())) - centre).nan_to_num(0.0, 0.0, 0.0)
    return Runs(x, scale.forward(y) + sag * (1 - 1 / counts), known, groups)
