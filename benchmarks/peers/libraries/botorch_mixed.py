"""BoTorch's `MixedSingleTaskGP`: float64, inputs on the unit cube, its own priors and its own fitting routine."""

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from .encoding import Moments, coded, factors

_ROWS_AT_ONCE = 256  # its posterior builds a matrix over the new rows, so one large call is slower


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    torch.manual_seed(0)
    x, x_new, target = (torch.tensor(array, device=device) for array in (coded(X, X), coded(X, X_new), y[:, None]))
    model = MixedSingleTaskGP(x, target, cat_dims=[list(X).index(name) for name in factors(X)])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        parts = (model.posterior(part, observation_noise=True) for part in x_new.split(_ROWS_AT_ONCE))
        mean, variance = torch.cat([torch.cat([p.mean, p.variance], dim=1) for p in parts]).cpu().numpy().T  # type: ignore[attr-defined]
    return mean, np.sqrt(variance)
