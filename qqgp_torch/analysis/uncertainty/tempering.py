"""Sequential Monte Carlo from a standard normal prior to a posterior, by raising the likelihood's power to 1.

Unlike a chain that follows gradients, a population that starts from the prior keeps every mode, in proportion to its
mass (Del Moral, Doucet and Jasra 2006). It also asks the emulator for many rows at once, which is far cheaper.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from ...errors import FitError, mention

#: Points (m, k) -> the log likelihood (m, C) at each of C cases that are summed out.
LogLikelihood = Callable[[np.ndarray], np.ndarray]

_KEPT = 0.4  # the effective share of the population that one rise of the power leaves
_MOST_STAGES, _MOST_MOVES = 60, 12
_COMPONENTS = 4
_FREEDOM = 6  # of the proposals' tails


@dataclass
class Population:
    """`points` (chains, draws, k), and their `logs` (chains, draws, C) as a `LogLikelihood` gives them."""

    points: np.ndarray
    logs: np.ndarray

    def tempered(self, power: float, weights: np.ndarray) -> np.ndarray:
        """(chains, draws) the log of the likelihood to this power, summed over cases with prior `weights` (C,)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return special.logsumexp(np.where(np.isfinite(self.logs), power * self.logs, -np.inf), -1, weights)


def temper(likelihood: LogLikelihood, start: Population, weights: np.ndarray, rng: np.random.Generator) -> Population:
    """Carry draws of the prior to the posterior. The chains share their tuning, but exchange no points."""
    now = start
    power = 0.0
    for _ in range(_MOST_STAGES):
        raised = _next_power(now, power, weights)
        now = _resampled(now, _gains(now, power, raised, weights), rng)
        power = raised
        moved = np.zeros(now.points.shape[:2], bool)
        for move in range(_MOST_MOVES if now.points.shape[-1] else 0):
            moved |= _move(now, likelihood, power, weights, rng, jump=move % 3 < 2)
            if moved.mean() > (0.93 if power == 1 else 0.75):
                break
        if power == 1:
            return now
    raise FitError(f"The posterior is too narrow to sample. Give the observations' noise as {mention('noise_std')}.")


def _gains(now: Population, power: float, raised: float, weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        gains = now.tempered(raised, weights) - (now.tempered(power, weights) if power else 0)
    return np.nan_to_num(gains, nan=-np.inf, neginf=-np.inf)


def _next_power(now: Population, power: float, weights: np.ndarray) -> float:
    def kept(rise: float) -> float:
        return 1 / np.square(special.softmax(_gains(now, power, power + rise, weights))).sum()

    wanted = _KEPT * kept(1e-300)
    if kept(1 - power) >= wanted:
        return 1.0
    return power + np.exp(optimize.brentq(lambda log: kept(np.exp(log)) - wanted, -690, np.log(1 - power), xtol=0.02))


def _resampled(now: Population, gains: np.ndarray, rng: np.random.Generator) -> Population:
    """Systematic resampling within each chain, in random order."""
    count = gains.shape[1]
    picks = []
    for cumulative in special.softmax(gains, axis=1).cumsum(1):
        positions = (np.arange(count) + rng.random()) / count * cumulative[-1]
        picks.append(rng.permutation(cumulative.searchsorted(positions)))
    chains = np.arange(len(gains))[:, None]
    return Population(now.points[chains, picks], now.logs[chains, picks])


def _move(
    now: Population, likelihood: LogLikelihood, power: float, weights: np.ndarray, rng: np.random.Generator, jump: bool
) -> np.ndarray:
    """One Metropolis step of every point, in place. Returns (chains, draws) which of them moved."""
    flat = now.points.reshape(-1, now.points.shape[-1])
    proposed, correction = _jumps(flat, rng) if jump else (_differences(flat, rng), 0.0)
    new = Population(proposed.reshape(now.points.shape), likelihood(proposed).reshape(now.logs.shape))
    prior = ((np.square(flat) - np.square(proposed)).sum(1) / 2 + correction).reshape(now.points.shape[:2])
    accepted = -rng.exponential(size=prior.shape) < new.tempered(power, weights) - now.tempered(power, weights) + prior
    now.points[accepted] = new.points[accepted]
    now.logs[accepted] = new.logs[accepted]
    return accepted


def _jumps(points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws (m, k) of a mixture that imitates the points (m, k), and the log of its density there over at the draws."""
    count, size = points.shape
    centre = points.mean(0)
    spread = points.std(0) + 1e-12
    white = (points - centre) / spread
    components = int(np.clip(count // (40 * size), 1, _COMPONENTS))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        seed = int(rng.integers(2**31))
        fit = GaussianMixture(components, reg_covar=1e-9, max_iter=15, init_params="k-means++", random_state=seed)
        fit.fit(white)
    roots = np.linalg.cholesky(fit.covariances_)
    component = rng.choice(components, count, p=fit.weights_)
    tails = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
    drawn = fit.means_[component] + tails * np.einsum(
        "mij,mj->mi", roots[component], rng.standard_normal((count, size))
    )
    unit = stats.multivariate_t(np.zeros(size), df=_FREEDOM)
    logs = [
        unit.logpdf(np.linalg.solve(root, (np.concatenate([white, drawn]) - mean).T).T) - np.log(root.diagonal()).sum()
        for mean, root in zip(fit.means_, roots, strict=True)
    ]
    old, new = special.logsumexp(logs, 0, fit.weights_[:, None]).reshape(2, count)
    return centre + spread * drawn, old - new


def _differences(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Steps along the gap between two other points, of many lengths, in some coordinates or all (ter Braak 2006)."""
    count, size = points.shape
    gaps = points[rng.integers(count, size=count)] - points[rng.integers(count, size=count)]
    chosen = rng.random((count, size)) < rng.choice([1.0, 1 / size], (count, 1))
    chosen[np.arange(count), rng.integers(size, size=count)] = True
    return points + gaps * chosen * np.exp(rng.uniform(-3, 0.3, (count, 1)))
