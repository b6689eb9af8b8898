"""The configuration of a fit: defaults, then a YAML file, then flags and key=value overrides."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..errors import InputError, check_known, listing
from ..tables import ReadOptions
from ..tables.runs import Roles
from .documents import MAX_DEPTH, parse_document, read_document
from .keys import key_of

Schema = TypeVar("Schema")
_Noise = float | Literal["auto", "constant", "varying"]
_Bounds = tuple[float | None, float | None]
_NULLS = ("null", "~")
_OPEN_ENDS = (*_NULLS, "Null", "NULL", "None", "none")  # where no text is expected
_TYPE_WORDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "a word",
    NoneType: "null",
    list[str]: "a list of names",
    list[float]: "a list of numbers",
    tuple[float, float]: "a list of two numbers",
    tuple[float | None, float | None]: "a list of two limits, such as [0,100] or [0,null]",
}


@dataclass
class ModelConfig:
    """The options of `Emulator`. Each `_options` takes the fields of the options object that it follows.

    A mapping holds a value for each response.
    """

    kernel: str = "auto"
    likelihood: str | Mapping[str, str] = "auto"
    method: str = "auto"
    method_options: dict[str, Any] = field(default_factory=dict)
    inference: str = "map"
    inference_options: dict[str, Any] = field(default_factory=dict)
    correlation: str = "auto"
    trend: str | None = None  # the default differs for curves
    noise: _Noise | Mapping[str, _Noise] = "auto"
    transform: str | Mapping[str, str | None] | None = None
    bounds: _Bounds | Mapping[str, _Bounds | None] | None = None
    outliers: bool | Literal["auto"] = "auto"
    fidelity: Mapping[str, Sequence[str] | Mapping[str, float]] | None = None
    related: bool | Literal["auto"] = "auto"
    effort: str = "normal"
    device: str = "auto"
    random_state: int = 0
    progress: bool | Literal["auto"] = "auto"
    curve: str = "auto"  # the `model` of a `CurveEmulator`
    curve_options: dict[str, Any] = field(default_factory=dict)
    align: bool | Literal["auto"] = "auto"


@dataclass
class SearchConfig:
    """The options of `suggest` and `optimum`. Only `optimum` reads `probability` and `noise`."""

    goal: str | Mapping[str, str] | None = None
    level: float | None = None
    response: str | None = None
    subject_to: list[str] = field(default_factory=list)
    fixed: dict[str, Any] = field(default_factory=dict)
    target_curve: str | None = None
    probability: float | None = None
    noise: bool | None = None


@dataclass
class PropagateConfig:
    """The options of `propagate`. `above` and `below` are the limits whose probabilities are wanted."""

    response: str | None = None
    above: list[float] = field(default_factory=list)
    below: list[float] = field(default_factory=list)
    noise: bool = True
    coverage: float = 0.95


@dataclass
class CalibrateConfig:
    """The options of `calibrate`."""

    unknown: list[str] = field(default_factory=list)
    noise_std: float | Mapping[str, float] | None = None
    discrepancy: bool | float | Mapping[str, float] = False
    draws: int = 1_000
    coverage: float = 0.95


@dataclass
class Config:
    """Everything that decides a fit, apart from the runs, and a section for each use of the model."""

    data: Roles = field(default_factory=Roles)
    table: ReadOptions = field(default_factory=ReadOptions)
    space: dict[str, Any] = field(default_factory=dict)
    model: ModelConfig = field(default_factory=ModelConfig)
    cluster: str | None = None
    search: SearchConfig = field(default_factory=SearchConfig)
    distributions: dict[str, Any] = field(default_factory=dict)
    propagate: PropagateConfig = field(default_factory=PropagateConfig)
    calibrate: CalibrateConfig = field(default_factory=CalibrateConfig)


def resolve(path: str | None, flags: Mapping[str, Any], overrides: Sequence[str]) -> Config:
    """Layer the sources of a configuration. `flags` has dotted keys, and None or () for one that was not given."""
    settings = read_config(path)
    for key, value in flags.items():
        if value not in (None, ()):
            assign(settings, key, list(value) if isinstance(value, tuple) else value)
    for override in overrides:
        key, text = split_override(override)
        assign(settings, key, read_value(key, text))
    return typed(Config, settings)


def read_config(path: str | None) -> dict[str, Any]:
    """The settings in a file, if there is one. The paths in it start from its own folder."""
    return with_folder(read_document(path), os.path.dirname(path)) if path else {}


def with_folder(settings: dict[str, Any], folder: str) -> dict[str, Any]:
    """A copy in which each path to a table, a kernel's file or descriptors starts from `folder`."""
    settings = copy.deepcopy(settings)
    inputs = settings.get("space")
    places = [(settings.get("data"), "path"), (settings.get("data"), "test"), (settings.get("model"), "kernel")]
    places += [(entry, "descriptors") for entry in (inputs.values() if isinstance(inputs, dict) else ())]
    for section, key in places:
        if not isinstance(section, dict):
            continue
        text = section.get(key)
        if isinstance(text, str) and text != "-" and (key != "kernel" or ".py:" in text):
            section[key] = os.path.join(folder, os.path.expanduser(text))
    return settings


