"""How an update brings an emulator's runs into line with a table."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, about, mention
from ..gp.options import FitOptions
from ..space.growth import encoded_as, followed_space
from ..space.space import Space
from ..tuning import RANGE_GROWTH
from .fitting import FittedState
from .input_rows import encode_again, given_inputs, is_empty, run_inputs
from .reconciling import Edits, Whole, check_whole, reconcile
from .responses import group_labels
from .sheet import Sheet


class UpdatedState(FittedState):
    """It reconciles the runs that it holds with those that are given, and then fits only what changed."""

    _edits: Edits  # what the last update did

    def _update(self, X: Any, y: Any, noise_var: Any, refit: bool, groups: Any, failed: Any, whole: Whole) -> None:
        """Bring the runs into line with a table."""
        self._check_fitted()
        check_whole(whole)
        held = self._held_runs()
        table = self._given_runs(held, X, y, noise_var, groups, failed, may_be_whole=bool(whole))
        outlying = np.zeros(len(held), bool)
        for index, model in enumerate(self.models_):
            outlying[np.flatnonzero(self._measured(index))[model.rows.dropped]] = True
        sheet, edits = reconcile(held, table, whole, outlying, reorder=refit)
        afresh = self._fit_to(sheet, held, refit, exactly=refit and edits.whole)
        self._edits = edits
        messages = [edits.doubt] if edits.doubt else []
        if afresh and not refit:
            messages.append(f"The edits needed a fresh fit, in spite of {mention('refit', False)}.")
        for message in messages:
            warnings.warn(message, QQGPWarning, stacklevel=4)

    def _held_runs(self) -> Sheet:
        """All the runs that the model holds, those that failed last."""
        inputs = run_inputs(self.space_, np.concatenate([self.x_, self.failed_]))
        inputs.index = pd.Index([f"earlier run {k}" for k in range(len(inputs))])
        return Sheet.of(self._runs, inputs, self._origins)

    def _given_runs(
        self, held: Sheet, X: Any, y: Any, noise_var: Any, groups: Any, failed: Any, may_be_whole: bool
    ) -> Sheet:
        """The table of an update, checked. Only one that may be the whole sheet can bring new levels."""
        table = held.take(np.zeros(0, int))
        if not is_empty(X) or is_empty(failed):
            options = self._checked_options(self._fitted_options)
            inputs = given_inputs(self.space_, X, may_be_whole)
            results = self._added_results(y, inputs.index, options)
            variances = self._known_noise(noise_var, options, results)
            for option, given, earlier in (("noise_var", variances, held.noise_var), ("groups", groups, held.groups)):
                if (given is None) != (earlier is None):
                    message = f"Give {option} to `update` if, and only if, it was given to `fit`."
                    raise InputError(message, option=option)
            labels = None if groups is None else group_labels(groups, inputs.index)
            origins = np.zeros(len(inputs), int)
            table = Sheet(
                inputs, results.table, inputs.index.to_numpy(object), results.forms, variances, labels, origins
            )
        if is_empty(failed):
            return table
        with about(mention("failed"), "failed"):
            lost = given_inputs(self.space_, failed, may_be_whole)
        return table.with_failures(lost, np.zeros(len(lost), int))

    def _fit_to(self, sheet: Sheet, held: Sheet, refit: bool, exactly: bool) -> bool:
        """Hold these runs in place of those `held`, and return whether that took a fresh fit.

        An output whose runs only grew goes on from its parameters, unless the inputs are encoded anew.

        Args:
            exactly: Whether even a range that moved a little is to be encoded as a fresh fit would.
        """
        if (count := int((~sheet.failed).sum())) < 2:
            raise InputError(f"An emulator needs at least 2 runs with results, and the sheet has {count}.")
        space = followed_space(self.space_, sheet.inputs, held.inputs)
        kept = encoded_as(space, self.space_, most_growth=0.0 if exactly else RANGE_GROWTH if refit else np.inf)
        space = kept or space
        x = encode_again(space, sheet.inputs, self._encoded_runs() if kept else None)
        return self._hold(space, x, sheet, self._checked_options(self._fitted_options), bool(kept), refit)

    def _encoded_runs(self) -> np.ndarray:
        """(n + f, d) all those that the model holds."""
        return np.concatenate([self.x_, self.failed_])

    def _hold(self, space: Space, x: np.ndarray, sheet: Sheet, options: FitOptions, alike: bool, refit: bool) -> bool:
        """`_fit_to`, once the rows are encoded as x (n + f, d), which may be `alike` to how they were before."""
        runs = self._labelled(sheet.worked(x))
        kind = self._kind_for(runs)
        self._check_runs(replace(runs, y=runs.y.set_axis(sheet.inputs.index[~sheet.failed])), kind, options)

        alike = alike and kind is self.models_[0].kind
        earlier = [model if alike and runs.extends(self._runs, k) else None for k, model in enumerate(self.models_)]
        models = self._fitted_outputs(kind, runs, space, options, earlier, refit)
        self.space_, self.failed_ = space, x[sheet.failed]
        self._keep_runs(runs, models, sheet.failures_last().origins)
        return None in earlier
