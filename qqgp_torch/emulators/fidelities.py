"""An emulator of the last level of fidelity, which holds one of the next cheaper level, and so on down."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..errors import InputError, about, listing
from ..gp.options import FitOptions
from ..outputs.kinds import Numbers
from ..outputs.related.informing import Offer
from ..persistence.model_file import Tensors
from ..space.columns import as_frame, find_column
from ..space.fidelity import Fidelity
from ..space.labels import Label
from ..space.space import Space
from .input_rows import has_names, is_empty, optional_rows, run_inputs
from .labelled_runs import LabelledRuns
from .level_rows import LevelRows
from .related import RelatedResponses
from .sheet import Sheet


class Fidelities(RelatedResponses):
    """Its space, its runs and all that follows from them are those of the last level alone."""

    fidelity: Any
    _fidelity: Fidelity | None  # that option, as a fit or a load read it
    _below: Self | None = None  # that of the nearest cheaper level that has runs
    _position = 0  # of the fidelity among the columns that were fitted

    @property
    def fidelities_(self) -> dict[Label, Self]:
        """An emulator for each level of fidelity that has runs, cheapest first. It is empty if there is no `fidelity`.

        Example:
            >>> import pandas as pd
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(24)
            >>> X["mesh"] = ["coarse"] * 18 + ["fine"] * 6
            >>> model = qq.Emulator(fidelity={"mesh": ["coarse", "fine"]}).fit(X, y + (X.mesh == "fine"))
            >>> {level: own.summary().runs for level, own in model.fidelities_.items()}
            {'coarse': 18, 'fine': 6}
        """
        self._check_fitted()
        if self._fidelity is None:
            return {}
        return {level._level: level if level is self else level._twin() for level in reversed(list(self._levels()))}

    @property
    def fidelity_name_(self) -> str | None:
        """The name of the column of fidelities, or None.

        Example:
            >>> import qqgp_torch as qq
            >>> qq.Emulator(kernel="ec").fit(*qq.simulators.qian().sample(16)).fidelity_name_ is None
            True
        """
        self._check_fitted()
        return None if self._fidelity is None else self._fidelity.name

    @property
    def _level(self) -> Label:
        assert self._fidelity is not None
        return self._fidelity.levels[-1]

    def _levels(self) -> Iterator[Self]:
        """This emulator, and then those of the cheaper levels."""
        level: Self | None = self
        while level is not None:
            yield level
            level = level._below

    def _cheaper_offers(self, response: str) -> list[Offer]:
        cheaper = [level for level in self._levels() if level is not self and response in level.response_names_]
        return [Offer(str(own._level), own.models_[own.response_names_.index(response)], True) for own in cheaper]

    # Fitting

    def _input_space(self, space: Space, frame: pd.DataFrame) -> Space:
        fidelity = Fidelity.read(self.fidelity)
        if fidelity is None:
            return space
        fidelity.codes(frame, required=True)
        return fidelity.apart(space)

    def _fit_levels(
        self, X: Any, space: Space, runs: LabelledRuns, failed: Any, options: FitOptions, flat: bool
    ) -> None:
        """`_fit` for the runs of all levels."""
        fidelity = Fidelity.read(self.fidelity)
        self._fidelity, self._below, self._flat = fidelity, None, flat
        if fidelity is None:
            self._fit(X, space, runs, failed, Numbers(), options)
            return
        frame = as_frame(X, None if self.space is None else self.space.names)
        self._position = find_column(frame, fidelity.name, "fidelity")
        lost = optional_rows(space, failed, "failed")
        x = np.concatenate([runs.x, lost])
        inputs = run_inputs(space, x).set_axis(runs.y.index.append(pd.RangeIndex(len(lost))))
        codes = np.r_[fidelity.codes(frame), self._given_codes(fidelity, failed, space)]
        inputs[fidelity.name] = fidelity.labels(codes)
        self.__dict__.pop("space_", None)  # so that nothing goes on from an earlier fit
        self._hold(space, x, Sheet.of(runs, inputs, np.zeros(len(x), int)), options, alike=False, refit=True)
        self._keep_inputs(space, self.failed_, has_names(X), options)

    def _given_codes(self, fidelity: Fidelity, X: Any, space: Space, required: bool = False) -> np.ndarray:
        """(m,) the levels of a table that may be None or empty."""
        if is_empty(X):
            return np.zeros(0, int)
        return fidelity.codes(fidelity.frame(X, space, self._position), required=required)

    def _hold(
        self, space: Space, x: np.ndarray, sheet: Sheet, options: FitOptions, alike: bool, refit: bool, top: bool = True
    ) -> bool:
        """The sheet has this level and cheaper ones. A level below the `top` may lack some responses."""
        if (fidelity := self._fidelity) is None:
            return super()._hold(space, x, sheet, options, alike, refit)
        codes = fidelity.codes(sheet.inputs)
        own, cheaper = np.flatnonzero(codes == fidelity.last), np.flatnonzero(codes < fidelity.last)
        afresh = False
        if len(cheaper):
            below = self._level_for(fidelity.up_to(codes[cheaper].max()))
            afresh = below._hold(space, x[cheaper], sheet.take(cheaper), options, alike, refit, top=False)
        self._below = below if len(cheaper) else None
        sheet, x = sheet.take(own), x[own]
        with about(f"At the fidelity {fidelity.levels[-1]!r}"):
            if (count := int((~sheet.failed).sum())) < 2:
                raise InputError(f"A level needs at least 2 runs with results, and this one has {count}.")
            if not top:
                self._flat, sheet = self._flat and sheet.results.shape[1] == 1, sheet.measured_responses()
            if hasattr(self, "space_") and list(sheet.results.columns) == self.response_names_:
                return super()._hold(space, x, sheet, options, alike, refit) or afresh
            self._fit(sheet.inputs, space, sheet.worked(x), None, Numbers(), options)
        self.failed_, self._origins = x[sheet.failed], sheet.failures_last().origins
        return True

    def _level_for(self, fidelity: Fidelity) -> Self:
        """A copy of the emulator of the last of these levels, or if there is none an unfitted one."""
        for level in self._levels():
            if level is not self and level._level == fidelity.levels[-1]:
                return level._twin()
        options = self._options if hasattr(self, "space_") else self.get_params(deep=False)
        level = type(self)(**options | {"fidelity": fidelity.option(), "cluster": self.cluster})
        level._fidelity, level._position = fidelity, self._position
        level._below, level._flat = self._below, self._flat
        while level._below is not None and level._below._level not in fidelity.levels:
            level._below = level._below._below
        return level

    def _held_runs(self) -> Sheet:
        """Its own runs come first."""
        if self._fidelity is None:
            return super()._held_runs()
        whole = self._own_sheet(self._fidelity.name)
        for level in list(self._levels())[1:]:
            whole = whole.followed_by(level._own_sheet(self._fidelity.name).with_responses(whole))
        whole = whole.failures_last()
        return replace(whole, inputs=whole.inputs.set_axis([f"earlier run {k}" for k in range(len(whole))]))

    def _own_sheet(self, column: str) -> Sheet:
        sheet = super()._held_runs()
        labels = pd.Series([self._level] * len(sheet), sheet.inputs.index, object)
        return replace(sheet, inputs=sheet.inputs.assign(**{column: labels}))

    def _given_runs(
        self, held: Sheet, X: Any, y: Any, noise_var: Any, groups: Any, failed: Any, may_be_whole: bool
    ) -> Sheet:
        if (fidelity := self._fidelity) is None:
            return super()._given_runs(held, X, y, noise_var, groups, failed, may_be_whole)
        codes = [self._given_codes(fidelity, rows, self.space_, required=rows is X) for rows in (X, failed)]
        X, failed = (
            rows if is_empty(rows) else fidelity.frame(rows, self.space_, self._position) for rows in (X, failed)
        )
        table = super()._given_runs(held, X, y, noise_var, groups, failed, may_be_whole)
        labels = pd.Series(fidelity.labels(np.concatenate(codes)), table.inputs.index, object)
        return replace(table, inputs=table.inputs.assign(**{fidelity.name: labels.array}))

    def _encoded_runs(self) -> np.ndarray:
        return np.concatenate([RelatedResponses._encoded_runs(level) for level in self._levels()])

    def _doubts(self) -> list[str]:
        doubts = super()._doubts()
        if hasattr(self, "models_") and self._below is not None:
            cheaper = (doubt for doubt in self._below._doubts() if doubt not in doubts)
            doubts += [f"At the fidelity {self._below._level!r}: {doubt}" for doubt in cheaper]
        return doubts

    # Prediction

    def _by_level(self, X: Any) -> LevelRows | None:
        self._check_fitted()
        if (fidelity := self._fidelity) is None:
            return None
        frame = fidelity.frame(X, self.space_, self._position)
        codes, levels = fidelity.codes(frame), {level._level: level for level in self._levels()}
        if tuple(frame.columns) == self.space_.names:
            return None
        models = []
        for code in np.unique(codes):
            label = fidelity.levels[code]
            fitted = levels[label].response_names_ if label in levels else []
            if lacking := [name for name in self.response_names_ if name not in fitted]:
                row = frame.index[codes == code][0]
                message = f"Row {row} is at the fidelity {label!r}, which has no runs of {listing(lacking)}."
                raise InputError(message, option="fidelity")
            models.append(levels[label])
        return LevelRows(self.space_.select(frame), models, np.unique(codes, return_inverse=True)[1])

    # The model file

    def _saved_options(self) -> dict[str, Any]:
        fidelity = self._fidelity
        return self._options | {"fidelity": fidelity and [fidelity.name, fidelity.levels, fidelity.costs]}

    @classmethod
    def _restored_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        saved = options["fidelity"]
        return options | {"fidelity": None if saved is None else Fidelity(*saved).option()}

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        cheaper = None if self._below is None else self._below._state(tensors)
        return super()._state(tensors) | {"cheaper": cheaper, "fidelity_position": self._position}

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        self = super()._from_state(state, tensors, overrides)
        fidelity = Fidelity.read(self.fidelity)
        self._fidelity, self._position = fidelity, int(state["fidelity_position"])
        if state["cheaper"] is not None:
            device = self.models_[0].rows.runs.x.device
            self._below = cls._from_state(state["cheaper"], tensors, overrides | {"device": device})
            if fidelity is None or self._below._level not in fidelity.levels[:-1] or self._below.space_ != self.space_:
                raise ValueError("the cheaper runs do not match the fidelities")
        return self._restore_informed(state["informed"], tensors)
