"""What the output model asks of the model behind it, whatever the basis: one number, or the shapes of curves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..gp.ensemble import Ensemble, Moments
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..transforms.distribution import Tails
from ..validation.design import Design
from ..validation.folds import Folds
from ..validation.held_out import HeldOut


class LatentModel:
    """Takes encoded rows x (m, d). Results are standardised, and are (m,) for a number and (m, T) for a curve.

    It is never changed in place.
    """

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        """Those behind the predictions."""
        raise NotImplementedError

    @property
    def described(self) -> LatentModel:
        """The part whose kernel, scales and noise a summary speaks of."""
        return self

    @property
    def tails(self) -> Tails:
        """The law of its standardised errors."""
        return Tails()

    @property
    def std_factor(self) -> float | None:
        """What calibration put on a typical standard deviation, if one factor says that."""
        return None

    @property
    def noise(self) -> Tensor:
        """() or (T,) the noise variance of a typical run."""
        raise NotImplementedError

    def mean(self, x: Tensor) -> Tensor:
        """That of `predict`, for less work."""
        raise NotImplementedError

    def predict(self, x: Tensor) -> Moments:
        """With any calibration."""
        raise NotImplementedError

    def joint(self, x: Tensor) -> tuple[Moments, Tensor]:
        """`predict` at x (..., m, d), and a covariance (..., m, m) with the function's correlations between rows."""
        raise NotImplementedError

    def normal_scores(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        """(m, count) standard normal draws with the correlations of the function, for a model of a number."""
        raise NotImplementedError

    def normals(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        """(2, m, count, k) standard normal draws for the function and for the noise of its k components.

        They are independent between components, of which a number has one. Noise that is not included is 0.
        """
        function = self.normal_scores(x, count, generator)
        noise = generator.standard_normal((count, len(x))) if include_noise else np.zeros((count, len(x)))
        return torch.stack([function, x.new_tensor(noise).mT]).unsqueeze(-1)

    def deviations(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        """(count, m, ...) the draws from its `normals`, less the mean. Noise is in them only with `joint_noise`."""
        return self.predict(x).variance.sqrt() * normals[0, ..., 0].mT

    #: Whether the noise of one run is correlated between its values, so that `deviations` must draw it.
    joint_noise = False

    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        """Its rows' predictions, with the optimism of fitted parameters `corrected` or not."""
        raise NotImplementedError

    def component_errors(self, folds: Folds, *, corrected: bool = True) -> Tensor:
        """(rows, k) the standardised held-out errors of the components that `normals` has."""
        held = self.held_out(folds, corrected=corrected)
        errors = held.errors / held.variances[1].sqrt() if held.likelihood is None else held.residuals
        return errors.unsqueeze(-1)

    def has_floor(self, x: Tensor) -> bool:
        """Whether the variance has a floor at any of the rows, which running them would remove."""
        return False

    def updated(
        self, rows: Runs, design: Design, options: FitOptions, *, refit: bool, recalibrate: bool
    ) -> LatentModel:
        """On more standardised rows, with its parameters searched again from where they are if `refit`."""
        raise NotImplementedError
