"""A likelihood and two marginal log likelihoods for a plain GPyTorch model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, check_count
from ..kernels.base import MixedKernel
from ..kernels.coordinates import unscaled_coordinates
from ..linalg.cholesky import factorise, gaussian_terms
from ..linalg.neighbours import earlier_neighbours, maximin_order
from .gaussian import Evidence

import gpytorch  # isort: skip (after the quiet import)
from gpytorch.distributions import MultivariateNormal  # isort: skip
from linear_operator.operators import DiagLinearOperator  # isort: skip


class LevelLikelihood(gpytorch.likelihoods.GaussianLikelihood):
    """Gaussian noise whose variance is `noise` times a factor for each of a row's levels.

    The rows go with each call, as in `likelihood(model(x), x)` and `mll(model(x), y, x)`.

    Args:
        level_counts: The number of levels of each factor. Their codes are the last columns of a row.
        spread: The standard deviation of the normal prior on the logarithm of each factor, which pulls it towards 1.
        options: Those of `GaussianLikelihood`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> likelihood = qq.likelihoods.LevelLikelihood([2]).double()
        >>> x = torch.tensor([[0.1, 0], [0.4, 1], [0.9, 1]], dtype=torch.float64)
        >>> likelihood.noise_at(x).shape
        torch.Size([3])
    """

    def __init__(self, level_counts: Sequence[int], spread: float = 1.5, **options: Any) -> None:
        super().__init__(**options)
        for count in level_counts:
            check_count("Each level count", count)
        self.level_counts = tuple(level_counts)
        self.raw_factors = torch.nn.Parameter(self.noise.new_zeros(*self.noise.shape[:-1], sum(level_counts)))
        self.register_prior("raw_factors_prior", gpytorch.priors.NormalPrior(0.0, spread), _factors, _set_factors)

    def noise_at(self, x: Tensor) -> Tensor:
        """(..., n) the noise variance at the rows x (..., n, d)."""
        codes = x[..., x.shape[-1] - len(self.level_counts) :].unbind(-1)
        hot = [torch.nn.functional.one_hot(z.long(), m) for z, m in zip(codes, self.level_counts, strict=True)]
        levels = torch.cat([x[..., :0], *hot], dim=-1).to(self.raw_factors)
        return self.noise * (levels @ self.raw_factors.unsqueeze(-1)).squeeze(-1).exp()

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> DiagLinearOperator:
        x = params[0][0] if params and isinstance(params[0], list | tuple) else params[0] if params else kwargs.get("x")
        if x is None:
            raise InputError("LevelLikelihood needs the rows, as in likelihood(model(x), x) or mll(model(x), y, x).")
        noise = self.noise_at(x)
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))


def _factors(module: LevelLikelihood) -> Tensor:
    return module.raw_factors


def _set_factors(module: LevelLikelihood, value: Tensor) -> None:
    module.initialize(raw_factors=value)


class ProfileMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """The papers' objective: the log likelihood at the best constant mean and overall scale, plus the log priors.

    It is exact at every size, whatever GPyTorch's settings, and is divided by the number of runs as GPyTorch's is.
    Neither the constant nor the scale is a parameter, so read them from `estimates` after training.

    Args:
        likelihood: A Gaussian likelihood, such as `LevelLikelihood`.
        model: A GPyTorch `ExactGP`.
        restricted: Whether to integrate the constant out, as `qq.MAP` does, rather than to maximise over it.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import qqgp_torch as qq
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = qq.kernels.ProductKernel(1, [2])
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))
        >>> x = torch.tensor([[0.1, 0], [0.4, 1], [0.6, 0], [0.9, 1]], dtype=torch.float64)
        >>> y = x.sum(1)
        >>> model = Model(x, y).double()
        >>> objective = qq.likelihoods.ProfileMarginalLogLikelihood(model.likelihood, model)
        >>> loss = -objective(model(x), y)
        >>> loss.backward()
        >>> constant, scale = objective.estimates(model(x), y)
    """

    def __init__(self, likelihood: Any, model: Any, *, restricted: bool = False) -> None:
        super().__init__(likelihood, model)
        self.restricted = restricted

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """(...) for the model's output at its training rows, and their responses (..., n)."""
        value = self._evidence(function_dist, target, params).log_density(restricted=self.restricted)
        return self._add_other_terms(value, params) / target.shape[-1]

    @torch.no_grad()
    def estimates(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> tuple[Tensor, Tensor]:
        """(...) the constant to add to the model's mean, and the factor on its kernel and its noise."""
        evidence = self._evidence(function_dist, target, params)
        return evidence.coefficients()[..., 0, 0], evidence.scale(self.restricted)

    def _evidence(self, function_dist: MultivariateNormal, target: Tensor, params: tuple[Any, ...]) -> Evidence:
        matrix, (noise, targets) = function_dist.covariance_matrix, self._sides(function_dist, target, params)
        variance = matrix.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        return Evidence(*gaussian_terms(matrix, noise, variance, targets), target.shape[-1])

    def _sides(self, output: MultivariateNormal, target: Tensor, params: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        """The noise variances (..., n), and a column of ones beside the responses less their means (..., n, 2)."""
        noise = self.likelihood._shaped_noise_covar(output.mean.shape, *params).diagonal(dim1=-2, dim2=-1)
        residuals = target - output.mean
        return noise, torch.stack([torch.ones_like(residuals), residuals], dim=-1)


class VecchiaMarginalLogLikelihood(ProfileMarginalLogLikelihood):
    """The same objective with each run conditioned on its nearest earlier runs alone. Its cost is linear in the runs.

    The model's covariance must be a kernel's own output, as in `MultivariateNormal(mean, kernel(x))`, with no batch.

    Args:
        likelihood, model, restricted: As for `ProfileMarginalLogLikelihood`.
        neighbours: How many runs each is conditioned on.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import qqgp_torch as qq
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = qq.kernels.ProductKernel(1, [2])
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))
        >>> x = torch.tensor([[0.1, 0], [0.4, 1], [0.6, 0], [0.9, 1]], dtype=torch.float64)
        >>> y = x.sum(1)
        >>> model = Model(x, y).double()
        >>> objective = qq.likelihoods.VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=2)
        >>> loss = -objective(model(x), y)
        >>> loss.backward()
    """

    def __init__(self, likelihood: Any, model: Any, *, neighbours: int = 20, restricted: bool = False) -> None:
        check_count("neighbours", neighbours)
        super().__init__(likelihood, model, restricted=restricted)
        self.neighbours = neighbours
        self._sets: Tensor | None = None

    def refresh(self) -> None:
        """Choose the neighbours again at the next call, by the distances that the kernel has then."""
        self._sets = None

    def _evidence(self, function_dist: MultivariateNormal, target: Tensor, params: tuple[Any, ...]) -> Evidence:
        lazy = function_dist.lazy_covariance_matrix
        if not isinstance(lazy, gpytorch.lazy.LazyEvaluatedKernelTensor) or lazy.dim() > 2:
            raise InputError("The Vecchia objective needs a covariance that is kernel(x) itself, with no batch.")
        x, (noise, targets) = lazy.x1, self._sides(function_dist, target, params)
        if self._sets is None or len(self._sets) != len(x):
            self._sets = self._chosen(lazy.kernel, x)
        sets = self._sets.to(x.device)
        present = sets >= 0
        blocks = torch.nn.Module.__call__(lazy.kernel, x[sets], x[sets]).to_dense()  # x has only its active columns
        matrix, noise = blocks * (present.unsqueeze(-1) & present.unsqueeze(-2)), noise[sets] + ~present
        variance = blocks[:, -1, -1].mean(0, keepdim=True)
        nugget = factorise(matrix.detach().clone(), noise, variance)[1]
        root = torch.linalg.cholesky(matrix + torch.diag_embed(noise + nugget * variance))
        white = torch.linalg.solve_triangular(root, targets[sets] * present.unsqueeze(-1), upper=False)[:, -1]
        return Evidence(2 * root[:, -1, -1].log().sum(), white.mT @ white, len(x))

    @torch.no_grad()
    def _chosen(self, kernel: Any, x: Tensor) -> Tensor:
        """(n, k) each run after its neighbours, with -1 for none."""
        if isinstance(kernel, MixedKernel) and kernel.self_described:
            points = kernel.coordinates(x.double())(x.double())
        else:  # the inputs as they are, beside one-hot levels if one of our kernels inside says which those are
            ours = [own for own in kernel.modules() if isinstance(own, MixedKernel) and own.self_described]
            points = unscaled_coordinates(ours[0], x.double())(x.double()) if ours else x.double()
        order, runs = maximin_order(points, 0), torch.arange(len(x), device=x.device)
        earlier = earlier_neighbours(points[order], order.argsort(), min(self.neighbours, len(x) - 1))
        return torch.cat([order[earlier].masked_fill(earlier < 0, -1), runs.unsqueeze(-1)], dim=-1)
