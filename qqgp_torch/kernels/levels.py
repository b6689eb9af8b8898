"""Correlation matrices over the levels of one factor. Each is valid for any raw parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, check_choice, check_count
from ..linalg.repeatable import running_sum
from .parameters import Parameter

_PRIOR_THETA = 0.4  # priors centre on an exchangeable correlation of exp(-0.4), about 2/3
_THETA_BOUNDS = (-25.0, 3.5)


@dataclass(frozen=True)
class LevelCorrelation:
    """A family of m x m correlation matrices.

    A subclass writes `parameter`, `matrix` and `imitate`. Give an instance to a kernel as its `levels`.

    Example:
        >>> import qqgp_torch as qq
        >>> family = qq.kernels.Exchangeable()
        >>> raw = family.parameter(3).first()
        >>> family.matrix(raw, 3).shape
        torch.Size([3, 3])
    """

    #: Whether levels have parameters of their own, which only runs at that level can inform.
    per_level: ClassVar[bool] = False

    def parameter(self, m: int) -> Parameter:
        """The raw parameters for m levels."""
        raise NotImplementedError

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        """(..., k) -> (..., m, m)"""
        raise NotImplementedError

    def imitate(self, theta: float, m: int) -> np.ndarray:
        """(k,) raw parameters that come close to the exchangeable correlation exp(-theta)."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Describe this family in JSON types."""
        names = {family: name for name, family in LEVEL_CORRELATIONS.items()}
        return {"kind": names.get(type(self), type(self).__name__), **asdict(self)}


def _different(m: int, like: Tensor) -> Tensor:
    return 1 - torch.eye(m, dtype=like.dtype, device=like.device)


def _lags(m: int, like: Tensor) -> Tensor:
    steps = torch.arange(m, device=like.device)
    return (steps.unsqueeze(-1) - steps).abs()


def _squared_distances(points: Tensor) -> Tensor:
    by_axis = points.mT.contiguous()  # a sum over a short last axis would not be vectorised
    return (by_axis.unsqueeze(-1) - by_axis.unsqueeze(-2)).square().sum(-3)


def _below_diagonal(values: Tensor, rows: int, columns: int) -> Tensor:
    """Fill the strict lower triangle of a zero matrix, row by row, from `values` (..., k)."""
    row, column = torch.tril_indices(rows, columns, -1, device=values.device)
    flat = values.new_zeros(*values.shape[:-1], rows * columns).index_copy(-1, row * columns + column, values)
    return flat.unflatten(-1, (rows, columns))


def _logit(value: np.ndarray) -> np.ndarray:
    return np.log(value / (1 - value))


@dataclass(frozen=True)
class Exchangeable(LevelCorrelation):
    """exp(-θ) between any two levels (Qian et al. 2008, Section 4.1). Raw: log θ.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Exchangeable())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.67, 0.67])
    """

    def parameter(self, m: int) -> Parameter:
        return Parameter((1,), centre=self.imitate(_PRIOR_THETA, m), spread=1.5, bounds=_THETA_BOUNDS)

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        return (-raw.exp().unsqueeze(-1) * _different(m, raw)).exp()

    def imitate(self, theta: float, m: int) -> np.ndarray:
        return np.log([theta])


@dataclass(frozen=True)
class Multiplicative(LevelCorrelation):
    """exp(-θ_r - θ_s) between levels r and s (Qian et al. 2008, equation 8). Raw: log θ for each level.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Multiplicative())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.67, 0.67])
    """

    per_level: ClassVar[bool] = True

    def parameter(self, m: int) -> Parameter:
        return Parameter((m,), centre=self.imitate(_PRIOR_THETA, m), spread=1.5, bounds=_THETA_BOUNDS)

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        theta = raw.exp()
        return (-(theta.unsqueeze(-1) + theta.unsqueeze(-2)) * _different(m, raw)).exp()

    def imitate(self, theta: float, m: int) -> np.ndarray:
        return np.full(m, math.log(theta / 2))


