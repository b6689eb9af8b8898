"""The distributions of inputs as they are written in YAML."""

from collections.abc import Mapping
from typing import Any

from scipy import stats

from ..errors import InputError, check_choice
from ..space.labels import Matcher
from ..space.space import Space

_FAMILIES = {name: own for name, own in vars(stats).items() if isinstance(own, stats.rv_continuous | stats.rv_discrete)}


def parse_distributions(described: Mapping[str, Any], space: Space) -> dict[str, Any]:
    """Turn text such as `{norm: {loc: 6, scale: 0.5}}` or `{steel: 0.2, wood: 0.8}` into what `propagate` takes."""
    factors, laws = Matcher(space.qualitative), {}
    for name, entry in described.items():
        factor = factors.find(name) is not None
        if not isinstance(entry, dict):
            laws[name] = entry if factor else _numbers(name, entry)
        elif factor or not any(key[:1].isalpha() for key in entry):
            laws[name] = _numbers(name, entry)
        else:
            laws[name] = _frozen(name, entry)
    return laws


def _frozen(name: str, entry: dict[str, Any]) -> Any:
    example = "as in {norm: {loc: 6, scale: 0.5}}"
    if len(entry) > 1:
        raise InputError(f"The distribution of {name!r} must be one SciPy family with its parameters, {example}.")
    ((family, given),) = entry.items()
    check_choice(f"distribution of {name!r}:", family, _FAMILIES)
    given, kind = _numbers(name, given), _FAMILIES[family]
    try:
        return kind(**given) if isinstance(given, dict) else kind(*given if isinstance(given, list) else [given])
    except TypeError:
        wanted = ", ".join(filter(None, [kind.shapes, "loc", "scale" if isinstance(kind, stats.rv_continuous) else ""]))
        raise InputError(f"The {family} distribution of {name!r} has the parameters {wanted}, {example}.") from None


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _numbers(name, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_numbers(name, item) for item in value]
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"The distribution of {name!r} has {value!r} where a number belongs.") from None
