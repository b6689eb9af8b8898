"""A `Space` as it is written in YAML."""

import re
from typing import Any

from ..errors import InputError, check_choice
from ..space.space import Space
from ..tables.notation import is_number
from .documents import read_document

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_space(path: str) -> Space:
    """Read a file that lists inputs, or the `space` section of a configuration."""
    document = read_document(path)
    section = document.get("space")
    is_input = isinstance(section, dict) and any(isinstance(section.get(key), list) for key in ("range", "levels"))
    return parse_space(section if isinstance(section, dict) and not is_input else document)


def parse_space(described: Any) -> Space:
    """Turn YAML text values into a `Space`. A bare list is levels, which stay as they were typed."""
    if not isinstance(described, dict) or not described:
        raise InputError("A space needs a line for each input, such as 'span: {range: [2, 12]}'.")
    return Space.from_dict({name: _entry(name, entry) for name, entry in described.items()})


def _entry(name: str, entry: Any) -> Any:
    if isinstance(entry, str) and (pair := re.fullmatch(r"\((.*),(.*)\)", entry)):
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
        check_choice(f"key of input {name!r}:", key, ("range", "levels", "ordered", "groups"))
    entry = {key: value for key, value in entry.items() if value is not None}
    if isinstance(levels := entry.get("levels"), list) and not all(isinstance(v, str) and v.strip() for v in levels):
        raise InputError(f"Each level of {name!r} must be a word or a number, not {levels!r}. Put it in quotes.")
    if "ordered" in entry:
        if str(entry["ordered"]).lower() not in _TRUTH:
            raise InputError(f"'ordered' of input {name!r} must be true or false, not {entry['ordered']!r}.")
        entry["ordered"] = _TRUTH[entry["ordered"].lower()]
    return entry
