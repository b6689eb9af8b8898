"""One response of an `Emulator`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...emulators.choices import choices
from ...emulators.emulator import Emulator
from ...emulators.prediction import LeaveOneOut, Prediction
from ...gp.ensemble import Ensemble
from .base import Source, View, sources_of

_COVARIANCES_AT_ONCE = 2**18


class ResponseView(View):
    """Its latent scale is the standardised one."""

    def __init__(self, model: Emulator, index: int) -> None:
        super().__init__(model, index)
        self.label, self._column = str(model.response_names_[index]), model._column(index)
        self._reading, self._form = model._reading(index), model.forms_[index]
        self.observed, dropped = self._column.to_numpy(), self.output.rows.source < 0
        self.penalised = self.x[dropped][self._column[dropped].duplicated(keep=False).to_numpy()]

    @property
    def quantity(self) -> str:
        return self._form.quantity(self.label)

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        return [(1.0, self.output.ensemble)]

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self.output.mean(x)[:, None]

    @torch.no_grad()
    def average_stds(self, sets: np.ndarray) -> np.ndarray:
        together = max(1, _COVARIANCES_AT_ONCE // (sets.shape[1] * (sets.shape[1] + len(self.x))))
        stds = [self._average_std(x) for x in self.output.tensor(sets).split(together)]
        return torch.cat(stds).cpu().numpy()[:, None]

    def _average_std(self, x: Tensor) -> Tensor:
        """(g,) for the sets x (g, m, d)."""
        moments, covariance = self.output.model.joint(x)
        function = self.output.given(x, moments, include_noise=False)
        if self.log:
            covariance = (self.scale.unit**2 * covariance).clamp(max=100).expm1()
            slopes = function.moments()[0]
        else:  # values are taken to be as correlated as their latent ones
            slopes = function.rough_std() / moments.variance.sqrt()
        size = slopes.amax(-1, keepdim=True).clamp(min=1e-300)  # so that squares suit any units
        variance = torch.einsum("gi,gij,gj->g", slopes / size, covariance, slopes / size)
        return size.squeeze(-1) * variance.clamp(min=0).sqrt() / x.shape[-2]

    @torch.no_grad()
    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, _ = self.output.model.predict(self.output.tensor(x))
        return mean.cpu().numpy(), variance.cpu().numpy()

    @torch.no_grad()
    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = self.output.tensor(x)
        moments, covariance = self.output.model.joint(rows)
        noise = self.output.given(rows, moments, include_noise=True).spread.square() - moments.variance
        if self.output.discrete is not None:
            noise = noise + self.output.discrete.stand_in_variance(moments.mean)
        return moments.mean.cpu().numpy(), covariance.cpu().numpy(), noise.clamp(min=0).cpu().numpy()

    def draws(self, x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator) -> np.ndarray:
        return self.output.sample(x, count, include_noise, rng).T[..., None]

    def function(self, x: np.ndarray, include_noise: bool = False) -> Prediction:
        return Prediction.of([self.output.distribution(x, include_noise)], np.zeros(len(x), bool), False)

    def loo(self, runs: np.ndarray | None = None) -> LeaveOneOut:
        chosen = slice(None) if runs is None else runs
        observed, censored = self.observed[chosen, None], self.output.rows.censored[chosen, None]
        parts = [self.output.left_out(runs, together=True)]
        return LeaveOneOut.of(parts, np.zeros(len(observed), bool), False, observed=observed, censored=censored)

    def sources(self) -> tuple[np.ndarray, Iterator[Source]]:
        return np.array([self.scale.offset]), sources_of(self.output.ensemble, np.array([self.scale.unit]))

    @torch.no_grad()
    def all_times(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction, scale = self.outputs(x), self.scale
        if scale.linear:
            return prediction, prediction
        mean = self.output.model.mean(self.output.tensor(x)).cpu().numpy()
        return prediction, scale.offset + scale.unit * mean[:, None]

    def choices(self) -> list[str]:
        return [*self._reading, *choices(self.output, self.space, self._column)]

    def facts(self) -> dict[str, Any]:
        ensemble = self.output.ensemble
        members = sorted((member for member in ensemble.members if member.weight > 0), key=lambda m: -m.weight)
        return {
            "kernel": ", ".join(m.name + (f" ({m.weight:.0%})" if len(members) > 1 else "") for m in members),
            "likelihood": self._form.likelihood if self._form.censored is None else "censored",
            "method": members[0].solver.name,
            "inference": ensemble.inference.name,
            "scale": self.scale.name or "as given",
            "noise (standard deviation, on that scale)": float(self.output.noise_std),
        }
