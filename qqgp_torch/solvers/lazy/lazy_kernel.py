"""The lazy operator as the covariance of a user's own GPyTorch model."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ...errors import InputError, check_choice
from ...kernels.base import MixedKernel
from ...kernels.foreign import Kernel
from .operator import BACKENDS, KernelOperator, uses_keops


class LazyKernel(Kernel):
    """Wraps a kernel for mixed inputs so that GPyTorch never stores its matrix, in training or in prediction.

    Products with the matrix, and their gradients, are computed a block at a time. GPyTorch's own settings decide how
    it solves: up to `max_cholesky_size` runs, which is 800 by default, it still forms the matrix and factorises it.

    Args:
        base_kernel: A `MixedKernel` with no batch. Put a `ScaleKernel` or a sum around this wrapper, not inside it.
        backend: "keops", "torch", or "auto" for KeOps when it is installed and can compile the kernel.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> simulator = qq.simulators.xiao_41()
        >>> x = torch.tensor(simulator.space.encode(simulator.sample(100)[0]))
        >>> kernel = qq.LazyKernel(qq.kernels.SEzGPKernel(3, [3, 3, 3]), backend="torch")
        >>> (kernel(x) @ torch.ones(100, dtype=torch.float64)).shape
        torch.Size([100])
    """

    def __init__(self, base_kernel: MixedKernel, *, backend: str = "auto") -> None:
        check_choice("backend", backend, BACKENDS)
        if not isinstance(base_kernel, MixedKernel):
            raise InputError(
                f"LazyKernel wraps a MixedKernel, not a {type(base_kernel).__name__}. "
                "Put a ScaleKernel or a sum around the LazyKernel."
            )
        declared = {f"raw_{name}" for name in base_kernel.declared}
        for name, parameter in base_kernel.named_parameters():
            if parameter.requires_grad and name not in declared:
                raise InputError(f"LazyKernel would give {name!r} no gradient. Add that parameter with `declare`.")
        super().__init__()
        self.base_kernel = base_kernel
        self.backend = backend

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | KernelOperator:
        """GPyTorch's entry point: an operator (n, m) for rows x1 (n, d) and x2 (m, d), or a tensor (n,) for `diag`."""
        kernel = self.base_kernel
        if diag:
            return kernel.forward(x1, x2, diag=True, **params)
        if kernel.batch_shape or x1.dim() > 2 or x2.dim() > 2 or params.get("last_dim_is_batch"):
            raise InputError("LazyKernel takes no batch, of kernels or of rows. Use its `base_kernel` for that.")
        x1, x2 = kernel._checked(x1), kernel._checked(x2)
        operator = KernelOperator.of(kernel, x1, x2)
        return KernelOperator.of(operator.kernel, x1, x2, uses_keops(self.backend, operator.kernel, x2))
