"""scikit-learn's Gaussian process on one-hot inputs: Matérn 5/2 with a length scale for each column, plus noise."""

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from .encoding import Moments, one_hot


def regressor(length_scales: int) -> GaussianProcessRegressor:
    kernel = ConstantKernel() * Matern(np.ones(length_scales), (1e-2, 1e3), nu=2.5) + WhiteKernel(1e-2, (1e-10, 1))
    return GaussianProcessRegressor(kernel, normalize_y=True, random_state=0)


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    x = one_hot(X, X)
    return regressor(x.shape[1]).fit(x, y).predict(one_hot(X, X_new), return_std=True)
