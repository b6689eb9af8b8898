"""Results that are not plain numbers, and the Gaussian observations that stand in for them.

Each run has a latent value: the function, plus the noise that the process estimates. A likelihood says how the run's
result depends on that value. Expectation propagation (Minka 2001; Rasmussen and Williams 2006, Section 3.6) replaces it
by a Gaussian observation with a known variance, which any solver can then condition on.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..transforms.distribution import Scale

_LEAST_PRECISION = 1e-5  # of a stand-in, beside that of the other runs' prediction


class Tilted(NamedTuple):
    """What each result (..., n) makes of a normal prediction of its latent value.

    Attributes:
        log_probability: Of the result under that prediction.
        mean, variance: Of the latent value, given the result too.
    """

    log_probability: Tensor
    mean: Tensor
    variance: Tensor


class StandIns(NamedTuple):
    """Gaussian observations (..., n) of the latent values. A result that is a plain number has a `variance` of 0."""

    value: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The results of n runs. The `mean` and `variance` (..., n) that methods take are a prediction of latent values.

    Attributes:
        y: (n,) the results.
        noise_var: (n,) known variances that the latent values include, or None.
    """

    y: Tensor
    noise_var: Tensor | None = None
    name: ClassVar[str]

    def __getitem__(self, index: Tensor | slice) -> Self:
        """The results of some of the runs."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return replace(self, **{name: own[index] for name, own in values.items() if isinstance(own, Tensor)})

    @property
    def exact(self) -> Tensor:
        """(n,) which results give their latent value itself."""
        return torch.zeros_like(self.y, dtype=torch.bool)

    def fixed_scale(self, centre: bool) -> Scale | None:
        """The scale of the latent values, if that is not one to choose. A zero trend must have no `centre`."""
        return None

    def on_scale(self, scale: Scale) -> Self:
        """For latent values in the model's units."""
        raise NotImplementedError

    def with_prior(self, coefficients: int) -> Self:
        """With whatever keeps a trend of that many coefficients finite."""
        return self

    def first_stand_ins(self) -> StandIns:
        """Those that the results suggest by themselves."""
        raise NotImplementedError

    def tilted(self, mean: Tensor, variance: Tensor) -> Tilted:
        """The probability of each result, and the moments of its latent value."""
        raise NotImplementedError

    def imputed(self, mean: Tensor, variance: Tensor, probability: Tensor) -> Tensor:
        """(n,) a quantile of each latent value given its result.

        At uniform probabilities these follow the prediction if that is right, and so can be checked like plain numbers.
        """
        raise NotImplementedError

    def residuals(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(n,) errors by whose squares predictions of these results can be compared."""
        raise NotImplementedError

    def losses(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        """(n,) each run's part in the scores that are usual for this kind of result. Their means are the scores."""
        raise NotImplementedError

    def baseline(self) -> tuple[Tensor, Tensor]:
        """The mean and variance (n,) of the best prediction that ignores the inputs."""
        raise NotImplementedError

    def misses(self, errors: Tensor) -> Tensor:
        """(n,) the part of each error, a result less its prediction, that is known to be wrong."""
        return errors

    def stand_ins(self, mean: Tensor, variance: Tensor, tilted: Tilted) -> StandIns:
        """The observations that turn the prediction into the `tilted` moments."""
        exact = self.exact
        gain = (variance / torch.where(exact, variance, tilted.variance) - 1).clamp(min=_LEAST_PRECISION)
        value = mean + (tilted.mean - mean) * (1 + 1 / gain)
        return StandIns(torch.where(exact, tilted.mean, value), torch.where(exact, 0.0, variance / gain))
