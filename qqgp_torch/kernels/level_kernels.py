"""Kernels that give each factor a correlation matrix over its levels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..errors import InputError
from .base import MixedKernel, RateTable
from .descriptors import descriptor_features, descriptor_parameters, descriptor_similarity
from .levels import Exchangeable, LevelChoice, LevelCorrelation, level_family, with_unseen
from .pairs import Pairs, combination_codes
from .parameters import rates, variances

MAX_COMBINATIONS = 2_000
_MAX_LEVEL_PARAMETERS = 20_000


def count_combinations(level_counts: Sequence[int], model: str) -> int:
    """The number of level combinations, for a model that gives each its own parameters."""
    count = math.prod(level_counts)
    if count > MAX_COMBINATIONS:
        raise InputError(
            f"{model} treats each level combination apart, and there are {count:,}; the limit is "
            f"{MAX_COMBINATIONS:,}. Use a kernel that shares parameters, such as 'ec' or 'sezgp'."
        )
    return count


class LevelKernel(MixedKernel):
    """The base of kernels with level correlations T_h, whose raw parameters are `raw_levels_0`, `raw_levels_1`, ...

    Args:
        levels: A `LevelCorrelation` or its name, for all factors, or a list with one for each.
        unseen: For each factor, the levels that have no run.
        descriptors: For each factor, None or a row of numbers for each level. T_h then becomes
            (1 - w + w T_h) S_h, where S_h is their `descriptor_similarity`. The parameters of the first factor are
            `descriptor_own_0` (w), `descriptor_rate_0` and `descriptor_relevance_0`.
        leaning: For each factor, whether the priors expect its descriptors to tell nearly all about a level. That is
            the default, which a level with no run needs. Otherwise they are neutral, which suits levels with runs.
    """

    def __init__(
        self,
        n_quantitative: int,
        level_counts: Sequence[int] = (),
        levels: LevelChoice | Sequence[LevelChoice] = "exchangeable",
        *,
        unseen: Sequence[Sequence[int]] | None = None,
        descriptors: Sequence[ArrayLike | None] | None = None,
        leaning: Sequence[bool] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(n_quantitative, level_counts, **options)
        self.sizes = self._sizes()
        single = isinstance(levels, str | LevelCorrelation | Mapping)
        choices: Any = [levels] * len(self.sizes) if single else levels
        if len(choices) != len(self.sizes):
            raise InputError(
                f"`levels` needs {len(self.sizes)} entries, one for each factor, not {len(choices)}.", option="levels"
            )
        self.families = tuple(level_family(choice) for choice in choices)
        self.unseen = [list(levels) for levels in unseen or [()] * len(self.sizes)]
        self.descriptors = [
            None if table is None else np.array(table, float) for table in descriptors or [None] * len(self.sizes)
        ]
        row_counts = [
            m if table is None else len(table) for table, m in zip(self.descriptors, self.sizes, strict=False)
        ]
        if row_counts != list(self.sizes):
            raise InputError(
                f"`descriptors` needs None or a row for each level, for factors with {self.sizes} levels.",
                option="descriptors",
            )
        self._features = [None if table is None else descriptor_features(table) for table in self.descriptors]
        self.leaning = [True] * len(self.sizes) if leaning is None else [bool(leans) for leans in leaning]
        if len(self.leaning) != len(self.sizes):
            raise InputError(f"`leaning` needs {len(self.sizes)} entries, one for each factor.", option="leaning")
        self._declare_terms()
        for factor, (family, m) in enumerate(zip(self.families, self.sizes, strict=True)):
            parameter = family.parameter(m)
            if parameter.size > _MAX_LEVEL_PARAMETERS:
                raise InputError(
                    f"{type(family).__name__} correlations of {m:,} levels have {parameter.size:,} parameters, "
                    f"over the limit of {_MAX_LEVEL_PARAMETERS:,}. Use latent or exchangeable ones."
                )
            self.declare(f"levels_{factor}", parameter)
        for factor, features in enumerate(self._features):
            if features is None:
                continue
            for name, parameter in descriptor_parameters(features, self.leaning[factor]).items():
                self.declare(f"descriptor_{name}_{factor}", parameter)

    def _sizes(self) -> tuple[int, ...]:
        return self.level_counts

    def _codes(self, x: Tensor) -> Tensor:
        return x[..., self.n_quantitative :]

    def _declare_terms(self) -> None:
        self.declare("variance", variances(1))
        self.declare("theta", rates(self.n_quantitative, inputs=self.n_quantitative))

    def level_matrix(self, factor: int) -> Tensor:
        """(..., m, m) the correlation matrix T of one factor."""
        family = self.families[factor]
        matrix = family.matrix(self._parameters[f"raw_levels_{factor}"], self.sizes[factor])
        if family.per_level and self.unseen[factor]:
            matrix = with_unseen(matrix, self.unseen[factor])
        features = self._features[factor]
        if features is None:
            return matrix
        undescribed_share = getattr(self, f"descriptor_own_{factor}")
        rate = getattr(self, f"descriptor_rate_{factor}")
        relevance = getattr(self, f"descriptor_relevance_{factor}")
        shrunk = 1 + undescribed_share.unsqueeze(-1) * (matrix - 1)
        return shrunk * descriptor_similarity(features, rate * relevance)

    def _exchangeable(self) -> bool:
        return all(type(family) is Exchangeable for family in self.families)

    def level_product(self, pairs: Pairs) -> Tensor:
        """Π_h T_h[z_h, z'_h], V = 1. Needs at least one factor."""
        factors = range(len(self.sizes))
        # One matrix product in place of a look-up for each factor.
        if self._exchangeable() and all(features is None for features in self._features):
            raw = torch.broadcast_tensors(*(self._parameters[f"raw_levels_{factor}"] for factor in factors))
            return pairs.dot(-torch.cat(raw, dim=-1).exp(), pairs.mismatches).exp()
        result = pairs.lookup(0, self.level_matrix(0))
        for factor in factors[1:]:
            result = result * pairs.lookup(factor, self.level_matrix(factor))
        return result

    def options(self) -> dict[str, Any]:
        options = super().options()
        options["levels"] = [family.to_dict() for family in self.families]
        options["unseen"] = self.unseen
        descriptors = [None if table is None else table.tolist() for table in self.descriptors]
        if any(descriptors):
            options["descriptors"] = descriptors
            options["leaning"] = self.leaning
        return options

    def for_runs(self, x: Tensor) -> Self:
        kernel = self.bind({})
        seen = [set(codes.unique().long().tolist()) for codes in self._codes(x).unbind(-1)]
        kernel.unseen = [sorted(set(range(m)) - levels) for m, levels in zip(self.sizes, seen, strict=True)]
        return kernel

    def simpler(self) -> MixedKernel | None:
        options: dict[str, Any] = self.options() | {"levels": "exchangeable"}
        return None if self._exchangeable() else type(self)(**options)

    def started_from(self, simpler: MixedKernel) -> Self:
        raw = simpler.raw_values()
        for factor, (family, m) in enumerate(zip(self.families, self.sizes, strict=True)):
            fitted = raw[f"levels_{factor}"]
            # Near a correlation of 0 or 1 the gradient vanishes and the search would not move.
            theta = fitted.exp().clamp(1e-4, 3).item()
            raw[f"levels_{factor}"] = fitted.new_tensor(family.imitate(theta, m))
        return self.bind(raw)


class ProductKernel(LevelKernel):
    """σ² r(θ) Π_h T_h[z_h, z'_h] (Qian et al. 2008, equation 6): the EC, MC, UC and LVGP models.

    Parameters: `variance` (1), `theta` (p), and those of each factor's `LevelCorrelation`.

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        levels: A `LevelCorrelation` or its name, for all factors, or a list with one for each.
        unseen: For each factor, the codes of the levels that have no run.
        descriptors: For each factor, None or a row of numbers for each level, by which similar levels correlate more.
        leaning: For each factor, whether the priors expect its descriptors to tell nearly all about a level.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(2, [3, 2], levels="unrestricted")
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.level_matrix(0).shape
        torch.Size([3, 3])
    """

    def formula(self, pairs: Pairs) -> Tensor:
        value = pairs.constant(self.variance) * self.correlate(pairs, self.theta)
        return value * self.level_product(pairs) if self.level_counts else value


class CombinationKernel(LevelKernel):
    """σ² r(θ) T[c, c'], with one correlation matrix over the level combinations c (the last factor varies fastest).

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        levels: The `LevelCorrelation` of the combinations, or its name.
        unseen, descriptors, leaning: As for `ProductKernel`, with the combinations as the levels of one factor.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.CombinationKernel(2, [3, 2], levels="latent")
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.level_matrix(0).shape
        torch.Size([6, 6])
    """

    def _sizes(self) -> tuple[int, ...]:
        return (count_combinations(self.level_counts, "CombinationKernel"),)

    def _codes(self, x: Tensor) -> Tensor:
        return combination_codes(x, self.level_counts).unsqueeze(-1)

    def formula(self, pairs: Pairs) -> Tensor:
        return pairs.constant(self.variance) * self.correlate(pairs, self.theta) * self.level_product(pairs.combined)


class AdditiveKernel(LevelKernel):
    """Σ_h σ_h² T_h[z_h, z'_h] r(θ_h) (Xiao et al. 2021, equation 2.4): the AD_EC, AD_MC and AD_UC models.

    Parameters: `variance` (q), `theta` (q, p), and those of each `LevelCorrelation`. With no factor it has one term.

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        levels: A `LevelCorrelation` or its name, for all factors, or a list with one for each.
        unseen: For each factor, the codes of the levels that have no run.
        descriptors: For each factor, None or a row of numbers for each level, by which similar levels correlate more.
        leaning: For each factor, whether the priors expect its descriptors to tell nearly all about a level.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.AdditiveKernel(2, [3, 2], levels=["latent", "exchangeable"])
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.theta.shape
        torch.Size([2, 2])
    """

    def _declare_terms(self) -> None:
        terms = max(len(self.level_counts), 1)
        self.declare("variance", variances(terms))
        self.declare("theta", rates(terms, self.n_quantitative, inputs=self.n_quantitative))

    def formula(self, pairs: Pairs) -> Tensor:
        variance = self.variance
        theta = self.theta
        if not self.level_counts:
            return pairs.constant(variance) * self.correlate(pairs, theta[..., 0, :])
        first, *others = (
            pairs.lookup(h, variance[..., h, None, None] * self.level_matrix(h))
            * self.correlate(pairs, theta[..., h, :])
            for h in range(len(self.level_counts))
        )
        return sum(others, start=first)

    def term_labels(self) -> tuple[str | int, ...]:
        return tuple(range(len(self.level_counts))) or ("process",)

    def rate_table(self) -> RateTable:
        return dict(zip(self.term_labels(), self.theta.unbind(-2), strict=True))