@dataclass(frozen=True)
class Unrestricted(LevelCorrelation):
    """Any correlation matrix, as L Lᵀ with the rows of L on a hypersphere (Xiao et al. 2021, Section 2).

    Raw: logit(angle / π) for the m (m - 1) / 2 angles, row by row.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Unrestricted())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.67, 0.67])
    """

    per_level: ClassVar[bool] = True

    def parameter(self, m: int) -> Parameter:
        centre = self.imitate(_PRIOR_THETA, m)
        return Parameter(centre.shape, "logit", centre=centre, spread=1.0, bounds=(-12.0, 12.0))

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        # Angles of zero on and above the diagonal end each row: cos 0 = 1, and sin 0 = 0 clears the rest.
        angles = _below_diagonal(math.pi * raw.sigmoid(), m, m)
        sines = running_sum((angles.sin() + torch.ones_like(angles).triu()).clamp(min=1e-30).log()).exp()
        root = (angles.cos() * torch.nn.functional.pad(sines[..., :-1], (1, 0), value=1.0)).tril()
        return root @ root.mT

    def imitate(self, theta: float, m: int) -> np.ndarray:
        # The cosines are partial correlations, and those of an exchangeable matrix are c / (1 + j c).
        c = math.exp(-theta)
        column = np.tril_indices(m, -1)[1]
        return _logit(np.arccos(c / (1 + column * c)) / math.pi)


