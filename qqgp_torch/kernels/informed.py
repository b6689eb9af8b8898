"""The kernel of a response that other results help to predict."""

from __future__ import annotations

import math
from typing import Any, Literal, Self

import torch
from torch import Tensor

from .base import MixedKernel, RateTable
from .pairs import Pairs
from .parameters import Parameter

_BOUNDS = (-30.0, 25.0)  # the sources may explain nothing, or all but the rounding


class InformedKernel(MixedKernel):
    """k(x, x') + Σ_j τ_j² u_j u'_j + h, where u are the predictions of s sources at the inputs x.

    A row holds the p quantitative inputs, then u, then the level codes. The first term is the response's `own`
    kernel. The second is that of a line Σ_j ρ_j u_j with normal slopes, as in the recursive co-kriging of Le Gratiet
    and Garnier (2014).

    Args:
        sources: s.
        extra: What h is. "bend" is σ² r(u, u') r(x, x'), which lets the relation curve and drift with the inputs
            (Perdikaris et al. 2017). "tilt" is σ² xᵀx', for a response that is a line in the sources and the inputs.
            Its own kernel is then expected to add no more than a simulator's noise does.
    """

    def __init__(self, own: MixedKernel, sources: int, extra: Literal["tilt", "bend"] | None = None) -> None:
        super().__init__(own.n_quantitative + sources, own.level_counts)
        self.__dict__["_own"] = own  # not as a submodule, whose parameters would count twice
        self.correlation, self.separate_means, self.broadcasts = own.correlation, own.separate_means, own.broadcasts
        self.sources, self.extra = int(sources), extra
        for name, parameter in own.declared.items():
            self.declare(name, parameter)
        centre, spread = (9.0, 4.0) if extra == "tilt" else (3.0, 5.0)
        self.declare("slope_variance", Parameter((sources,), centre=centre, spread=spread, bounds=_BOUNDS))
        if self.extra == "tilt" and own.n_quantitative:
            self.declare("tilt_share", Parameter((1,), centre=-2.0, spread=3.0, bounds=_BOUNDS))
        if self.extra == "bend":
            self.declare("bend_variance", Parameter((1,), centre=1.0, spread=3.0, bounds=_BOUNDS))
            self.declare("bend_rate", Parameter((sources,), centre=-2.0, spread=1.5))
            slow = math.log(0.3 / max(own.n_quantitative, 1))
            self.declare("drift_rate", Parameter((own.n_quantitative,), centre=slow, spread=1.5))

    @property
    def own(self) -> MixedKernel:
        """k at its present values, on rows without the sources."""
        return self._own.bind({name: self._parameters[f"raw_{name}"] for name in self._own.declared})

    def without_sources(self, x: Tensor) -> Tensor:
        """Rows (..., d + s) as `own` takes them."""
        return torch.cat([x[..., : self.n_quantitative - self.sources], x[..., self.n_quantitative :]], dim=-1)

    def formula(self, pairs: Pairs) -> Tensor:
        inputs, told = pairs.split(self.sources)
        total = self.own.formula(inputs) + told.dot(self.slope_variance, told.products)
        if self.extra == "tilt" and inputs.p:
            tilt = self.tilt_share * self.slope_variance[..., :1]
            total = total + inputs.dot(tilt.expand(*tilt.shape[:-1], inputs.p), inputs.products)
        if self.extra == "bend":
            exponent = told.exponent(self.bend_rate)
            if inputs.p:
                exponent = exponent + inputs.exponent(self.drift_rate)
            total = total + pairs.constant(self.bend_variance) * pairs.correlation("gaussian", exponent)
        return total

    def options(self) -> dict[str, Any]:
        """Those of the constructor, but for `own`."""
        return {"sources": self.sources, "extra": self.extra}

    def for_runs(self, x: Tensor) -> Self:
        kernel = self.bind({})
        kernel.__dict__["_own"] = self._own.for_runs(self.without_sources(x))
        return kernel

    def extra_log_prior(self) -> Tensor | float:
        return self.own.extra_log_prior()

    def term_labels(self) -> tuple[str | int, ...]:
        """What the sources add counts towards the first term."""
        return self._own.term_labels()

    def term(self, index: int) -> Self:
        silenced = {
            name: torch.full_like(self._parameters[f"raw_{name}"], -math.inf)
            for name in ("slope_variance", "bend_variance")
            if index and name in self.declared
        }
        return self.bind(self.own.term(index).raw_values() | silenced)

    def rate_table(self) -> RateTable:
        return {}  # those of `own` have fewer columns than a row


def own_part(kernel: MixedKernel, x: Tensor) -> tuple[MixedKernel, Tensor]:
    """A kernel and some of its rows (n, ...), both without any sources."""
    return (kernel.own, kernel.without_sources(x)) if isinstance(kernel, InformedKernel) else (kernel, x)
