"""Checking the options of an emulator of curves, and that they suit its runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, check_choice, check_known, mention
from ...gp.options import FitOptions
from ...inference.nuts.sampler import NUTS
from ...outputs.curves.base import CurveModel
from ...outputs.curves.named import CURVE_MODELS
from ..options import fit_options, read_switch
from ..responses import check_repeats
from .layout import CurveLayout, LabelledCurves
from .reading import check_limits


def curve_model(model: str | CurveModel) -> CurveModel:
    """What the option `model` stands for."""
    if isinstance(model, CurveModel):
        return model
    check_choice("model", model, CURVE_MODELS)
    return CURVE_MODELS[model]()


def curve_options(options: Mapping[str, Any], runs: int = 0) -> FitOptions:
    """`fit_options`, where the model of the curves fills in what is left open."""
    model = curve_model(options["model"])
    of_the_model = {name: getattr(model, name) for name in ("kernel", "trend") if _is_auto(options[name])}
    checked = fit_options({**options, **of_the_model}, runs)
    if read_switch("align", options["align"]) and not model.chooses:
        message = f"{mention('model', model.name)} is a paper's model, and only 'auto' aligns curves."
        raise InputError(message, option="align")
    for own in (checked, *checked.by_response.values()):
        if own.noise:
            _check_straight(own)
    if isinstance(checked.inference, NUTS):
        inference = checked.inference.with_defaults(**model.sampler)
        by_variable = {name: replace(own, inference=inference) for name, own in checked.by_response.items()}
        checked = replace(checked, inference=inference, by_response=by_variable)
    return checked


def check_curves(runs: LabelledCurves, model: CurveModel, options: FitOptions) -> None:
    """Raise what a fit would, before any time is spent."""
    layout = runs.layout
    for name, own in options.by_response.items():
        check_known("variable", name, layout.variables, option=min(own.named))
    for index, name in enumerate(layout.variables):
        own, measured, noise_var = options.of(name), runs.measured(index), runs.known_noise(index)
        times, values = layout.points(runs.y, index)
        if measured.sum() < 2:
            raise InputError(f"An emulator needs at least 2 runs, and {name!r} was measured in {measured.sum()}.")
        check_limits(times, values, runs.y.index, own, name if layout.named else None)
        if noise_var is not None and noise_var.any():
            _check_straight(own)
        if runs.ragged(index):
            _check_takes_gaps(model, own, layout, values[measured], runs.y.index[measured])
            values, noise_var = np.nan_to_num(values), None  # runs that differ in their times need not disagree
        subject = name if layout.named else "Y"
        table = pd.DataFrame(values, runs.y.index, [f"{subject} at time {time:g}" for time in times[0]])
        check_repeats(runs.x[measured], table[measured], noise_var)


def _check_straight(options: FitOptions) -> None:
    """On a curved scale, a known variance would differ between the values of one curve."""
    if options.transform not in (None, "identity"):
        message = f"With {mention('transform', options.transform)}, the noise of curves must be 'auto' or 0."
        raise InputError(message, option="noise")


def _check_takes_gaps(
    model: CurveModel, options: FitOptions, layout: CurveLayout, y: np.ndarray, rows: pd.Index
) -> None:
    """Raise unless the model can do without some of the values y (n, L)."""
    if model.chooses and options.trend != "zero":
        return
    fault = "these runs have times of their own"
    if not layout.own:
        run, place = np.argwhere(np.isnan(y))[0]
        fault = f"run {rows[run]} has no value at time {layout.times[place]:g}"
    option, value = ("trend", "zero") if model.chooses else ("model", model.name)
    raise InputError(
        f"{mention(option, value)} needs whole curves on one grid, but {fault}. Use {mention(option, 'auto')}.",
        option=option,
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
