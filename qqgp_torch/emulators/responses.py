"""Checking responses, and moving between their units and the standardised ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import InputError, listing
from ..space.columns import from_tensor, numbers
from . import softplus
from .prediction import root_mean_square

_LARGEST_EXPONENT = 700.0  # exp of more would overflow


def response_table(y: Any, rows: pd.Index, name: str = "y") -> tuple[pd.DataFrame, bool]:
    """Return `y` as a finite table with a column for each response, and whether it came with one axis."""
    if y is None:
        raise InputError("Emulator requires y to be passed, but the target y is None.")
    y = from_tensor(y)
    try:
        values = y if isinstance(y, pd.Series | pd.DataFrame) else np.asarray(y)
    except ValueError:
        raise InputError(f"The rows of {name} have different lengths.") from None
    if values.ndim not in (1, 2) or 0 in values.shape[1:]:
        raise InputError(f"{name} must have shape (runs,) or (runs, responses), not {values.shape}.")
    if len(values) != len(rows):
        raise InputError(f"X has {len(rows):,} rows but {name} has {len(values):,}.")
    table = pd.DataFrame(values).set_axis(rows)
    if values.ndim == 1:
        table.columns = pd.Index([name if getattr(y, "name", None) is None else y.name])
    elif not isinstance(y, pd.DataFrame):
        table.columns = pd.Index([f"{name}{k}" for k in range(table.shape[1])])
    if table.columns.astype(str).has_duplicates:
        raise InputError(f"Two responses have the same name: {listing(table.columns)}.")
    return pd.DataFrame({str(label): numbers(column) for label, column in table.items()}, rows), values.ndim == 1


def noise_table(noise_var: Any, noise: float | None, responses: pd.DataFrame) -> np.ndarray | None:
    """(n, k) known noise variances, or None if they are to be estimated."""
    if noise_var is None:
        return None if noise is None else np.full(responses.shape, noise)
    if noise is not None:
        raise InputError(f"Give noise={noise:g} or noise_var, not both.")
    if np.ndim(noise_var) == 0:
        noise_var = np.full(len(responses), noise_var)
    if isinstance(noise_var, pd.DataFrame) and set(noise_var.columns) == set(responses.columns):
        noise_var = noise_var[responses.columns]
    if isinstance(noise_var, pd.Series | pd.DataFrame):
        noise_var = noise_var.to_numpy()  # so that messages speak of noise_var, and not of a response
    table = response_table(noise_var, responses.index, "noise_var")[0].to_numpy()
    if table.shape[1] not in (1, responses.shape[1]):
        raise InputError(f"noise_var has {table.shape[1]} columns but y has {responses.shape[1]}.")
    if (table < 0).any():
        raise InputError(f"noise_var is negative in row {responses.index[(table < 0).any(1)][0]}.")
    return np.broadcast_to(table, responses.shape).copy()


def distinct_runs(x: np.ndarray, y: pd.Series, noise_var: np.ndarray | None) -> np.ndarray:
    """(n,) for each run, the position of the run that stands for it in the fit.

    Noise-free repeats carry no information, but would each reward the likelihood for a smaller scale, so only
    the first is kept. With estimated noise, repeats count as noise-free if all of them agree.
    """
    own = np.arange(len(x))
    exact = own if noise_var is None else np.flatnonzero(noise_var == 0)
    inputs = pd.DataFrame(x[exact])
    if not inputs.duplicated().any():
        return own
    first = own.copy()
    first[exact] = pd.Series(exact).groupby([inputs[column] for column in inputs]).transform("first")
    values = y.to_numpy()
    differs = np.abs(values - values[first]) > 1e-9 * np.ptp(values)
    if not differs.any():
        return first
    if noise_var is None:
        return own
    clash = first == first[differs][0]
    raise InputError(
        f"Rows {listing(y.index[clash])} have the same inputs but different values of {y.name!r} "
        f"({listing(values[clash].tolist())}), so a model with no noise cannot pass through them. Use noise='auto'."
    )


@dataclass(frozen=True)
class Scaling:
    """The model sees (z - offset) / unit, where z is y, log y, or with a `bend` y on the softplus scale."""

    offset: float
    unit: float
    log: bool
    bend: float = 0.0

    @classmethod
    def of(cls, y: pd.Series, *, log: bool, centre: bool, bend: float = 0.0) -> Scaling:
        """Standardise `y`. A zero trend must not be centred, or it would not be zero."""
        values = cls(0.0, 1.0, log, bend).standardise(y)
        size = np.abs(values).max() or 1.0
        offset = (values[0] if np.ptp(values / size) == 0 else (values / size).mean() * size) if centre else 0.0
        return cls(float(offset), float(root_mean_square(values - offset) or size), log, bend)

    @property
    def transform(self) -> str | None:
        """The name of the scale, unless it is that of y."""
        return "log" if self.log else "softplus" if self.bend else None

    @property
    def family(self) -> str:
        """That of a `Prediction` in the units of y."""
        return "lognormal" if self.log else "normal"

    @property
    def lowest(self) -> float:
        """That of a `Prediction` in the units of y."""
        return 0.0 if self.bend else -np.inf

    def standardise(self, y: pd.Series) -> np.ndarray:
        """(n,) in standardised units."""
        values = y.to_numpy()
        if self.log and (values <= 0).any():
            raise InputError(
                f"transform='log' needs positive responses, but {y.name!r} is {values[values <= 0][0]:g} in row "
                f"{y.index[values <= 0][0]}."
            )
        return self.latent(values)

    def latent(self, values: np.ndarray) -> np.ndarray:
        """As `standardise`, for values that the scale is known to hold."""
        z = np.log(values) if self.log else softplus.stretch(values, self.bend) if self.bend else values
        return (z - self.offset) / self.unit

    def standardise_noise(self, noise_var: np.ndarray, y: pd.Series) -> np.ndarray:
        """(n,) noise variances in standardised units; under the log, those of a lognormal with that mean."""
        deviation = np.sqrt(np.log1p(np.square(np.sqrt(noise_var) / y.to_numpy())) if self.log else noise_var)
        return np.square(deviation / self.unit)

    def restore(self, values: np.ndarray, noise: float = 0.0) -> np.ndarray:
        """Standardised values back in the units of y, averaged over noise of this standardised variance."""
        values = self.offset + self.unit * (values + self.noise_shift(noise))
        if self.bend:
            return softplus.flatten(torch.from_numpy(values), self.bend, self.unit * noise**0.5).numpy()
        return np.exp(values.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)) if self.log else values

    def noise_shift(self, noise: float | np.ndarray) -> float | np.ndarray:
        """What averaging over this much noise adds to a standardised value: nothing, except under the log."""
        return self.unit * noise / 2 if self.log else 0.0

    def restore_moments(
        self, mean: np.ndarray, variance: np.ndarray, noise: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of `restore` of a standardised normal."""
        if self.bend:
            z = torch.from_numpy(self.offset + self.unit * mean), torch.from_numpy(self.unit * np.sqrt(variance))
            centre, std = softplus.moments(*z, self.bend, self.unit * noise**0.5)
            return centre.numpy(), std.numpy()
        if not self.log:
            return self.restore(mean), self.unit * np.sqrt(variance)
        variance = np.minimum(variance, 100 / self.unit**2)  # keeps the std finite far from the runs
        restored = self.restore(mean + self.noise_shift(variance), noise)
        return restored, restored * np.sqrt(np.expm1(self.unit**2 * variance))
