"""The few questions that every analysis asks of a response."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...emulators.base import BaseEmulator
from ...emulators.findings import typical_error
from ...emulators.prediction import LeaveOneOut, Prediction
from ...gp.ensemble import Ensemble
from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...inference.nuts.mixture import MixturePosterior
from ...likelihoods.discrete import Binomial
from ...outputs.related.informing import InformedOutput
from ...transforms.distribution import Distribution, Scale
from ...transforms.inputs import InputMap
from ...validation.verdict import Verdict
from ..input_laws import input_column

_PAIRS = 4e7  # covariances between new and training runs that one analysis may spend
_REFITTED_ROWS = 600
_ROWS_AT_ONCE = 20_000
_LEAST_STD = 1e-6  # on the latent scale; rounding would spoil the slope across less
_DEAREST_RUNS = 2_000  # beyond which a prediction costs little more


@dataclass(frozen=True)
class Source:
    """One kriging predictor, of which the mean is a weighted sum.

    Attributes:
        process: With no batch.
        targets: (n, c) what is kriged at `runs.x`.
        loadings: (c, T) what each kriged value adds to y, on its scale.
        posterior: The process conditioned on the runs, if that is at hand.
        inputs: From encoded rows to the coordinates of `runs`.
    """

    process: Process
    runs: Runs
    targets: Tensor
    loadings: np.ndarray
    posterior: Posterior | None = None
    inputs: InputMap = field(default_factory=InputMap)


def sources_of(ensemble: Ensemble, loadings: np.ndarray) -> Iterator[Source]:
    """Each member and draw of an ensemble whose mean adds `loadings` (T,) times itself to the response."""
    runs = ensemble.runs
    for index, member in enumerate(ensemble.members):
        if member.weight > 0:
            posterior = ensemble.posterior(index)
            mixed = isinstance(posterior, MixturePosterior)
            vectors = posterior.members.vectors if isinstance(posterior, MixturePosterior) else [member.process.vector]
            share = loadings[None] * member.weight / len(vectors)
            for vector in vectors:
                yield Source(
                    member.process.at(vector),
                    runs,
                    runs.y.unsqueeze(-1),
                    share,
                    None if mixed else posterior,
                    ensemble.inputs,
                )


def stds_in_units(scale: Scale, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations (...) of normal latent values: roughly in the units of y, and on the latent scale."""
    spread = torch.from_numpy(np.maximum(std, _LEAST_STD))
    values = Distribution(scale, torch.from_numpy(mean), spread, torch.zeros_like(spread))
    return values.rough_std().numpy(), spread.numpy()


