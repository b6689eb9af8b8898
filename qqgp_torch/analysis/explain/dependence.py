"""Effects and indices vary each input on its own, which says little if the runs never did."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from ...errors import QQGPWarning, listing
from ...validation.design import Design
from ..views import View

_MOST_RUNS, _MOST_REGRESSORS = 2_000, 200
_FREE_SHARE = 0.5  # of an input's variance, that the others must leave unexplained


def dependence(view: View, inputs: Sequence[object] = ()) -> str:
    """A sentence on the inputs that move together, or "" if none do or none of `inputs` is among them.

    Inputs that the space's own rules tie are left out, since the analysis keeps to those rules.
    """
    ruled = {name for tie in view.space.ties for name in tie.names}
    ruled |= {view.space.columns[column] for rule in view.space.conditions.values() for column in rule.codes}
    columns = [k for k in _dependent(view.design) if view.space.columns[k] not in ruled | set(view.space.conditions)]
    if not columns or (inputs and not set(columns) & set(map(view.column, inputs))):
        return ""
    names = listing(view.space.columns[column] for column in columns)
    return f"The runs tie {names} to other inputs, so their separate effects rest on settings that were not run."


def warn_of_dependence(view: View, inputs: Sequence[object] = ()) -> None:
    """Warn the caller of a public function."""
    if message := dependence(view, inputs):
        warnings.warn(message, QQGPWarning, stacklevel=4)


def _dependent(design: Design) -> list[int]:
    """The inputs that the other inputs largely determine, by a linear fit to their ranks and levels."""
    x = design.distinct[np.random.default_rng(0).permutation(len(design.distinct))[:_MOST_RUNS]]
    blocks = {}
    for column, values in enumerate(x.T):
        if np.ptp(values):
            block = rankdata(values)[:, None] if column < design.p else 1.0 * (values[:, None] == np.unique(values)[1:])
            blocks[column] = block - block.mean(0)
    if len(blocks) < 2 or sum(block.shape[1] for block in blocks.values()) > min(len(x) / 3, _MOST_REGRESSORS):
        return []
    dependent = []
    for column, block in blocks.items():
        others = np.hstack([other for number, other in blocks.items() if number != column])
        left = np.square(block - others @ np.linalg.lstsq(others, block)[0]).sum() / np.square(block).sum()
        # The allowance keeps a few independent runs from looking dependent by chance.
        if left * len(x) / (len(x) - others.shape[1] - 1) < _FREE_SHARE * (1 - 2 / np.sqrt(len(x))):
            dependent.append(column)
    return dependent
