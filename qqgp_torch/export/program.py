"""A computation on arrays of fixed shapes, as a list of ONNX's operations that NumPy can also run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

#: Each takes its operands, and then its step's `option` if it has one.
OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "Max": np.maximum,
    "Min": np.minimum,
    "Neg": np.negative,
    "Abs": np.abs,
    "Exp": np.exp,
    "Log": np.log,
    "Log1p": np.log1p,
    "Expm1": np.expm1,
    "Sqrt": np.sqrt,
    "Sigmoid": special.expit,
    "Equal": np.equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Not": np.logical_not,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Where": np.where,
    "MatMul": np.dot,
    "Cast": np.ndarray.astype,
    "Reshape": np.ndarray.reshape,
    "Gather": np.ndarray.take,
    "ArgMin": lambda values, axis: values.argmin(axis, keepdims=True),
    "ReduceSum": lambda values, axes: np.add.reduce(values, axes, keepdims=True),
    "Concat": lambda *parts: np.concatenate(parts),
}


@dataclass(frozen=True)
class Step:
    """`operands` are the positions of earlier steps. A "Constant" has its array as its `option`."""

    operation: str
    operands: tuple[int, ...] = ()
    option: Any = None


@dataclass(frozen=True, eq=False)
class Program:
    """Step 0 is the input, a vector. The results of the steps `outputs` are vectors too."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"steps": self.steps, "outputs": self.outputs}

    @cached_property
    def _calls(self) -> list[tuple[int, Callable[..., np.ndarray], tuple[int, ...]]]:
        """Each call's place, function and arguments. A step's option waits in its own place until the call."""
        return [
            (place, OPERATIONS[step.operation], step.operands + (place,) * (step.option is not None))
            for place, step in enumerate(self.steps)
            if step.operands
        ]

    @cached_property
    def _options(self) -> list[Any]:
        return [step.option for step in self.steps]

    def results(self, vector: np.ndarray) -> list[np.ndarray]:
        """That of every step."""
        values = [vector, *self._options[1:]]
        pick = values.__getitem__
        with np.errstate(all="ignore"):
            for place, function, arguments in self._calls:
                values[place] = function(*map(pick, arguments))
        return values

    def __call__(self, vector: np.ndarray) -> list[np.ndarray]:
        values = self.results(vector)
        return [values[place].copy() for place in self.outputs]


@dataclass(eq=False)
class Builder:
    """Collects steps, and makes none twice.

    Attributes:
        values: Each step's result for one example of the input, which gives its shape and its type.
    """

    values: list[np.ndarray]
    steps: list[Step] = field(default_factory=lambda: [Step("Input")])
    _known: dict[Any, int] = field(default_factory=dict)

    def constant(self, array: np.ndarray) -> int:
        """The step that holds this array."""
        array = np.array(array, order="C", ndmin=1)
        key = array.shape, array.dtype, array.tobytes() if array.size < 100_000 else len(self.steps)
        return self._known[key] if key in self._known else self._added(key, Step("Constant", (), array), array)

    def step(self, operation: str, *operands: int, option: Any = None) -> int:
        """The step with this result. It is a constant if all its operands are."""
        if (key := (operation, operands, option)) in self._known:
            return self._known[key]
        with np.errstate(all="ignore"):
            value = OPERATIONS[operation](*(self.values[k] for k in operands), *[option] * (option is not None))
        if all(map(self.is_constant, operands)):
            return self.constant(value)
        return self._added(key, Step(operation, operands, option), value)

    def is_constant(self, place: int) -> bool:
        """Whether a step's result does not depend on the input."""
        return self.steps[place].operation == "Constant"

    def typed(self, place: int, dtype: Any) -> int:
        """A step's result as that type."""
        if self.steps[place].operation == "Cast" and self.values[self.steps[place].operands[0]].dtype == bool:
            place = self.steps[place].operands[0]
        return place if self.values[place].dtype == dtype else self.step("Cast", place, option=np.dtype(dtype))

    def shaped(self, place: int, shape: tuple[int, ...]) -> int:
        """A step's result in that shape."""
        if self.values[place].shape != shape and self.steps[place].operation == "Reshape":
            place = self.steps[place].operands[0]
        return place if self.values[place].shape == shape else self.step("Reshape", place, option=shape)

    def program(self, outputs: Sequence[int]) -> Program:
        """Only the steps that these results need."""
        needed = {0, *outputs}
        for place in reversed(range(len(self.steps))):
            needed.update(self.steps[place].operands if place in needed else ())
        new = {place: position for position, place in enumerate(sorted(needed))}
        kept = (self.steps[place] for place in new)
        steps = tuple(Step(step.operation, tuple(new[k] for k in step.operands), step.option) for step in kept)
        return Program(steps, tuple(new[place] for place in outputs))

    def _added(self, key: Any, step: Step, value: np.ndarray) -> int:
        self._known[key] = len(self.steps)
        self.steps.append(step)
        self.values.append(value)
        return len(self.steps) - 1
