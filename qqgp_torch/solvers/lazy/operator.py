"""A kernel's matrix as a `LinearOperator` that computes its entries whenever they are needed."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...errors import InputError, import_extra, mention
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
    """k(x1, x2) for rows x1 (n, d) and x2 (m, d), with no batch. Products and their gradients take O(n + m) memory.

    Args:
        raw: The kernel's raw parameters, in the order of their declaration. linear_operator passes gradients on only
            to the tensors that an operator is built from.
        symmetric: Whether x1 and x2 are the same rows and need no gradient, so that half of the pairs will do.
    """

    def __init__(self, x1: Tensor, x2: Tensor, *raw: Tensor, kernel: MixedKernel, symmetric: bool, keops: bool) -> None:
        super().__init__(x1, x2, *raw, kernel=kernel, symmetric=symmetric, keops=keops)
        self.x1, self.x2, self.raw = x1, x2, raw
        self.kernel = kernel.bind(dict(zip(kernel.declared, raw, strict=True)))
        self.symmetric, self.keops = symmetric, keops

    @classmethod
    def of(cls, kernel: MixedKernel, x1: Tensor, x2: Tensor, keops: bool = False) -> KernelOperator:
        """At the kernel's present parameters."""
        symmetric = not (x1.requires_grad or x2.requires_grad) and (x1 is x2 or torch.equal(x1, x2))
        raw = [value.to(x1.dtype) for value in kernel.raw_values().values()]
        return cls(x1, x2, *raw, kernel=kernel, symmetric=symmetric, keops=keops)

    def _size(self) -> torch.Size:
        return torch.Size((len(self.x1), len(self.x2)))

    def _transpose_nonbatch(self) -> KernelOperator:
        return self if self.symmetric else self.of(self.kernel, self.x2, self.x1, self.keops)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> KernelOperator:
        return self.of(self.kernel, self.x1[row_index], self.x2[col_index], self.keops)

    def _diagonal(self) -> Tensor:
        return self._entries(self.x1, self.x2)

    def _get_indices(self, row_index: Any, col_index: Any, *batch_indices: Any) -> Tensor:
        rows, columns = torch.broadcast_tensors(row_index, col_index)
        size = self.kernel.block_rows(1, self.x1.device)
        # A preconditioner asks for whole columns. Their gradient is worked out a block at a time, and not stored.
        large = torch.is_grad_enabled() and rows.numel() > size
        entries = partial(checkpoint, self._entries, use_reentrant=False) if large else self._entries
        blocks = zip(rows.flatten().split(size), columns.flatten().split(size), strict=True)
        return torch.cat([entries(self.x1[left], self.x2[right]) for left, right in blocks]).reshape(rows.shape)

    def _entries(self, left: Tensor, right: Tensor) -> Tensor:
        """(k,) the covariance of each row of left (k, d) with the same row of right."""
        return self.kernel.evaluate(Pairs.zipped(left, right, self.kernel.level_counts)).squeeze(-1)

    def to_dense(self) -> Tensor:
        return self.kernel.dense(self.x1, self.x2)

    @torch.no_grad()
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() != 2:  # a vector, or a batch of matrices
            side_by_side = rhs if rhs.dim() == 1 else rhs.movedim(-2, 0)
            product = self._matmul(side_by_side.reshape(len(self.x2), -1)).reshape(-1, *side_by_side.shape[1:])
            return product if rhs.dim() == 1 else product.movedim(0, -2)
        if self.keops and rhs.shape[-1] <= KEOPS_COLUMNS:
            return _keops_product(self.kernel, self.x1, self.x2, rhs)
        rhs = rhs.contiguous()
        product = rhs.new_zeros(len(self.x1), rhs.shape[-1])
        for rows, columns, pairs in self._tiles(self.x1, self.x2):
            tile = self.kernel.evaluate(pairs)
            product[rows].addmm_(tile, rhs[columns])
            if self.symmetric and rows != columns:
                product[columns].addmm_(tile.mT, rhs[rows])
        return product

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        left, right = (side.unsqueeze(-1) if side.dim() == 1 else side for side in (left_vecs, right_vecs))
        left, right = (side.movedim(-2, 0).flatten(1) for side in (left, right))  # a batch, as more columns
        if self.symmetric:
            left, right = torch.cat([left, right], dim=-1) / 2, torch.cat([right, left], dim=-1)
        return self.gradients(left, right)

    @torch.enable_grad()
    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        """Those of Σ_ij k_ij (left rightᵀ)_ij for x1, x2 and each raw parameter, or None where none is required.

        left is (n, t) and right (m, t). For a symmetric operator, left rightᵀ must be symmetric too.
        """
        left, right = left.detach(), right.detach()
        x1, x2, *raw = leaves = [part.detach().requires_grad_(part.requires_grad) for part in self.representation()]
        kernel = self.kernel.bind(dict(zip(self.kernel.declared, raw, strict=True)))
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        for leaf in wanted:
            leaf.grad = torch.zeros_like(leaf)
        for rows, columns, pairs in self._tiles(x1, x2):
            share = (kernel.evaluate(pairs) * (left[rows] @ right[columns].mT)).sum()
            if wanted and share.requires_grad:
                (2 * share if self.symmetric and rows != columns else share).backward(inputs=wanted)
        return tuple(leaf.grad for leaf in leaves)

    def _tiles(self, x1: Tensor, x2: Tensor) -> Iterator[tuple[slice, slice, Pairs]]:
        """Square blocks that stay in cache. If the matrix is symmetric, only those on and below the diagonal."""
        side = int(self.kernel.block_rows(1, x1.device) ** 0.5)
        lefts, rights = (
            [(slice(k, k + side), by_column(x[k : k + side])) for k in range(0, len(x), side)] for x in (x1, x2)
        )
        for count, (rows, left) in enumerate(lefts, start=1):
            for columns, right in rights[:count] if self.symmetric else rights:
                yield rows, columns, Pairs.block(left, right, self.kernel.level_counts)


def _keops_product(kernel: MixedKernel, x1: Tensor, x2: Tensor, rhs: Tensor) -> Tensor:
    symbol: Any = kernel.formula(SymbolicPairs.block(x1, x2, kernel.level_counts))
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
            matrix = _keops_product(kernel, few, few, torch.eye(len(few), dtype=x.dtype, device=x.device))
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
