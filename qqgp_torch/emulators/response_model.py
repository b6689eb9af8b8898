"""The model of one response, in that response's own units."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..auto.assessment import Assessment
from ..auto.ensemble import Ensemble
from ..likelihoods.variance_model import VarianceModel, fit_variance, of_logarithms
from ..transforms.distribution import Distribution, Scale
from ..validation.calibration import feature_levels, features
from ..validation.groups import same_rows
from ..validation.results import Readings, Validation
from .outputs import JITTER, OutputModel, correlations

_NOISE_RUNS = 2_000
_OUTDATED = 0.7  # a validation of less than this share of the runs, as a format 1 file may hold, is made again


@dataclass(eq=False)
class ResponseModel(OutputModel):
    """An ensemble and its units.

    Attributes:
        x, noise_var: (n, d) the training rows, and (n,) any known noise variances, in the units of y.
        source: (n,) for each row, the run of the ensemble that stands for it, or -1 if it was left out.
        readings: Where replicates were pooled, the variance of one reading over `features`.
        outliers: The positions of the outlying rows.
        chosen_at: How many rows there were when the kernels and scales were chosen.
        flattery: That of `Assessment`.
    """

    ensemble: Ensemble
    scale: Scale
    x: np.ndarray
    source: np.ndarray
    noise_var: np.ndarray | None = None
    readings: VarianceModel | None = None
    outliers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    chosen_at: int = 0
    flattery: float = 1.0

    def tensor(self, values: np.ndarray) -> Tensor:
        return self.ensemble.runs.x.new_tensor(values)

    @cached_property
    @torch.inference_mode(False)
    def validation(self) -> Validation:  # type: ignore[override]
        ensemble, runs = self.ensemble, self.ensemble.runs
        if ensemble.validation is None or ensemble.validation.runs < _OUTDATED * len(runs):
            ensemble = Ensemble(runs, ensemble.members, ensemble.inference, ensemble.context)
            Assessment(runs.x, Readings.of(runs, self.scale), calibrated=False).afresh(ensemble, search=False)
        assert ensemble.validation is not None
        return ensemble.validation

    @property
    def ensembles(self) -> list[Ensemble]:
        return [self.ensemble]

    def expected(self, x: Tensor) -> Tensor:
        if self.scale.linear:
            return self.scale.inverse(self.ensemble.mean(x))
        return self.predictive(x, include_noise=True).moments()[0]

    def predictive(self, x: Tensor, include_noise: bool) -> Distribution:
        return self.given_moments(x, *self.ensemble.predict(x), include_noise)

    def joint(self, x: Tensor, include_noise: bool) -> tuple[Distribution, Tensor]:
        mean, covariance, noise = self.ensemble.joint(x)
        variance = (1 + JITTER) * covariance.diagonal(dim1=-2, dim2=-1) + 1e-14
        found = self.given_moments(x, mean, variance, noise, include_noise)
        return found, correlations(covariance, found.spread)

    def given_moments(
        self, x: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, include_noise: bool
    ) -> Distribution:
        """`predictive` at x (..., d), from what the ensemble predicts (...) there."""
        found = self._distribution(x, mean, variance, noise, include_noise)
        if not include_noise or self._known_noise is None:
            return found
        return found.with_added_noise((self._known_noise.log(features(x, mean)) / 2).exp())

    @torch.inference_mode(False)
    @torch.no_grad()
    def sample(self, x: np.ndarray, count: int, include_noise: bool, generator: np.random.Generator) -> np.ndarray:
        at = self.tensor(x)
        mean, variance, noise = self.ensemble.predict(at)
        found, scores = (
            self.given_moments(at, mean, variance, noise, include_noise),
            self.ensemble.scores(at, count, generator).mT,
        )
        if include_noise:
            share = (variance / found.spread.square().clamp(min=1e-300)).clamp(max=1)
            scores = share.sqrt() * scores + (1 - share).sqrt() * at.new_tensor(generator.standard_normal(scores.shape))
        return found.value(scores).mT.cpu().numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def left_out(self, rows: np.ndarray | None = None, replicates: bool = False) -> Distribution:
        ensemble, chosen = self.ensemble, slice(None) if rows is None else rows
        x, source = self.tensor(self.x[chosen]), torch.as_tensor(self.source[chosen], device=ensemble.runs.x.device)
        together = None
        if replicates and (settings := same_rows(ensemble.runs.x.cpu().numpy())).max() + 1 < len(settings):
            together = source.new_tensor(settings) if settings.max() else None
        if rows is None:
            moments = torch.stack(ensemble.left_out(None, together))[:, source]
        else:
            moments = torch.stack(ensemble.left_out(source.clamp(min=0), together))
        if (dropped := source < 0).any():
            moments[:, dropped] = torch.stack(ensemble.predict(x[dropped]))
        found = self._distribution(x, moments[0], moments[1], moments[2], True)
        return found if self.noise_var is None else found.with_added_noise(self.tensor(self.noise_var[chosen]).sqrt())

    @property
    def noise_share(self) -> float:
        noise, runs = (self.noise_std / self.scale.unit) ** 2, self.ensemble.runs
        within = 0.0 if self.readings is None else max(noise - self.ensemble.noise, 0.0)  # which pooling removed
        return noise / ((1 - (self.validation.main.r2 or 0.0)) * (float(runs.y.var(correction=0)) + within) + 1e-300)

    @property
    def dropped(self) -> np.ndarray:
        return self.x[self.source < 0]

    @property
    def noise_std(self) -> float:
        """That of a typical run, on the transform's scale."""
        runs, noise = self.ensemble.runs, self.ensemble.noise
        if self.readings is not None:  # in place of that of the readings' mean
            noise += float(
                (self.readings.log(features(self.tensor(self.x), runs.y[self.source])).exp()).mean() - runs.known.mean()
            )
        elif self.noise_var is not None:  # a run that was discounted is not typical
            noise = float(runs.known.median())
        return self.scale.unit * max(noise, 0.0) ** 0.5

    def _distribution(self, x: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, observed: bool) -> Distribution:
        if self.readings is not None:
            noise = noise + self.readings.log(features(x, mean)).exp()
        return Distribution.of(self.scale, mean, variance, noise, observed, self.ensemble.calibration.shape)

    @cached_property
    def _known_noise(self) -> VarianceModel | None:
        """The given variances as a function of `features`, in the units of y. None if most runs are exact."""
        if self.noise_var is None or np.mean(self.noise_var > 0) < 0.5:
            return None
        rows = np.random.default_rng(0).permutation(np.flatnonzero((self.noise_var > 0) & (self.source >= 0)))[
            :_NOISE_RUNS
        ]
        logs, counts = np.log(self.noise_var[rows]), self.ensemble.members[0].process.template.level_counts
        if not np.ptp(logs):
            return VarianceModel(float(logs[0]))
        columns = np.column_stack([self.x[rows], self.ensemble.runs.y.cpu().numpy()[self.source[rows]]])
        return fit_variance(columns, feature_levels(self.x, counts), of_logarithms(logs), float(np.median(logs)))[0]
