"""Coordinates in which a posterior is nearly a standard normal: NUTS's mass matrix, as a change of variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_MOST_DENSE = 400  # parameters; beyond this only the scales are learned
_STEP = 0.02  # prior standard deviations; shorter differences would measure the likelihood's rounding error
_TRUST = 10.0  # how many draws the present metric is worth


@dataclass(frozen=True)
class Metric:
    """position = origin + root @ white, with `root` (D, D), or (D,) if it is diagonal."""

    root: Tensor

    @classmethod
    def from_curvature(cls, gradients: Callable[[Tensor], Tensor], mode: Tensor, spread: Tensor) -> Metric:
        """The Laplace approximation at `mode` (D,), in no direction wider than the prior's `spread` (D,).

        `gradients` gives those of the potential, (B, D) -> (B, D).
        """
        if len(mode) > _MOST_DENSE:
            return cls(spread / 4)
        steps = (_STEP * spread).diag()
        curvature = (gradients(mode + steps) - gradients(mode - steps)) * spread / (2 * _STEP)
        values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
        # The symmetric root, since rounding picks the signs of the vectors and would then pick the chain.
        return cls(spread.unsqueeze(-1) * vectors * values.abs().clamp(min=1).rsqrt() @ vectors.mT)

    def shift(self, white: Tensor) -> Tensor:
        """(..., D) white coordinates as a change of position."""
        return white * self.root if self.root.dim() == 1 else white @ self.root.mT

    def whiten(self, shifts: Tensor) -> Tensor:
        """Undo `shift`, for (K, D)."""
        return shifts / self.root if self.root.dim() == 1 else torch.linalg.solve(self.root, shifts.mT).mT

    def pull(self, gradients: Tensor) -> Tensor:
        """(..., D) gradients for the position as gradients for the white coordinates."""
        return gradients * self.root if self.root.dim() == 1 else gradients @ self.root

    def learned(self, white: Tensor, gradients: Tensor) -> Metric:
        """A better metric, from draws (chains, draws, D) in this one's coordinates and the gradients there.

        For a normal posterior both the draws' covariance A and the inverse of the gradients' covariance B estimate
        the covariance. Their geometric mean, the S with S B S = A, needs far fewer draws than either.
        """
        white, gradients = ((values - values.mean(1, keepdim=True)).flatten(0, 1) for values in (white, gradients))
        if self.root.dim() == 1:
            return Metric(self.root * ((white.square().sum(0) + 1) / (gradients.square().sum(0) + 1)) ** 0.25)
        present = _TRUST * torch.ones_like(white[0]).diag()
        spread = white.mT @ white + present
        steepness = gradients.mT @ gradients + present
        half = _power(steepness, 0.5)
        return Metric(self.root @ _power(steepness, -0.5) @ _power(half @ spread @ half, 0.25))


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=values[-1] * 1e-14) ** exponent @ vectors.mT
