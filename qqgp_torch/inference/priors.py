"""The prior on a process's raw parameters."""

import torch
from torch import Tensor

from ..likelihoods.process import Process


class Prior:
    """Independent normals on the raw parameters, as each `Parameter` declares them."""

    def __init__(self, process: Process) -> None:
        like = process.vector
        self.centre = torch.as_tensor(process.table("centre"), dtype=like.dtype, device=like.device)
        self.weight = torch.as_tensor(-0.5 / process.table("spread") ** 2, dtype=like.dtype, device=like.device)

    def log_density(self, process: Process) -> Tensor:
        """(...) up to a constant."""
        return (process.vector - self.centre).square() @ self.weight + process.kernel.extra_log_prior()
