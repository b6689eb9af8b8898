"""The operations of `Pairs` on KeOps symbols, so that a kernel's formula compiles to a loop that stores no matrix."""

from __future__ import annotations

from functools import cache, cached_property, reduce
from operator import mul
from typing import Any

from torch import Tensor

from ..errors import import_extra, mention
from .pairs import Pairs

_MOST_LEVELS = 64  # a look-up costs one product for each level


@cache
def _symbol_class() -> Any:
    base: Any = import_extra("pykeops.torch", "keops", mention("backend", "keops")).LazyTensor

    class Symbol(base):
        def lt_constructor(self, x: Any = None, axis: int | None = None, is_complex: bool = False) -> Any:
            return Symbol(x=x, axis=axis, is_complex=is_complex)

        def __pow__(self, power: Any) -> Any:
            # KeOps's own real power is single precision, whatever the dtype.
            return super().__pow__(power) if isinstance(power, int) else (self.log() * power).exp()

    return Symbol


class SymbolicPairs(Pairs):
    """Every left run with every right run, as made by `block`, for a kernel with no batch.

    Values are KeOps `LazyTensor`s of shape (R, C, V). An operation that KeOps cannot do raises NotImplementedError.
    """

    def _symbol(self, values: Tensor) -> Any:
        if not values.shape[-1]:
            raise NotImplementedError("KeOps has no empty vectors")
        return _symbol_class()(values.contiguous())

    def _difference(self, columns: slice) -> Any:
        return self._symbol(self.left[..., columns]) - self._symbol(self.right[..., columns])

    @cached_property
    def squares(self) -> Any:
        return self._difference(slice(self.p)).square()

    @cached_property
    def products(self) -> Any:
        return self._symbol(self.left[..., : self.p]) * self._symbol(self.right[..., : self.p])

    @cached_property
    def mismatches(self) -> Any:
        return self._difference(slice(self.p, None)).abs().sign()

    @cached_property
    def matches(self) -> Any:
        return 1 - self.mismatches

    def constant(self, values: Tensor) -> Any:
        return self._symbol(values)

    def dot(self, weights: Tensor, values: Any) -> Any:
        return (self.constant(weights) * values).sum(-1)

    def dots(self, table: Tensor, values: Any) -> Any:
        return self.constant(table.flatten()).matvecmult(values)

    def product(self, values: Any) -> Any:
        return reduce(mul, (values.elem(v) for v in range(values.ndim)))

    def by_level(self, table: Tensor) -> Any:
        return self._symbol(table[self._left_levels.mT].unsqueeze(-2))

    def level_dot(self, table: Tensor, values: Any) -> Any:
        return self._symbol(table[self._left_levels.mT].flatten(-2).unsqueeze(-2)).matvecmult(values)

    def lookup(self, factor: int, table: Tensor) -> Any:
        column = self.p + factor
        count = self.level_counts[factor]
        if count > _MOST_LEVELS:
            raise NotImplementedError(f"a factor has more than {_MOST_LEVELS} levels")
        rows = self._symbol(table[self.left[..., column].long()])
        return (rows * self._symbol(self.right[..., column, None]).one_hot(count)).sum(-1)
