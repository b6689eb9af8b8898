"""GPyTorch likelihoods for results that are not plain numbers, with the log densities of the emulator's own."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from ..errors import InputError, check_switch
from .censored import Censored
from .discrete import Binomial, Count, Discrete

import gpytorch  # isort: skip (after the quiet import)
from gpytorch.distributions import MultivariateNormal  # isort: skip
from gpytorch.utils.quadrature import GaussHermiteQuadrature1D  # isort: skip

_FIRST_DISPERSION = 0.1
_LEAST_VARIANCE = 1e-10  # of a link, by which the quadrature divides


class _WholeNumbers(TorchDistribution):
    """Counts, or successes among `trials`, whose link is normal with this mean and variance (..., n)."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = torch.distributions.constraints.nonnegative_integer

    def __init__(self, link: Tensor, link_variance: Tensor | None, trials: Tensor | None) -> None:
        self.link, self.link_variance, self.trials = link, link_variance, trials
        shapes = [part.shape for part in (link, link_variance, trials) if part is not None]
        super().__init__(torch.broadcast_shapes(*shapes), validate_args=False)

    def _results(self, values: Tensor) -> Discrete:
        return Count(values) if self.trials is None else Binomial(values / self.trials, trials=self.trials)

    def _link_moments(self) -> tuple[Tensor, Tensor]:
        variance = torch.zeros_like(self.link) if self.link_variance is None else self.link_variance
        mean, variance = (part.double().expand(self.batch_shape) for part in (self.link, variance))
        return mean, variance.clamp(min=_LEAST_VARIANCE)

    def log_prob(self, value: Tensor) -> Tensor:
        wrong = (value < 0) | (value % 1 != 0)
        if (wrong if self.trials is None else wrong | (value > self.trials)).any():
            most = "" if self.trials is None else ", and at most their trials"
            raise InputError(f"The results must be whole numbers of at least 0{most}.")
        results = self._results(value.double())
        if self.link_variance is None:
            return (results._log_probability(self.link.double()) + results._log_constant()).to(self.link)
        return results.tilted(*self._link_moments()).log_probability.to(self.link)

    @property
    def mean(self) -> Tensor:
        link, variance = self._link_moments()
        expected = self._results(torch.zeros_like(link))._expected(link, variance)
        return (expected if self.trials is None else expected * self.trials).to(self.link)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        mean, variance = self._link_moments()
        link = torch.distributions.Normal(mean, variance.sqrt()).sample(sample_shape)
        if self.trials is None:
            return torch.poisson(link.exp()).to(self.link)
        return torch.distributions.Binomial(self.trials, logits=link).sample().to(self.link)


class _LinkLikelihood(gpytorch.likelihoods.Likelihood):
    """The function is the link: the log odds or the log rate. Each run may add its own normal noise to it."""

    def __init__(self, dispersed: bool) -> None:
        super().__init__()
        check_switch("dispersed", dispersed)
        self.quadrature, self.dispersed = GaussHermiteQuadrature1D(), dispersed
        if dispersed:
            self.register_parameter("raw_dispersion", torch.nn.Parameter(torch.zeros(1, dtype=torch.float64)))
            self.register_constraint("raw_dispersion", gpytorch.constraints.Positive())
            self.dispersion = _FIRST_DISPERSION

    @property
    def dispersion(self) -> Any:
        """(1,) the variance of the noise on the link, or None if there is none. It can be set."""
        return self.raw_dispersion_constraint.transform(self.raw_dispersion) if self.dispersed else None

    @dispersion.setter
    def dispersion(self, value: Tensor | float) -> None:
        if not self.dispersed:
            raise InputError("This likelihood has no dispersion to set.")
        natural = torch.as_tensor(value, dtype=self.raw_dispersion.dtype, device=self.raw_dispersion.device)
        self.initialize(raw_dispersion=self.raw_dispersion_constraint.inverse_transform(natural))

    def _trials(self, link: Tensor, trials: Any) -> Tensor | None:
        return None

    def forward(self, function_samples: Tensor, *_: Any, trials: Any = None, **__: Any) -> Any:
        """The distribution of the results, given the function's values (..., n)."""
        return _WholeNumbers(function_samples, self.dispersion, self._trials(function_samples, trials))

    def marginal(self, function_dist: MultivariateNormal, *_: Any, trials: Any = None, **__: Any) -> Any:
        """The distribution of each new result by itself, with the function integrated out."""
        variance = function_dist.variance + (self.dispersion if self.dispersed else 0.0)
        return _WholeNumbers(function_dist.mean, variance, self._trials(function_dist.mean, trials))

    def log_marginal(self, observations: Tensor, function_dist: MultivariateNormal, *_: Any, **options: Any) -> Tensor:
        """(..., n) the log probability of each result under `marginal`."""
        return self.marginal(function_dist, **options).log_prob(observations)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *_: Any, **options: Any
    ) -> Tensor:
        """(..., n) the mean over the function of each result's log probability, which the ELBO sums."""
        return self.quadrature(lambda link: self.forward(link, **options).log_prob(observations), function_dist)


