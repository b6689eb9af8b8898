"""Effects and indices vary each input on its own, which says little if the runs never did."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from ...errors import QQGPWarning, listing
from ..views import View


def dependence(view: View, inputs: Sequence[object] = ()) -> str:
    """A sentence on the inputs that move together, or "" if none do or none of `inputs` is among them.

    Inputs that the space's own rules tie are left out, since the analysis keeps to those rules.
    """
    ruled = {name for tie in view.space.ties for name in tie.names}
    ruled |= {view.space.columns[column] for rule in view.space.conditions.values() for column in rule.codes}
    columns = [k for k in view.design.dependent if view.space.columns[k] not in ruled | set(view.space.conditions)]
    if not columns or (inputs and not set(columns) & set(map(view.column, inputs))):
        return ""
    names = listing(view.space.columns[column] for column in columns)
    return f"The runs tie {names} to other inputs, so their separate effects rest on settings that were not run."


def warn_of_dependence(view: View, inputs: Sequence[object] = ()) -> None:
    """Warn the caller of a public function."""
    if message := dependence(view, inputs):
        warnings.warn(message, QQGPWarning, stacklevel=4)
