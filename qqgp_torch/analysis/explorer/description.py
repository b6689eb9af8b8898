"""What the page is told about a space and a model, in JSON values.

A *setting* is a row in the order of an encoded one, with the user's numbers and the codes of the levels.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...emulators.base import BaseEmulator
from ...emulators.predictor import with_numbers
from ...errors import InputError, about, check_known, mention
from ...export.html_file import packed
from ...likelihoods.discrete import Binomial
from ...space.combinations import Combination
from ...space.space import Space
from ...validation.design import Design
from ..report.cautions import error_sentence
from ..views import View, views_of
from .recording import LAW_EXAMPLE, record_law, record_model

_SHOWN_RUNS = 2_000
_STARTS = 200  # runs that are tried as the first setting
_WITH_UNIT = re.compile(r"(.*\S)\s+\(([^()]{1,16})\)|(.*\S)\s*\[([^\[\]]{1,16})\]", re.DOTALL)


@dataclass(frozen=True)
class Captions:
    """The `units` that were given for some names."""

    units: Mapping[str, str]

    @classmethod
    def checked(cls, units: Any, model: BaseEmulator, responses: Sequence[str]) -> Captions:
        """From the option `units`."""
        if units is None:
            return cls({})
        if not isinstance(units, Mapping) or not all(isinstance(unit, str) for unit in units.values()):
            message = f"{mention('units')} must map names to text, such as {{'span': 'm'}}, not {units!r}."
            raise InputError(message, option="units")
        names = [*model.space_.names, *responses, *(["time"] if model._curves else [])]
        for name in units:
            check_known("input or response", str(name), names, option="units")
        return cls({str(name): unit for name, unit in units.items()})

    def of(self, name: str) -> dict[str, str]:
        """The `name` as tables have it, and the `label` and the `unit` to show."""
        label, unit = name, self.units.get(name, "")
        if name not in self.units and (match := _WITH_UNIT.fullmatch(name)):
            label, unit = filter(None, match.groups())
        return {"name": name, "label": label, "unit": unit}


def described_space(model: BaseEmulator, captions: Captions) -> dict[str, Any]:
    """The inputs in their declared order, the rules, and the setting at which the page opens."""
    space = model.space_
    constraints = [
        {"text": rule.text, "weights": rule.weights.tolist(), "limit": rule.limit, "equal": rule.equal}
        for rule in space._linear
    ]
    return {
        "inputs": [_input(space, name) | captions.of(name) for name in space.names],
        "constraints": constraints,
        "forbidden": [_combination(space, ban) for ban in space.banned],
        "start": _settings(space, _first_row(model))[0],
    }


def _input(space: Space, name: str) -> dict[str, Any]:
    condition = space.conditions.get(name)
    entry = {"column": space.columns.index(name), "when": condition and _combination(space, condition)}
    if name in space.factors:
        return entry | {"levels": [str(level) for level in space.factors[name].levels]}
    scale = space.scales[name]
    return entry | {"low": scale.low, "high": scale.high, "log": scale.log, "step": scale.step, "values": scale.values}


def _combination(space: Space, combination: Combination) -> dict[str, Any]:
    """Its words, and for some columns of a setting the values that match."""
    members = []
    for column, codes in combination.codes.items():
        scale = space.scales.get(space.columns[column])
        members.append({"column": column, "values": (codes if scale is None else scale.decode(codes)).tolist()})
    return {"text": str(combination), "members": members}


def _first_row(model: BaseEmulator) -> np.ndarray:
    """(1, d) the middle of the runs, at the commonest levels. If the runs do not support that, a run near it."""
    space, x = model.space_, model.x_
    middle = np.median(x, axis=0)
    for column, scale in enumerate(space.scales.values()):
        value = float(scale.decode(middle[column]))
        decimals = 1 - int(np.floor(np.log10(value if scale.log else scale.width)))
        middle[column] = scale.encode(scale.nearest(np.array(round(value, decimals))))
    for column in range(space.n_quantitative, x.shape[1]):
        middle[column] = np.bincount(x[:, column].astype(int)).argmax()
    nearest = np.square(x - middle).sum(1).argsort(kind="stable")[:_STARTS]
    candidates = np.vstack([space.blank(middle[None]), x[nearest]])
    return candidates[[model._outside(candidates).argmin()]]


def _settings(space: Space, x: np.ndarray) -> list[list[float]]:
    """Those of encoded rows (m, d)."""
    values = x.copy()
    for column, scale in enumerate(space.scales.values()):
        values[:, column] = scale.as_given(x[:, column])
        if scale.discrete and scale.when:  # where it does not apply, it may lie between two steps
            values[:, column] = scale.nearest(values[:, column])
    return values.tolist()


def described_levels(model: BaseEmulator, captions: Captions, level: float) -> list[dict[str, Any]]:
    """The model of each level of fidelity, cheapest first, or only this one."""
    fidelities = getattr(model, "fidelities_", None)
    if not fidelities:
        return [_model(model, captions, level)]
    described = []
    for label, own in fidelities.items():
        with about(f"At the fidelity {label!r}"):
            described.append(_model(own, captions, level) | {"label": str(label)})
    return described


def _model(model: BaseEmulator, captions: Captions, level: float) -> dict[str, Any]:
    """The recorded program, each response, and some of the runs."""
    recording = record_model(model, level)
    shown = np.sort(np.random.default_rng(0).permutation(len(model.x_))[:_SHOWN_RUNS])
    responses = []
    for index, view in enumerate(views_of(model)):
        response = _response(view, captions) | {"standIn": recording.caveats[index]}
        response["law"] = packed(record_law(view.output, level), LAW_EXAMPLE)
        if view.times is None:
            form = model.forms_[index]
            response["kind"] = form.likelihood
            response["quantity"] = form.quantity(captions.of(view.label)["label"])
            response["words"] = [form.words[0] or "false", form.words[1] or "true"]
            response["observed"] = [None if np.isnan(value) else value for value in model.y_[shown, index].tolist()]
            response["censored"] = None if form.censored is None else form.censored[shown].tolist()
        responses.append(response)
    return {
        "program": packed(recording.program, with_numbers(model.space_, model.x_[:1])[0]),
        "responses": responses,
        "correlation": np.asarray(getattr(model, "response_correlation_", np.eye(len(responses)))).tolist(),
        **_coverage(model),
        "runCount": len(model.x_),
        "runs": _settings(model.space_, model.x_[shown]),
        "failed": _settings(model.space_, model.failed_[:_SHOWN_RUNS]),
    }


def _coverage(model: BaseEmulator) -> dict[str, Any]:
    """By column, the `reach` of the runs behind every response, and the codes of the levels that some response lacks.

    The program says whether a setting is supported. These only let the page say why not.
    """
    space, p = model.space_, model.space_.n_quantitative
    behind = [_runs_behind(output.design) for output in model.models_]
    ends = np.array([np.max([x.min(0) for x in behind], axis=0), np.min([x.max(0) for x in behind], axis=0)])
    unrun = {}
    for column, count in enumerate(space.level_counts, start=p):
        has_runs = np.all([np.isin(np.arange(count), x[:, column]) for x in behind], axis=0)
        unrun[column] = np.flatnonzero(~has_runs).tolist()
    return {"reach": np.transpose(_settings(space, ends))[:p].tolist(), "unrun": unrun}


def _runs_behind(design: Design) -> np.ndarray:
    """(n, d) its own, and those that inform them."""
    return design.x if design.support is None else np.vstack([design.x, _runs_behind(design.support)])


def _response(view: View, captions: Captions) -> dict[str, Any]:
    """What numbers and curves have in common."""
    verdict, discrete = view.verdict, view.output.discrete
    caption = captions.of(view.label)
    return caption | {
        "kind": "gaussian",
        "quantity": caption["label"],
        "verdict": {
            "grade": verdict.grade,
            "headline": verdict.headline,
            "details": f"{verdict.details} {error_sentence(view)}".strip(),
        },
        "trials": float(discrete._typical_trials) if isinstance(discrete, Binomial) else None,
        "time": None if view.times is None else captions.of("time") | {"values": view.times.tolist()},
    }
