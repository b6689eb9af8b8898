"""The predictive distribution of a new count, or of a new share of successes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..transforms.distribution import Distribution

_NORMAL_NODES = np.linspace(-6, 6, 25)
_NORMAL_WEIGHTS = special.softmax(-np.square(_NORMAL_NODES) / 2)
_ANGLES = np.linspace(-2.8, 2.8, 41)  # whose sinh reaches into the long tail of a threshold
_LARGEST_COUNT = 1e15
_FURTHEST_SCORE = 8.0


@dataclass(frozen=True, eq=False)
class NewResults(Distribution):
    """Whole-number results, whose own probability or `rate` has the distribution that the fields describe.

    Its private methods take flat arrays. A result is at most k if the link lies below a random *threshold*, whose law
    is that of the logarithm of a gamma value, or of the log odds of a beta value.
    """

    @property
    def rate(self) -> Distribution:
        """That of a new run's own probability or rate."""
        return Distribution(self.scale, self.centre, self.spread, self.averaged)

    @property
    def family(self) -> str:
        return "other"

    @property
    def _trials(self) -> Tensor:
        """(...) what a whole number is divided by to give y."""
        return torch.ones_like(self.centre)

    def _given_link(self, k: np.ndarray, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        """The probability of at most k."""
        raise NotImplementedError

    def _threshold(self, k: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its mode, and its width there."""
        raise NotImplementedError

    def _threshold_density(self, k: np.ndarray, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        """Its log density, up to a constant."""
        raise NotImplementedError

    def _as_link(self, threshold: np.ndarray) -> np.ndarray:
        """The link at which the probability or the rate reaches a threshold."""
        return threshold

    def _most(self, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        """A whole number that results at this link all but never pass."""
        raise NotImplementedError

    def _at_most(self, k: np.ndarray, trials: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The probability of at most k, for a normal link. It sums over the narrower of the link and the threshold."""
        mode, width = self._threshold(k, trials)
        narrow = std < self._as_link(mode) - self._as_link(mode - width)
        probability, wide = np.empty(len(k)), ~narrow
        links = mean[narrow] + np.outer(_NORMAL_NODES, std[narrow])
        probability[narrow] = _NORMAL_WEIGHTS @ self._given_link(k[narrow], trials[narrow], links)
        thresholds = mode[wide] + np.outer(2 * np.sinh(_ANGLES), width[wide])
        log_weights = self._threshold_density(k[wide], trials[wide], thresholds) + np.log(np.cosh(_ANGLES))[:, None]
        below = special.ndtr((self._as_link(thresholds) - mean[wide]) / std[wide])
        probability[wide] = (special.softmax(log_weights, 0) * below).sum(0)
        return probability

    def _flat(self, values: Tensor) -> list[np.ndarray]:
        """The values, the trials, and the link's mean and standard deviation, broadcast and flattened."""
        mean, std = self.scale.offset + self.scale.unit * self.centre, self.scale.unit * self.spread
        arrays = torch.broadcast_tensors(values, self._trials, mean, std)
        return [array.detach().cpu().numpy().ravel() for array in arrays]

    def _shaped(self, flat: np.ndarray, values: Tensor) -> Tensor:
        return self.centre.new_tensor(flat).view(np.broadcast_shapes(values.shape, self.centre.shape))

    def value(self, score: Tensor) -> Tensor:
        scores, trials, mean, std = self._flat(score)
        wanted = special.ndtr(scores)
        low, high = np.full(len(scores), -1.0), self._most(trials, mean + (np.abs(scores) + 1) * std)
        while len(open_ := np.flatnonzero(high - low > 1)):
            middle = np.floor((low[open_] + high[open_]) / 2)
            enough = self._at_most(middle, trials[open_], mean[open_], std[open_]) >= wanted[open_]
            high[open_[enough]], low[open_[~enough]] = middle[enough], middle[~enough]
        return self._shaped(high / trials, score)

    def normal_score(self, y: Tensor) -> Tensor:
        values, trials, mean, std = self._flat(y)
        k = np.rint(values.clip(-1, _LARGEST_COUNT) * trials)
        k -= k / trials > values
        probability = 1.0 * (k >= 0)
        inside = (k >= 0) & (k < self._most(trials, mean + _FURTHEST_SCORE * std))
        probability[inside] = self._at_most(k[inside], trials[inside], mean[inside], std[inside])
        return self._shaped(special.ndtri(probability.clip(1e-300, 1 - 1e-16)), y)


@dataclass(frozen=True, eq=False)
class NewCounts(NewResults):
    """Poisson counts whose rate is normal on its scale."""

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = self.rate.moments()
        return mean, (std.square() + mean).sqrt()

    def draws(self, score: Tensor, generator: np.random.Generator) -> Tensor:
        return score.new_tensor(generator.poisson(self.rate.value(score).clamp(max=_LARGEST_COUNT).cpu().numpy()))

    def _given_link(self, k: np.ndarray, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        return special.pdtr(k, self._rate_at(link))

    def _rate_at(self, link: np.ndarray) -> np.ndarray:
        return self.scale.transform.inverse(torch.from_numpy(link)).numpy()

    def _as_link(self, threshold: np.ndarray) -> np.ndarray:
        return self.scale.transform.forward(torch.from_numpy(np.exp(threshold))).numpy()

    def _threshold(self, k: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log1p(k), (k + 1) ** -0.5

    def _threshold_density(self, k: np.ndarray, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        offset = link - np.log1p(k)
        return (k + 1) * (offset - np.expm1(offset))

    def _most(self, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        rate = self._rate_at(link).clip(max=_LARGEST_COUNT)
        return np.ceil(rate + _FURTHEST_SCORE * np.sqrt(rate) + 20)


@dataclass(frozen=True, eq=False)
class NewShares(NewResults):
    """The share of successes among `trials` (...), whose log odds are normal."""

    trials: Tensor = field(kw_only=True)

    @property
    def _trials(self) -> Tensor:
        return self.trials

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = self.rate.moments()
        within_run = (mean * (1 - mean) - std.square()).clamp(min=0) / self.trials
        return mean, (std.square() + within_run).sqrt()

    def draws(self, score: Tensor, generator: np.random.Generator) -> Tensor:
        trials = self.trials.cpu().numpy()
        return score.new_tensor(generator.binomial(trials.astype(int), self.rate.value(score).cpu().numpy()) / trials)

    def _given_link(self, k: np.ndarray, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        return special.betainc(trials - k, k + 1, special.expit(-link))

    def _threshold(self, k: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log((k + 1) / (trials - k)), np.sqrt(1 / (k + 1) + 1 / (trials - k))

    def _threshold_density(self, k: np.ndarray, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        return (k + 1) * link - (trials + 1) * np.logaddexp(0, link)

    def _most(self, trials: np.ndarray, link: np.ndarray) -> np.ndarray:
        return trials.copy()


def with_trials(distribution: Distribution, trials: np.ndarray | None) -> Distribution:
    """With new shares among these trials (m,). Any other distribution stays as it is."""
    if trials is None or not isinstance(distribution, NewShares):
        return distribution
    return replace(distribution, trials=distribution.centre.new_tensor(trials))
