"""The posterior of a latent Gaussian model by Laplace's method and by sampling. Nothing here comes from the package."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

_FREEDOM = 15  # of the Student proposal
_ADAPTATIONS = 3
_NODES = np.linspace(-6, 6, 49)
_NODE_WEIGHTS = special.softmax(-np.square(_NODES) / 2)


@dataclass(frozen=True)
class Results:
    """The results y (n,) of a `kind`: "binomial" (successes among `trials`), "count" or "censored".

    Attributes:
        side: 1 where the truth lies above y, -1 where it lies below, and otherwise 0.
        noise_std: That of the latent values about the function.
        pseudo: What is added to each run's successes and failures, or to its count.
    """

    kind: str
    y: np.ndarray
    trials: np.ndarray | int = 1
    side: np.ndarray | int = 0
    noise_std: float = 0.0
    pseudo: float = 0.0

    def log_probability(self, f: np.ndarray) -> np.ndarray:
        """(..., n) given the latent values, or for censored results given the function."""
        y, pseudo = self.y, self.pseudo
        if self.kind == "count":
            return (y + pseudo) * f - np.exp(f.clip(max=300)) - special.gammaln(y + 1)
        if self.kind == "binomial":
            ways = np.log(special.comb(self.trials, y))
            return ways + (y + pseudo) * f - (self.trials + 2 * pseudo) * np.logaddexp(0, f)
        score = (f - y) / self.noise_std
        log_density = -np.square(score) / 2 - np.log(self.noise_std * np.sqrt(2 * np.pi))
        return np.where(self.side == 0, log_density, special.log_ndtr(self.side * score))

    def derivatives(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the slope of `log_probability`, and minus its curvature."""
        if self.kind == "count":
            return self.y + self.pseudo - np.exp(f), np.exp(f)
        if self.kind == "binomial":
            expected = (self.trials + 2 * self.pseudo) * special.expit(f)
            return self.y + self.pseudo - expected, expected * special.expit(-f)
        score = (f - self.y) / self.noise_std
        mills = np.exp(stats.norm.logpdf(score) - special.log_ndtr(self.side * score))
        slope = np.where(self.side == 0, -score, self.side * mills)
        information = np.where(self.side == 0, 1.0, mills * (mills + self.side * score))
        return slope / self.noise_std, information / self.noise_std**2

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean probability, rate or uncensored value of a new run, where the function is normal."""
        variance = variance + self.noise_std**2
        if self.kind == "binomial":
            return special.expit(mean[..., None] + np.sqrt(variance)[..., None] * _NODES) @ _NODE_WEIGHTS
        return np.exp(mean + variance / 2) if self.kind == "count" else mean


class Answer(NamedTuple):
    """The function at m new rows, as a mixture of normals with `weights` (s,), `means` (s, m) and a `variance` (m,)."""

    log_evidence: float
    weights: np.ndarray
    means: np.ndarray
    variance: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.weights @ np.square(self.means - self.mean) + self.variance)

    @property
    def effective_draws(self) -> float:
        return float(1 / np.square(self.weights).sum())

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self.weights @ special.ndtr((values - self.means) / np.sqrt(self.variance))

    def expected(self, results: Results) -> np.ndarray:
        """(m,) the posterior mean of `Results.expected`, which is worked out on a grid."""
        grid = np.linspace(self.means.min(0), self.means.max(0) + 1e-9, 2000)
        values = results.expected(grid, self.variance)
        return np.array([self.weights @ np.interp(*own) for own in zip(self.means.T, grid.T, values.T, strict=True)])


@dataclass(frozen=True)
class LatentModel:
    """The latent values are a trend with a flat prior, plus a root of their covariance times standard normal values.

    Attributes:
        covariance, basis: (n + m, n + m) and (n + m, r), of the function at the runs and then at the new rows.
    """

    results: Results
    covariance: np.ndarray
    basis: np.ndarray

    @cached_property
    def _loadings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the r + n unknowns to the runs and to the new rows, and the variance that they leave at those."""
        n = len(self.results.y)
        noise = 0.0 if self.results.kind == "censored" else self.results.noise_std**2
        root = np.linalg.cholesky(self.covariance[:n, :n] + (noise + 1e-10 * self.covariance[0, 0]) * np.eye(n))
        cross = linalg.solve_triangular(root, self.covariance[:n, n:], lower=True).T
        left = self.covariance.diagonal()[n:] - np.square(cross).sum(1)
        return np.c_[self.basis[:n], root], np.c_[self.basis[n:], cross], left

    def _log_joint(self, unknowns: np.ndarray) -> np.ndarray:
        normals = unknowns[..., self.basis.shape[1] :]
        log_prior = -(np.square(normals) + np.log(2 * np.pi)).sum(-1) / 2
        return log_prior + self.results.log_probability(unknowns @ self._loadings[0].T).sum(-1)

    @cached_property
    def _mode(self) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's method, with the inverse of the curvature there."""
        runs = self._loadings[0]
        prior_precision = 1.0 * (np.arange(runs.shape[1]) >= self.basis.shape[1])
        mode = np.zeros(runs.shape[1])
        for _ in range(200):
            slope, information = self.results.derivatives(runs @ mode)
            covariance = np.linalg.inv(runs.T * information @ runs + np.diag(prior_precision))
            step = covariance @ (runs.T @ slope - prior_precision * mode)
            longest = np.abs(runs @ step).max()
            if longest < 1e-7:
                return mode, covariance
            mode = mode + step / max(longest, 1.0)
        raise ArithmeticError("Newton's method found no mode.")

    def laplace(self) -> Answer:
        """One normal at the mode (Rasmussen and Williams 2006, Section 3.4)."""
        mode, covariance = self._mode
        _, new, left = self._loadings
        log_evidence = self._log_joint(mode) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        return Answer(float(log_evidence), np.ones(1), (new @ mode)[None], left + (new @ covariance * new).sum(1))

    def sampled(self, draws: int, seed: int = 0) -> Answer:
        """Importance sampling in antithetic pairs, from a Student law that shorter rounds have fitted."""
        generator = np.random.default_rng(seed)
        centre, shape = self._mode
        for count in [draws // 4] * _ADAPTATIONS + [draws]:
            proposal = stats.multivariate_t(centre, shape, df=_FREEDOM)
            half = proposal.rvs(count // 2, random_state=generator)
            unknowns = np.r_[half, 2 * centre - half]
            log_weights = self._log_joint(unknowns) - np.tile(proposal.logpdf(half), 2)
            weights = special.softmax(log_weights)
            centre = weights @ unknowns
            deviations = unknowns - centre
            shape = 0.8 * (deviations.T * weights) @ deviations + 0.2 * shape
        _, new, left = self._loadings
        return Answer(float(special.logsumexp(log_weights) - np.log(len(weights))), weights, unknowns @ new.T, left)
