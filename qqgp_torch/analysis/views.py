"""One response of a fitted emulator, behind the few questions that every analysis asks."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..emulators.base import BaseEmulator
from ..emulators.emulator import Emulator
from ..emulators.ensemble import Ensemble
from ..emulators.prediction import LeaveOneOut
from ..errors import InputError, listing
from ..labels import Matcher

_PAIRS = 1e8  # covariances between new and training runs that one analysis may spend
_REFITTED_ROWS = 600
_ROWS_AT_ONCE = 20_000


class View:
    """Takes encoded rows x (m, d). It has k outputs: one, or the times of a whole curve.

    The "latent" methods describe one normal variable that rises with the response, or with its average over time.

    Attributes:
        label: What to write on an axis.
        times: (k,) for a whole curve, else None.
        observed: (n,) or (n, k) at the runs.
        validation: Held-out scores, if the fit made any.
        log: Whether predictions are lognormal.
    """

    label: str
    log: bool
    observed: np.ndarray
    validation: dict[str, Any]
    times: np.ndarray | None = None

    def __init__(self, model: BaseEmulator) -> None:
        self.space, self.x = model.space_, model.x_

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        """The fitted processes behind the response, each with its share."""
        raise NotImplementedError

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def average_std(self, x: np.ndarray) -> np.ndarray:
        """(k,) the standard deviation of the function's average over the rows."""
        raise NotImplementedError

    def latent(self, value: float) -> float:
        """A value of the response on the latent scale."""
        raise NotImplementedError

    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance (m,) of the function."""
        raise NotImplementedError

    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean (m,) and covariance (m, m) of the function."""
        raise NotImplementedError

    def uncertainty(self, x: np.ndarray) -> np.ndarray:
        """(m, m) the covariance that exploring should remove, relative to the response's variance."""
        return self.latent_joint(x)[1]

    def loo(self) -> LeaveOneOut:
        """With arrays of shape (n, k)."""
        raise NotImplementedError

    def facts(self) -> dict[str, Any]:
        """What was fitted, in a few words."""
        raise NotImplementedError

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """(..., k) the predictions at x (..., d), in the units of y."""
        rows = x.reshape(-1, x.shape[-1])
        parts = [self._outputs(rows[start : start + _ROWS_AT_ONCE]) for start in range(0, len(rows), _ROWS_AT_ONCE)]
        return np.concatenate(parts).reshape(*x.shape[:-1], -1)

    @property
    def costly(self) -> bool:
        """Whether each prediction runs a fit of its own."""
        return any(m.solver.refits for _, ensemble in self.ensembles() for m in ensemble.members if m.weight > 0)

    def affordable(self, repeats: int, least: int, most: int) -> int:
        """A power of two between `least` and `most`: how many rows can be predicted `repeats` times in seconds."""
        members = [m for _, ensemble in self.ensembles() for m in ensemble.members if m.weight > 0]
        processes = max(1, sum(member.process.batch_shape.numel() for member in members))
        if self.costly:
            rows, least = _REFITTED_ROWS / processes, max(least // 4, 2)
        else:
            rows = _PAIRS / (processes * len(self.x) * (1 + self.log * len(self.x) / 500))
        return 2 ** int(np.log2(np.clip(rows / repeats, least, most)))

    def column(self, name: object) -> int:
        """The position of an input in an encoded row."""
        names = [*self.space.quantitative, *self.space.qualitative]
        found = Matcher(names).find(name)
        if found is None:
            raise InputError(f"There is no input {name!r}. The inputs are {listing(self.space.names)}.")
        return found


class ResponseView(View):
    """One response of an `Emulator`."""

    def __init__(self, model: Emulator, index: int) -> None:
        super().__init__(model)
        self.label, self.response = str(model.response_names_[index]), model.models_[index]
        self.observed, self.log = model.y_[:, index], self.response.scaling.log
        self.validation = self.response.ensemble.validation

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        return [(1.0, self.response.ensemble)]

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self.response.mean(x)[:, None]

    def average_std(self, x: np.ndarray) -> np.ndarray:
        scaling = self.response.scaling
        mean, covariance = self.latent_joint(x)
        if not self.log:
            return scaling.unit * np.sqrt([max(covariance.mean(), 0.0)])
        shift = scaling.noise_shift(self.response.ensemble.noise)
        means = scaling.restore_moments(mean + shift, covariance.diagonal().clip(min=0))[0]
        shares, relative = means / means.sum(), np.expm1(np.minimum(scaling.unit**2 * covariance, 100))
        return means.mean() * np.sqrt([max(shares @ relative @ shares, 0.0)])

    def latent(self, value: float) -> float:
        scaling = self.response.scaling
        return float(((np.log(value) if self.log else value) - scaling.offset) / scaling.unit)

    @torch.no_grad()
    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.response.ensemble.moments(self.response.tensor(x))
        return mean.cpu().numpy(), variance.cpu().numpy()

    @torch.no_grad()
    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance = self.response.ensemble.joint(self.response.tensor(x))
        return mean.cpu().numpy(), covariance.cpu().numpy()

    def loo(self) -> LeaveOneOut:
        mean, std = self.response.loo()
        outside, family = np.zeros(len(mean), bool), "lognormal" if self.log else "normal"
        return LeaveOneOut(mean[:, None], std[:, None], outside, family, observed=self.observed[:, None])

    def facts(self) -> dict[str, Any]:
        ensemble = self.response.ensemble
        members = sorted((member for member in ensemble.members if member.weight > 0), key=lambda m: -m.weight)
        return {
            "kernel": ", ".join(m.name + (f" ({m.weight:.0%})" if len(members) > 1 else "") for m in members),
            "method": members[0].solver.name,
            "inference": ensemble.inference.name,
            "scale": "log" if self.log else "as given",
            "noise (standard deviation, on that scale)": float(self.response.scaling.unit * ensemble.noise**0.5),
        }


def check_model(model: Any) -> None:
    """Raise unless `model` is a fitted emulator."""
    if not isinstance(model, BaseEmulator):
        raise InputError(f"model must be a fitted Emulator or CurveEmulator, not {type(model).__name__}.")
    model._check_fitted()


def views_of(model: Any, response: object = None) -> list[View]:
    """The chosen response, or every response if none is chosen. A whole curve is one view."""
    check_model(model)
    names = model.response_names_
    if response is None:
        return [ResponseView(model, index) for index in range(len(names))]
    index = Matcher(names).find(response)
    if index is None and isinstance(response, int | np.integer) and 0 <= response < len(names):
        index = int(response)
    if index is None:
        raise InputError(f"There is no response {response!r}. The model has {listing(names)}.")
    return [ResponseView(model, index)]


def view_of(model: Any, response: object = None) -> View:
    """The chosen response, which may be left out if there is only one."""
    views = views_of(model, response)
    if len(views) > 1:
        raise InputError(
            f"The model has several responses. Choose one with `response`: {listing(model.response_names_)}."
        )
    return views[0]
