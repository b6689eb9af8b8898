"""Recording what a function of one vector makes torch do, as a `Program`.

All that does not depend on the vector becomes a constant, which for a prediction is most of the work. torch's own
exporter has no triangular solve, and takes longer than a fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

from .program import Builder, Program

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_SHAPE_ALONE = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_COPIES = {"clone", "_unsafe_view", "repeat", "flip", "index_select", "squeeze", "unsqueeze", "t", "transpose"}
_ARITHMETIC = {"add": "Add", "sub": "Sub", "mul": "Mul", "div": "Div", "pow": "Pow", "maximum": "Max", "minimum": "Min"}
_ARITHMETIC |= {name.lower(): name for name in ("Neg", "Abs", "Exp", "Log", "Log1p", "Expm1", "Sqrt", "Sigmoid")}
_ARITHMETIC |= {"eq": "Equal", "lt": "Less", "le": "LessOrEqual", "clamp_min": "Max", "clamp_max": "Min"}
_LOGIC = {"bitwise_not": "Not", "bitwise_and": "And", "bitwise_or": "Or"}
_NEUTRAL = {"Add": 0.0, "Sub": 0.0, "Mul": 1.0, "Div": 1.0, "Pow": 1.0}  # as the second operand
_COMPARED_KNOTS = 16


class Untraceable(Exception):
    """The function does something with the vector that a `Program` cannot."""


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None or (isinstance(min, float) and min == -math.inf) else x.clamp_min(min)
    return x if max is None or (isinstance(max, float) and max == math.inf) else x.clamp_max(max)


def _solve(root: Tensor, values: Tensor, **options: Any) -> Tensor:
    unit = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, unit, **options) @ values


def _bucketize(x: Tensor, knots: Tensor) -> Tensor:
    """How many of the rising knots lie below each x. Many knots are searched by halving."""
    if len(knots) <= _COMPARED_KNOTS:
        return (knots < x.unsqueeze(-1)).sum(-1)
    halvings = len(knots).bit_length()
    padded = torch.cat([knots, knots.new_full((2**halvings - len(knots),), math.inf)])
    count = torch.zeros_like(x, dtype=torch.long)
    for power in reversed(range(halvings)):
        count = count + 2**power * (padded[count + (2**power - 1)] < x)
    return count


#: Operations in terms of others.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "rsub": lambda x, other: torch.as_tensor(other, dtype=x.dtype, device=x.device).sub(x),
    "reciprocal": lambda x: x.new_ones(()) / x,
    "rsqrt": lambda x: x.new_ones(()) / x.sqrt(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "sinh": lambda x: (x.expm1() - (-x).expm1()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "tanh": lambda x: 2 * (2 * x).sigmoid() - 1,
    "asinh": lambda x: x.sign() * (x.abs() + x * x / (1 + (1 + x * x).sqrt())).log1p(),
    "logit": lambda x: x.log() - (-x).log1p(),
    "gt": lambda x, other: torch.as_tensor(other, dtype=x.dtype, device=x.device) < x,
    "ge": lambda x, other: torch.as_tensor(other, dtype=x.dtype, device=x.device) <= x,
    "ne": lambda x, other: ~(x == other),
    "clamp": _clamp,
    "hypot": lambda x, other: (x * x + other * other).sqrt(),
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "addcmul": lambda x, first, second, value=1.0: x + first * second * value,
    "softplus": lambda x, *_: x.clamp_min(0) + (-x.abs()).exp().log1p(),
    "bucketize": _bucketize,
    "isin": lambda x, values: (x.unsqueeze(-1) == values).sum(-1) > 0,
    "linalg_vector_norm": lambda x, _, dim, keepdim=False: (x * x).sum(dim, keepdim).sqrt(),
    "linalg_solve_triangular": _solve,
    "mv": lambda matrix, vector: (matrix @ vector.unsqueeze(-1)).squeeze(-1),
    "dot": lambda x, other: (x.unsqueeze(0) @ other.unsqueeze(-1))[0, 0],
    "bmm": lambda x, other: (x[0] @ other[0])[None] if len(x) == 1 else (x[..., None] * other[:, None]).sum(-2),
}


@dataclass(frozen=True)
class _View:
    """A tensor whose entries lie at `index` in the flattened result of a step. Moving entries thus costs no step."""

    place: int
    index: np.ndarray


class _Recorder(TorchDispatchMode):
    def __init__(self, vector: Tensor) -> None:
        super().__init__()
        self.builder, self.views, self.held = Builder([vector.cpu().numpy()]), dict[int, _View](), [vector]
        self.views[id(vector)] = _View(0, np.arange(len(vector)))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import it, for seconds

    def __torch_dispatch__(self, op: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, name = dict(options or {}), op._schema.name.removeprefix("aten::").removesuffix("_")
        live = [value for value in _pytree.tree_leaves(arguments) if id(value) in self.views]
        if not live or name in _SHAPE_ALONE:
            return op(*arguments, **options)
        if torch._C._dispatch_has_kernel_for_dispatch_key(
            op.name(), _COMPOSITE
        ):  # one that a rewritten operation has called
            with self:
                return op._op_dk(_COMPOSITE, *arguments, **options)  # `decompose` would import SymPy
        if op.is_view or name in _COPIES:
            result = op(*arguments, **options)
            source = self.views[id(arguments[0])]
            others = _pytree.tree_map_only(Tensor, Tensor.cpu, arguments[1:])
            moved = op(torch.from_numpy(source.index.copy()), *others, **options)
            for tensor, index in zip(*map(_pytree.tree_leaves, (result, moved)), strict=True):
                self._keep(tensor, _View(source.place, index.numpy()))
            return result
        if op._schema.is_mutable and arguments[0]._is_view() and "out" not in options:
            raise Untraceable(f"it changes part of a tensor by {name}")
        result, _ = op(*arguments, **options), options.pop("out", None)
        if name in _REWRITTEN:
            with self:
                view = self.view(_REWRITTEN[name](*arguments, **options))
        elif name in _ARITHMETIC or name in _LOGIC or name == "where":
            view = self._pointwise(name, result.shape, *arguments, **options)
        elif hasattr(self, f"_op_{name}"):
            view = getattr(self, f"_op_{name}")(*arguments, **options)
        else:
            raise Untraceable(f"it uses the operation {name}")
        return self._keep(result, _View(view.place, view.index.reshape(result.shape)))

    def _keep(self, tensor: Tensor, view: _View) -> Tensor:
        self.views[id(tensor)] = view
        self.held.append(tensor)  # so that no other tensor takes its id
        return tensor

    def view(self, value: Any) -> _View:
        """That of a tensor or a number, constant or not."""
        if id(value) in self.views:
            return self.views[id(value)]
        array = value.cpu().numpy() if isinstance(value, Tensor) else np.array(value)
        return self._whole(self.builder.constant(array.astype(float)), array.shape)

    def _whole(self, place: int, shape: Sequence[int]) -> _View:
        return _View(place, np.arange(math.prod(shape)).reshape(shape))

    def operand(self, place: int, index: np.ndarray, dtype: Any = float) -> int:
        """The step that holds those entries of a step, in the shape of `index`."""
        builder, index = self.builder, np.atleast_1d(index)
        size = builder.values[place].size
        if index.size == size and np.array_equal(index.ravel(), np.arange(size)):
            return builder.typed(builder.shaped(place, index.shape), dtype)
        picked = builder.step("Gather", builder.shaped(place, (size,)), builder.constant(index), option=0)
        return builder.typed(picked, dtype)

    def _pointwise(self, name: str, shape: Sequence[int], *arguments: Any, **options: Any) -> _View:
        if options:
            raise Untraceable(f"it uses {name} with {', '.join(options)}")
        if name == "pow" and not isinstance(arguments[1], Tensor) and arguments[1] == 2:
            name, arguments = "mul", arguments[:1] * 2
        builder, operation = self.builder, (_ARITHMETIC | _LOGIC).get(name, "Where")
        views = [self.view(value) for value in arguments]
        if not math.prod(shape):
            return self.view(torch.zeros(tuple(shape)))
        indices = [_unrepeated(np.broadcast_to(view.index, shape)) for view in views]
        full = np.broadcast_shapes(*(index.shape for index in indices))
        dtypes = [bool, float, float] if name == "where" else [bool if name in _LOGIC else float] * len(views)
        operands = []
        for view, index, dtype in zip(views, indices, dtypes, strict=True):
            sizes = [own for own, size in zip(index.shape, full, strict=True) if size > 1]
            sizes = sizes[next((k for k, size in enumerate(sizes) if size > 1), len(sizes)) :]
            operands.append(self.operand(view.place, index.reshape(sizes), dtype))
        first, last = operands[0], operands[-1]
        if operation in ("Add", "Mul") and builder.is_constant(first):
            first, last = last, first
        if operation in ("Sub", "Equal") and first == last:  # as when a row is paired with itself
            place = builder.constant(np.full(builder.values[first].shape, float(operation == "Equal")))
        elif (
            builder.is_constant(last)
            and (builder.values[last] == _NEUTRAL.get(operation, math.nan)).all()
            and builder.values[first].size == math.prod(full)
        ):
            place = first
        else:
            place = builder.step(operation, *operands)
        return _View(place, np.broadcast_to(self._whole(place, full).index, shape))

    def _op__to_copy(self, x: Tensor, **_: Any) -> _View:
        return self.view(x)  # whole numbers and truth values are exact as floats

    def _op_cat(self, parts: Sequence[Tensor], dim: int = 0, join: Any = np.concatenate) -> _View:
        views = [self.view(part) for part in parts]
        sizes = {view.place: self.builder.values[view.place].size for view in views if view.index.size}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        flat = [self.operand(place, np.arange(size)) for place, size in sizes.items()]
        place = self.builder.step("Concat", *flat) if len(flat) > 1 else flat[0] if flat else views[0].place
        return _View(place, join([view.index + starts.get(view.place, 0) for view in views], dim))

    def _op_stack(self, parts: Sequence[Tensor], dim: int = 0) -> _View:
        return self._op_cat(parts, dim, np.stack)

    def _op_mm(self, left: Tensor, right: Tensor) -> _View:
        shape = len(left), right.shape[1]
        if not left.numel() or not right.numel():
            return self.view(torch.zeros(shape))
        if shape[1] == 1 and (shape[0] > 1 or id(left) not in self.views):  # a vector goes first, and needs no reshape
            views = [_View(view.place, view.index.T) for view in map(self.view, (right, left))]
        else:
            views = [self.view(left), self.view(right)]
        first = views[0].index[0] if len(views[0].index) == 1 else views[0].index
        operands = self.operand(views[0].place, first), self.operand(views[1].place, views[1].index)
        return self._whole(self.builder.step("MatMul", *operands), shape)

    def _reduced(self, operation: str, x: Tensor, dims: Sequence[int]) -> _View:
        view, dims = self.view(x), [dim % x.dim() for dim in dims]
        kept = [dim for dim, size in enumerate(x.shape) if size > 1]
        axes = tuple(kept.index(dim) for dim in dims if dim in kept)
        if not x.numel() or (not axes and operation == "ArgMin"):
            return self.view(torch.zeros([size for dim, size in enumerate(x.shape) if dim not in dims]))
        if not axes:
            return view
        operand = self.operand(view.place, view.index.squeeze())
        place = self.builder.step(operation, operand, option=axes[0] if operation == "ArgMin" else axes)
        return self._whole(place, self.builder.values[place].shape)

    def _op_sum(self, x: Tensor, dims: Sequence[int] | None = None, keepdim: bool = False, **_: Any) -> _View:
        return self._reduced("ReduceSum", x, dims or range(x.dim()))

    def _op_argmin(self, x: Tensor, dim: int, keepdim: bool = False) -> _View:
        return self._reduced("ArgMin", x, [dim])

    def _op_gather(self, table: Tensor, dim: int, index: Tensor) -> _View:
        source, own = self.view(table), self.view(index)
        rows = np.moveaxis(source.index, dim, -1)
        starts = np.expand_dims(np.arange(0, rows.size, max(rows.shape[-1], 1)).reshape(rows.shape[:-1]), dim)
        picked = self.operand(own.place, own.index.ravel())
        if starts.any():
            picked = self.builder.step("Add", picked, self.builder.constant(1.0 * (starts + 0 * own.index).ravel()))
        operands = self.operand(source.place, rows.ravel()), self.builder.typed(picked, np.int64)
        return self._whole(self.builder.step("Gather", *operands, option=0), index.shape)

    def _op_index(self, table: Tensor, indices: Sequence[Tensor | None]) -> _View:
        source, (*skipped, index) = self.view(table), indices
        if index is None or any(own is not None for own in skipped) or index.dtype != torch.long:
            raise Untraceable("it picks entries by a mask or by several indices")
        if id(index) not in self.views:
            return _View(source.place, source.index.take(index.cpu().numpy(), len(skipped)))
        own = self.view(index)
        operands = self.operand(source.place, source.index), self.operand(own.place, own.index.ravel(), np.int64)
        place = self.builder.step("Gather", *operands, option=len(skipped))
        return self._whole(place, self.builder.values[place].shape)


def _unrepeated(index: np.ndarray) -> np.ndarray:
    """With a length of 1 along each axis that only repeats."""
    for axis in range(index.ndim):
        if index.shape[axis] > 1 and (index == (first := index.take([0], axis))).all():
            index = first
    return index


def trace(function: Callable[[Tensor], Sequence[Tensor]], vector: Tensor) -> Program:
    """The program that gives the flattened results of `function` at any vector like this one (d,).

    A branch on the vector's values raises `Untraceable`. A detour through NumPy goes unseen, so check the program.
    """
    with torch.no_grad(), _Recorder(vector) as recorder:
        results = function(vector)
    views = map(recorder.view, results)
    return recorder.builder.program([recorder.operand(view.place, view.index.ravel()) for view in views])
