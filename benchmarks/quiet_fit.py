"""Fitting where a useless emulator is a result, and not a surprise."""

import warnings
from typing import Any

import qqgp_torch as qq


def fit_quietly(model: qq.Emulator, X: Any, y: Any) -> qq.Emulator:
    """Fit without the warning that the emulator is no better than the mean."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* no better than", qq.QQGPWarning)
        return model.fit(X, y)
