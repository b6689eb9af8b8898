"""What an emulator asks of the model behind one response, or behind all the times of a curve."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..transforms.distribution import Distribution, Scale
from ..validation.results import Validation


class OutputModel:
    """Takes encoded rows x (m, d). Results are (m,) for a response and (m, T) for a curve, in the units of y."""

    scale: Scale
    validation: Validation

    @property
    def noise_share(self) -> float:
        """The part of the held-out error that the model puts down to noise."""
        return 0.0

    @property
    def dropped(self) -> np.ndarray:
        """(k, d) the training rows that the fit left out."""
        return np.zeros((0, 0))

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the model's device."""
        raise NotImplementedError

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The predictive mean. It skips the variance, unless the scale needs that."""
        raise NotImplementedError

    def distribution(self, x: np.ndarray, include_noise: bool) -> Distribution:
        """That of a new observation, or of the function."""
        raise NotImplementedError

    def sample(self, x: np.ndarray, count: int, include_noise: bool, generator: np.random.Generator) -> np.ndarray:
        """(..., count) joint draws."""
        raise NotImplementedError

    def left_out(self, rows: np.ndarray | None = None, replicates: bool = False) -> Distribution:
        """Each training row, or each of `rows` (m,), given the others; with `replicates`, given other settings."""
        raise NotImplementedError
