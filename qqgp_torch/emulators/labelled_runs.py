"""The user's runs, and the part of them that each output is fitted to."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
import torch

from ..gp.runs import Runs
from ..likelihoods.censored import Censored
from ..likelihoods.discrete import Binomial, Count
from ..likelihoods.likelihood import Likelihood
from ..space.labels import Label
from ..tables.result_cells import ResultForm
from .responses import group_codes


@dataclass(frozen=True, eq=False)
class LabelledRuns:
    """The user's runs, from which all else derives.

    Attributes:
        x: (n, d) encoded inputs.
        y: (n, k) the responses with NaN for gaps, or the curves, under the labels of the rows and the columns.
        noise_var: (n, outputs) known noise variances, with a column of NaN for an output that has none. Or None.
        groups: A label for each run, or None.
        forms: What kind of result each response is. Curves have none.
    """

    x: np.ndarray
    y: pd.DataFrame
    noise_var: np.ndarray | None
    groups: list[Label] | None
    forms: tuple[ResultForm, ...] = ()

    def measured(self, index: int) -> np.ndarray:
        """(n,) the runs that one output has."""
        return self.y.iloc[:, index].notna().to_numpy()

    def known_noise(self, index: int) -> np.ndarray | None:
        """The variances of the runs that are `measured`."""
        if self.noise_var is None or np.isnan(self.noise_var[:, index]).all():
            return None
        return self.noise_var[self.measured(index), index]

    def extends(self, earlier: LabelledRuns, index: int) -> bool:
        """Whether the runs of one output begin with all those that it had `earlier`, unchanged and in their order."""
        count = earlier.measured(index).sum()
        pairs = zip(self._facts(index), earlier._facts(index), strict=True)
        return all(np.array_equal(now[:count], before, equal_nan=True) for now, before in pairs)

    def _values(self, index: int) -> np.ndarray:
        """(n, ...) the columns of y that hold one output's results."""
        return self.y.to_numpy()[:, index]

    def _facts(self, index: int) -> list[np.ndarray]:
        """All that one output is told, in arrays with a row for each of its runs."""
        measured = self.measured(index)
        form = self.forms[index] if self.forms else ResultForm()
        noise_var = None if self.noise_var is None else self.noise_var[:, index]
        facts = [self.x, self._values(index), noise_var, form.trials, form.censored]
        groups = pd.factorize(pd.Series(list(compress(self.groups or [], measured)), dtype=object))[0]
        return [groups, *(np.zeros(measured.sum()) if own is None else own[measured] for own in facts)]

    def of_output(self, index: int, device: torch.device) -> Runs:
        """Those that one output is fitted to."""
        measured = self.measured(index)
        y = torch.tensor(self.y.to_numpy()[measured, index], device=device)
        groups = None if self.groups is None else group_codes(list(compress(self.groups, measured)))
        known, codes = (
            None if own is None else torch.tensor(own, device=device) for own in (self.known_noise(index), groups)
        )
        likelihood = _likelihood(self.forms[index], y, measured) if self.forms else None
        return Runs(torch.tensor(self.x[measured], device=device), y, known, codes, likelihood=likelihood)


def _likelihood(form: ResultForm, y: torch.Tensor, measured: np.ndarray) -> Likelihood | None:
    if form.likelihood == "count":
        return Count(y)
    if form.discrete:
        return Binomial(y, trials=torch.ones_like(y) if form.trials is None else y.new_tensor(form.trials[measured]))
    return None if form.censored is None else Censored(y, side=y.new_tensor(form.censored[measured]))
