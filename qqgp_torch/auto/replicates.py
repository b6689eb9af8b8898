"""Pooling replicates, so that cost follows the settings and a reading's noise is told from a specimen's."""

from __future__ import annotations

import numpy as np
import torch

from ..gp.runs import Runs
from ..likelihoods.variance_model import VarianceModel, fit_variance, of_sample_variances
from ..transforms.distribution import Scale
from ..validation.calibration import feature_levels, features
from ..validation.groups import same_rows
from ..validation.results import Readings

_LEAST_FREEDOM = 5  # fewer repeats say too little about a reading's variance to take it as known


def pool(
    rows: Runs, scale: Scale, level_counts: tuple[int, ...], varying: bool
) -> tuple[Runs, Readings, VarianceModel | None]:
    """One run for each setting of each group: the mean of its readings, with that mean's variance as known noise.

    What the means scatter by beyond that is left for the process to estimate, and is the specimens' own noise.

    Returns:
        The runs, the readings behind them, and the variance of one reading over `features`, unless the rows had it.
    """
    keys = rows.x if rows.groups is None else torch.column_stack([rows.x, rows.groups.to(rows.x.dtype)])
    numbers = same_rows(keys.cpu().numpy())
    first, counts = (
        torch.as_tensor(part, device=rows.x.device)
        for part in np.unique(numbers, return_index=True, return_counts=True)[1:]
    )
    exact = rows.noise_var is not None and not rows.noise_var.all()
    if len(rows) - len(first) < _LEAST_FREEDOM or len(first) < 3 or exact:
        return rows, Readings.of(rows, scale), None
    run, settings, model = torch.as_tensor(numbers, device=rows.x.device), rows[first], None

    def total(values: torch.Tensor) -> torch.Tensor:
        return torch.zeros_like(settings.y).index_add_(0, run, values)

    if (noise := rows.noise_var) is None:
        means, repeated = total(rows.y) / counts, counts > 1
        freedom, columns = (counts - 1)[repeated].cpu().numpy(), features(settings.x, means)
        variances = total((rows.y - means[run]).square())[repeated].cpu().numpy() / freedom
        model = VarianceModel(float(np.log(np.average(variances, weights=freedom) + 1e-30)))
        if varying:
            known = columns[repeated].cpu().numpy(), feature_levels(rows.x, level_counts)
            model = fit_variance(*known, of_sample_variances(variances + 1e-30, freedom), model.level)[0]
        noise = model.log(columns).exp()[run]
    variance = 1 / total(1 / noise)
    runs = Runs(settings.x, variance * total(rows.y / noise), variance, settings.groups)
    return runs, Readings(scale, run, rows.y, noise), model
