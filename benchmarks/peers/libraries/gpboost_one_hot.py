"""GPBoost's Gaussian process on one-hot inputs: ARD Matérn 5/2, with its Vecchia approximation on large tables."""

import gpboost
import numpy as np
import pandas as pd

from .encoding import Moments, one_hot

_MOST_EXACT_RUNS = 1000


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    approximation = "none" if len(X) <= _MOST_EXACT_RUNS else "vecchia"
    x, x_new = one_hot(X, X), one_hot(X, X_new)
    used = np.ptp(x, axis=0) > 0  # it refuses a constant column
    model = gpboost.GPModel(gp_coords=x[:, used], cov_function="matern_ard", cov_fct_shape=2.5, gp_approx=approximation)
    model.fit(y=(y - y.mean()) / y.std(), X=np.ones((len(X), 1)))
    result = model.predict(gp_coords_pred=x_new[:, used], X_pred=np.ones((len(X_new), 1)), predict_var=True)
    return y.mean() + y.std() * result["mu"], y.std() * np.sqrt(result["var"])
