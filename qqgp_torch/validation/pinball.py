"""The pinball loss of a prediction's intervals. It loads no torch, so other libraries can be measured with it."""

from typing import Any

import numpy as np

#: The central intervals whose ends the pinball loss scores. Coverage is that of the last.
LEVELS = (0.2, 0.4, 0.6, 0.8, 0.95)


def interval_ends(prediction: Any) -> np.ndarray:
    """(5, 2, ...) the lower and the upper end of the interval at each of the `LEVELS`."""
    return np.array([prediction.interval(level) for level in LEVELS])


def pinball_losses(ends: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """(...) twice the mean pinball loss of the `interval_ends` for the values (...), which is near the CRPS."""
    probabilities = (1 + np.outer(LEVELS, [-1, 1])).reshape(len(LEVELS), 2, *[1] * observed.ndim) / 2
    misses = observed - ends
    return 2 * np.maximum(probabilities * misses, (probabilities - 1) * misses).mean(axis=(0, 1))
