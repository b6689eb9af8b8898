"""A kernel that nests the published ones, with its many parameters shrunk towards a few shared ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .base import MixedKernel, RateTable
from .descriptors import UNDESCRIBED
from .level_kernels import LevelKernel
from .levels import LevelChoice
from .pairs import Pairs
from .parameters import VARIANCE_BOUNDS, Parameter


class NestedKernel(LevelKernel):
    """σ_0² r_0 + Σ_h σ_h² 1[z_h = z'_h] r_h + σ_P² r_P Π_h T_h[z_h, z'_h]: base, adjustments and product.

    Without the last term it is SEzGP, or with `by_level` EzGP; the last term alone is EC, MC, UC or LVGP.
    Each r has θ = `rate` (1) * `relevance` (p) * its row of `term_shift` (3, p). The priors hold the last two
    near 1, so the terms learn from each other. With no factor, only the base is left.

    Args:
        levels: The level correlations T_h, as for `ProductKernel`.
        by_level: Each level's adjustment multiplies θ by its row of `level_shift` (M, p).
        amplitudes: If positive, each level multiplies the product term's standard deviation by its `amplitude` (M),
            whose logarithm has this prior standard deviation.
        first_order: The base and each adjustment gain Σ_k s_k ρ_k, a sum of one-input correlations ρ_k. The s are
            `first_base` (p) and `first_scale` (1) * `first_factor` (q, p); ρ_k has θ = `first_rate` * `first_shift`.
        additive: Each r is Π_k (1 - w_k + w_k ρ_k), additive in the inputs for small w and a plain product for
            w = 1. The terms share θ and have a `weight` (3) each, which `factor_weight` (q, p) shifts on the logit
            scale, so that a factor can act on a few inputs alone. Not together with `by_level`.
        shrinkage: A factor on the prior standard deviations of the level correlations' parameters.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.NestedKernel(2, [3], correlation="matern52", first_order=True)
        >>> kernel(torch.tensor([[0.1, 0.5, 0], [0.4, 0.9, 2]], dtype=torch.float64)).shape
        torch.Size([2, 2])
    """

    broadcasts = True

    def __init__(
        self,
        n_quantitative: int,
        level_counts: Sequence[int] = (),
        levels: LevelChoice | Sequence[LevelChoice] = "exchangeable",
        *,
        by_level: bool = False,
        amplitudes: float = 0.0,
        first_order: bool = False,
        additive: bool = False,
        shrinkage: float = 1.0,
        **options: Any,
    ) -> None:
        if not 0 <= amplitudes < math.inf:
            raise InputError(f"amplitudes must be a standard deviation of at least 0, not {amplitudes!r}.")
        if additive and by_level:
            raise InputError("NestedKernel takes additive=True or by_level=True, not both.")
        if not 0 < shrinkage < math.inf:
            raise InputError(f"shrinkage must be a positive number, not {shrinkage!r}.", option="shrinkage")
        super().__init__(n_quantitative, level_counts, levels, **options)
        self.shrinkage = float(shrinkage)
        for name in (f"levels_{factor}" for factor in range(len(self.level_counts))):
            parameter = self.declared[name]
            self.declare(name, replace(parameter, spread=shrinkage * np.asarray(parameter.spread)))
        p, q, all_levels = self.n_quantitative, len(self.level_counts), sum(self.level_counts)
        self.by_level, self.amplitudes = bool(by_level and p and q), float(amplitudes) if q else 0.0
        self.first_order, self.additive = bool(first_order and p), bool(additive and p)
        inputs = max(p, 1)
        # An additive correlation survives a short length scale in every input, where a product would vanish.
        typical = 2 * (min(p, 3) if self.additive else 1) / inputs
        self.declare("rate", Parameter((1,), centre=math.log(typical), spread=1.5))
        self.declare("relevance", Parameter((p,), spread=0.5 if self.additive else 1.5))
        if self.additive:
            self.declare("weight", Parameter((3 if q else 1,), "logit", bounds=(-12.0, 12.0)))
            self.declare("factor_weight", Parameter((q, p), "identity", spread=3.0))
        elif q:
            self.declare("term_shift", Parameter((3, p), spread=1.0))
        if self.by_level:
            self.declare("level_shift", Parameter((all_levels, p), spread=0.7))
        if self.amplitudes:
            self.declare("amplitude", Parameter((all_levels,), spread=self.amplitudes, bounds=(-8.0, 8.0)))
        if self.first_order:
            self.declare("first_rate", Parameter((1,), centre=math.log(2), spread=1.0))
            self.declare("first_shift", Parameter((p,), spread=0.5))
            self.declare("first_base", Parameter((p,), centre=math.log(0.5 / p), spread=1.5, bounds=VARIANCE_BOUNDS))
            self.declare("first_scale", Parameter((1,), centre=math.log(0.3 / max(p * q, 1)), bounds=VARIANCE_BOUNDS))
            self.declare("first_factor", Parameter((q, p), centre=np.log(self._adjusting)[:, None], spread=1.5))

    @property
    def _adjusting(self) -> np.ndarray:
        """(q,) the prior size of each factor's adjustment, which treats its levels as unrelated."""
        factors = zip(self._features, self.leaning, strict=True)
        return np.array([UNDESCRIBED if leans and features is not None else 1.0 for features, leans in factors])

    def _declare_terms(self) -> None:
        q = len(self.level_counts)
        shares = [0.3, *(0.3 / q * self._adjusting), 0.3] if q else [0.5]
        self.declare("variance", Parameter((len(shares),), centre=np.log(shares), bounds=VARIANCE_BOUNDS))

    def _thetas(self) -> Sequence[Tensor]:
        """(..., p) for the base, the adjustments and the product."""
        theta = self.rate * self.relevance
        return (theta.unsqueeze(-2) * self.term_shift).unbind(-2) if "term_shift" in self.declared else [theta] * 3

    def correlate(self, pairs: Pairs, theta: Tensor) -> Tensor:
        if self.correlation == "power":
            return super().correlate(pairs, theta)
        return self.decay(pairs, pairs.exponent(theta))

    def formula(self, pairs: Pairs) -> Tensor:
        variance, thetas = self.variance, self._thetas()
        if self.additive:
            drops = self.decay(pairs, pairs.constant(-thetas[0]) * self.gaps(pairs)) - 1.0  # ρ_k - 1, V = p

        def correlation(term: int, shift: Tensor | float = 0.0) -> Tensor:
            if not self.additive:
                return self.correlate(pairs, thetas[term])
            return pairs.blend((self.raw_weight[..., term, None] + shift).sigmoid(), drops)

        total = pairs.constant(variance[..., :1]) * correlation(0)
        if self.first_order:
            total = total + self._first_order(pairs)
        if not self.level_counts:
            return total
        shares = variance[..., 1:-1]
        if self.additive:
            alone = torch.diag_embed(shares)
            for h in range(len(self.level_counts)):
                total = total + pairs.dot(alone[..., h, :], pairs.matches) * correlation(
                    1, self.factor_weight[..., h, :]
                )
        elif self.by_level:
            exponents = pairs.level_dot(-thetas[1].unsqueeze(-2) * self.level_shift, self.gaps(pairs))
            total = total + pairs.dot(shares, self.decay(pairs, exponents) * pairs.matches)
        else:
            total = total + pairs.dot(shares, pairs.matches) * correlation(1)
        return total + pairs.constant(variance[..., -1:]) * correlation(2) * self._level_covariance(pairs)

    def _first_order(self, pairs: Pairs) -> Tensor:
        singles = self.decay(pairs, pairs.constant(-self.first_rate * self.first_shift) * self.gaps(pairs))
        total = pairs.dot(self.first_base, singles)
        if not self.level_counts:
            return total
        scale = self.first_scale
        by_factor = pairs.dots(self.first_factor, singles) * pairs.matches
        return total + pairs.dot(scale.expand(*scale.shape[:-1], len(self.level_counts)), by_factor)

    def _level_covariance(self, pairs: Pairs) -> Tensor:
        if not self.amplitudes:
            return self.level_product(pairs)
        amplitude, result = self.amplitude, None
        for h, stop in enumerate(accumulate(self.level_counts)):
            own = amplitude[..., stop - self.level_counts[h] : stop]
            value = pairs.lookup(h, self.level_matrix(h) * own.unsqueeze(-1) * own.unsqueeze(-2))
            result = value if result is None else result * value
        assert result is not None
        return result

    def options(self) -> dict[str, Any]:
        switches = ("by_level", "amplitudes", "first_order", "additive", "shrinkage")
        return super().options() | {name: getattr(self, name) for name in switches}

    def simpler(self) -> MixedKernel | None:
        return None  # its priors already start it from shared values

    def term_labels(self) -> tuple[str | int, ...]:
        return ("base", *range(len(self.level_counts)), "product") if self.level_counts else ("base",)

    def term(self, index: int) -> Self:
        alone = super().term(index)
        if not (self.first_order and self.level_counts):
            return alone
        raw = torch.cat([self.raw_first_base.unsqueeze(-2), self.raw_first_factor], dim=-2)
        others = torch.arange(raw.shape[-2], device=raw.device).unsqueeze(-1) != index
        raw = raw.masked_fill(others, -math.inf)
        return alone.bind({"first_base": raw[..., 0, :], "first_factor": raw[..., 1:, :]})

    def rate_table(self) -> RateTable:
        thetas = self._thetas()
        names = ("base", "adjustments", "product") if "term_shift" in self.declared else ("all terms",)
        table: RateTable = dict(zip(names, thetas, strict=False))
        if self.by_level:
            cells = [(h, level) for h, count in enumerate(self.level_counts) for level in range(count)]
            table |= zip(cells, (thetas[1].unsqueeze(-2) * self.level_shift).unbind(-2), strict=True)
        if self.first_order:
            table["first order"] = self.first_rate * self.first_shift
        return table
