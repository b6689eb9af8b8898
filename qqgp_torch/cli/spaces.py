"""A `Space` as it is written in YAML."""

import os
import re
from pathlib import Path
from typing import Any

from ..errors import InputError, check_choice
from ..space.space import RULES, Space
from ..tables.descriptors import read_descriptors
from ..tables.notation import is_number
from .documents import read_document

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_PAIR = re.compile(r"\((.*),(.*)\)")
_KEYS = ("range", "log", "step", "values", "when", "levels", "ordered", "groups", "descriptors")


def read_space(path: str) -> Space:
    """Read a file that lists inputs, or the `space` section of a configuration."""
    document = read_document(path)
    section = document.get("space")
    if not isinstance(section, dict) or _is_input(section):
        return parse_space(document, path)
    for key in RULES:
        if key in document:
            raise InputError(f"{key!r} belongs inside the 'space' section. Indent it like the inputs.")
    return parse_space(section, path)


def _is_input(entry: dict[str, Any]) -> bool:
    return any(isinstance(entry.get(key), list) for key in ("range", "values", "levels")) or isinstance(
        entry.get("descriptors"), str
    )


def parse_space(described: Any, path: str | None = None) -> Space:
    """Turn the text values of the YAML file at `path` into a `Space`. A bare list is levels, which stay as typed."""
    if not isinstance(described, dict) or not described:
        raise InputError("A space needs a line for each input, such as 'span: {range: [2, 12]}'.")
    entries = {}
    for name, entry in described.items():
        if name in RULES and _holds_rules(entry):
            entries[name] = entry if isinstance(entry, list) else [entry] if entry else []
        else:
            entries[name] = _entry(name, entry, Path(path or "").parent)
    return Space.from_dict(entries)


def _holds_rules(entry: Any) -> bool:
    """Whether the value of 'constraints' or 'forbidden' is rules, and not an input that happens to have that name."""
    if isinstance(entry, list):
        return not entry or any(not isinstance(item, str) or re.search(r"[=<>≤≥+*:]", item) for item in entry)
    return not (_is_input(entry) if isinstance(entry, dict) else _PAIR.fullmatch(entry or ""))


def _entry(name: str, entry: Any, folder: Path) -> Any:
    if isinstance(entry, str) and (pair := _PAIR.fullmatch(entry)):
        entry = {"range": list(pair.groups())}
    if isinstance(entry, list):
        if len(entry) == 2 and all(isinstance(end, str) and is_number(end) for end in entry):
            both = ", ".join(entry)
            raise InputError(
                f"Input {name!r} could be a range or two levels. Write {{range: [{both}]}} or {{levels: [{both}]}}."
            )
        entry = {"levels": entry}
    if not isinstance(entry, dict):
        return entry
    for key in entry:
        check_choice(f"key of input {name!r}:", key, _KEYS)
    entry = {key: value for key, value in entry.items() if value is not None}
    if isinstance(levels := entry.get("levels"), list) and not all(isinstance(v, str) and v.strip() for v in levels):
        raise InputError(f"Each level of {name!r} must be a word or a number, not {levels!r}. Put it in quotes.")
    if isinstance(source := entry.get("descriptors"), str):
        entry["descriptors"] = read_descriptors(folder / os.path.expanduser(source))
        entry.setdefault("levels", list(entry["descriptors"].index))
    elif isinstance(source, dict):
        entry.setdefault("levels", list(source))
    for key in entry.keys() & {"ordered", "log"}:
        if str(entry[key]).lower() not in _TRUTH:
            raise InputError(f"{key!r} of input {name!r} must be true or false, not {entry[key]!r}.")
        entry[key] = _TRUTH[entry[key].lower()]
    return entry | {key: _numbers(entry[key]) for key in entry.keys() & {"range", "step", "values"}}


def _numbers(value: Any) -> Any:
    """Text that is no number stays, for `Range` to refuse by name."""
    if isinstance(value, list):
        return list(map(_numbers, value))
    try:
        return float(value)
    except (TypeError, ValueError):
        return value