class View:
    """Takes encoded rows x (m, d). It has k outputs: one, or the times of a whole curve.

    The "latent" methods describe one normal variable that rises with the response, or with its average over time.

    Attributes:
        label: What to write on an axis.
        times: (k,) for a whole curve, else None.
        rows, x: (n,) the positions of the runs that measured it, and (n, d) their inputs.
        penalised: (f, d) those that the fit left out for sharing a penalty value.
        observed: (n,) or (n, k) at the runs.
        scale: Between the response's units and the model's.
        sampled: Whether its figures come from random draws, and so differ a little with the rows that are asked about.
        known_up_to: The model cannot tell greater values apart.
    """

    label: str
    scale: Scale
    observed: np.ndarray
    times: np.ndarray | None = None
    sampled = False
    known_up_to = np.inf

    def __init__(self, model: BaseEmulator, index: int = 0) -> None:
        self.space, self.output = model.space_, model.models_[index]
        self.design, self.scale, self.x = self.output.design, self.output.scale, self.output.rows.x
        self.rows, self.penalised = np.flatnonzero(model._measured(index)), model.x_[:0]
        self._judge = partial(model._verdict, index)

    @property
    def verdict(self) -> Verdict:
        """That of the response, or of the whole curve."""
        return self._judge()

    @property
    def typical_error(self) -> float:
        """The held-out error of the response, or of the whole curve, as the summary gives it."""
        return typical_error(self.output)

    @property
    def log(self) -> bool:
        """Whether predictions are lognormal."""
        return self.scale.transform.family == "lognormal"

    @property
    def quantity(self) -> str:
        """What is predicted, in words that suit an axis."""
        return self.label

    @property
    def is_chance(self) -> bool:
        """Whether predictions are probabilities of success."""
        return isinstance(self.output.discrete, Binomial)

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        """The fitted processes behind the response, each with its share."""
        raise NotImplementedError

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def average_stds(self, sets: np.ndarray) -> np.ndarray:
        """(g, k) the standard deviation of the function's average over each set of rows (g, m, d)."""
        raise NotImplementedError

    def latent(self, value: float) -> float:
        """A value of the response on the latent scale."""
        return float(self.scale.standardise(np.array(value)))

    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance (m,) of the function."""
        raise NotImplementedError

    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean (m,) and covariance (m, m) of the function, and the variance (m,) that noise adds to an observation."""
        raise NotImplementedError

    def slopes(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """(m,) the error in the units of y for each unit of latent error, at rows with these latent moments (m,)."""
        in_units, latent = stds_in_units(self.scale, mean, std)
        return in_units / latent

    def draws(self, x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator) -> np.ndarray:
        """(count, m, k) joint draws in the units of y."""
        raise NotImplementedError

    def function(self, x: np.ndarray, include_noise: bool = False) -> Prediction:
        """The distribution of the function, or of an observation, in the units of y and with arrays (m, k)."""
        raise NotImplementedError

    def loo(self, runs: np.ndarray | None = None) -> LeaveOneOut:
        """As `Output.left_out` predicts them together: all runs, or those at these positions, with arrays (runs, k)."""
        raise NotImplementedError

    def loo_at_results(self, runs: np.ndarray | None = None) -> tuple[LeaveOneOut, np.ndarray | None]:
        """`loo` of only what the runs measured, with NaN elsewhere, and for a whole curve the time of each value."""
        return self.loo(runs), None

    def sources(self) -> tuple[np.ndarray, Iterator[Source]]:
        """An offset (T,), and the predictors that add to it. T counts all the model's times, or is 1."""
        raise NotImplementedError

    def all_times(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m, T) the predictions, and the mean that the model works with: that of y on its scale."""
        raise NotImplementedError

    def reduce(self, values: np.ndarray) -> np.ndarray:
        """(..., T) -> (..., k)"""
        return values

    def choices(self) -> list[str]:
        """Sentences on the scales, the noise and any outlying runs."""
        return []

    def caution(self, prediction: Prediction) -> None:
        """Warn of anything that makes these results of `function` less than they seem."""

    def facts(self) -> dict[str, Any]:
        """What was fitted, in a few words."""
        raise NotImplementedError

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """(..., k) the predictions at x (..., d), in the units of y."""
        rows = x.reshape(-1, x.shape[-1])
        parts = [self._outputs(rows[start : start + _ROWS_AT_ONCE]) for start in range(0, len(rows), _ROWS_AT_ONCE)]
        return np.concatenate(parts).reshape(*x.shape[:-1], -1)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Encoded rows (m, d) on the scales that the model has learned for its inputs."""
        maps = (ensemble.inputs for _, ensemble in self.ensembles())
        return InputMap(next(maps, InputMap()).warps)(torch.from_numpy(x)).numpy()

    @property
    def costly(self) -> bool:
        """Whether each prediction runs a fit of its own."""
        return any(ensemble.refits for _, ensemble in self.ensembles())

    def affordable(self, repeats: int, least: int, most: int) -> int:
        """A power of two between `least` and `most`: how many rows can be predicted `repeats` times in seconds."""
        members = [m for _, ensemble in self.ensembles() for m in ensemble.members if m.weight > 0]
        processes = max(1, sum(min(member.process.batch_shape.numel(), 100) for member in members))
        if self.costly:
            rows, least = _REFITTED_ROWS / processes, max(least // 4, 2)
        else:
            rows = _PAIRS / (processes * len(self.x) * (1 + (not self.scale.linear) * len(self.x) / 500))
        if isinstance(self.output, InformedOutput):  # its sources predict every row too, with their variances
            runs = np.array([len(ensemble.runs) for ensemble in self.output.model.ensembles]).clip(max=_DEAREST_RUNS)
            rows = min(rows, _PAIRS / (2 * runs @ (1 + runs / 500)))
        return 2 ** int(np.log2(np.clip(rows / repeats, least, most)))

    def column(self, name: object) -> int:
        """The position of an input in an encoded row."""
        return input_column(self.space, name)
