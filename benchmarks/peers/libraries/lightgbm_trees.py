"""LightGBM with its own handling of factors. A fifth of the runs stops it early, and then it refits on all.

It gives no variance, so the standard deviation is the RMSE on that fifth.
"""

import lightgbm
import numpy as np
import pandas as pd

from .encoding import Moments


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    held = np.random.default_rng(0).permutation(len(X)) < len(X) // 5
    options = {"objective": "regression", "learning_rate": 0.05, "min_data_in_leaf": 5, "seed": 0, "verbose": -1}
    if len(X) <= 1000:  # the usual values, 100 and 10, leave a small table no split on a factor
        options |= {"min_data_per_group": 5, "cat_smooth": 1}
    trial = lightgbm.train(
        options,
        lightgbm.Dataset(X[~held], y[~held]),
        num_boost_round=3000,
        valid_sets=[lightgbm.Dataset(X[held], y[held])],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )
    model = lightgbm.train(options, lightgbm.Dataset(X, y), num_boost_round=trial.best_iteration)
    return np.asarray(model.predict(X_new)), np.full(len(X_new), trial.best_score["valid_0"]["l2"] ** 0.5)
