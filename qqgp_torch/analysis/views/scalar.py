"""One response of an `Emulator`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ...auto.ensemble import Ensemble
from ...emulators.emulator import Emulator
from ...emulators.prediction import LeaveOneOut
from .base import Source, View, sources_of, validated_r2


class ResponseView(View):
    """Its latent scale is the standardised one."""

    def __init__(self, model: Emulator, index: int) -> None:
        super().__init__(model)
        self.label, self.response = str(model.response_names_[index]), model.models_[index]
        self.observed, self.scaling = model.y_[:, index], self.response.scaling
        self.validated = validated_r2(self.response.ensemble)

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        return [(1.0, self.response.ensemble)]

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self.response.mean(x)[:, None]

    def average_stds(self, sets: np.ndarray) -> np.ndarray:
        return np.array([self._average_std(x) for x in sets])

    def _average_std(self, x: np.ndarray) -> np.ndarray:
        scaling, (mean, covariance) = self.scaling, self.latent_joint(x)
        variance = covariance.diagonal().clip(min=1e-300)
        means, stds = scaling.restore_moments(mean, variance, self.response.ensemble.noise)
        if not self.log:  # on the softplus scale, values are taken to be as correlated as their latent ones
            slopes = stds / scaling.unit / np.sqrt(variance) / len(x)
            return scaling.unit * np.sqrt([max(slopes @ covariance @ slopes, 0.0)])
        shares, relative = means / means.sum(), np.expm1(np.minimum(scaling.unit**2 * covariance, 100))
        return means.mean() * np.sqrt([max(shares @ relative @ shares, 0.0)])

    def latent(self, value: float) -> float:
        return float(self.scaling.latent(np.array(value)))

    @torch.no_grad()
    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.response.ensemble.moments(self.response.tensor(x))
        return mean.cpu().numpy(), variance.cpu().numpy()

    @torch.no_grad()
    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance = self.response.ensemble.joint(self.response.tensor(x))
        return mean.cpu().numpy(), covariance.cpu().numpy()

    def loo(self, runs: np.ndarray | None = None) -> LeaveOneOut:
        mean, std = self.response.loo(runs)
        outside, family, lowest = np.zeros(len(mean), bool), self.scaling.family, self.scaling.lowest
        observed = self.observed if runs is None else self.observed[runs]
        return LeaveOneOut(mean[:, None], std[:, None], outside, family, lowest=lowest, observed=observed[:, None])

    def sources(self) -> tuple[np.ndarray, Iterator[Source]]:
        scaling = self.response.scaling
        return np.array([scaling.offset]), sources_of(self.response.ensemble, np.array([scaling.unit]))

    @torch.no_grad()
    def all_times(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction, scaling = self.outputs(x), self.response.scaling
        if not scaling.transform:
            return prediction, prediction
        mean = self.response.ensemble.mean(self.response.tensor(x)).cpu().numpy()
        return prediction, scaling.offset + scaling.unit * mean[:, None]

    def facts(self) -> dict[str, Any]:
        ensemble = self.response.ensemble
        members = sorted((member for member in ensemble.members if member.weight > 0), key=lambda m: -m.weight)
        return {
            "kernel": ", ".join(m.name + (f" ({m.weight:.0%})" if len(members) > 1 else "") for m in members),
            "method": members[0].solver.name,
            "inference": ensemble.inference.name,
            "scale": self.scaling.transform or "as given",
            "noise (standard deviation, on that scale)": float(self.response.scaling.unit * ensemble.noise**0.5),
        }