@dataclass(frozen=True)
class Latent(LevelCorrelation):
    """exp(-|u_r - u_s|²) for levels placed at points u (the LVGP of Zhang et al. 2020).

    The first level is the origin and level r uses only the first r - 1 axes, which fixes shift and rotation.
    Raw: the remaining coordinates, level by level.

    Args:
        dimensions: The number of axes of the points.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Latent(dimensions=2))
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.55, 0.55])
    """

    dimensions: int = 2
    per_level: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("dimensions", self.dimensions)

    def parameter(self, m: int) -> Parameter:
        start = self.imitate(_PRIOR_THETA, m)
        return Parameter(start.shape, "identity", spread=0.7, bounds=(-6.0, 6.0), start=start)

    def points(self, raw: Tensor, m: int) -> Tensor:
        """(..., k) -> (..., m, dimensions)"""
        return _below_diagonal(raw, m, self.dimensions)

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        return (-_squared_distances(self.points(raw, m))).exp()

    def imitate(self, theta: float, m: int) -> np.ndarray:
        # A regular polygon, or its like in more dimensions, turned into the fixed position.
        axes = np.arange(self.dimensions)
        points = np.cos(2 * np.pi * np.outer(np.arange(m), axes // 2 + 1) / m - (axes % 2) * np.pi / 2)
        points = (points - points[0]) * math.sqrt(theta / self.dimensions)
        turned = np.zeros_like(points)
        if m > 1:
            triangle = np.transpose(np.linalg.qr(points[1:].T, mode="r"))
            turned[1:, : triangle.shape[1]] = triangle
        return turned[np.tril_indices(m, -1, self.dimensions)]


@dataclass(frozen=True)
class Shrunk(LevelCorrelation):
    """exp(-θ (κ_r + κ_s) / 2 - |u_r - u_s|²), with priors that pull it towards the exchangeable exp(-θ).

    With `dimensions` = 0 each level has a κ near 1, which nests `Multiplicative`. Otherwise κ = 1 and each level
    has a point u near 0, which nests `Latent`. Raw: log θ, then log κ or the coordinates, level by level.

    Args:
        dimensions: The number of axes of the points, or 0 for none.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Shrunk())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.67, 0.67])
    """

    dimensions: int = 0
    per_level: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("dimensions", self.dimensions, least=0)

    def parameter(self, m: int) -> Parameter:
        start = self.imitate(_PRIOR_THETA, m)
        centre = np.zeros_like(start)
        spread = np.full_like(start, 0.18 if self.dimensions else 1.0)
        centre[0] = start[0]
        spread[0] = 2.0
        return Parameter(start.shape, "identity", centre, spread, bounds=(-25.0, 6.0), start=start)

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        apart = raw[..., :1, None].exp() * _different(m, raw)
        if self.dimensions:
            return (-apart - _squared_distances(raw[..., 1:].unflatten(-1, (m, self.dimensions)))).exp()
        half_kappa = raw[..., 1:].exp() / 2
        return (-apart * (half_kappa.unsqueeze(-1) + half_kappa.unsqueeze(-2))).exp()

    def imitate(self, theta: float, m: int) -> np.ndarray:
        if not self.dimensions:
            return np.r_[math.log(theta), np.zeros(m)]
        # Points that coincide are a saddle, which a search would never leave.
        angles = np.outer(np.arange(m) * 2.4 + 1, np.arange(self.dimensions) // 2 + 1)
        return np.r_[math.log(theta), 0.1 * np.cos(angles - np.arange(self.dimensions) % 2 * np.pi / 2).flatten()]


@dataclass(frozen=True)
class Grouped(LevelCorrelation):
    """α_k within group k and γ between groups (Qian et al. 2008, Section 4.3), with α_k ≥ γ for validity.

    Raw: logit γ, then logit((α_k - γ) / (1 - γ)).

    Args:
        groups: The group of each level, numbered from 0.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Grouped([0, 0, 1]))
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.84, 0.67])
    """

    groups: Sequence[int] = ()

    def __post_init__(self) -> None:
        for group in self.groups:
            check_count("Each group number", group, least=0)
        object.__setattr__(self, "groups", tuple(int(group) for group in self.groups))

    def parameter(self, m: int) -> Parameter:
        if len(self.groups) != m:
            raise InputError(f"Grouped needs a group number for each of the {m} levels, not {list(self.groups)}.")
        centre = self.imitate(_PRIOR_THETA, m)
        return Parameter(centre.shape, "logit", centre=centre, spread=1.5, bounds=(-20.0, 20.0))

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        groups = torch.tensor(self.groups, device=raw.device)
        shares = raw.sigmoid()
        within = shares[..., 1:].index_select(-1, groups).unsqueeze(-1) * (groups.unsqueeze(-1) == groups)
        return 1 - (1 - shares[..., :1, None]) * (1 - within) * _different(m, raw)

    def imitate(self, theta: float, m: int) -> np.ndarray:
        return np.r_[_logit(np.exp([-theta])), np.zeros(max(self.groups) + 1)]


@dataclass(frozen=True)
class Toeplitz(LevelCorrelation):
    """γ_|r - s| for ordered levels (Qian et al. 2008, equation 9). Raw: artanh of the partial autocorrelations.

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Toeplitz())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.67, 0.67])
    """

    def parameter(self, m: int) -> Parameter:
        return Parameter((m - 1,), "identity", centre=self.imitate(_PRIOR_THETA, m), spread=0.7, bounds=(-9.0, 9.0))

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        # The Durbin-Levinson recursion, run from partial correlations to correlations.
        one = raw.new_ones(*raw.shape[:-1], 1)
        gamma = one
        weights = raw[..., :0]
        unexplained = one
        for lag in range(m - 1):
            partial = raw[..., lag : lag + 1].tanh()
            new = (weights * gamma[..., 1:].flip(-1)).sum(-1, keepdim=True) + partial * unexplained
            gamma = torch.cat([gamma, new], dim=-1)
            weights = torch.cat([weights - partial * weights.flip(-1), partial], dim=-1)
            unexplained = unexplained * (1 - partial.square())
        return gamma[..., _lags(m, raw)]

    def imitate(self, theta: float, m: int) -> np.ndarray:
        c = math.exp(-theta)
        return np.arctanh(c / (1 + np.arange(m - 1) * c))


@dataclass(frozen=True)
class Autoregressive(Exchangeable):
    """ρ^|r - s| for ordered levels (Qian et al. 2008, Section 4.4). Raw: log(-log ρ).

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Autoregressive())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.74, 0.55])
    """

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        return (-raw.exp().unsqueeze(-1) * _lags(m, raw)).exp()

    def imitate(self, theta: float, m: int) -> np.ndarray:
        return np.log([3 * theta / (m + 1)])  # the mean lag is (m + 1) / 3


@dataclass(frozen=True)
class Monotone(LevelCorrelation):
    """exp(-(v_r - v_s)²) for ordered levels at increasing positions v (Qian et al. 2008, Section 4.4).

    The transformation is estimated rather than chosen. Raw: log(v_r+1 - v_r).

    Example:
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.ProductKernel(1, [3], levels=qq.kernels.Monotone())
        >>> kernel.level_matrix(0)[0].detach().numpy().round(2)  # the first level with each, before any fit
        array([1.  , 0.8 , 0.41])
    """

    def parameter(self, m: int) -> Parameter:
        return Parameter((m - 1,), centre=self.imitate(_PRIOR_THETA, m), spread=1.0, bounds=(-12.0, 2.0))

    def matrix(self, raw: Tensor, m: int) -> Tensor:
        positions = torch.nn.functional.pad(running_sum(raw.exp()), (1, 0))
        return (-_squared_distances(positions.unsqueeze(-1))).exp()

    def imitate(self, theta: float, m: int) -> np.ndarray:
        return np.full(m - 1, math.log(3 * math.sqrt(theta) / (m + 1)))


LEVEL_CORRELATIONS: dict[str, type[LevelCorrelation]] = {
    "exchangeable": Exchangeable,
    "multiplicative": Multiplicative,
    "unrestricted": Unrestricted,
    "latent": Latent,
    "shrunk": Shrunk,
    "grouped": Grouped,
    "toeplitz": Toeplitz,
    "autoregressive": Autoregressive,
    "monotone": Monotone,
}

LevelChoice = str | LevelCorrelation | Mapping[str, Any]


def level_family(choice: LevelChoice) -> LevelCorrelation:
    """Resolve a name, or the result of `to_dict`."""
    if isinstance(choice, LevelCorrelation):
        return choice
    options: dict[str, Any] = dict(choice) if isinstance(choice, Mapping) else {"kind": choice}
    kind = options.pop("kind", None)
    check_choice("level correlation", kind, LEVEL_CORRELATIONS)
    return LEVEL_CORRELATIONS[kind](**options)


def with_unseen(matrix: Tensor, unseen: Sequence[int]) -> Tensor:
    """Relate each level that has no run to the others as they relate, on average, to each other.

    It becomes a multiple of their mean plus an independent part, so the result is valid. (..., m, m) in and out.
    """
    m = matrix.shape[-1]
    n_seen = matrix.shape[-1] - len(unseen)
    is_unseen = matrix.new_tensor(np.isin(np.arange(m), unseen).astype(float))
    is_seen = 1 - is_unseen
    different = _different(m, matrix)
    row_sums = (matrix @ is_seen) * is_seen
    total = row_sums.sum(-1, keepdim=True)
    mean_correlation: Tensor | float = math.exp(-_PRIOR_THETA)
    if n_seen > 1:
        mean_correlation = ((total - n_seen) / (n_seen * (n_seen - 1))).clamp(min=0)
    share = mean_correlation / (1 + (n_seen - 1) * mean_correlation)  # of each seen level in a new one
    row = share * (row_sums + share * total / 2 * is_unseen)  # halved between new levels, as it is added twice
    result = torch.addcmul(1 - different, matrix, different * torch.outer(is_seen, is_seen))
    to_unseen = different * is_unseen
    return result.addcmul_(row.unsqueeze(-1), to_unseen).addcmul_(row.unsqueeze(-2), to_unseen.mT)
