"""The runs that models are scored on, and their division into folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...emulators.curves.reading import read_curves
from ...emulators.input_rows import encode_rows
from ...emulators.responses import group_codes, group_labels
from ...errors import InputError, check_count
from ...space.space import Space
from ...tables.result_cells import ResultForm, read_cells
from ...validation.design import Design
from ...validation.folds import Folds


class ResultArrays(NamedTuple):
    """Arrays (n, k): the `values`, with shares for successes, their `trials` or 1, and their censored `sides` or 0."""

    values: np.ndarray
    trials: np.ndarray
    sides: np.ndarray


@dataclass(frozen=True, eq=False)
class Dataset:
    """Runs under the user's labels.

    Attributes:
        space: That of all the runs, so that a fit to some of them still knows every level.
        Y: (n, k) the responses as `written_cells` gives them, with NaN for gaps, or the curves.
        times: (k,) if they are curves.
        noise_var, groups: (n,) as for `Emulator.fit`.
        forms: By response, what kind of result it is in the whole table. Without one it is plain numbers.
        own_times: (n, L) if each run has its own, with NaN after its last. `Y` then has L columns under the name of
            each variable, and `times` is a grid that spans them all.
    """

    space: Space
    X: pd.DataFrame
    Y: pd.DataFrame
    times: Any = None
    noise_var: np.ndarray | None = None
    groups: np.ndarray | None = None
    forms: Mapping[str, ResultForm] = field(default_factory=dict)
    own_times: np.ndarray | None = None

    @classmethod
    def with_own_times(
        cls,
        space: Space,
        X: pd.DataFrame,
        Y: Any,
        t: Any,
        noise_var: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> Dataset:
        """From curves as `CurveEmulator.fit` takes them, with a list of times for each run."""
        layout, table = read_curves(Y, t, X.index)
        table, layout = layout.with_own_times(table), replace(layout, own=True)
        values = {
            name: pd.DataFrame(layout.points(table, index)[1], X.index) for index, name in enumerate(layout.variables)
        }
        times = layout.points(table, 0)[0]
        return cls(space, X, pd.concat(values, axis=1), layout.times, noise_var, groups, own_times=times)

    @property
    def columns(self) -> dict[str, slice]:
        """Those of each response or variable. A curve on one grid has no name."""
        if self.times is not None and self.own_times is None:
            return {"": slice(None)}
        names = self.Y.columns.unique(level=0)
        width = self.Y.shape[1] // len(names)
        return {name: slice(place * width, (place + 1) * width) for place, name in enumerate(names)}

    def curves(self) -> dict[str, Any]:
        """The arguments `Y` and `t` of a fit."""
        if self.own_times is None:
            return {"Y": self.Y, "t": self.times}
        variables = {name: [pd.Series(row, name=name) for row in self.Y[name].to_numpy()] for name in self.columns}
        return {"Y": variables if len(variables) > 1 else next(iter(variables.values())), "t": list(self.own_times)}

    def points(self) -> Dataset:
        """A run for each value of one variable with `own_times`, whose time is one more input."""
        assert self.own_times is not None
        y = self.Y.to_numpy()
        runs, places = np.nonzero(~np.isnan(y))
        name = "time"
        while name in self.X:
            name += "_"
        first, last = float(min(self.times)), float(max(self.times))
        space = Space({**self.space.inputs, name: (first, last if last > first else first + 1)})
        X = self.X.iloc[runs].reset_index(drop=True).assign(**{name: self.own_times[runs, places]})
        return Dataset(space, X, pd.DataFrame({"y": y[runs, places]}))

    @property
    def likelihoods(self) -> dict[str, str]:
        """That of each column."""
        return {name: self.forms[name].likelihood if name in self.forms else "gaussian" for name in self.Y}

    @property
    def kinds(self) -> tuple[str, ...]:
        """For each column its likelihood, or "censored"."""
        censored = {name for name, form in self.forms.items() if form.censored is not None}
        return tuple("censored" if name in censored else own for name, own in self.likelihoods.items())

    @cached_property
    def results(self) -> ResultArrays:
        """The cells as numbers."""
        values, trials, sides = np.empty(self.Y.shape), np.ones(self.Y.shape), np.zeros(self.Y.shape)
        if self.own_times is not None:
            return ResultArrays(self.Y.to_numpy(), trials, sides)
        for k, (name, likelihood) in enumerate(self.likelihoods.items()):
            values[:, k], form = read_cells(self.Y[name], likelihood)
            trials[:, k] = 1.0 if form.trials is None else form.trials
            sides[:, k] = 0.0 if form.censored is None else form.censored
        return ResultArrays(values / trials, trials, sides)

    def at(self, rows: np.ndarray) -> Dataset:
        """The runs that a mask (n,) selects."""
        noise_var = None if self.noise_var is None else self.noise_var[rows]
        groups = None if self.groups is None else self.groups[rows]
        own_times = None if self.own_times is None else self.own_times[rows]
        X, Y = self.X.loc[rows], self.Y.loc[rows]
        return replace(self, X=X, Y=Y, noise_var=noise_var, groups=groups, own_times=own_times)


def shared_folds(runs: Dataset, count: int, seed: int) -> tuple[Folds, np.ndarray]:
    """The design's strictest folds, and for each run (n,) which of at most `count` refits holds it out.

    The runs of one block, such as replicates or one specimen's, stay together. The blocks are dealt out level by level,
    so that each refit keeps most of the runs of a rare level, and then of a rare outcome.
    """
    check_count("folds", count, least=2)
    x, p = encode_rows(runs.space, runs.X), runs.space.n_quantitative
    if len(x) < 4:
        raise InputError(f"Holding runs out takes at least 4 of them, and there are {len(x)}.")
    groups = None if runs.groups is None else group_codes(group_labels(runs.groups, runs.X.index))
    folds = Design(x, runs.space.level_counts, groups, seed, most_rows=len(x)).folds[-1]
    first_runs = np.unique(folds.blocks, return_index=True)[1]
    shuffled = np.random.default_rng(seed).permutation(len(first_runs))
    outcomes = runs.results.values[first_runs][:, np.array(runs.kinds) == "binary"]
    order = np.lexsort([shuffled, *outcomes.T, _rarest_levels(x[:, p:].astype(int))[first_runs]])
    return folds, (order.argsort() % count)[folds.blocks]


def _rarest_levels(codes: np.ndarray) -> np.ndarray:
    """(n,) for level codes (n, q), a number for the level of each run that the fewest runs share."""
    if not codes.shape[1]:
        return np.zeros(len(codes), int)
    levels = codes + np.arange(codes.shape[1]) * (codes.max() + 1)
    sizes = np.bincount(levels.ravel())[levels]
    return levels[np.arange(len(levels)), sizes.argmin(axis=1)]
