"""The likelihood of results that are not plain numbers, by expectation propagation on the whole covariance matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from ...gp.process import Process
from ...gp.runs import Runs
from ...likelihoods.gaussian import Evidence
from ...likelihoods.likelihood import StandIns
from ...likelihoods.propagation import PropagatedEvidence, propagate
from ...linalg.cholesky import factorise, gaussian_terms, invert


class MatrixEvidence:
    """The `Evidence` of any runs from their kernel's matrix. Each call begins with the last one's stand-ins."""

    def __init__(self) -> None:
        self._stand_ins: StandIns | None = None

    def __call__(self, process: Process, runs: Runs, matrix: Tensor, variance: Tensor) -> Evidence:
        """For the matrix (..., n, n) and the mean of its diagonal (..., 1)."""
        matrix = process.with_shared_noise(matrix, variance, runs)
        if runs.likelihood is None or not process.known:
            noise = process.noise_diagonal(variance, runs)
            return Evidence(*gaussian_terms(matrix, noise, variance, process.targets(runs)), len(runs))
        basis = process.trend.basis(runs.x)
        likelihood = runs.likelihood.with_prior(basis.shape[-1])
        matrix = matrix.expand(*process.batch_shape, -1, -1).contiguous()

        def left_out(stand_ins: StandIns) -> tuple[Tensor, Tensor]:
            noise = process.noise_diagonal(variance, runs.standing_in(stand_ins))
            errors, variances = _left_out(factorise(matrix.data, noise, variance)[0], basis, stand_ins.value)
            return stand_ins.value - errors, process.raw["scale"].exp() * variances

        last = propagate(likelihood, self._start(process, runs), left_out)
        self._stand_ins = last.improved
        # The exact results may carry a gradient, for the parameters of their scale.
        used = runs.standing_in(last.used._replace(value=torch.where(likelihood.exact, runs.y, last.used.value)))
        log_det, gram = gaussian_terms(matrix, process.noise_diagonal(variance, used), variance, process.targets(used))
        return PropagatedEvidence(log_det - 2 * last.log_correction(likelihood), gram, len(runs))

    def _start(self, process: Process, runs: Runs) -> StandIns:
        assert runs.likelihood is not None
        value, variance = self._stand_ins or runs.stand_ins
        if value.shape[:-1] != process.batch_shape:
            value, variance = value.reshape(-1, len(runs))[0], variance.reshape(-1, len(runs))[0]
        return StandIns(torch.where(runs.likelihood.exact, runs.y, value).detach(), variance)


def _left_out(root: Tensor, basis: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The leave-one-out errors of y (..., n), and their unscaled variances, with the trend estimated afresh."""
    inverse = invert(root.nan_to_num(1.0))  # a failed factor shows in the evidence itself
    solved = inverse @ basis
    along = torch.linalg.solve_ex(basis.mT @ solved, solved.mT).result
    weights = inverse @ y.unsqueeze(-1) - solved @ (along @ y.unsqueeze(-1))
    precision = (inverse.diagonal(dim1=-2, dim2=-1) - (solved * along.mT).sum(-1)).clamp(min=1e-100)
    return weights.squeeze(-1) / precision, 1 / precision
