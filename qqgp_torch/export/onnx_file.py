"""A `Program` for one row as an ONNX model that takes whole columns, with labels. Importing this needs `onnx`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from .program import Program

_VERSIONS = {"": 17, "ai.onnx.ml": 2}
_IR_VERSION = 8  # that of those operator sets, so that older runtimes open the file
_DOUBLE = TensorProto.DOUBLE


class _Graph:
    """Nodes and constants, with names that no column is going to have."""

    def __init__(self, stem: str) -> None:
        self.nodes, self.constants = list[onnx.NodeProto](), list[TensorProto]()
        self._names = (f"qqgp::{stem}::{k}" for k in count())

    def name(self) -> str:
        return next(self._names)

    def constant(self, values: Any, dtype: Any = None) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(values, dtype), name := self.name()))
        return name

    def __call__(self, operation: str, *operands: str, name: str | None = None, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operation, operands, [name := name or self.name()], **attributes))
        return name

    def step(self, operation: str, operands: list[str], option: Any) -> str:
        """That of a `Program`. ONNX lacks log1p and expm1, so those follow Kahan's formulas."""
        match operation:
            case "Constant":
                return self.constant(option)
            case "Cast":
                return self("Cast", *operands, to=helper.np_dtype_to_tensor_dtype(option))
            case "Reshape" | "ReduceSum":
                return self(operation, *operands, self.constant(option, np.int64))
            case "Gather" | "ArgMin" | "Concat":
                return self(operation, *operands, axis=option or 0)
            case "Sigmoid":
                return self("Reciprocal", self("Add", self.constant(1.0), self("Exp", self("Neg", *operands))))
            case "Log1p":
                (x,), one = operands, self.constant(1.0)
                ratio = self("Div", x, self("Sub", near := self("Add", x, one), one))
                return self("Where", self("Equal", near, one), x, self("Mul", self("Log", near), ratio))
            case "Expm1":
                x, one = self("Max", *operands, self.constant(-50.0)), self.constant(1.0)
                ratio = self("Div", x, self("Log", near := self("Exp", x)))
                return self("Where", self("Equal", near, one), x, self("Mul", self("Sub", near, one), ratio))
        return self(operation, *operands)


def _row_graph(program: Program) -> onnx.GraphProto:
    graph = _Graph("row")
    names = [graph.name()]
    for step in program.steps[1:]:
        names.append(graph.step(step.operation, [names[k] for k in step.operands], step.option))
    result = graph("Concat", *(names[k] for k in program.outputs), axis=0)
    ends = ([helper.make_tensor_value_info(name, _DOUBLE, [None])] for name in (names[0], result))
    return helper.make_graph(graph.nodes, "one row", next(ends), next(ends), graph.constants)


def onnx_bytes(
    program: Program,
    columns: Mapping[str, Sequence[str] | None],
    outputs: Sequence[str],
    width: int | None,
    metadata: Mapping[str, str],
) -> bytes:
    """The file.

    Args:
        program: From one row of numbers and level codes, with -1 for an unknown label, to each of the `outputs`.
        columns: The labels of each factor, or None for a number, in the order of that row.
        width: How many values each output has for one row, or None if it is a plain number.
    """
    graph, inputs, parts = _Graph("table"), [], []
    for name, labels in columns.items():
        inputs.append(helper.make_tensor_value_info(name, _DOUBLE if labels is None else TensorProto.STRING, ["rows"]))
        if labels is not None:
            codes = {"keys_strings": labels, "values_int64s": range(len(labels)), "default_int64": -1}
            name = graph("Cast", graph("LabelEncoder", name, domain="ai.onnx.ml", **codes), to=_DOUBLE)  # type: ignore[arg-type]
        parts.append(graph("Unsqueeze", name, graph.constant([1], np.int64)))
    # Row by row, so that memory does not grow with the table.
    table = graph("Scan", graph("Concat", *parts, axis=1), body=_row_graph(program), num_scan_inputs=1)
    for position, name in enumerate(outputs):
        own = position if width is None else position * width + np.arange(width)
        graph("Gather", table, graph.constant(own, np.int64), name=name, axis=1)
    results = [helper.make_tensor_value_info(name, _DOUBLE, ["rows", *[width] * bool(width)]) for name in outputs]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "emulator", inputs, results, graph.constants),
        opset_imports=[helper.make_opsetid(*entry) for entry in _VERSIONS.items()],
        ir_version=_IR_VERSION,
        producer_name="qqgp-torch",
    )
    helper.set_model_props(model, dict(metadata))
    return model.SerializeToString()
