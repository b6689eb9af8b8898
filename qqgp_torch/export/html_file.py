"""The explorer as one HTML file: the sources in `page/`, and a model's description with its recorded programs."""

from __future__ import annotations

import base64
import hashlib
import html
import json
import re
import zlib
from collections.abc import Mapping
from graphlib import TopologicalSorter
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from .program import Program

_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+\.js)";\n', re.MULTILINE)


def packed(program: Program, vector: np.ndarray) -> dict[str, Any]:
    """A program in JSON values, as `page/interpreter.js` reads it. `vector` is an example of its input."""
    steps, constants = [], [np.zeros(0)]
    for step, result in zip(program.steps, program.results(vector), strict=True):
        option = None
        if step.operation == "Constant":
            constants.append(result.ravel())
        elif step.operation == "Cast":
            option = step.option.kind
        elif step.operation != "Reshape":
            option = step.option
        steps.append([step.operation, step.operands, result.shape, option])
    numbers = zlib.compress(np.concatenate(constants).astype("<f8").tobytes())
    return {"steps": steps, "outputs": program.outputs, "constants": base64.b64encode(numbers).decode()}


def html_bytes(title: str, description: Mapping[str, Any]) -> bytes:
    """The file. Its policy allows its own script and style, and no request."""
    script, style = _bundled("main.js"), _source("page.css")
    policy = f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:"
    # No label can then end the element that holds it.
    model = json.dumps(description, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    parts = {"title": html.escape(title), "policy": policy, "style": style, "model": model, "script": script}
    return Template(_source("page.html")).substitute(parts).encode(errors="replace")


def _source(name: str) -> str:
    return (resources.files(__package__) / "page" / name).read_text("utf-8")


def _bundled(entry: str) -> str:
    """A module after all that it imports, as one script. The modules then share one scope, so their names differ."""
    sources, waiting = dict[str, str](), [entry]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name] = _source(name)
            waiting += _IMPORT.findall(sources[name])
    order = TopologicalSorter({name: _IMPORT.findall(source) for name, source in sources.items()}).static_order()
    return "\n".join(_IMPORT.sub("", sources[name]) for name in order)


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
