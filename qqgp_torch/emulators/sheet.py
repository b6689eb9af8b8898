"""A campaign's runs as the user's spreadsheet has them: in their own labels and units, with the runs that failed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..space.labels import Label
from ..tables.result_cells import ResultForm
from .labelled_runs import LabelledRuns
from .result_forms import joined_forms


@dataclass(frozen=True, eq=False)
class Sheet:
    """A row for each run. A run that failed has no result at all.

    Attributes:
        inputs: (n, d) floats and levels, with NaN where an input does not apply. Messages name a row by this index.
        results: (n, k) the responses or the curves, with NaN for gaps.
        labels: (n,) what a model calls each run once it holds it.
        forms: What kind of result each response is. Curves have none.
        noise_var: (n, outputs) known noise variances, or None.
        groups: A label for each run, or None.
        origins: (n,) a number that the runs of one table share.
    """

    inputs: pd.DataFrame
    results: pd.DataFrame
    labels: np.ndarray
    forms: tuple[ResultForm, ...]
    noise_var: np.ndarray | None
    groups: list[Label] | None
    origins: np.ndarray

    @classmethod
    def of(cls, runs: LabelledRuns, inputs: pd.DataFrame, origins: np.ndarray) -> Sheet:
        """The n `runs`, and then f that failed, from the `inputs` (n + f, d) and `origins` (n + f,) of all."""
        n = len(runs.y)
        results, labels = runs.y.reset_index(drop=True), runs.y.index.to_numpy(object)
        worked = cls(inputs[:n], results, labels, runs.forms, runs.noise_var, runs.groups, origins[:n])
        return worked.with_failures(inputs[n:], origins[n:])

    def worked(self, x: np.ndarray) -> LabelledRuns:
        """The runs that gave a result, where all the rows are encoded as x (n, d)."""
        places = np.flatnonzero(~self.failed)
        sheet = self.take(places)
        y = sheet.results.set_axis(pd.Index(sheet.labels.tolist()))
        return LabelledRuns(x[places], y, sheet.noise_var, sheet.groups, sheet.forms)

    def failures_last(self) -> Sheet:
        """In the order in which a model holds its runs."""
        return self.take(np.argsort(self.failed, kind="stable"))

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def measured(self) -> np.ndarray:
        """(n, k) the cells that hold a result."""
        return ~np.isnan(self.results.to_numpy())

    @property
    def failed(self) -> np.ndarray:
        """(n,) the runs that gave no result."""
        return self.measured.sum(axis=1) == 0

    def take(self, rows: np.ndarray) -> Sheet:
        """The rows at these positions (m,)."""
        return Sheet(
            self.inputs.iloc[rows],
            self.results.iloc[rows],
            self.labels[rows],
            tuple(_form_of_rows(form, rows) for form in self.forms),
            None if self.noise_var is None else self.noise_var[rows],
            None if self.groups is None else [self.groups[row] for row in rows],
            self.origins[rows],
        )

    def with_responses(self, like: Sheet) -> Sheet:
        """With the responses of another sheet, of which those that it lacks are gaps."""
        places = self.results.columns.get_indexer(like.results.columns)
        absent = [replace(form, trials=None, censored=None) for form in like.forms]
        forms = tuple(self.forms[place] if place >= 0 else form for place, form in zip(places, absent, strict=True))
        noise_var = np.full((len(self), len(places)), np.nan)
        if self.noise_var is not None:
            noise_var = np.where(places >= 0, self.noise_var[:, places], noise_var)
        results = self.results.reindex(columns=like.results.columns)
        return replace(self, results=results, forms=forms, noise_var=None if like.noise_var is None else noise_var)

    def measured_responses(self) -> Sheet:
        """Without the responses that have no result."""
        kept = np.flatnonzero(self.measured.any(axis=0))
        forms, noise_var = (
            tuple(self.forms[k] for k in kept),
            None if self.noise_var is None else self.noise_var[:, kept],
        )
        return replace(self, results=self.results.iloc[:, kept], forms=forms, noise_var=noise_var)

    def followed_by(self, other: Sheet) -> Sheet:
        """Its rows, and then those of a sheet with the same inputs."""
        if not len(other):
            return self
        counts = (len(self), len(other))
        noise_var = None if self.noise_var is None else np.concatenate([self.noise_var, other.noise_var])
        return Sheet(
            pd.concat([self.inputs, other.inputs]) if len(self) else other.inputs,
            pd.concat([self.results, other.results], ignore_index=True),
            np.concatenate([self.labels, other.labels]),
            tuple(joined_forms(*pair, counts) for pair in zip(self.forms, other.forms, strict=True)),
            noise_var,
            None if self.groups is None else self.groups + (other.groups or []),
            np.concatenate([self.origins, other.origins]),
        )

    def with_failures(self, inputs: pd.DataFrame, origins: np.ndarray) -> Sheet:
        """Its rows, and then runs at these `inputs` (f, d) that gave no result."""
        count = len(inputs)
        failures = Sheet(
            inputs,
            pd.DataFrame(np.nan, pd.RangeIndex(count), self.results.columns),
            np.full(count, None),
            tuple(replace(form, trials=None, censored=None) for form in self.forms),
            None if self.noise_var is None else np.full((count, self.noise_var.shape[1]), np.nan),
            None if self.groups is None else [""] * count,
            origins,
        )
        return self.followed_by(failures)


def _form_of_rows(form: ResultForm, rows: np.ndarray) -> ResultForm:
    trials = None if form.trials is None else form.trials[rows]
    censored = None if form.censored is None or not form.censored[rows].any() else form.censored[rows]
    return replace(form, trials=trials, censored=censored)
