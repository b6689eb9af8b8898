"""One response of any fitted emulator, behind one interface."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...emulators.curves.emulator import CurveEmulator
from ...emulators.emulator import Emulator
from ...errors import InputError, listing, mention
from ...space.labels import Matcher
from .base import Source, View
from .curves import CurveView
from .scalar import ResponseView

__all__ = ["Source", "View", "view_of", "views_of"]


def views_of(model: Any, response: object = None) -> list[View]:
    """The chosen response, or every response if none is chosen. A whole curve is one view."""
    if not isinstance(model, Emulator | CurveEmulator):
        raise InputError(f"model must be a fitted Emulator or CurveEmulator, not {type(model).__name__}.")
    model._check_fitted()
    if isinstance(model, CurveEmulator):
        return [CurveView(model, response)]
    names = model.response_names_
    if response is None:
        return [ResponseView(model, index) for index in range(len(names))]
    index = Matcher(names).find(response)
    if index is None and isinstance(response, int | np.integer) and 0 <= response < len(names):
        index = int(response)
    if index is None:
        raise InputError(f"There is no response {response!r}. The model has {listing(names)}.")
    return [ResponseView(model, index)]


def view_of(model: Any, response: object = None, *, scalar: bool = False) -> View:
    """The chosen response, which may be left out if there is only one. If `scalar`, a whole curve is averaged."""
    views = views_of(model, response)
    if len(views) > 1:
        names = listing(model.response_names_)
        raise InputError(
            f"The model has several responses. Choose one with {mention('response')}: {names}.", option="response"
        )
    return view_of(model, "mean") if scalar and views[0].times is not None else views[0]
