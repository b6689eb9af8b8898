"""Reading YAML with every value left as the text that was typed, so that the level `no` is not False."""

import math
import os
import re
from typing import Any

import yaml

from ..errors import InputError
from ..tables.source import decode

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULL = re.compile(r"|~|null|Null|NULL")
_HINTS = {
    r"^ *\t": " Indent with spaces, not tabs.",
    "\xa0": " Replace the no-break space there with an ordinary one.",
    "^```": " Remove the lines of backticks.",
    r"[:\[,] *\*": " Put quotes around a value that starts with *.",
}


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the mapping in a YAML or JSON file."""
    try:
        with open(path, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"The file has more than {MAX_BYTES:,} bytes, which is the limit.")
        document = parse_document(decode(content, remedy="Check the editor's encoding"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not isinstance(document, dict | None):
        raise InputError(f"Cannot read {path}: It must hold lines of the form 'key: value', not {document!r:.60}.")
    return document or {}


def parse_document(text: str) -> Any:
    """Return dicts, lists and text. An empty or null value of a key is None; in a list it is text."""
    try:
        _check_size(text)
        node = yaml.compose(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" in line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        near = text.splitlines()[max(mark.line - 1, 0) : mark.line + 1] if mark else []
        hint = "".join(advice for sign, advice in _HINTS.items() if any(re.search(sign, line) for line in near))
        raise InputError(f"The YAML is not valid{where}: {getattr(error, 'problem', None) or error}.{hint}") from None
    return None if node is None else _plain(node)


def _check_size(text: str) -> None:
    """Measure the document as it would be with its aliases written out, without building it."""
    anchors: dict[str, tuple[float, int]] = {}  # the count of values and the height of each
    open_nodes: list[list[Any]] = []  # anchor, count before it, height so far
    count = 0.0
    for event in yaml.parse(text, _Loader):
        height = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([event.anchor, count, 0])
            anchors[event.anchor or ""] = (math.inf, 0)  # an alias inside its own anchor never ends
            count += 1
            if len(open_nodes) <= MAX_DEPTH:
                continue
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inner = open_nodes.pop()
            height = inner + 1
            anchors[anchor or ""] = (count - before, height)
        elif isinstance(event, yaml.AliasEvent):
            size, height = anchors.get(event.anchor or "", (0, 0))
            count += size
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor or ""] = (1 + len(event.value) // 100, 0)
            count += anchors[event.anchor or ""][0]
        if open_nodes:
            open_nodes[-1][2] = max(open_nodes[-1][2], height)
        if len(open_nodes) + height > MAX_DEPTH:
            raise InputError(f"The YAML is nested more than {MAX_DEPTH} deep, which is the limit.")
        if count > MAX_VALUES:
            raise InputError(f"The YAML has more than {MAX_VALUES:,} values, aliases included, which is the limit.")


def _plain(node: yaml.Node) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if not isinstance(node, yaml.MappingNode):
        return node.value
    merged: dict[str, Any] = {}
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"The key in line {line} must be a name.")
        if key.value in mapping:
            raise InputError(f"The key {key.value!r} appears twice, the second time in line {line}.")
        if key.value == "<<" and isinstance(value, yaml.MappingNode):
            merged |= _plain(value)
        elif isinstance(value, yaml.ScalarNode) and not value.style and _NULL.fullmatch(value.value):
            mapping[key.value] = None
        else:
            mapping[key.value] = _plain(value)
    return merged | mapping
