"""A latent process that takes the predictions of its sources as inputs, and carries their doubt into its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...gp.ensemble import Ensemble, Moments
from ...gp.sampling import random_order
from ...validation.folds import Folds
from ...validation.held_out import HeldOut
from ..process import LatentProcess, NewRows
from .sources import InformedInputs

_ANCHORS = 400  # runs, among which the variance that they have absorbed is interpolated
_LEAST_STEP = 1e-3  # in a source's latent value


@dataclass(eq=False)
class InformedProcess(LatentProcess):
    """Its ensemble has `InformedInputs`, and is fitted and calibrated as if the sources were known exactly.

    A source's error then adds its variance times the squared slope of the mean. If the source was run at every one of
    this process's runs, and the relation is linear, that is exactly co-kriging (Le Gratiet and Garnier 2014).
    Otherwise the process has already taken the source's errors at its runs for its own, and only the rest is added.
    """

    _informed_held_out: dict[Folds, HeldOut] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_informed_held_out": {}}

    @property
    def inputs(self) -> InformedInputs:
        """Those of its ensemble."""
        assert isinstance(self.ensemble.inputs, InformedInputs)
        return self.ensemble.inputs

    def with_inputs(self, inputs: InformedInputs) -> InformedProcess:
        """With other sources, which its runs must then be `updated` to."""
        return replace(self, ensemble=replace(self.ensemble, inputs=inputs))

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        behind = (ensemble for source in self.inputs.sources for ensemble in source.output.model.ensembles)
        return [self.ensemble, *behind]

    def predict(self, x: Tensor) -> Moments:
        return self.given(x, *self.told(x))

    def given(self, x: Tensor, means: Tensor, variances: Tensor) -> Moments:
        """`predict`, from what the sources have `told`."""
        rows = NewRows(self, x, self.inputs.given(x, list(means)))
        own = self._calibrated(rows, self.ensemble.predict(rows.coordinates))
        return own._replace(variance=own.variance + self.carried(x, means, variances).square().sum(0))

    def extrapolation(self, x: Tensor) -> Tensor:
        """Far from its runs, only what the sources leave unexplained is in doubt."""
        return self._unexplained * super().extrapolation(x)

    def joint(self, x: Tensor) -> tuple[Moments, Tensor]:
        own, covariance = super().joint(x)
        rows = x.reshape(-1, x.shape[-1])
        carried = self.carried(rows, *self.told(rows)).unflatten(-1, x.shape[:-1])
        for source, deviation in zip(self.inputs.sources, carried, strict=True):
            moments, of_source = source.output.model.joint(x)
            stretch = deviation / moments.variance.clamp(min=1e-100).sqrt()
            covariance = covariance + of_source * stretch.unsqueeze(-1) * stretch.unsqueeze(-2)
        return own._replace(variance=own.variance + carried.square().sum(0)), covariance

    def normal_scores(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        own, carried = super().predict(x).variance, self.carried(x, *self.told(x))
        total = own.sqrt().unsqueeze(-1) * super().normal_scores(x, count, generator)
        for source, deviation in zip(self.inputs.sources, carried, strict=True):
            total = total + deviation.unsqueeze(-1) * source.output.model.normal_scores(x, count, generator)
        return total / (own + carried.square().sum(0)).sqrt().clamp(min=1e-150).unsqueeze(-1)

    @torch.no_grad()
    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        """The sources must do without each row too, since they will have no run at a new one."""
        held = self._informed_held_out.get(folds) if corrected else None
        held = held or self._with_sources_out(super().held_out(folds, corrected=corrected))
        if corrected and folds in self.design.folds:
            self._informed_held_out[folds] = held
        return held

    def _with_sources_out(self, held: HeldOut) -> HeldOut:
        x = self.replicates.readings.x[torch.as_tensor(held.folds.rows, device=held.mean.device)]
        means, variances = (
            torch.stack(side) for side in zip(*(s.without(x) for s in self.inputs.sources), strict=True)
        )
        shift = self.ensemble.mean(self.inputs.given(x, list(means))) - self.mean(x)
        fresh = (variances - self._absorbed(x, alone=True)).clamp(min=0)
        added = (self.slopes(x, means, variances).square() * fresh).sum(0)
        raw, calibrated, cross_fitted = (variance + added for variance in held.variances)
        return replace(held, mean=held.mean + shift, variance=raw, calibrated=calibrated, cross_fitted=cross_fitted)

    def carried(self, x: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        """(s, m) the signed standard deviation that each source adds at x (m, d), from what they have `told`."""
        fresh = (variances - self._absorbed(x)).clamp(min=1e-100)
        return self.slopes(x, means, variances) * fresh.sqrt()

    def owed_shares(self, x: Tensor) -> Tensor:
        """(s, m) the share of the function's variance at x (m, d) that is owed to each source's own."""
        means, variances = self.told(x)
        owed = self.slopes(x, means, variances).square() * variances
        return owed / torch.maximum(self.given(x, means, variances).variance, owed.sum(0)).clamp(min=1e-300)

    def told(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(s, m) the means and the variances of the sources' functions at x (m, d)."""
        moments = [source.output.model.predict(x) for source in self.inputs.sources]
        return torch.stack([own.mean for own in moments]), torch.stack([own.variance for own in moments])

    def slopes(self, x: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        """(s, m) of this mean in each source's latent value, over one standard deviation each way."""
        steps, slopes = (variances + _LEAST_STEP**2).sqrt(), []
        for index, step in enumerate(steps):
            ends = [[*means[:index], means[index] + side * step, *means[index + 1 :]] for side in (1, -1)]
            above, below = (self.ensemble.mean(self.inputs.given(x, end)) for end in ends)
            slopes.append((above - below) / (2 * step))
        return torch.stack(slopes)

    @cached_property
    def _unexplained(self) -> float:
        """The share of the runs' variance that a line in the sources leaves, adjusted for its slopes."""
        inputs, runs = self.inputs, self.ensemble.runs
        told, y = runs.x[:, inputs.p : inputs.p + len(inputs.sources)].cpu().numpy(), runs.y.cpu().numpy()
        basis = np.column_stack([np.ones(len(y)), told])
        freedom = len(y) - basis.shape[1]
        if freedom < 2 or not y.var():
            return 1.0
        residuals = y - basis @ np.linalg.lstsq(basis, y, rcond=None)[0]
        return min(float(residuals @ residuals / freedom / y.var(ddof=1)), 1.0)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _anchors(self) -> tuple[Tensor, Tensor]:
        """Some runs (a, d), and the sources' variances (s, a) there."""
        x = self.replicates.runs.x
        some = x[random_order(len(x), 0, x.device)[:_ANCHORS]]
        return some, self.told(some)[1]

    def _absorbed(self, x: Tensor, alone: bool = False) -> Tensor:
        """(s, m) the sources' variances at the runs near x (m, d), by Shepard's (1968) interpolation.

        Args:
            alone: Whether a row must do without any run at its own inputs.
        """
        anchors, variances = self._anchors
        squares = (x.square().sum(-1, keepdim=True) + anchors.square().sum(-1) - 2 * x @ anchors.mT).clamp(min=1e-9)
        weights = 1 / squares.square()
        if alone:
            weights = torch.where(squares > 1e-9, weights, 1e-100)
        return variances @ weights.mT / weights.sum(-1)
