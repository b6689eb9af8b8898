"""`Emulator()` with no options."""

import numpy as np
import pandas as pd

from qqgp_torch import Emulator, Prediction


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Prediction:
    return Emulator(device=device).fit(X, y).predict_distribution(X_new)
