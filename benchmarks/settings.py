"""A study's settings: its defaults for a profile, with `key=value` overrides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qqgp_torch.errors import InputError, check_choice, check_count

from .study import Profiles, Run, Study

_BESIDE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"
# These say where and how a study runs. Changing one changes no result.
PLACEMENT = ("out", "data_dir", "cluster", "workers", "resume")
_TEXT = ("profile", "device", "out", "data_dir", "cluster")


def defaults(study: Study, profile: str) -> dict[str, Any]:
    check_choice("profile", profile, Profiles._fields)
    values = {
        "profile": profile,
        "replications": 1,
        "seed": 0,
        "device": "cpu",
        "out": "results",
        "data_dir": str(_BESIDE_CHECKOUT) if _BESIDE_CHECKOUT.is_dir() else None,
        "cluster": None,
        "workers": 0,
        "resume": not study.timed,
        **study.settings,
    }
    return {key: deepcopy(getattr(v, profile) if isinstance(v, Profiles) else v) for key, v in values.items()}


def read_overrides(words: Sequence[str]) -> dict[str, str]:
    for word in words:
        if "=" not in word:
            raise InputError(f"Expected key=value, not {word!r}.")
    return dict(word.split("=", 1) for word in words)


def resolve(study: Study, overrides: Mapping[str, str]) -> Run:
    values = defaults(study, overrides.get("profile", "quick"))
    for key, text in overrides.items():
        name, _, entry = key.partition(".")
        check_choice("setting", name, values)
        if entry and not isinstance(values[name], dict):
            raise InputError(f"The setting {name!r} has no entries, so {key!r} cannot be set.")
        if entry:
            values[name][entry] = _parse(key, text, None)
        else:
            values[name] = text if name in _TEXT else _parse(key, text, values[name])
    check_count("replications", values["replications"])
    check_count("seed", values["seed"], least=0)
    check_count("workers", values["workers"], least=0)
    if study.timed and (values["cluster"] or values["workers"]):
        raise InputError("This study measures time, so its jobs run one after another: leave out cluster and workers.")
    return Run(**values)


def _parse(key: str, text: str, default: Any) -> Any:
    listed = isinstance(default, list | tuple)
    try:
        parsed = OmegaConf.from_dotlist([f"value=[{text}]" if listed and text[:1] != "[" else f"value={text}"])
    except (YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"Cannot read {key}={text}.") from error
    value = OmegaConf.to_container(parsed)["value"]  # type: ignore[call-overload, index]
    kinds = {type(item) for item in (default if listed else [default])}
    if float in kinds:
        kinds.add(int)
    if kinds and type(None) not in kinds and not all(type(item) in kinds for item in (value if listed else [value])):
        raise InputError(f"{key} takes a value like {default!r}, not {text!r}.")
    return value
