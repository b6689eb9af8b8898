"""A kernel's matrix as a `LinearOperator` that computes its entries whenever they are needed."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, import_extra, mention
from ...gp.process import Process
from ...kernels.base import MixedKernel
from ...kernels.pairs import Pairs, by_column
from ...kernels.quiet_import import KEOPS_FAULT, silence
from ...kernels.symbolic import SymbolicPairs
from ...linalg.memory import out_of_memory

from linear_operator import LinearOperator  # isort: skip (after the quiet import)

BACKENDS = ("auto", "keops", "torch")
KEOPS_COLUMNS = 16  # KeOps compiles once for each width, and beyond this a matrix product is quicker
_PROBE_RUNS = 12
_COMPILING = threading.Lock()


class KernelOperator(LinearOperator):
    """k(x, x) for runs x (n, d) and a process with no batch. Products take O(n) memory and carry no gradient."""

    def __init__(self, x: Tensor, *, process: Process, keops: bool = False) -> None:
        super().__init__(x, process=process, keops=keops)
        self.x, self.process, self.keops = x, process, keops

    def _size(self) -> torch.Size:
        return torch.Size((len(self.x), len(self.x)))

    def _transpose_nonbatch(self) -> KernelOperator:
        return self

    def _diagonal(self) -> Tensor:
        return self.process.kernel.diagonal(self.x)

    @torch.no_grad()
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        if self.keops and rhs.shape[-1] <= KEOPS_COLUMNS:
            return _keops_product(self.process.kernel, self.x, rhs)
        rhs = rhs.contiguous()
        product = torch.zeros_like(rhs)
        for rows, columns, pairs in self._tiles():
            tile = self.process.kernel.evaluate(pairs)
            product[rows].addmm_(tile, rhs[columns])
            if rows != columns:
                product[columns].addmm_(tile.mT, rhs[rows])
        return product

    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        """(D,) that of Σ_ij k_ij (left rightᵀ)_ij for the process's vector. left rightᵀ (n, n) must be symmetric."""
        vector = self.process.vector.detach().requires_grad_()
        total = torch.zeros_like(vector)
        for rows, columns, pairs in self._tiles():
            weights = left[rows] @ right[columns].mT
            with torch.enable_grad():
                share = (self.process.at(vector).kernel.evaluate(pairs) * weights).sum()
            if share.requires_grad:
                total.add_(torch.autograd.grad(share, vector)[0], alpha=1 if rows == columns else 2)
        return total

    def _tiles(self) -> Iterator[tuple[slice, slice, Pairs]]:
        """Square blocks on and below the diagonal, small enough to stay in cache."""
        kernel, x = self.process.template, self.x
        side = int(kernel.block_rows(1, x.device) ** 0.5)
        parts = [(slice(k, k + side), by_column(x[k : k + side])) for k in range(0, len(x), side)]
        for count, (rows, left) in enumerate(parts, start=1):
            for columns, right in parts[:count]:
                yield rows, columns, Pairs.block(left, right, kernel.level_counts)


def _keops_product(kernel: MixedKernel, x: Tensor, rhs: Tensor) -> Tensor:
    symbol: Any = kernel.formula(SymbolicPairs.block(x, x, kernel.level_counts))
    if isinstance(symbol, Tensor):
        raise NotImplementedError("its formula is not written in the operations of Pairs")
    padded = torch.nn.functional.pad(rhs, (0, KEOPS_COLUMNS - rhs.shape[-1])).contiguous()
    with torch.device("cpu"):  # KeOps reads its own small index tensors from the default device
        # Factorising computes each repeated part of the formula once.
        return (symbol.auto_factorize() @ padded)[:, : rhs.shape[-1]]


@torch.no_grad()
def uses_keops(backend: str, kernel: MixedKernel, x: Tensor) -> bool:
    """Whether products should go through KeOps. Compiles the kernel's formula, quietly, and tries it on a few runs."""
    if backend == "torch" or (backend == "auto" and (KEOPS_FAULT or not find_spec("pykeops"))):
        return False
    if KEOPS_FAULT:
        raise InputError(
            f"KeOps could not start ({KEOPS_FAULT}). Set KEOPS_CACHE_FOLDER to a folder that can be written, "
            f"or use {mention('backend', 'torch')}.",
            option="backend",
        )
    few = x[:_PROBE_RUNS]
    with _COMPILING, silence():
        import_extra("pykeops.torch", "keops", mention("backend", "keops"))
        try:
            matrix = _keops_product(kernel, few, torch.eye(len(few), dtype=x.dtype, device=x.device))
            if torch.allclose(matrix, kernel.dense(few, few), rtol=1e-9, atol=1e-12):
                return True
            fault = "its values differ from torch's"
        except Exception as error:  # a user's formula or a missing compiler can fail in any way
            if out_of_memory(error):
                raise
            fault = str(error)
    if backend == "keops":
        raise InputError(
            f"KeOps cannot compute this kernel: {fault}. Use {mention('backend', 'torch')}.", option="backend"
        )
    return False
