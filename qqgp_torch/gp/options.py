"""The options of a fit, once they have been checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch

from ..context import Context
from ..kernels.foreign import Kernel
from ..likelihoods.noise import Noise
from ..space.space import Space
from ..transforms.response import Transform
from ..tuning import BUDGETS, Budget
from .inference import Inference
from .solver import Solver

KernelChoice = str | Callable[[Space], Kernel]

#: The options that may differ between responses, with what a response gets if it is not named.
BY_RESPONSE = {"likelihood": "auto", "bounds": None, "transform": None, "noise": "auto"}


@dataclass(frozen=True)
class FitOptions:
    """As the emulators document them, except for these.

    Attributes:
        solver: None for "auto".
        noise: The known variance, if one was given.
        noise_model: Otherwise "auto", "constant", "varying" or a model.
        outliers: Whether to leave outlying runs out of the fit, or None to do so for kernel="auto" alone.
        related: Whether responses inform each other, or None to let the default choose.
        by_response: The options of each response that some option names.
        named: Those options, in such a response's own.
    """

    kernel: KernelChoice
    solver: Solver | None
    inference: Inference
    correlation: str
    trend: str
    noise: float | None
    transform: str | Transform | None
    effort: str
    device: torch.device
    context: Context
    noise_model: str | Noise = "auto"
    bounds: tuple[float, float] = (-math.inf, math.inf)
    outliers: bool | None = None
    likelihood: str = "auto"
    related: bool | None = None
    by_response: Mapping[str, FitOptions] = field(default_factory=dict)
    named: frozenset[str] = frozenset()

    def of(self, response: object) -> FitOptions:
        """Those of one response."""
        return self.by_response.get(str(response), self)

    @property
    def automatic(self) -> bool:
        """Whether this is the default, and not a paper's model."""
        return self.kernel == "auto"

    @property
    def budget(self) -> Budget:
        """What the effort allows."""
        return BUDGETS[self.effort]

    @property
    def relates_responses(self) -> bool:
        """Whether responses may inform each other, and have correlated draws."""
        return self.automatic if self.related is None else self.related

    @property
    def resists_outliers(self) -> bool:
        """Whether outlying runs are to be left out of the fit."""
        return self.automatic if self.outliers is None else self.outliers
