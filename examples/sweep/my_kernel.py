"""A kernel in a file of its own, which the command line names as my_kernel.py:Rational."""

from qqgp_torch.kernels import MixedKernel, Parameter


class Rational(MixedKernel):
    """1 / (1 + Σ θ_k (x_k - x'_k)² + Σ λ_h 1[z_h ≠ z'_h])"""

    def __init__(self, n_quantitative, level_counts):
        super().__init__(n_quantitative, level_counts)
        self.declare("theta", Parameter((n_quantitative,)))
        self.declare("mismatch", Parameter((len(level_counts),), centre=-1.0))

    def formula(self, pairs):
        distance = pairs.dot(self.theta, pairs.squares) + pairs.dot(self.mismatch, pairs.mismatches)
        return (distance + 1.0) ** -1
