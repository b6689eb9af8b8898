"""Curves as combinations of a few fixed shapes, and what those shapes leave out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...gp.runs import Runs
from .base import Curves

_LEAST_SIZE = 1e-11  # of a component, relative to the curves; below this there is only rounding error
_FOLDS = 10


def mean_curve(y: Tensor) -> Tensor:
    """(T,) of y (n, T). Exact at a time when every run has the same value."""
    return y[0] + (y - y[0]).mean(0)


def rounding_variance(mean: Tensor) -> Tensor:
    """The least variance of a prediction, so that a value that is known exactly lies in its interval."""
    return (1e-13 * (1 + mean.abs())).square()


def principal_shapes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal shapes (k, T), and the root mean square (k,) of their scores, for curves (n, T)."""
    _, values, shapes = torch.linalg.svd(centred, full_matrices=False)
    # The sign is arbitrary, and would otherwise depend on the linear algebra library.
    signs = shapes.gather(1, shapes.abs().argmax(1, keepdim=True)).sign()
    return shapes * signs * centred.any(0), values / len(centred) ** 0.5


@dataclass(frozen=True)
class Basis:
    """A curve is offset + Σ_j sizes[j] score_j shapes[j], plus a residual.

    Attributes:
        offset: (T,)
        shapes: (k, T) orthonormal.
        sizes: (k,) which give the training scores a mean square of 1.
    """

    offset: Tensor
    shapes: Tensor
    sizes: Tensor

    @classmethod
    def principal(cls, y: Tensor, *, centre: bool) -> Basis:
        """Every principal component of y (n, T) that is more than rounding error."""
        offset = mean_curve(y) if centre else torch.zeros_like(y[0])
        shapes, sizes = principal_shapes(y - offset)
        kept = (sizes > _LEAST_SIZE * sizes[0]) & (sizes > 1e-15 * y.norm() / len(y) ** 0.5)
        return cls(offset, shapes[kept], sizes[kept])

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: slice | list[int]) -> Basis:
        return replace(self, shapes=self.shapes[index], sizes=self.sizes[index])

    @property
    def loadings(self) -> Tensor:
        """(k, T) the change in the curve for a unit change in each score."""
        return self.sizes.unsqueeze(-1) * self.shapes

    def responses(self, curves: Curves) -> list[Runs]:
        """The standardised scores of each component. Independent noise has the same variance along any shape."""
        scores, known = self.shapes @ (curves.y - self.offset).mT, curves.run_noise
        return [
            Runs(curves.x, score / size, None if known is None else known / size**2, curves.groups)
            for score, size in zip(scores, self.sizes, strict=True)
        ]

    def residuals(self, y: Tensor) -> Tensor:
        """(n, T) what the shapes cannot express of y (n, T)."""
        centred = y - self.offset
        return centred - centred @ self.shapes.mT @ self.shapes

    def held_out_residuals(self, y: Tensor) -> Tensor:
        """(n, T) each curve's residual from as many principal shapes of other curves.

        Shapes fit the curves that they came from better than new ones, most of all when there are few runs.
        A curve that was added later may fit these shapes worse still, and then keeps its residual from them.
        """
        fold = torch.arange(len(y), device=y.device) % _FOLDS
        residuals = torch.empty_like(y)
        for k in range(min(_FOLDS, len(y))):
            residuals[fold == k] = Basis.principal(y[fold != k], centre=True)[: len(self)].residuals(y[fold == k])
        fitted = self.residuals(y)
        return torch.where(fitted.norm(dim=1, keepdim=True) > residuals.norm(dim=1, keepdim=True), fitted, residuals)


@dataclass(frozen=True)
class Truncation:
    """The distribution of the residual curve, independent between runs.

    Attributes:
        root: (r, T) the part that is correlated over time has the covariance rootᵀ root.
        rough: (T,) the variance of the part that is independent over time, but belongs to the function.
        noise: (T,) the variance of the part that is noise.
    """

    root: Tensor
    rough: Tensor
    noise: Tensor

    @classmethod
    def independent(cls, residuals: Tensor, variance: float, noise_var: float | None) -> Truncation:
        """One variance for all times, as in the thesis's (4.15)."""
        total = residuals.new_full(residuals.shape[1:], variance)
        noise = total * _noise_share(residuals, noise_var)
        return cls(residuals[:0], total - noise, noise)

    @classmethod
    def empirical(cls, residuals: Tensor, noise_var: float | None) -> Truncation:
        """The covariance of the residuals (n, T) themselves."""
        share, (shapes, sizes) = _noise_share(residuals, noise_var), principal_shapes(residuals)
        root = ((1 - share) ** 0.5 * sizes.unsqueeze(-1) * shapes)[sizes > 1e-4 * sizes[0]]
        return cls(root, torch.zeros_like(residuals[0]), share * residuals.square().mean(0))

    @property
    def variance(self) -> Tensor:
        """(T,) of the function."""
        return self.root.square().sum(0) + self.rough

    def sample(self, shape: tuple[int, ...], include_noise: bool, generator: np.random.Generator) -> Tensor:
        """(*shape, T)"""
        smooth, rough = (self.root.new_tensor(generator.standard_normal((*shape, k))) for k in self.root.shape)
        return smooth @ self.root + rough * (self.rough + include_noise * self.noise).sqrt()


def _noise_share(residuals: Tensor, noise_var: float | None) -> float:
    """How much of the residuals is noise. Second differences keep noise, times 6, and remove what is smooth."""
    total = float(residuals.square().mean())
    if noise_var is None:
        noise_var = float(residuals.diff(n=2).square().mean()) / 6 if residuals.shape[1] > 2 else 0.0
    return min(noise_var / total, 1.0) if total else 0.0
