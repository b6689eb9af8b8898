"""The base class of kernels for mixed inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, check_choice, check_count
from ..linalg.memory import at_once
from .coordinates import CoordinateMap
from .correlation_functions import CORRELATIONS
from .pairs import FusedPairs, Pairs, by_column
from .parameters import DeclaredPrior, Parameter

#: Each θ (..., p), under its term's name, its factor's position, or its (factor, level).
RateTable = dict[str | int | tuple[int, int], Tensor]

_CPU_BLOCK = 2**18  # values in one block of pairs: a few of its tensors fit in cache


def _raw_value(name: str, kernel: MixedKernel) -> Tensor:
    return kernel._parameters[f"raw_{name}"]


def _set_raw_value(name: str, kernel: MixedKernel, value: Tensor) -> None:
    kernel.initialize(**{f"raw_{name}": value})


def added_priors(kernel: gpytorch.kernels.Kernel) -> list[tuple[Any, ...]]:
    """Those of GPyTorch's `named_priors` that no `Parameter` declared."""
    return [entry for entry in kernel.named_priors() if not isinstance(entry[2], DeclaredPrior)]


class MixedKernel(gpytorch.kernels.Kernel):
    """A kernel on rows of p quantitative values followed by q level codes 0, 1, ...

    A subclass calls `declare` for each parameter and writes `formula`. It then works in any GPyTorch model and
    with every solver and inference method of this package. A declared `theta` is stored as `raw_theta`, and
    `kernel.theta` reads and sets it in natural units. Parameters are float64, and follow the dtype of the inputs.

    Args:
        n_quantitative: p.
        level_counts: The number of levels of each factor.
        correlation: In the quantitative inputs: "gaussian", "matern52", "matern32" or "power".
        batch_shape, active_dims: As for any GPyTorch kernel.

    Example:
        >>> import qqgp_torch as qq
        >>> class Pooled(qq.kernels.MixedKernel):  # ignores the factors
        ...     def __init__(self, space):
        ...         super().__init__(space.n_quantitative, space.level_counts)
        ...         self.declare("theta", qq.kernels.Parameter((space.n_quantitative,)))
        ...
        ...     def formula(self, pairs):
        ...         return self.correlate(pairs, self.theta)
        >>> X, y = qq.simulators.qian().sample(16)
        >>> qq.Emulator(kernel=lambda space: Pooled(space)).fit(X, y).predict(X[:3]).shape
        (3,)
    """

    #: Whether each level combination has its own constant mean.
    separate_means = False
    #: Whether `formula` still holds if only some of the parameters have batch axes.
    broadcasts = False
    active_dims: None

    def __init__(
        self,
        n_quantitative: int,
        level_counts: Sequence[int] = (),
        *,
        correlation: str = "gaussian",
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        check_count("n_quantitative", n_quantitative, least=0)
        for count in level_counts:
            check_count("Each level count", count)
        check_choice("correlation", correlation, CORRELATIONS)
        with torch.device("cpu"):  # GPyTorch makes and reads a tensor here, on the default device
            super().__init__(batch_shape=torch.Size(batch_shape))
        # Not a buffer, which GPyTorch would slice along with the batch.
        del self.active_dims
        self.active_dims = None
        self._columns = None if active_dims is None else [int(column) for column in active_dims]
        self.declared: dict[str, Parameter] = {}
        self.n_quantitative = int(n_quantitative)
        self.level_counts = tuple(int(count) for count in level_counts)
        self.correlation = correlation
        if correlation == "power":
            self.declare("half_power", Parameter((1,), "logit", centre=2.0, bounds=(-2.0, 25.0)))

    def declare(self, name: str, parameter: Parameter) -> None:
        """Add a parameter, and show its prior to GPyTorch."""
        self.declared[name] = parameter
        first = parameter.first().expand(self._batch_shape + parameter.shape).clone()
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(first))
        if parameter.size:
            closures = partial(_raw_value, name), partial(_set_raw_value, name)
            super().register_prior(f"raw_{name}_prior", DeclaredPrior.of(parameter), *closures)

    def register_prior(self, name: str, prior: Any, param_or_closure: Any, setting_closure: Any = None) -> None:
        """As in GPyTorch. It replaces a declared prior if it is on that parameter, or is named like "theta_prior"."""
        parameter_name = param_or_closure if isinstance(param_or_closure, str) else name.removesuffix("_prior")
        declared = f"raw_{parameter_name.removeprefix('raw_')}_prior"
        if isinstance(self._modules.get(declared), DeclaredPrior):
            del self._modules[declared], self._priors[declared]
        super().register_prior(name, prior, param_or_closure, setting_closure)

    def formula(self, pairs: Pairs) -> Tensor:
        """The covariance of each pair, (..., 1, R, C), written in the operations of `Pairs`."""
        raise NotImplementedError

    def gaps(self, pairs: Pairs) -> Tensor:
        """|x_k - x'_k| to the correlation's power (2, except for "power"), V = p."""
        if self.correlation == "power":
            return (pairs.squares + pairs.tiny) ** pairs.constant(self.half_power)
        return pairs.squares

    def decay(self, pairs: Pairs, exponent: Tensor) -> Tensor:
        """The correlation at `exponent` = -Σ θ_k gaps_k. Negating θ spares a pass over all pairs."""
        return pairs.correlation(self.correlation, exponent)

    def correlate(self, pairs: Pairs, theta: Tensor) -> Tensor:
        """The correlation in the quantitative inputs, for `theta` (..., p). V = 1."""
        return self.decay(pairs, pairs.dot(-theta, self.gaps(pairs)))

    def evaluate(self, pairs: Pairs) -> Tensor:
        """The covariance of each pair, (..., R, C)."""
        return self.formula(pairs).squeeze(-3)

    def dense(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., n, m) covariances of x1 (..., n, d) and x2 (..., m, d), built in blocks and with no checks."""
        blocks = self._blocks(x1, x2)
        first = next(blocks)
        rows = first.shape[-2]
        if rows >= x1.shape[-2]:
            return first
        if first.requires_grad:
            return torch.cat([first, *blocks], dim=-2)
        whole = first.new_empty(*first.shape[:-2], x1.shape[-2], x2.shape[-2])
        whole[..., :rows, :] = first
        for target, block in zip(whole.split(rows, dim=-2)[1:], blocks, strict=True):
            target.copy_(block)
        return whole

    def times(self, x1: Tensor, x2: Tensor, weights: Tensor) -> Tensor:
        """`dense(x1, x2) @ weights`, holding one block of the matrix at a time."""
        return torch.cat([block @ weights for block in self._blocks(x1, x2)], dim=-2)

    def _blocks(self, x1: Tensor, x2: Tensor) -> Iterator[Tensor]:
        batch = math.prod(np.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2]))
        x2 = by_column(x2)
        pairs_type = Pairs if torch.is_grad_enabled() else FusedPairs
        for part in x1.split(self.block_rows(batch * x2.shape[-2], x1.device), dim=-2):
            yield self.evaluate(pairs_type.block(part, x2, self.level_counts))

    def diagonal(self, x: Tensor) -> Tensor:
        """(..., n) variances at x (..., n, d)."""
        return self.evaluate(Pairs.zipped(x, x, self.level_counts)).squeeze(-1)

    @property
    def pair_bytes(self) -> int:
        """A generous guess at what one pair costs, with the values that its gradient needs."""
        p, q = self.n_quantitative, len(self.level_counts)
        return 8 * (16 + 8 * (p + q) + 3 * p * q)

    def block_rows(self, columns: int, device: torch.device) -> int:
        """How many rows of `columns` pairs to evaluate at once."""
        width = min(max(self.n_quantitative, len(self.level_counts), 2), 8)
        return max(1, at_once(device, _CPU_BLOCK // width, self.pair_bytes) // max(columns, 1))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """GPyTorch's entry point: (..., n, m), or (..., n) for `diag`."""
        if params.get("last_dim_is_batch"):
            raise InputError("Kernels for mixed inputs do not support last_dim_is_batch.")
        x1, x2 = self._checked(x1), self._checked(x2)
        kernel = self.bind({name: raw.to(x1.dtype) for name, raw in self.raw_values().items()})
        if diag:
            return kernel.evaluate(Pairs.zipped(x1, x2, self.level_counts)).squeeze(-1)
        return kernel.dense(x1, x2)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        if not diag:
            return super().__call__(x1, x2, **params)
        # GPyTorch would mistake the (n, n) diagonals of a batch of n kernels for one full matrix.
        x1, x2 = (x.unsqueeze(-1) if x.dim() == 1 else x for x in (x1, x1 if x2 is None else x2))
        return self.forward(x1, x2, diag=True, **params)

    @property
    def self_described(self) -> bool:
        """Whether `formula` and `declared` say everything: no `active_dims`, other prior or frozen parameter."""
        trainable = {name for name, tensor in self.named_parameters() if tensor.requires_grad}
        declared = {f"raw_{name}" for name in self.declared}
        return self._columns is None and trainable == declared and not added_priors(self)

    def _checked(self, x: Tensor) -> Tensor:
        if self._columns is not None:
            x = x[..., self._columns]
        if not x.is_floating_point():  # a table of factors alone may hold integers
            x = x.double()
        p, q = self.n_quantitative, len(self.level_counts)
        if x.shape[-1] != p + q:
            raise InputError(
                f"Expected {p} quantitative columns and then {q} of level codes, got {x.shape[-1]} in all."
            )
        codes = x.detach()[..., p:]
        wrong = (codes != codes.round()) | (codes < 0) | (codes >= codes.new_tensor(self.level_counts))
        if wrong.any():
            factor = int(wrong.nonzero()[0, -1])
            raise InputError(
                f"Column {p + factor} must hold whole level codes from 0 to {self.level_counts[factor] - 1}, "
                f"not {codes[wrong][0].item():g}. Level codes must not be rescaled."
            )
        return x

    def raw_values(self) -> dict[str, Tensor]:
        """The raw tensor of each declared parameter."""
        return {name: self._parameters[f"raw_{name}"] for name in self.declared}

    def bind(self, raw: Mapping[str, Tensor]) -> Self:
        """A light copy that uses the given raw tensors, with their gradients and batch shape."""
        bound = object.__new__(type(self))
        bound.__dict__.update(self.__dict__)
        bound.__dict__["_parameters"] = {**self._parameters, **{f"raw_{name}": value for name, value in raw.items()}}
        for name, value in raw.items():
            bound.__dict__["_batch_shape"] = value.shape[: value.dim() - len(self.declared[name].shape)]
        return bound

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of every parameter."""
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    def __getattr__(self, name: str) -> Any:
        parameter = self.__dict__.get("declared", {}).get(name)
        if parameter is None:
            return super().__getattr__(name)
        return parameter.value(self._parameters[f"raw_{name}"])

    def __setattr__(self, name: str, value: Any) -> None:
        declared = self.__dict__.get("declared", {})
        if name.startswith("raw_") and name[4:] in declared and type(value) is Tensor:
            self._parameters[name] = value  # a draw of Pyro's, whose gradient a copy would cut
            return None
        if name not in declared:
            return super().__setattr__(name, value)
        stored = self._parameters[f"raw_{name}"]
        raw = declared[name].raw(torch.as_tensor(value, dtype=stored.dtype, device=stored.device))
        if raw.isnan().any():
            raise InputError(f"{name} cannot be {value}: it has a {declared[name].link} link.")
        try:
            raw = raw.expand_as(stored) if self._strict_init else raw
        except RuntimeError:
            raise InputError(f"{name} has shape {tuple(stored.shape)}, not {tuple(raw.shape)}.") from None
        self.initialize(**{f"raw_{name}": raw})

    # What follows serves fitting, saving and interpreting. The defaults suit any kernel.

    def options(self) -> dict[str, Any]:
        """The constructor's arguments, in JSON types."""
        return {
            "n_quantitative": self.n_quantitative,
            "level_counts": list(self.level_counts),
            "correlation": self.correlation,
        }

    def for_runs(self, x: Tensor) -> Self:
        """This kernel, told the training inputs (n, d), so that it can treat levels with no run."""
        return self

    def simpler(self) -> MixedKernel | None:
        """A kernel to fit first, whose result `started_from` turns into a starting point."""
        return None

    def started_from(self, simpler: MixedKernel) -> Self:
        """This kernel with parameters that imitate the fitted `simpler` one."""
        raise NotImplementedError

    def extra_log_prior(self) -> Tensor | float:
        """Any log prior (...) beyond those of the declared parameters."""
        return 0.0

    def coordinates(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """A map (m, d) -> (m, D) after which near means correlated, around the runs x (n, d). Needs no batch."""
        return CoordinateMap(self, x)

    def term_labels(self) -> tuple[str | int, ...]:
        """What each entry of `variance` multiplies: a name, or the position of a factor."""
        return ("process",)

    def term(self, index: int) -> Self:
        """The kernel of one term alone. The terms add up to the whole."""
        if len(self.term_labels()) == 1:
            return self
        raw = torch.full_like(self.raw_variance, -math.inf)
        raw[..., index] = self.raw_variance[..., index]
        return self.bind({"variance": raw})

    def rate_table(self) -> RateTable:
        """The kernel's θ, for the summary's length scales."""
        return {self.term_labels()[0]: self.theta} if "theta" in self.declared else {}
