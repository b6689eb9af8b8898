"""Correlation functions of the exponent e = -Σ θ_k (x_k - x'_k)².

All share one length scale, 1 / sqrt(2 θ), so the Matérn forms tend to the Gaussian as smoothness grows.
"""

from collections.abc import Callable

from torch import Tensor


def _exponential(exponent: Tensor, tiny: float) -> Tensor:
    return exponent.exp()


def _matern32(exponent: Tensor, tiny: float) -> Tensor:
    r = (exponent * -6.0 + tiny).sqrt()
    return (r + 1.0) * (-r).exp()


def _matern52(exponent: Tensor, tiny: float) -> Tensor:
    squared = exponent * -10.0 + tiny
    r = squared.sqrt()
    return (squared * (1 / 3) + r + 1.0) * (-r).exp()


CORRELATIONS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "gaussian": _exponential,
    "matern52": _matern52,
    "matern32": _matern32,
    "power": _exponential,  # differs in the power of the gaps
}
