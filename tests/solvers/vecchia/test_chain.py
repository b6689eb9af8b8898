"""The sparse solve behind Vecchia's draws."""

import numpy as np
import torch

from qqgp_torch.solvers.vecchia import chain


def test_draws_follow_the_chain_with_indices_that_every_supported_scipy_takes(monkeypatch):
    solve, kinds = chain.spsolve_triangular, set()

    def watched(matrix, *arguments, **options):
        kinds.update((matrix.indices.dtype, matrix.indptr.dtype))
        return solve(matrix, *arguments, **options)

    monkeypatch.setattr(chain, "spsolve_triangular", watched)
    weights = torch.tensor([[0.0], [0.6], [0.6]], dtype=torch.float64)
    deviation = weights.new_tensor([1, 0.8, 0.8])
    autoregression = chain.Chain(torch.arange(3), torch.tensor([[-1], [0], [1]]), weights, deviation, 0 * weights)
    root = autoregression.correlate(torch.eye(3, dtype=torch.float64))
    np.testing.assert_allclose(root @ root.T, [[1, 0.6, 0.36], [0.6, 1, 0.6], [0.36, 0.6, 1]])
    assert kinds == {np.dtype(np.int32)}
