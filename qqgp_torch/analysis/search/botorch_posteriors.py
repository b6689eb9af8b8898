"""Normal and lognormal posteriors for BoTorch that hold in any units. Importing this module imports BoTorch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, LinearOperator
from torch import Tensor

_LEAST_VARIANCE = 1e-300  # keeps the gradient of a root finite


class NormalPosterior(GPyTorchPosterior):
    """A normal posterior without GPyTorch's absolute floors.

    GPyTorch raises a variance to 1e-10, and adds 1e-8 or more to a covariance that it cannot factorise. Either would
    swamp a response in small units, so variances are read from the diagonal, and draws come from the correlations.
    """

    @classmethod
    def of(cls, means: Sequence[Tensor], covariances: Sequence[Tensor]) -> NormalPosterior:
        """Of independent responses, each with means (..., q) and covariances (..., q, q)."""
        normals = [
            MultivariateNormal(mean, DenseLinearOperator(covariance))
            for mean, covariance in zip(means, covariances, strict=True)
        ]
        return cls(normals[0] if len(normals) == 1 else MultitaskMultivariateNormal.from_independent_mvns(normals))

    def transformed(self, transform: Any) -> Any:
        """After a BoTorch `PosteriorTransform`, or None."""
        result = self if transform is None else transform(self)
        return NormalPosterior(result.distribution) if type(result) is GPyTorchPosterior else result

    @property
    def variance(self) -> Tensor:
        """(..., q, responses)"""
        diagonal = self.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).clamp(min=_LEAST_VARIANCE)
        rows, responses = self.mean.shape[-2:]
        if self._is_mt and not self.distribution._interleaved:
            return diagonal.unflatten(-1, (responses, rows)).mT.contiguous()
        return diagonal.unflatten(-1, (rows, responses))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self.mean + self.variance.sqrt() * self._standardised().rsample(sample_shape)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        scores = self._standardised().rsample_from_base_samples(sample_shape, base_samples)
        return self.mean + self.variance.sqrt() * scores

    def _standardised(self) -> GPyTorchPosterior:
        normal = self.distribution
        layout = {"interleaved": normal._interleaved} if self._is_mt else {}
        correlations = _correlations(normal.lazy_covariance_matrix)
        return GPyTorchPosterior(type(normal)(torch.zeros_like(normal.mean), correlations, **layout))


class LognormalPosterior(TransformedPosterior):
    """Independent lognormal responses, after a linear `PosteriorTransform` if there is one.

    BoTorch's transforms accept only normal posteriors. A linear one needs no more than the means and covariances, so
    a normal with the lognormal's moments gives the exact mean and variance. Draws are transformed one by one.

    Args:
        means: For each response, those of its logarithm (..., q).
        covariances: Likewise (..., q, q).
        transform: Such as `ScalarizedPosteriorTransform`, or None.
    """

    def __init__(self, means: Sequence[Tensor], covariances: Sequence[Tensor], transform: Any) -> None:
        super().__init__(NormalPosterior.of(means, covariances), self._from_logarithms)
        y_means, y_covariances = [], []
        for mean, covariance in zip(means, covariances, strict=True):
            y_mean = (mean + covariance.diagonal(dim1=-2, dim2=-1) / 2).exp()
            y_means.append(y_mean)
            y_covariances.append(covariance.expm1() * y_mean.unsqueeze(-1) * y_mean.unsqueeze(-2))
        self._moments = NormalPosterior.of(y_means, y_covariances).transformed(transform)
        self._transform = transform

    @property
    def mean(self) -> Tensor:
        return self._moments.mean

    @property
    def variance(self) -> Tensor:
        return self._moments.variance

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return self._moments._extended_shape(sample_shape)

    def _from_logarithms(self, draws: Tensor) -> Tensor:
        if self._transform is None:
            return draws.exp()
        return self._transform.evaluate(draws.exp()).reshape(*draws.shape[:-2], *self.mean.shape[-2:])


def _correlations(covariance: LinearOperator) -> LinearOperator:
    if isinstance(covariance, BlockDiagLinearOperator):
        return BlockDiagLinearOperator(_correlations(covariance.base_linear_op))
    matrix = covariance.to_dense()
    std = matrix.diagonal(dim1=-2, dim2=-1).clamp(min=_LEAST_VARIANCE).sqrt()
    return DenseLinearOperator(matrix / std.unsqueeze(-1) / std.unsqueeze(-2))
