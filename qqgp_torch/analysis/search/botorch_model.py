"""A fitted emulator as a BoTorch model. Importing this module imports BoTorch, so only `as_botorch` does."""

from __future__ import annotations

import math
import warnings
from typing import Any

import pandas as pd
import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from ...designs.levels import all_combinations
from ...emulators.emulator import Emulator
from ...errors import InputError, QQGPWarning
from .botorch_posteriors import LognormalPosterior, NormalPosterior

_MOST_COMBINATIONS = 10_000


class BoTorchModel(Model):
    """Takes encoded rows: the ranges on [0, 1] first, then level codes. Its outputs are in the units of y.

    Attributes:
        bounds: (2, d) for BoTorch's optimisers.
        cat_dims: The codes of each qualitative column, for `optimize_acqf_mixed_alternating`.
        train_X, train_Y: (n, d) and (n, responses) the runs.
    """

    def __init__(self, emulator: Emulator) -> None:
        super().__init__()
        self.space = emulator.space_
        self.responses = list(emulator.models_)
        self.predictor = emulator.as_module()
        if self.space.restricted:
            warnings.warn(
                "BoTorch's optimisers know nothing of this space's steps, conditions and rules. Give "
                "optimize_acqf_discrete the encoded runs of a design, or use qq.analysis.suggest.",
                QQGPWarning,
                stacklevel=3,
            )
        tensor = self.responses[0].tensor
        counts = self.space.level_counts
        self.train_X = tensor(emulator.x_)
        self.train_Y = tensor(emulator.y_)
        self.train_inputs = (self.train_X,)  # where BoTorch's optimisers look for starting points
        low, high = self.space.box
        self.bounds = self.train_X.new_tensor([[*low, *[0.0] * len(counts)], [*high, *(count - 1 for count in counts)]])
        self.cat_dims = {k: list(map(float, range(m))) for k, m in enumerate(counts, start=self.space.n_quantitative)}

    @property
    def num_outputs(self) -> int:
        return len(self.responses)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def fixed_features_list(self) -> list[dict[int, float]]:
        """Every combination of levels, for `optimize_acqf_mixed`."""
        if (count := math.prod(self.space.level_counts)) > _MOST_COMBINATIONS:
            raise InputError(f"There are {count:,} combinations. Use optimize_acqf_mixed_alternating with `cat_dims`.")
        combinations = all_combinations(self.space.level_counts).astype(float).tolist()
        return [dict(zip(self.cat_dims, codes, strict=True)) for codes in combinations]

    def encode(self, X: Any) -> Tensor:
        """Labelled rows -> (n, d)"""
        return self.train_X.new_tensor(self.space.encode(X))

    def decode(self, x: Tensor) -> pd.DataFrame:
        """(..., d) -> labelled rows"""
        return self.space.decode(self._checked(x).detach().reshape(-1, x.shape[-1]).cpu().numpy())

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """The joint distribution at X (..., q, d): normal, or lognormal under transform="log"."""
        x = self._checked(X)
        indices = range(self.num_outputs) if output_indices is None else output_indices
        log = all(model.scale.family == "lognormal" for model in self.responses)
        if log and isinstance(observation_noise, Tensor):
            raise InputError("With transform='log', observation_noise must be True or False.")
        means, covariances = [], []
        for position, index in enumerate(indices):
            fitted_noise = not isinstance(observation_noise, Tensor) and observation_noise
            marginal, correlation = self.predictor.joint(x, index, fitted_noise)
            scale = marginal.scale
            if log:
                mean = scale.offset + scale.unit * marginal.centre + (scale.unit * marginal.averaged).square() / 2
                std = scale.unit * marginal.spread
            else:  # the means and variances of y, with the correlations of the model's scale
                mean, std = marginal.moments()
            covariance = correlation * std.unsqueeze(-1) * std.unsqueeze(-2)
            if isinstance(observation_noise, Tensor):
                known = observation_noise.to(x)[..., position if observation_noise.shape[-1] > 1 else 0]
                covariance = covariance + torch.diag_embed(known.expand_as(mean))
            means.append(mean)
            covariances.append(covariance)
        if log:
            return LognormalPosterior(means, covariances, posterior_transform)
        return NormalPosterior.of(means, covariances).transformed(posterior_transform)

    def _checked(self, x: Tensor) -> Tensor:
        """x (..., d) on the model's device, with whole level codes."""
        x = x.to(self.train_X)
        p = self.space.n_quantitative
        if x.shape[-1] != len(self.space.names):
            raise InputError(f"Expected {len(self.space.names)} encoded columns, not {x.shape[-1]}. Use `encode`.")
        codes = x.detach()[..., p:].round()  # BoTorch relaxes them while it looks for starting points
        if ((codes < 0) | (codes > self.bounds[1, p:])).any():
            raise InputError(f"Columns {list(self.cat_dims)} must hold level codes within `bounds`. Use `encode`.")
        return torch.cat([x[..., :p], codes], dim=-1)
