"""From the state that an earlier format holds to today's. No step alters an array."""

from __future__ import annotations

from typing import Any

import numpy as np

from .model_file import Tensors

_PLAIN_NOISE = {"name": "constant", "centre": -9.0, "spread": 6.0}


def migrate(content: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    """The state of a model file's document, in the present format."""
    state = content["state"]
    for step in _STEPS[content["format"] - 1 :]:
        state = step(content["family"], state, tensors)
    return state


def _from_1(family: str, state: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    """Format 2 keeps transforms, noise, calibration and validation as parts."""
    observed = list(state["space"]) if state["options"]["space"] is None else []
    state = state | {"observed": observed, "failed": None, "groups": None}
    if family == "Emulator":
        added: dict[str, Any] = {"readings": None, "outliers": [], "flattery": 1.0}
        responses = [
            entry
            | added
            | {"scale": _scale(entry["scaling"]), "ensemble": _ensemble(entry["ensemble"])}
            | {"chosen_at": entry["ensemble"]["validation"].get("of", 0)}
            for entry in state["responses"]
        ]
        return state | {"responses": responses, "rows": None}
    fit = state["fit"]
    if "components" in fit:
        fit = fit | {"components": [_ensemble(entry) for entry in fit["components"]]}
    else:
        fit = fit | {"process": _process(fit["process"])}
    return state | {"fit": fit, "scale": _scale(state["scaling"]), "validation": None, "chosen_at": 0}


def _scale(old: dict[str, Any]) -> dict[str, Any]:
    bend = old.get("bend", 0.0)
    if bend < 0:
        raise ValueError("the response's units are out of range")
    plain = {"name": "softplus", "bend": bend, "origin": 0.0} if bend else {"name": "identity"}
    limits = {"lowest": 0.0 if bend else None, "highest": None, "firm": True}
    return {
        "transform": {"name": "log"} if old["log"] else plain,
        "offset": old["offset"],
        "unit": old["unit"],
    } | limits


def _process(old: dict[str, Any]) -> dict[str, Any]:
    noise = {"none": {"name": "none"}, "known": {"name": "none"}, "estimated": _PLAIN_NOISE}[old["noise"]]
    return old | {"noise": noise, "known": old["noise"] == "known"}


def _ensemble(old: dict[str, Any]) -> dict[str, Any]:
    # Format 1 put its factor on estimated noise and never on known noise, which is what one factor now does.
    with np.errstate(invalid="ignore", divide="ignore"):
        width = {"level": float(np.log(old["inflation"])), "effects": []}
    members = [
        member
        | {
            "process": _process(member["process"]),
            "notes": {k: v for k, v in member["notes"].items() if k != "borrowed"},
        }
        for member in old["members"]
    ]
    return old | {
        "members": members,
        "groups": None,
        "inputs": {"warps": []},
        "calibration": {"width": width, "shape": {"tails": 0.0}, "new_setting": None, "radius": 0.0, "gaps": []},
        "validation": _validation(old["validation"]),
        "borrowed": "borrowed" in old["members"][0]["notes"],
    }


def _validation(old: dict[str, Any]) -> dict[str, Any] | None:
    if "raw coverage" not in old:
        return None
    factor, runs = old.get("std factor"), old.get("of", 0)
    # The coverage after calibration was not kept. It was made to be 95%.
    coverages = {"raw_coverage": old["raw coverage"], "coverage": old["raw coverage"] if factor is None else 0.95}
    check = {"held_out": "runs", "count": old.get("runs", runs), "r2": old.get("r2"), "r2_error": 0.0, "column": None}
    return {"checks": [check | coverages], "runs": runs, "method": old["by"], "std_factor": factor}


def _from_2(family: str, state: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    """Format 3 has one record for the output model, whether of a response or of curves."""
    if family == "Emulator":
        outputs = [
            _output(entry, entry["ensemble"]["validation"], _latent(entry["ensemble"], entry["readings"]))
            | {"outliers": entry["outliers"], "dropped": np.flatnonzero(tensors[entry["source"]] < 0).tolist()}
            for entry in state["responses"]
        ]
        return state | {"outputs": outputs, "names": [entry["name"] for entry in state["responses"]]}
    fit = state["fit"]
    if "components" in fit:
        fit = fit | {"components": [_latent(entry, None) for entry in fit["components"]]}
    output: dict[str, Any] = _output(state, state["validation"], fit) | {"outliers": [], "dropped": []}
    noise = state["options"]["noise"]
    known = None if isinstance(noise, str) else tensors.put(np.full((len(tensors[state["x"]]), 1), float(noise)))
    return state | {"outputs": [output], "rows": None, "flat": False, "noise_var": known}


def _output(old: dict[str, Any], validation: dict[str, Any] | None, model: dict[str, Any]) -> dict[str, Any]:
    validation = validation and validation | {"levels": [], "drift": 1.0}
    kept = {"scale": old["scale"], "chosen_at": old["chosen_at"]}
    return kept | {"validation": validation, "leverage": None, "model": model}


def _latent(ensemble: dict[str, Any], readings: dict[str, Any] | None) -> dict[str, Any]:
    old = ensemble["calibration"]
    renamed = {"tails": {"heaviness": old["shape"]["tails"]}, "floors": old["gaps"]}
    return {
        "ensemble": ensemble | {"members": [member | {"freedom": None} for member in ensemble["members"]]},
        "calibration": old | renamed | {"extrapolation": False},
        "readings": readings,
        "borrowed": ensemble["borrowed"],
    }


def _from_3(family: str, state: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    """Format 4 names the engine of NUTS and each likelihood. Until then, "svd_adgp" stood for the thesis's priors."""
    options = state["options"]
    if options.get("model") == "svd_adgp":
        options = options | {"model": {"name": "svd_adgp", "options": {"priors": "thesis"}}}
    plain = {"likelihood": "gaussian", "words": [None, None], "trials": None, "censored": None}
    return state | {"options": options, "forms": [plain] * len(state["outputs"]) * (family == "Emulator")}


def _from_4(family: str, state: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    """Format 5 lets results inform each other."""
    if family == "Emulator":
        options = state["options"] | {"related": False, "fidelity": None}
        apart = {"informed": [None] * len(state["outputs"]), "cheaper": None, "fidelity_position": 0}
        state = state | {"options": options} | apart
    else:
        state = state | {"layout": {"variables": None, "named": False, "own_times": False}}
    return state | {"unit_ends": {}, "origins": _origins(state, tensors)}


def _origins(state: dict[str, Any], tensors: Tensors) -> str | None:
    """Which table each run came from, as far as that shows in row numbers that start again. Failures have none."""
    rows = state["rows"] or []
    if not all(isinstance(row, int) for row in rows) or (np.diff(rows) > 0).all():
        return None
    origins = np.r_[0, np.cumsum(np.diff(rows) <= 0)]
    failures = 0 if state["failed"] is None else len(tensors[state["failed"]])
    return tensors.put(np.r_[origins, np.full(failures, origins[-1] + 1)])


_STEPS = [_from_1, _from_2, _from_3, _from_4]
