"""The state of an emulator as the document of a model file, and back."""

from __future__ import annotations

from typing import Any, Self

import pandas as pd

from ..gp.recipe import build_kernel
from ..outputs.kinds import ResultKind
from ..outputs.output import Output
from ..persistence import model_state
from ..persistence.forms import read_form, read_noise_var, write_form
from ..persistence.model_file import Tensors
from ..persistence.output_state import read_output, write_output
from ..space.growth import unit_ends, with_unit_ends
from ..space.labels import plain
from ..space.space import Space
from .fitting import FittedState
from .labelled_runs import LabelledRuns
from .responses import group_labels


class SavedState(FittedState):
    """A subclass writes `_restored_results`."""

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        """The options and what `fit` learned, as JSON values. Arrays go into `tensors`."""
        options = self._saved_options()
        kernel = build_kernel(options["kernel"] if callable(options["kernel"]) else "ec", self.space_)
        return {
            "options": model_state.write_options(options, kernel, options["random_state"]),
            "space": self.space_.to_dict(),
            "observed": sorted(self.space_.observed),
            "unit_ends": unit_ends(self.space_),
            "origins": tensors.put(self._origins) if self._origins.any() else None,
            "named": hasattr(self, "feature_names_in_"),
            "flat": self._flat,
            "x": tensors.put(self.x_),
            "failed": tensors.put(self.failed_) if len(self.failed_) else None,
            "y": tensors.put(self._results.to_numpy()),
            "names": list(self._results.columns),
            "rows": None if self.rows_.equals(pd.RangeIndex(len(self.rows_))) else list(map(plain, self.rows_)),
            "groups": self.groups_,
            "noise_var": None if self.noise_var_ is None else tensors.put(self.noise_var_),
            "forms": [write_form(form, tensors) for form in self.forms_],
            "outputs": [write_output(model, tensors) for model in self._saved_outputs()],
        }

    def _saved_outputs(self) -> list[Output]:
        return self.models_

    def _saved_options(self) -> dict[str, Any]:
        return self._options

    def _restored_results(
        self, y: pd.DataFrame, state: dict[str, Any], tensors: Tensors
    ) -> tuple[pd.DataFrame, ResultKind]:
        """The results that a file holds, checked, and their kind."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        """Undo `_state`, with the options in `overrides` (device, kernel, cluster) in place of the saved ones."""
        self = cls(**cls._restored_options(model_state.read_options(state["options"], overrides)))
        space = with_unit_ends(Space.from_dict(state["space"]).observing(state["observed"]), state["unit_ends"])
        x = model_state.read_inputs(state["x"], tensors, space)
        failed = x[:0] if state["failed"] is None else model_state.read_inputs(state["failed"], tensors, space)
        options = self._checked_options(self.get_params(deep=False), len(x))
        rows = pd.RangeIndex(len(x)) if state["rows"] is None else pd.Index(state["rows"])
        table = pd.DataFrame(tensors[state["y"]], rows, [str(name) for name in state["names"]])
        y, kind = self._restored_results(table, state, tensors)
        noise_var = state["noise_var"] and read_noise_var(tensors[state["noise_var"]])
        forms = tuple(read_form(record, tensors, len(x)) for record in state["forms"])
        count = len(self._subjects(list(y.columns)))
        if (
            len(y) != len(x)
            or len(state["outputs"]) != count
            or len(forms) != count * (not self._curves)
            or not (noise_var is None or noise_var.shape == (len(x), count))
        ):
            raise ValueError("the responses do not match the runs")
        groups = state["groups"] and group_labels(state["groups"], rows)
        runs = self._labelled(LabelledRuns(x, y, noise_var, groups, forms))
        models = [
            read_output(record, tensors, kind, runs.of_output(index, options.device), space, options)
            for index, record in enumerate(state["outputs"])
        ]
        origins = None if state["origins"] is None else tensors[state["origins"]].astype(int)
        if origins is not None and origins.shape != (len(x) + len(failed),):
            raise ValueError("the origins do not match the runs")
        self._keep_inputs(space, failed, state["named"], options)
        self._keep_runs(runs, models, origins)
        self._flat = bool(state["flat"])
        return self

    @classmethod
    def _restored_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        return options
