"""Sources: fitted outputs whose predictions are further inputs of another output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...transforms.inputs import InputMap
from ...validation.groups import same_rows
from ..known_noise import standardised
from ..output import Output


@dataclass(frozen=True, eq=False)
class SourceOutput:
    """An output, and how its latent value becomes a coordinate.

    Attributes:
        untransformed: Whether the coordinate follows the result in its own units, and not on the model's scale.
        centre, spread: What standardises the coordinate over the runs that it informs.
    """

    output: Output
    untransformed: bool = False
    centre: float = 0.0
    spread: float = 1.0

    def coordinate(self, latent: Tensor) -> Tensor:
        """(...) -> (...)"""
        value = self.output.scale.inverse(latent) / self.output.scale.unit if self.untransformed else latent
        return (value - self.centre) / self.spread

    def latent(self, x: Tensor) -> Tensor:
        """(...) its mean at encoded rows x (..., d)."""
        return self.output.model.mean(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    @torch.no_grad()
    def standardised(self, x: Tensor) -> SourceOutput:
        """With a coordinate that has mean 0 and variance 1 over the rows x (n, d), if it varies there."""
        values = replace(self, centre=0.0, spread=1.0).coordinate(self.latent(x))
        spread = float(values.std())
        return replace(self, centre=float(values.mean()), spread=spread if spread > 1e-9 else 1.0)

    @torch.no_grad()
    def without(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The function's mean and variance (m,) at rows x (m, d), had the source no run at any of them."""
        output = self.output
        mean, variance, noise = output.model.predict(x)
        runs = output.rows.x[output.rows.kept]
        numbers = same_rows(np.concatenate([runs, x.cpu().numpy()]))
        first = np.unique(numbers, return_index=True)[1][numbers[len(runs) :]]
        shared = np.flatnonzero(first < len(runs))
        if not len(shared):
            return mean, variance
        folds = output.folds_for(np.unique(first[shared]), together=True)
        held = output.model.held_out(folds, corrected=output.automatic)
        rows, place = (
            torch.as_tensor(k, device=x.device) for k in (shared, np.searchsorted(folds.rows, first[shared]))
        )
        known = standardised(output.rows.modelled, output.scale).given[rows.new_tensor(first[shared])]
        mean, variance = mean.clone(), variance.clone()
        mean[rows] = held.mean[place]
        variance[rows] = torch.maximum(variance[rows], held.variances[1][place] - noise[rows] - known)
        return mean, variance


@dataclass(frozen=True)
class InformedInputs(InputMap):
    """Encoded rows (..., d) to coordinates (..., d + s), with those of s sources after the p quantitative inputs."""

    sources: tuple[SourceOutput, ...] = ()
    p: int = 0

    def __call__(self, x: Tensor) -> Tensor:
        return self.given(x, [source.latent(x) for source in self.sources])

    def given(self, x: Tensor, latents: Sequence[Tensor]) -> Tensor:
        """Where the sources have these latent values (...)."""
        warped = super().__call__(x)
        told = [source.coordinate(latent).unsqueeze(-1) for source, latent in zip(self.sources, latents, strict=True)]
        return torch.cat([warped[..., : self.p], *told, warped[..., self.p :]], dim=-1)