class BinaryLikelihood(_LinkLikelihood):
    """Pass or fail, as 1 or 0. The function is the log odds of a pass, where GPyTorch's own uses the probit.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.likelihoods.BinaryLikelihood()(torch.zeros(2)).mean.tolist()
        [0.5, 0.5]
    """

    def __init__(self) -> None:
        super().__init__(dispersed=False)

    def _trials(self, link: Tensor, trials: Any) -> Tensor:
        if trials is not None:
            raise InputError("A binary result is one trial. For more, use BinomialLikelihood.", option="trials")
        return link.new_ones((), dtype=torch.float64)


class BinomialLikelihood(_LinkLikelihood):
    """Numbers of successes. The function is the log odds of a success.

    The trials (n,), or one number, go with each call, as in `elbo(model(x), successes, trials=trials)`.

    Args:
        dispersed: Whether each run adds normal noise to its log odds, whose variance `dispersion` is learned.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.likelihoods.BinomialLikelihood()(torch.zeros(2), trials=torch.tensor([4, 20])).mean.tolist()
        [2.0, 10.0]
    """

    def __init__(self, dispersed: bool = True) -> None:
        super().__init__(dispersed)

    def _trials(self, link: Tensor, trials: Any) -> Tensor:
        if trials is None:
            message = "BinomialLikelihood needs the trials, as in elbo(model(x), successes, trials=trials)."
            raise InputError(message, option="trials")
        counts = torch.as_tensor(trials, dtype=torch.float64, device=link.device)
        if ((counts < 1) | (counts % 1 != 0)).any():
            raise InputError("Trials must be whole numbers of at least 1.", option="trials")
        return counts


class CountLikelihood(_LinkLikelihood):
    """Poisson counts. The function is the logarithm of their rate.

    Args:
        dispersed: Whether each run adds normal noise to its log rate, whose variance `dispersion` is learned.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> likelihood = qq.likelihoods.CountLikelihood(dispersed=False)
        >>> likelihood(torch.zeros(2)).log_prob(torch.tensor([0, 1])).tolist()
        [-1.0, -1.0]
    """

    def __init__(self, dispersed: bool = True) -> None:
        super().__init__(dispersed)


class CensoredLikelihood(gpytorch.likelihoods.Likelihood):
    """Numbers with Gaussian noise, of which some are only known to lie beyond a limit.

    The sides (n,) go with each objective, as in `elbo(model(x), y, censored=sides)`: 1 or True where the truth lies
    above y, -1 where it lies below, and 0 where y is exact. Predictions are of the value itself, with no limit.

    Args:
        options: Those of `GaussianLikelihood`, such as `noise_prior`.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import qqgp_torch as qq
        >>> function = gpytorch.distributions.MultivariateNormal(torch.zeros(1), torch.eye(1))
        >>> likelihood = qq.likelihoods.CensoredLikelihood()
        >>> round(likelihood.log_marginal(torch.zeros(1), function, censored=torch.ones(1)).exp().item(), 3)
        0.5
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.quadrature = GaussHermiteQuadrature1D()
        # Held, and not inherited from, since an exact model would accept a subclass and ignore the censoring.
        self.gaussian = gpytorch.likelihoods.GaussianLikelihood(**options)

    @property
    def noise(self) -> Any:
        """(..., 1) the variance of the noise. It can be set."""
        return self.gaussian.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.gaussian.noise = value

    def forward(self, function_samples: Tensor, *_: Any, **__: Any) -> Any:
        """The distribution of the values, given the function's (..., n)."""
        return self.gaussian.forward(function_samples)

    def marginal(self, function_dist: MultivariateNormal, *_: Any, **__: Any) -> Any:
        """The joint distribution of new values, with the function integrated out."""
        return self.gaussian.marginal(function_dist)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *_: Any, censored: Any = None, **__: Any
    ) -> Tensor:
        """(..., n) the log density of each exact value under `marginal`, and the log probability of each other."""
        results = _censored(observations, censored)
        return results.tilted(function_dist.mean, function_dist.variance + self.noise).log_probability

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *_: Any, censored: Any = None, **__: Any
    ) -> Tensor:
        """(..., n) the mean of that over the function, which the ELBO sums."""
        results = _censored(observations, censored)
        return self.quadrature(lambda values: results.tilted(values, self.noise).log_probability, function_dist)


def _censored(y: Tensor, censored: Any) -> Censored:
    if censored is None:
        raise InputError(
            "CensoredLikelihood needs the sides, as in elbo(model(x), y, censored=sides).", option="censored"
        )
    side = torch.as_tensor(censored, dtype=y.dtype, device=y.device)
    if ((side != 0) & (side.abs() != 1)).any():
        raise InputError("censored must be 1 where the truth is above y, -1 where below, or 0.", option="censored")
    return Censored(y, side=side)
