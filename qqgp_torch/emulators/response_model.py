"""The model of one response, in that response's own units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..auto.ensemble import Ensemble
from ..errors import InputError
from ..likelihoods.process import Runs
from .responses import Scaling, distinct_runs


def standardised_runs(
    x: np.ndarray, y: pd.Series, noise_var: np.ndarray | None, scaling: Scaling, device: torch.device
) -> tuple[Runs, np.ndarray]:
    """The runs to fit, and (n,) which of them stands for each row of x (n, d)."""
    kept, source = np.unique(distinct_runs(x, y, noise_var), return_inverse=True)
    if len(kept) < 2:
        raise InputError(f"An emulator needs at least 2 different runs, and all {len(x):,} rows are the same run.")
    arrays = [x, scaling.standardise(y), *([] if noise_var is None else [scaling.standardise_noise(noise_var, y)])]
    return Runs(*(torch.as_tensor(array[kept], device=device) for array in arrays)), source


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """An ensemble and its units. Takes encoded rows (m, d) and returns arrays in the units of y.

    It leaves inference mode because some solvers fit while they predict.

    Attributes:
        source: (n,) for each training row, the run of the ensemble that stands for it.
    """

    ensemble: Ensemble
    scaling: Scaling
    source: np.ndarray

    def tensor(self, x: np.ndarray) -> Tensor:
        """`x` on the model's device."""
        return self.ensemble.runs.x.new_tensor(x)

    @torch.inference_mode(False)
    @torch.no_grad()
    def mean(self, x: np.ndarray) -> np.ndarray:
        """(m,). Skips the variance, unless the transform needs it."""
        if self.scaling.transform:
            return self.moments(x, include_noise=True)[0]
        return self.scaling.restore(self.ensemble.mean(self.tensor(x)).cpu().numpy())

    @torch.inference_mode(False)
    @torch.no_grad()
    def moments(self, x: np.ndarray, include_noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation (m,). The function is the average over noise, so both have one mean."""
        mean, variance = (values.cpu().numpy() for values in self.ensemble.moments(self.tensor(x)))
        if include_noise:
            return self.scaling.restore_moments(mean, variance + self.ensemble.noise)
        return self.scaling.restore_moments(mean, variance, self.ensemble.noise)

    @torch.inference_mode(False)
    @torch.no_grad()
    def sample(self, x: np.ndarray, count: int, include_noise: bool, generator: np.random.Generator) -> np.ndarray:
        """(m, count) joint draws."""
        draws, noise = self.ensemble.sample(self.tensor(x), count, generator).cpu().numpy(), self.ensemble.noise
        if include_noise:
            return self.scaling.restore(draws + noise**0.5 * generator.standard_normal(draws.shape))
        return self.scaling.restore(draws, noise)

    @torch.inference_mode(False)
    @torch.no_grad()
    def loo(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation (n,) of each training row given the others, or (k,) of `rows` alone."""
        if rows is None:
            mean, variance = (values.cpu().numpy()[self.source] for values in self.ensemble.loo())
        else:
            runs = torch.as_tensor(self.source[rows], device=self.ensemble.runs.x.device)
            mean, variance = (values.cpu().numpy() for values in self.ensemble.loo(runs))
        return self.scaling.restore_moments(mean, variance)
