"""Noise variances that the user gave in the units of y: on the model's scale, and carried over to new rows."""

from __future__ import annotations

import numpy as np
import torch

from ..gp.runs import Runs
from ..likelihoods.variance_model import VarianceModel, fit_variance, of_logarithms
from ..transforms.distribution import Scale
from ..validation.calibration import feature_levels
from ..validation.groups import same_rows

_MOST_RUNS = 2_000


@torch.no_grad()
def standardised(runs: Runs, scale: Scale) -> Runs:
    """Runs in the units of y, on the model's scale.

    A variance is converted at its setting's mean. At the reading itself, a curved scale would trust high ones more.
    """
    if runs.noise_var is None or not runs.noise_var.any():
        return runs.on_scale(scale, runs.noise_var)
    if scale.transform.linear:
        return runs.on_scale(scale, (runs.noise_var.sqrt() / scale.unit).square())
    if runs.likelihood is not None:
        return runs.on_scale(scale, scale.noise_variance(runs.noise_var.sqrt(), runs.y))
    z = scale.forward(runs.y)
    setting = same_rows(runs.x.cpu().numpy())
    sizes = np.bincount(setting)
    middle = z.new_tensor((np.bincount(setting, runs.y.cpu().numpy()) / sizes)[setting])
    known, centre = scale.noise_variance(runs.noise_var.sqrt(), middle), scale.forward(middle)
    # Noise that leaves the mean of y alone lowers that of its transform.
    sag = (scale.forward(scale.average(centre, known.sqrt())) - centre).nan_to_num(0.0, 0.0, 0.0)
    return Runs(runs.x, z + sag * z.new_tensor(1 - 1 / sizes[setting]), known, runs.groups)


def noise_pattern(
    x: np.ndarray, z: np.ndarray, noise_var: np.ndarray, level_counts: tuple[int, ...]
) -> VarianceModel | None:
    """The variances (n,) as a function of the inputs x (n, d) and the standardised response z (n,).

    It is None if most runs are exact.
    """
    if np.mean(noise_var > 0) < 0.5:
        return None
    rows = np.random.default_rng(0).permutation(np.flatnonzero(noise_var > 0))[:_MOST_RUNS]
    logs = np.log(noise_var[rows])
    if not np.ptp(logs):
        return VarianceModel(float(logs[0]))
    columns = np.column_stack([x[rows], z[rows]])
    return fit_variance(columns, feature_levels(x, level_counts), of_logarithms(logs), float(np.median(logs)))[0]
