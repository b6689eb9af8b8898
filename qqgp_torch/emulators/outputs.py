"""What an emulator asks of the model behind one response, or behind all the times of a curve."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..auto.ensemble import Ensemble
from ..export.program import Program
from ..export.tracing import Untraceable, trace
from ..gp.solver import Solver
from ..kernels.foreign import ForeignKernel
from ..transforms.distribution import Distribution, Scale, Shape
from ..validation.results import Validation

_MOST_RECORDED_BYTES = 2**23  # of factors; beyond this the arithmetic outweighs torch's cost for each operation

JITTER = 1e-9  # of the variance, so that rows that repeat can be factorised


class OutputModel:
    """Takes encoded rows x (m, d). Results are (m,) for a response and (m, T) for a curve, in the units of y.

    The methods on arrays leave inference mode, because some solvers fit while they predict.
    """

    scale: Scale
    validation: Validation

    @property
    def noise_share(self) -> float:
        """The part of the held-out error that the model puts down to noise."""
        return 0.0

    @property
    def dropped(self) -> np.ndarray:
        """(k, d) the training rows that the fit left out."""
        return np.zeros((0, 0))

    @property
    def ensembles(self) -> list[Ensemble]:
        """Those behind the predictions."""
        raise NotImplementedError

    @property
    def solvers(self) -> list[Solver]:
        """Those of every member that counts."""
        return [member.solver for own in self.ensembles for member in own.members if member.weight > 0]

    @property
    def factor_bytes(self) -> int:
        """The size of a dense factor for every member that counts, and every draw of its parameters."""
        members = [(member, len(own.runs)) for own in self.ensembles for member in own.members if member.weight > 0]
        return sum(8 * n * n * min(member.process.batch_shape.numel(), 200) for member, n in members)

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the model's device."""
        raise NotImplementedError

    def expected(self, x: Tensor) -> Tensor:
        """The predictive mean. It skips the variance, unless the scale needs that."""
        raise NotImplementedError

    def predictive(self, x: Tensor, include_noise: bool) -> Distribution:
        """That of a new observation, or of the function."""
        raise NotImplementedError

    def joint(self, x: Tensor, include_noise: bool) -> tuple[Distribution, Tensor]:
        """`predictive` at x (..., m, d), and the correlations (..., m, m) between the rows."""
        raise NotImplementedError

    @torch.inference_mode(False)
    @torch.no_grad()
    def mean(self, x: np.ndarray) -> np.ndarray:
        """`expected` for arrays."""
        if len(x) == 1 and self._one_row is not None:
            return self.distribution(x, include_noise=True).moments()[0].numpy()
        return self.expected(self.tensor(x)).cpu().numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def distribution(self, x: np.ndarray, include_noise: bool) -> Distribution:
        """`predictive` for arrays."""
        if len(x) > 1 or not include_noise or self._one_row is None:
            return self.predictive(self.tensor(x), include_noise)
        program, shape, size = self._one_row
        centre, spread, mean, std = (torch.from_numpy(values.reshape(size)) for values in program(x[0]))
        return Distribution(self.scale, centre, spread, torch.zeros_like(mean), shape).knowing(mean, std)

    @cached_property
    def _one_row(self) -> tuple[Program, Shape, tuple[int, ...]] | None:
        """One row's prediction as a recorded program, which is several times as quick, if it surely has one."""
        members = [member for own in self.ensembles for member in own.members]
        parts = [self.scale.transform, *(part for m in members for part in (m.process.template, m.process.noise))]
        foreign = any(isinstance(p, ForeignKernel) or not type(p).__module__.startswith("qqgp_torch.") for p in parts)
        plain = all(solver.exact for solver in self.solvers) and not any(m.process.batch_shape for m in members)
        if not members or foreign or not plain or self.factor_bytes > _MOST_RECORDED_BYTES:
            return None
        row, found = torch.zeros_like(self.ensembles[0].runs.x[0]), []

        def results(vector: Tensor) -> list[Tensor]:
            found.append(part := self.predictive(vector.unsqueeze(0), include_noise=True))
            return [part.centre, part.spread, *part.moments()]

        with suppress(Untraceable):
            if row.device.type == "cpu":
                return trace(results, row), found[0].shape, tuple(found[0].centre.shape)
        return None

    def sample(self, x: np.ndarray, count: int, include_noise: bool, generator: np.random.Generator) -> np.ndarray:
        """(..., count) joint draws."""
        raise NotImplementedError

    def left_out(self, rows: np.ndarray | None = None, replicates: bool = False) -> Distribution:
        """Each training row, or each of `rows` (m,), given the others; with `replicates`, given other settings."""
        raise NotImplementedError


def correlations(covariance: Tensor, std: Tensor) -> Tensor:
    """(..., m, m) between values with these standard deviations (..., m), which may include noise of their own."""
    scaled = (covariance + covariance.mT) / (2 * std.unsqueeze(-1) * std.unsqueeze(-2))
    return scaled + torch.diag_embed(1 - scaled.diagonal(dim1=-2, dim2=-1))
