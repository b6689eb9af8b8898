"""How the errors of an emulator's outputs move together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ..outputs.coupling import error_correlation, joint_normals
from .fitting import FittedState


class JointErrors(FittedState):
    """Their correlation is worked out when it is first needed, and kept until the runs change."""

    @property
    def _errs_together(self) -> bool:
        """Whether the options let the errors of several outputs be correlated."""
        raise NotImplementedError

    @cached_property
    def _error_correlation(self) -> np.ndarray | None:
        """(K, K) between the components of all the outputs, or None if they are taken to be independent."""
        if len(self.models_) == 1 or not self._errs_together:
            return None
        return error_correlation(self.models_, [self._measured(index) for index in range(len(self.models_))])

    def _joint_normals(
        self, x: np.ndarray, count: int, include_noise: bool, generator: np.random.Generator
    ) -> Sequence[torch.Tensor | None]:
        """What each output's draws at x (m, d) must follow, or None where it may draw its own."""
        if self._error_correlation is None:
            return [None] * len(self.models_)
        return joint_normals(self.models_, self._error_correlation, x, count, include_noise, generator)
