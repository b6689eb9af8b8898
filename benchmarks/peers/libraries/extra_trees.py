"""scikit-learn's extremely randomised trees on one-hot inputs.

The standard deviation is the spread of the trees, scaled so that it matches the errors of a five-fold cross-validation.
"""

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import KFold

from .encoding import Moments, one_hot


def _moments(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, trees: int) -> Moments:
    forest = ExtraTreesRegressor(trees, random_state=0).fit(x, y)
    each = np.array([tree.predict(x_new) for tree in forest.estimators_])
    # All trees agree at a setting that was run, where a new reading still differs.
    return each.mean(0), np.sqrt(each.var(0) + 0.1 * each.var(0).mean() + 1e-12 * y.var())


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    x, scores = one_hot(X, X), np.empty(len(y))
    for kept, held in KFold(5, shuffle=True, random_state=0).split(x):
        mean, std = _moments(x[kept], y[kept], x[held], 50)
        scores[held] = (y[held] - mean) / std
    mean, std = _moments(x, y, one_hot(X, X_new), 300)
    return mean, std * np.sqrt(np.mean(scores**2))
