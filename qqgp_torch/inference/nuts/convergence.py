"""Whether chains have mixed: rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

R-hat is Pyro's, on ranks. Pyro's effective sample size does not serve: it has no upper bound, and is often negative
when successive draws are negatively correlated, as those of NUTS can be. ArviZ's is right, and the tests compare with
it, but ArviZ is too large a dependency for one function.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import gelman_rubin
from scipy import fft

from ...errors import QQGPWarning, mention
from ...transforms.ranks import rank_scores

MOST_R_HAT = 1.1
_STUCK_R_HAT = 1e6  # for chains that stand still at different places; JSON has no infinity
_LEAST_EFFECTIVE = 40.0
_MOST_DIVERGENT = 0.02  # share of the draws


def r_hat(draws: np.ndarray) -> np.ndarray:
    """(...) from draws (chains, draws, ...). Near 1 when the chains agree in centre and spread; 1 for a constant."""
    if not draws.size:
        return np.ones(draws.shape[2:])
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    ratios = gelman_rubin(torch.from_numpy(_scores(np.stack([draws, folded], axis=-1))))
    return ratios.nan_to_num(nan=1.0).clamp(max=_STUCK_R_HAT).numpy().max(-1)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """(...) how many independent draws would locate the centre as well as draws (chains, draws, ...)."""
    scores = _scores(draws)
    chains, length = scores.shape[:2]
    within = scores.var(1, ddof=1).mean(0)
    total = within * (length - 1) / length + scores.mean(1).var(0, ddof=1)
    power = np.abs(fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length, axis=1)) ** 2
    covariance = fft.irfft(power.mean(0), axis=0)[:length] / length
    correlation = 1 - (within - covariance) / np.where(total > 0, total, 1.0)
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling, and the rest is noise.
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    time = 2 * np.minimum.accumulate(pairs, axis=0).clip(min=0).sum(0) - 1
    count = chains * length
    return np.where(total > 0, count / np.maximum(time, 1 / np.log10(count)), count)


def diagnose(draws: np.ndarray, divergences: int) -> dict[str, Any]:
    """JSON values for a summary, from draws (chains, draws, D): the worst R-hat and effective size of the D."""
    chains, length = draws.shape[:2]
    sizes = effective_size(draws)
    return {
        "chains": chains,
        "draws": length,
        "r_hat": float(r_hat(draws).max(initial=0) or 1),
        "effective_sample_size": float(sizes.min() if sizes.size else chains * length),
        "divergences": int(divergences),
    }


def doubts(diagnostics: Mapping[str, Any]) -> str:
    """What is poor in the findings of `diagnose`, with a remedy. Empty if nothing is, or with no sample."""
    if "r_hat" not in diagnostics:
        return ""
    faults = []
    remedies = []
    if diagnostics["r_hat"] > MOST_R_HAT:
        faults.append(f"R-hat is {diagnostics['r_hat']:.2f}")
    if diagnostics["effective_sample_size"] < _LEAST_EFFECTIVE:
        faults.append(f"the effective sample size is {diagnostics['effective_sample_size']:.0f}")
    if faults:
        remedies.append("`draws` and `warmup`")
    if diagnostics["divergences"] > _MOST_DIVERGENT * diagnostics["chains"] * diagnostics["draws"]:
        faults.append(f"{diagnostics['divergences']} draws diverged")
        remedies.append("`target_accept`")
    if not faults:
        return ""
    options = mention("inference_options", python="qq.NUTS(...)")
    return (
        f"The sampler may not have explored the posterior: {', '.join(faults)}. "
        f"Raise {', and '.join(remedies)} in {options}, or use a kernel with fewer parameters."
    )


def warn_if_poor(diagnostics: Mapping[str, Any]) -> None:
    """Warn of any `doubts`."""
    if message := doubts(diagnostics):
        warnings.warn(message, QQGPWarning, stacklevel=2)


def _scores(draws: np.ndarray) -> np.ndarray:
    """Each chain cut in two, and each value replaced by the normal score of its rank."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    count = len(split) * half
    if not split.size:
        return split
    return rank_scores(split.reshape(count, *split.shape[2:]), offset=3 / 8).reshape(split.shape)
