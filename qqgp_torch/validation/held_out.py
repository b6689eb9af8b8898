"""Predictions of runs that were held out, and the one comparison between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..gp.ensemble import mixture
from ..likelihoods.likelihood import Likelihood
from ..tuning import CLEAR_WIN
from .folds import Folds


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A normal predictive distribution, in the model's units, for each of the k rows of some `folds`.

    Attributes:
        observed, mean, variance: (k,), or (k, T) for curves. The variance is that of an observation.
        calibrated: The variance after calibration, if there was any.
        cross_fitted: Likewise, by a calibration in which the row itself had no part.
        likelihood: The rows' results, if they are not plain numbers. `observed` are then their imputed latent values.
    """

    folds: Folds
    observed: Tensor
    mean: Tensor
    variance: Tensor
    calibrated: Tensor | None = None
    cross_fitted: Tensor | None = None
    likelihood: Likelihood | None = field(default=None, kw_only=True)

    @property
    def errors(self) -> Tensor:
        """Observed less predicted."""
        return self.observed - self.mean

    @property
    def residuals(self) -> Tensor:
        """What predictors are compared by. Imputed values would favour the one that is surest of itself."""
        return self.errors if self.likelihood is None else self.likelihood.residuals(self.mean, self.variance)

    @property
    def squared_error(self) -> float:
        """The mean squared error."""
        return float(self.errors.square().mean())

    @property
    def variances(self) -> list[Tensor]:
        """The raw, the calibrated and the cross-fitted variance. One that is missing is the one before it."""
        calibrated = self.variance if self.calibrated is None else self.calibrated
        return [self.variance, calibrated, calibrated if self.cross_fitted is None else self.cross_fitted]

    @property
    def blocks(self) -> np.ndarray:
        """(k,) the block of each row, numbered from 0."""
        return np.unique(self.folds.blocks[self.folds.rows], return_inverse=True)[1]

    @property
    def effective_count(self) -> float:
        """How many independent errors these are worth for their variance, as those of a block may move together.

        It is Satterthwaite's degrees of freedom for the sum of the variances between and within the blocks.
        """
        if self.folds.alone:
            return float(len(self.folds.rows))
        z = (self.errors / self.variance.sqrt()).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
        sizes = np.bincount(self.blocks)
        pairs, squares = float(sizes @ (sizes - 1)), float(np.square(z).sum())
        if not pairs or not squares:
            return float(len(z))
        products = float(np.square(np.bincount(self.blocks, z)).sum()) - squares
        correlation = min(max(products / pairs / (squares / len(z)), 0.0), 1.0)
        return len(z) / (1 + correlation**2 * pairs / len(z))

    def magnified(self, factor: float) -> HeldOut:
        """With errors that are larger by this factor."""
        return self if factor == 1 else replace(self, mean=self.observed - factor * self.errors)

    @classmethod
    def mixed(cls, members: Sequence[HeldOut], weights: Sequence[float]) -> HeldOut:
        """The predictions of a mixture with these weights, from its members' predictions of the same rows."""
        mean, variance = mixture(list(weights), [(member.mean, member.variance) for member in members])
        first = members[0]
        imputed_gaps = (
            weight * (member.observed - first.observed) for weight, member in zip(weights, members, strict=True)
        )
        return cls(first.folds, sum(imputed_gaps, first.observed), mean, variance, likelihood=first.likelihood)


def clear_winner(errors: Sequence[Tensor]) -> int:
    """Which predictor has the least absolute errors (k,) at the same runs: the first, unless another clearly has."""
    gains = errors[0].abs() - torch.stack(list(errors)).abs()
    mean = gains.mean(-1)
    standard_error = gains.std(-1) / gains.shape[-1] ** 0.5
    return int(torch.where(mean > CLEAR_WIN * standard_error, mean, 0).argmax())
