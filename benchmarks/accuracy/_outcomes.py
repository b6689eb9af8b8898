"""Results of every kind, drawn from known truths."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

KINDS = ["binary", "rare", "binomial", "count", "dispersed count", "lifetime", "detection limit", "clipped"]
_WAVES = 200
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


class Outcomes(NamedTuple):
    """Runs with their recorded results, and what lies behind those.

    Attributes:
        options, arguments: For `Emulator` and for its `fit`.
        truth: The probability, the rate, or the mean of the value.
        uncensored: The results as they would be with no limit, and for trials as shares.
    """

    X: pd.DataFrame
    y: np.ndarray
    options: dict[str, Any]
    arguments: dict[str, np.ndarray]
    truth: np.ndarray
    uncensored: np.ndarray

    def part(self, rows: slice) -> "Outcomes":
        arguments = {name: values[rows] for name, values in self.arguments.items()}
        return Outcomes(self.X[rows], self.y[rows], self.options, arguments, self.truth[rows], self.uncensored[rows])


def random_function(count: int, generator: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows with 2 to 5 numbers and 2 factors, and a standardised draw of a Matérn process with shifts by level."""
    p = int(generator.integers(2, 6))
    x, first, second = (
        generator.random((count, p)),
        generator.integers(3, size=count),
        generator.integers(5, size=count),
    )
    points = np.column_stack([x, 0.25 * generator.normal(size=3)[first], 0.15 * generator.normal(size=5)[second]])
    lengths = np.r_[np.exp(generator.normal(np.log(0.35 * p), 0.6, p)), 1, 1]
    frequencies = generator.normal(size=(p + 2, _WAVES)) / np.sqrt(generator.chisquare(5, _WAVES) / 5)
    values = np.cos(points / lengths @ frequencies + generator.uniform(0, 2 * np.pi, _WAVES)).sum(1)
    values = values / values.std() + 0.4 * generator.normal(size=5)[second]
    X = pd.DataFrame(x).add_prefix("x").assign(kind=np.array(list("abc"))[first], lot=np.array(list("vwxyz"))[second])
    return X, (values - values.mean()) / values.std()


def draw(kind: str, count: int, seed: int) -> Outcomes:
    """That many runs of one of the `KINDS`. A third of a censored response is beyond its limit."""
    generator = np.random.default_rng(seed)
    X, f = random_function(count, generator)
    noise = generator.normal(size=count)
    if kind in ("binary", "rare"):
        chance = expit(2.5 * f if kind == "binary" else 2 * f - 3.5)
        y = 1.0 * (generator.random(count) < chance)
        return Outcomes(X, y, {"likelihood": "binary"}, {}, chance, y)
    if kind == "binomial":
        trials = generator.choice([5, 20, 60], count)
        y = generator.binomial(trials, expit(1.5 * f + 0.4 * noise))
        chance = expit(1.5 * f[:, None] + 0.4 * _NODES) @ _WEIGHTS / _WEIGHTS.sum()
        return Outcomes(X, y, {"likelihood": "binomial"}, {"trials": trials}, chance, y / trials)
    if kind in ("count", "dispersed count"):
        level, dispersion = (0.0, 0.0) if kind == "count" else (2.0, 0.5)
        y = generator.poisson(np.exp(level + 1.2 * f + dispersion * noise))
        return Outcomes(X, y, {"likelihood": "count"}, {}, np.exp(level + 1.2 * f + dispersion**2 / 2), y)
    if kind == "clipped":
        values, truth = f + 0.1 * noise, f
    else:
        values, truth = np.exp(f + 0.25 * noise), np.exp(f + 0.25**2 / 2)
    side = -1 if kind == "detection limit" else 1
    limit = np.quantile(values, 0.5 + side / 6)
    beyond = side * (values - limit) > 0
    return Outcomes(X, np.where(beyond, limit, values), {}, {"censored": side * beyond}, truth, values)
