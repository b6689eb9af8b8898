"""Any GPyTorch kernel, made to look like one of ours."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .base import MixedKernel, added_priors
from .pairs import Pairs
from .parameters import Parameter

# `functional_call` swaps parameters in place, so threads must take turns.
_SWAP = threading.RLock()


class _Holder(torch.nn.Module):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return function(self.kernel, *arguments)


def _covariance(kernel: Kernel, left: Tensor, right: Tensor) -> Tensor:
    if right.shape[0] == 1:
        return kernel(left.squeeze(-2), right[0]).to_dense()
    return kernel(left, right).to_dense().squeeze(-2)


def _registered_priors(kernel: Kernel) -> Any:
    return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in added_priors(kernel))


class ForeignKernel(MixedKernel):
    """Wraps a GPyTorch kernel with no batch. Each trainable parameter gets a wide prior around its first value."""

    def __init__(self, kernel: Kernel, n_quantitative: int, level_counts: Sequence[int]) -> None:
        super().__init__(n_quantitative, level_counts)
        # In a tuple, so that torch does not count its parameters a second time.
        self._held = (_Holder(copy.deepcopy(kernel).double()),)
        self._names = {}
        for name, tensor in self._held[0].named_parameters():
            if tensor.requires_grad:
                self._names[name] = name.removeprefix("kernel.").replace(".", "_")
                first = tensor.detach().cpu().numpy()
                parameter = Parameter(first.shape, "identity", centre=first, spread=3.0, bounds=(-30.0, 30.0))
                self.declare(self._names[name], parameter)

    def unwrapped(self) -> Kernel:
        """A copy of the GPyTorch kernel, with the present values. For no batch."""
        with _SWAP:
            holder = copy.deepcopy(self._held[0])
        raw = self.raw_values()
        for name, key in self._names.items():
            holder.get_parameter(name).data = raw[key].detach().clone()
        return holder.kernel

    def _each(self, function: Callable[..., Tensor], batch: torch.Size, *arguments: Tensor) -> Tensor:
        """Apply `function` once for each member of `batch`: GPyTorch kernels cannot take a batch of new values."""
        raw = self.raw_values()
        results = []
        values = {
            name: raw[key].expand(batch + self.declared[key].shape).reshape(batch.numel(), *self.declared[key].shape)
            for name, key in self._names.items()
        }
        rows = [side.expand(batch + side.shape[-3:]).reshape(batch.numel(), *side.shape[-3:]) for side in arguments]
        device = next(iter([*arguments, *raw.values()])).device
        with _SWAP, torch.device(device):
            holder = self._held[0].to(device)
            for member in range(batch.numel()):
                chosen = {name: value[member] for name, value in values.items()}
                results.append(torch.func.functional_call(holder, chosen, (function, *(r[member] for r in rows))))
        return torch.stack(results).reshape(batch + results[0].shape)

    def formula(self, pairs: Pairs) -> Tensor:
        batch = torch.Size(np.broadcast_shapes(self.batch_shape, pairs.left.shape[:-3], pairs.right.shape[:-3]))
        return self._each(_covariance, batch, pairs.left, pairs.right).unsqueeze(-3)

    def extra_log_prior(self) -> Tensor | float:
        if self.declared and added_priors(self._held[0].kernel):
            return self._each(_registered_priors, self.batch_shape)
        return 0.0