def split_override(override: str) -> tuple[str, str]:
    """The key of KEY=VALUE, and the text of its value."""
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(
            f"{override!r} is not a setting of the form key=value. A command reads one table; put quotes around a "
            "name with spaces, or a pattern such as 'y_*'."
        )
    return key.strip(), text.strip()


def read_value(key: str, text: str) -> Any:
    """Text, None, or the lists and dicts of text that YAML's brackets give."""
    if not text.startswith(("[", "{", '"', "'")):
        return None if text in ("", *_NULLS) else text
    try:
        return parse_document(text)
    except InputError as error:
        raise InputError(f"Cannot read the value of {key}: {error}") from None


def assign(settings: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key."""
    *sections, last = key.split(".")
    if len(sections) >= MAX_DEPTH:
        raise InputError(f"The key {key[:60]}... is nested more than {MAX_DEPTH} deep, which is the limit.")
    for section in sections:
        if not isinstance(settings.get(section), dict | None):
            raise InputError(f"Cannot set {key}, because {section} is the single value {settings[section]!r}.")
        settings[section] = settings.get(section) or {}
        settings = settings[section]
    settings[last] = value


def typed(schema: type[Schema], settings: Any, prefix: str = "") -> Schema:
    """Build the dataclass `schema` from text values, naming any key or value that does not fit it."""
    if not isinstance(settings, dict | None):
        raise InputError(f"{prefix[:-1]} is a section, so it takes keys and values, not {settings!r}.")
    hints = get_type_hints(schema)
    items = [item for item in dataclasses.fields(schema) if item.init]  # type: ignore[arg-type]
    names = [item.name for item in items]
    values = {}
    for key, value in (settings or {}).items():
        if key not in names:
            for section in names:
                if key in getattr(hints[section], "__dataclass_fields__", ()):
                    raise InputError(f"Unknown setting {prefix + key!r}. Did you mean '{prefix}{section}.{key}'?")
            check_known("setting", prefix + key, [prefix + name for name in names])
        values[key] = convert(hints[key], value, prefix + key)
    for item in items:
        if item.name not in values and item.default is item.default_factory is dataclasses.MISSING:
            raise InputError(f"The setting {prefix + item.name} is missing.")
    try:
        return schema(**values)
    except InputError as error:
        if error.option not in names or key_of(error.option):
            raise
        # Several sections have options of one name, such as `steps`, so only here is the key known.
        raise InputError(f"{prefix}{error.option}: {error}") from None


def convert(kind: Any, value: Any, key: str) -> Any:
    """Turn the text of one setting into the type that its annotation `kind` asks for."""
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return typed(kind, value, f"{key}.")
    if get_origin(kind) is dict:
        if not isinstance(value, dict | None):
            raise InputError(f"{key} is a section, so it takes keys and values, not {value!r}.")
        return value or {}
    pair = isinstance(value, str) and any(get_origin(part) is tuple for part in get_args(kind))
    if (pair or get_origin(kind) in (list, tuple)) and not isinstance(value, list | dict):
        value = [part.strip() for part in (value or "").split(",") if part.strip()]
    if "${" in repr(value):
        raise InputError(f"{key} cannot refer to other values with ${{...}}. Write the value itself.")
    choices = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    if NoneType in choices and (
        value is None or (str not in choices and value in _OPEN_ENDS)
    ):  # in a list, null is text
        return None
    # Everything arrives as text, so text is the last reading to try, and bool would take any number.
    for choice in sorted(choices, key=lambda choice: (choice is str, choice is bool)):
        origin, parts = get_origin(choice), get_args(choice)
        if origin is Literal and value in parts:
            return value
        if origin is Mapping and isinstance(value, dict):
            return {name: convert(parts[1], item, f"{key}.{name}") for name, item in value.items()}
        if origin in (tuple, Sequence) and isinstance(value, list):
            parts = parts[:1] * len(value) if origin is Sequence or ... in parts else parts
            if len(parts) == len(value):
                return tuple(convert(part, item, key) for part, item in zip(parts, value, strict=True))
        if choice is NoneType or origin not in (None, list):
            continue
        with suppress(OmegaConfBaseException):
            schema = OmegaConf.structured(dataclasses.make_dataclass("Setting", [("value", choice)]))
            return OmegaConf.to_object(OmegaConf.merge(schema, {"value": value})).value  # type: ignore[union-attr]
    wanted = " or ".join(_describe(choice) for choice in choices)
    raise InputError(f"{key} must be {wanted}, not {'empty' if value is None else repr(value)}.")


def _describe(kind: Any) -> str:
    if get_origin(kind) in (Mapping, Sequence):
        return "keys and values" if get_origin(kind) is Mapping else "a list"
    return listing(get_args(kind)) if get_origin(kind) is Literal else _TYPE_WORDS.get(kind, str(kind))
