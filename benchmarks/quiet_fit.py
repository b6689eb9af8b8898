"""Fitting where a useless emulator is a result, and not a surprise."""

import warnings
from typing import Any

import qqgp_torch as qq


def fit_quietly(model: qq.Emulator, X: Any, y: Any) -> qq.Emulator:
    """Fit without the warnings about the table: a poor emulator, outliers, or an input that never varied."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The emulator of|Rows? .* outlier|The runs never varied", qq.QQGPWarning)
        return model.fit(X, y)
