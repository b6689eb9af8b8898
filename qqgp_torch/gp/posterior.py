"""What a process that is conditioned on runs offers, whichever solver made it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from ..errors import InputError
from ..likelihoods.noise import NoNoise
from .process import Process
from .runs import Runs

MOST_JOINT_ROWS = 20_000


class Posterior:
    """A process conditioned on runs, in standardised units. Safe to share between threads.

    Attributes:
        scale: (...) the factor in front of the covariance.
        noise: (...) the noise variance of a new observation.
        nugget: (...) what was added to the diagonal, as a share of the kernel's variance.
        calibration: (...) the factor that held-out runs put on an approximate solver's variances.
    """

    calibration: Tensor | float = 1.0
    scale: Tensor
    noise: Tensor
    nugget: Tensor

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (..., m) of the function at x (m, d), in bounded memory. The nugget is included."""
        raise NotImplementedError

    def mean(self, x: Tensor) -> Tensor:
        """(..., m)"""
        return self.moments(x)[0]

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean (..., m) and covariance (..., m, m) of the function at x (..., m, d)."""
        raise NotImplementedError

    def deviations(self, x: Tensor, normals: Tensor) -> Tensor:
        """Turn independent standard normals (..., m, s) into joint draws of the function less its mean."""
        if x.shape[-2] > MOST_JOINT_ROWS:
            raise InputError(f"Joint samples are limited to {MOST_JOINT_ROWS:,} rows with this method, not {len(x):,}.")
        covariance = self.joint(x)[1]
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed.any():  # rounding left it slightly indefinite
            values, vectors = torch.linalg.eigh(covariance)
            root = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
        return root @ normals

    def extended(self, process: Process, runs: Runs) -> Posterior | None:
        """The posterior of `process` on `runs`, if those only add to its own and it knows a short way there."""
        return None

    def loo(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (..., n) of each observation given the other runs, at the fitted parameters."""
        raise NotImplementedError

    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """`loo` for the runs `rows` (k,) alone. Solvers that work run by run do only that much."""
        mean, variance = self.loo()
        return mean[..., rows], variance[..., rows]

    def held_out(self, rows: Tensor, blocks: Tensor | None = None) -> tuple[Tensor, Tensor] | None:
        """Mean and variance (k,) of the observations `rows` (k,), each without the runs that share its block (n,).

        With no `blocks`, each run stands alone. None means that there is no closed form, and so the caller must
        condition on the other runs.
        """
        return self.loo_at(rows) if blocks is None else None

    def covariance_key(self) -> Hashable | None:
        """What posteriors of one kernel on the same inputs have in common if `moments_of` can serve them together."""
        return None

    def moments_of(self, alike: Sequence[Posterior], x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The `moments` of posteriors that differ from this one in their responses alone."""
        return [posterior.moments(x) for posterior in alike]

    def means_of(self, alike: Sequence[Posterior], x: Tensor) -> list[Tensor]:
        """Likewise their means."""
        return [posterior.mean(x) for posterior in alike]

    def estimated_noise(self, process: Process, runs: Runs, x: Tensor) -> Tensor:
        """(...) at x (..., d), the noise variance less what its own `runs` carry, for its own `process`."""
        level = (self.noise - runs.known.mean()).clamp(min=0) * (not isinstance(process.noise, NoNoise))
        if process.noise.uniform:
            return level.expand(x.shape[:-1])
        raw = process.central().raw
        return (level * process.noise.ratio(raw, x) / process.noise.ratio(raw, runs.x).mean()).expand(x.shape[:-1])
