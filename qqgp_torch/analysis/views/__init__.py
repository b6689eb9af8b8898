"""One response of any fitted emulator, behind one interface."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...emulators.curves.emulator import CurveEmulator
from ...emulators.emulator import Emulator
from ...errors import InputError, check_known, listing, mention
from ...space.labels import Matcher
from ...transforms.ranks import rank_scores
from ..sampling import generator, uniform_rows
from .base import Source, View
from .curves import CurveView
from .feature_view import FeatureView, SharedDraws, joint_draws
from .features import feature_pattern, read_feature
from .scalar import ResponseView

__all__ = ["Source", "View", "features_in", "joined", "joint_draws", "view_of", "views_of"]

_CORRELATED_ROWS, _CORRELATED_DRAWS = 16, 256


def views_of(model: Any, response: object = None, target_curve: Any = None) -> list[View]:
    """The chosen response, or every response if none is chosen. The whole curve of a variable is one view.

    Of curves, it may be a time, a feature such as "peak", or a curve, which stands for the distance from it.
    """
    if not isinstance(model, Emulator | CurveEmulator):
        raise InputError(f"model must be a fitted Emulator or CurveEmulator, not {type(model).__name__}.")
    model._check_fitted()
    if isinstance(model, CurveEmulator):
        if isinstance(response, Mapping) or np.ndim(response) > 0:  # type: ignore[arg-type]
            response, target_curve = "distance", response
        if isinstance(target_curve, Mapping):
            for name in target_curve:
                check_known("variable", name, model._layout.variables)
            if isinstance(response, str) and response == "distance" and len(target_curve) == 1:
                response = f"{next(iter(target_curve))}.distance"
        return [_curve_view(own, response, target_curve) for own in _variables(model, response)]
    names = model.response_names_
    if response is None:
        return [ResponseView(model, index) for index in range(len(names))]
    index = Matcher(names).find(response)
    if index is None and isinstance(response, int | np.integer) and 0 <= response < len(names):
        index = int(response)
    if index is None:
        raise InputError(f"There is no response {response!r}. The model has {listing(names)}.")
    return [ResponseView(model, index)]


def view_of(model: Any, response: object = None, *, scalar: bool = False, target_curve: Any = None) -> View:
    """The chosen response, which may be left out if there is only one. If `scalar`, a whole curve is averaged."""
    views = views_of(model, response, target_curve)
    if len(views) > 1:
        names = listing(model._layout.variables if isinstance(model, CurveEmulator) else model.response_names_)
        message = f"The model has several responses. Choose one with {mention('response')}: {names}."
        if views[0].sampled:
            example = f"{model.variables_[0]}.{response if isinstance(response, str) else 'distance'}"
            message = f"The curves have several variables, {names}. Say whose feature it is, as in {example!r}."
        raise InputError(message, option="response")
    return view_of(model, f"{views[0].label}.mean") if scalar and views[0].times is not None else views[0]


def features_in(model: Any, text: object) -> list[str]:
    """The words of a text that may name features of the model's curves."""
    if not (isinstance(model, CurveEmulator) and isinstance(text, str)):
        return []
    return [found[0] for found in feature_pattern(model._layout.variables).finditer(text)]


def joined(model: Any, views: Sequence[View]) -> np.ndarray:
    """Prepare views for use together, and give the correlation (k, k) of their errors at a typical row."""
    if len(views) == 1 or any(view.times is not None for view in views):
        return np.eye(len(views))
    if isinstance(model, Emulator):
        places = [model.models_.index(view.output) for view in views]
        return model.response_correlation_.to_numpy()[np.ix_(places, places)]
    SharedDraws([view for view in views if isinstance(view, FeatureView)])
    rng = generator(0)
    rows = uniform_rows(model.space_, _CORRELATED_ROWS, rng)[0]
    draws = joint_draws(views, rows, _CORRELATED_DRAWS, False, rng)
    scores = rank_scores(draws, axis=1).reshape(len(views), -1)
    products = scores @ scores.T + 1e-9 * np.eye(len(views))  # a feature may be the same in every draw
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def _variables(model: CurveEmulator, response: object) -> list[CurveEmulator]:
    """Stand-ins for the variable that a response belongs to, or for all if it names none."""
    names = model._layout.variables
    chosen: Sequence[int] = range(len(names))
    if isinstance(response, str):
        found = feature_pattern(names).fullmatch(response.strip())
        if (name := found["variable"] if found else response) in names:
            chosen = [names.index(name)]
        elif response in model.response_names_:
            chosen = [model.response_names_.index(response) // len(model.times_)]
    return [model._variable(index) for index in chosen]


def _curve_view(model: CurveEmulator, response: object, target_curve: Any) -> View:
    whole = CurveView(model, None)
    if response is None or (response == whole.label and response not in model.response_names_):
        return whole
    is_column = response != "mean" and response in model.response_names_
    found = feature_pattern([whole.label]).fullmatch(response.strip()) if isinstance(response, str) else None
    if found is None or is_column:
        return CurveView(model, response)
    target = target_curve.get(whole.label) if isinstance(target_curve, Mapping) else target_curve
    seen = ~model._beyond(0, model.times_)  # another variable may go on for longer
    feature = read_feature(found["word"], found["number"], model.times_[seen], whole.observed[:, seen], target)
    label = f"{whole.label}.{feature.name}" if model.variables_ else feature.name
    return FeatureView(whole, feature, f"{whole.label} (mean over time)" if feature.word == "mean" else label)
