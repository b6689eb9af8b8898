"""Telling the user when a fit has learned nothing."""

import warnings

from ..errors import QQGPWarning

_LEAST_R2 = 0.05


def warn_if_useless(subject: str, r2: float | None, *, suggest_log: bool = False, depth: int = 0) -> None:
    """Warn if the validated R², where there is one, is next to zero. `depth` counts the calls below `fit`."""
    if r2 is not None and r2 < _LEAST_R2:
        log = ", or try transform='log' for a skewed response" if suggest_log else ""
        warnings.warn(
            f"The emulator of {subject} is no better than predicting the mean (validated R² {r2:.2f}). Check that the "
            f"right inputs are there and that factors coded as numbers are named in `qualitative`; then add runs{log}.",
            QQGPWarning,
            stacklevel=4 + depth,  # past this function, `fit` and its decorator
        )
