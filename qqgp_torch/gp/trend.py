"""The regression part of the mean, whose coefficients are profiled out by generalised least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, mention
from ..kernels.base import MixedKernel
from ..kernels.pairs import combination_codes

TRENDS = ("constant", "zero", "linear")


@dataclass(frozen=True)
class Trend:
    """A basis f(x) of r functions.

    Attributes:
        kind: "zero", "constant", or "linear" (a constant, the inputs, and indicators of all but the first levels).
        level_counts: Of the factors.
        combinations: Level combinations that have a constant of their own, in place of the shared one.
        columns: The functions that the runs can tell apart, if not all.
    """

    kind: str
    level_counts: tuple[int, ...] = ()
    combinations: tuple[int, ...] | None = None
    columns: tuple[int, ...] | None = None

    @classmethod
    def for_runs(cls, kind: str, kernel: MixedKernel, x: Tensor, called: str = "runs") -> Trend:
        """The trend of this kind that the runs x (n, d) can estimate. `called` is what an error calls them."""
        trend = cls(kind, kernel.level_counts)
        if kernel.separate_means and kind != "zero":
            codes, counts = combination_codes(x, kernel.level_counts).unique(return_counts=True)
            trend = replace(trend, combinations=tuple(codes[counts > 1].long().tolist()))
        if kind == "linear":
            gram = sum(basis.mT @ basis for basis in map(trend.basis, x.split(10_000)))
            columns = _independent_columns(torch.as_tensor(gram, device=x.device).cpu().numpy(), trend._open(x))
            if len(columns) >= len(x):
                raise InputError(
                    f"{mention('trend', 'linear')} has {len(columns)} coefficients here, so it needs more than "
                    f"{len(x)} {called}. Use {mention('trend', 'constant')}.",
                    option="trend",
                )
            trend = replace(trend, columns=columns)
        return trend

    def _open(self, x: Tensor) -> list[bool]:
        """For each indicator, whether its factor has a level with no run.

        A trend would give that level another's offset and no doubt about it, so the kernel must carry the factor.
        """
        codes = x[:, x.shape[-1] - len(self.level_counts) :].unbind(-1)
        return [len(z.unique()) < m for z, m in zip(codes, self.level_counts, strict=True) for _ in range(m - 1)]

    def basis(self, x: Tensor) -> Tensor:
        """(..., n, d) -> (..., n, r)"""
        if self.combinations is None:
            parts = [x.new_ones(*x.shape[:-1], int(self.kind != "zero"))]
        else:
            codes = combination_codes(x, self.level_counts).unsqueeze(-1)
            parts = [(codes == x.new_tensor(self.combinations)).to(x.dtype)]
        if self.kind == "linear":
            p = x.shape[-1] - len(self.level_counts)
            parts.append(x[..., :p] - 0.5)
            for column, count in enumerate(self.level_counts, start=p):
                parts.append((x[..., column, None] == torch.arange(1, count, device=x.device)).to(x.dtype))
        basis = torch.cat(parts, dim=-1)
        return basis if self.columns is None else basis[..., list(self.columns)]


def _independent_columns(gram: np.ndarray, barred: list[bool]) -> tuple[int, ...]:
    """Keep, in order, each column that the earlier ones do not explain. `barred` speaks of the last columns."""
    rest, kept = gram.copy(), []
    for column, skip in enumerate([False] * (len(gram) - len(barred)) + barred):
        if not skip and rest[column, column] > 1e-8 * gram[column, column]:
            kept.append(column)
            rest -= np.outer(rest[column], rest[column]) / rest[column, column]
    return tuple(kept)
