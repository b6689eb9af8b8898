"""Small problems drawn from the model itself, and the emulator at their true parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special
from torch import Tensor

import qqgp_torch as qq

from ._latent_posterior import LatentModel, Results

KINDS = ("binary", "binomial", "count", "censored")
SPACE = qq.Space({"x": (0.0, 1.0), "z": ["a", "b"]})
THETA, LEVEL_CORRELATION = 8.0, 0.6
_NOISE_SHARES = {"binary": 0.0, "binomial": 0.05, "count": 0.05, "censored": 0.01}  # of the function's variance


@dataclass(frozen=True)
class FixedNoise(qq.likelihoods.Noise):
    share: float = 0.0
    uniform: ClassVar[bool] = True

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return x.new_full((1,), self.share)


def product_kernel(variance: float, theta: float = THETA) -> qq.kernels.ProductKernel:
    kernel = qq.kernels.ProductKernel(1, [2])
    kernel.variance, kernel.theta, kernel.levels_0 = variance, theta, -math.log(LEVEL_CORRELATION)
    return kernel


def correlation(rows: pd.DataFrame, theta: float = THETA) -> np.ndarray:
    """That of `product_kernel`."""
    x, z = rows.x.to_numpy(), (rows.z == "b").to_numpy()
    return np.exp(-theta * np.square(x[:, None] - x)) * np.where(z[:, None] == z, 1.0, LEVEL_CORRELATION)


@dataclass(frozen=True)
class Problem:
    """Runs X with their `results`, and `new` rows, of a function with the prior standard deviation `std`."""

    X: pd.DataFrame
    new: pd.DataFrame
    results: Results
    std: float

    @classmethod
    def drawn(cls, kind: str, runs: int, std: float, seed: int) -> Problem:
        """Shares are of 2 to 10 trials. The highest 30% of censored results and the lowest 20% are beyond a limit."""
        generator = np.random.default_rng(seed)
        X, new = (pd.DataFrame({"x": generator.random(n), "z": np.resize(["a", "b"], n)}) for n in (runs, 10))
        covariance = correlation(X) + (_NOISE_SHARES[kind] + 1e-10) * np.eye(runs)
        latent = std * np.linalg.cholesky(covariance) @ generator.standard_normal(runs)
        latent -= latent.mean()
        if kind == "count":
            results = Results(kind, generator.poisson(np.exp(latent)))
        elif kind == "censored":
            limited = latent.clip(*np.quantile(latent, [0.2, 0.7]))
            results = Results(kind, limited, side=np.sign(latent - limited).astype(int))
        else:
            trials = 1 if kind == "binary" else generator.integers(2, 11, runs)
            results = Results("binomial", generator.binomial(trials, special.expit(latent)), trials)
        return cls(X, new, replace(results, noise_std=std * _NOISE_SHARES[kind] ** 0.5), std)

    def fit(self, groups: np.ndarray | None = None, space: qq.Space = SPACE, **options: Any) -> qq.Emulator:
        results, X = self.results, self.X[list(space.columns)]
        if results.kind == "censored":
            likelihood, given = "auto", {"censored": results.side}
        elif np.ndim(results.trials):
            likelihood, given = "binomial", {"trials": results.trials}
        else:
            likelihood, given = "count" if results.kind == "count" else "binary", {}
        return qq.Emulator(space=space, likelihood=likelihood, **options).fit(X, results.y, groups=groups, **given)

    def fit_at_truth(self, **options: Any) -> tuple[qq.Emulator, float]:
        """With the unit of its latent values, which a first fit shows. Its trend's flat prior is in that unit."""
        noise = FixedNoise((self.results.noise_std / self.std) ** 2)
        options |= {"noise": noise, "inference": qq.MAP(steps=0)}
        unit_variance = self.fit(kernel=lambda space: product_kernel(1.0), **options).kernel_.variance.item()
        model = self.fit(kernel=lambda space: product_kernel(self.std**2 / unit_variance), **options)
        return model, unit_variance**0.5

    def reference(self, trend: str = "constant", theta: float = THETA) -> LatentModel:
        rows = pd.concat([self.X, self.new])
        coefficients = {"zero": 0, "constant": 1, "linear": 3}[trend]
        basis = np.c_[np.ones(len(rows)), rows.x, rows.z == "b"][:, :coefficients]
        results = replace(self.results, pseudo=coefficients / (2 * len(self.X)))
        return LatentModel(results, self.std**2 * correlation(rows, theta), basis)
