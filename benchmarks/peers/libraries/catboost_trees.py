"""CatBoost with its own handling of factors and its own defaults, which choose the learning rate from the table.

The mean comes from the squared loss. The variance comes from a second model, whose loss is the one that CatBoost
documents for uncertainty. A fifth of the runs stops that one early, because it would shrink the variance to nothing.
"""

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor

from .encoding import Moments, factors


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    held, standard = np.random.default_rng(0).permutation(len(X)) < len(X) // 5, (y - y.mean()) / y.std()
    options = {"cat_features": factors(X), "random_seed": 0, "verbose": False, "allow_writing_files": False}
    mean = CatBoostRegressor(**options).fit(X, standard).predict(X_new)
    spread = CatBoostRegressor(loss_function="RMSEWithUncertainty", **options)
    spread.fit(X[~held], standard[~held], eval_set=(X[held], standard[held]), early_stopping_rounds=50)
    variance = spread.predict(X_new, prediction_type="RMSEWithUncertainty")[:, 1]
    return y.mean() + y.std() * mean, y.std() * np.sqrt(variance)
