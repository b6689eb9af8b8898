"""Slices, the runs that share every level: their normalisation and their similarity (Huang et al. 2016, Section 3)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ...emulators.emulator import Emulator
from ...emulators.responses import labelled_responses, response_table
from ...errors import InputError, check_choice, mention
from ...space.space import Space
from ...tables.result_cells import NOUNS, read_cells
from ...transforms.distribution import Scale
from .levels import Correlations

_LEAST_RUNS = 3


@dataclass(frozen=True, eq=False)
class Slices:
    """Runs, grouped by their combination of levels.

    Attributes:
        x: (n, p + q) encoded.
        y: (n,) as given.
        codes: (s, q) the combinations that were run, the last factor fastest.
        member: (n,) the slice of each run.
        scales: The mean and standard deviation of each slice.
    """

    space: Space
    x: np.ndarray
    y: pd.Series
    codes: np.ndarray
    member: np.ndarray
    scales: list[Scale]

    @classmethod
    def read(cls, X: Any, y: Any, qualitative: Iterable[str | int] | None, space: Space | None) -> Slices:
        """Check a table of runs and one response."""
        space, x, rows = Emulator(qualitative=qualitative, space=space)._read_inputs(X)
        if not (space.ranges and space.factors):
            raise InputError(
                "Slices need at least one quantitative input and one factor. "
                f"Name factors that are coded as numbers in {mention('qualitative')}.",
                option="qualitative",
            )
        for name, cells in labelled_responses(y, rows)[0].items():
            form = read_cells(cells)[1]
            if any(form.words) or form.trials is not None or form.censored is not None:
                raise InputError(
                    f"Slices are standardised and correlated as plain numbers, and {name!r} is "
                    f"{NOUNS.get(form.likelihood, 'censored')}. Fit an emulator, and use level_correlations."
                )
        responses = response_table(y, rows)[0]
        if responses.shape[1] > 1:
            raise InputError(f"Slices are compared for one response, and y has {responses.shape[1]}.")
        column = responses.iloc[:, 0]
        codes, member = np.unique(x[:, space.n_quantitative :].astype(int), axis=0, return_inverse=True)
        scales = [Scale().fitted(column.to_numpy()[member.ravel() == k]) for k in range(len(codes))]
        slices = cls(space, x, column, codes, member.ravel(), scales)
        sizes = np.bincount(member.ravel())
        if sizes.min() < _LEAST_RUNS:
            raise InputError(
                f"Each combination of levels needs at least {_LEAST_RUNS} runs, and {slices.names[sizes.argmin()]!r} "
                f"has {sizes.min()}. qq.designs.ocslhd plans such runs."
            )
        return slices

    @property
    def names(self) -> pd.Index:
        """A level for one factor, and the levels joined by commas for several."""
        factors = self.space.factors
        levels = [[factor.levels[k] for factor, k in zip(factors.values(), row, strict=True)] for row in self.codes]
        labels = [row[0] if len(row) == 1 else ", ".join(map(str, row)) for row in levels]
        return pd.Index(labels, dtype=object, name=", ".join(factors))

    @property
    def normalized(self) -> np.ndarray:
        """(n,) with mean 0 and variance 1 in each slice."""
        offsets, units = np.array([(scale.offset, scale.unit) for scale in self.scales])[self.member].T
        return (self.y.to_numpy() - offsets) / units

    def similarity(self, pairing: str) -> np.ndarray:
        """(s, s) sample correlations of the responses at paired runs; 0 where a slice is constant."""
        check_choice("pairing", pairing, ["nearest", "order"])
        groups = [np.flatnonzero(self.member == k) for k in range(len(self.codes))]
        if pairing == "order" and len({len(group) for group in groups}) > 1:
            raise InputError(
                "pairing='order' needs the same number of runs in every slice. Use pairing='nearest'.", option="pairing"
            )
        points = self.x[:, : self.space.n_quantitative]
        values = self.normalized
        matrix = np.eye(len(groups))
        for (i, first), (j, second) in combinations(enumerate(groups), 2):
            if pairing == "nearest":
                rows, columns = linear_sum_assignment(cdist(points[first], points[second], "sqeuclidean"))
                first, second = first[rows], second[columns]
            if np.ptp(values[first]) > 0 and np.ptp(values[second]) > 0:
                matrix[i, j] = matrix[j, i] = np.corrcoef(values[first], values[second])[0, 1]
        return matrix


def normalize_slices(
    X: Any, y: Any, *, qualitative: Iterable[str | int] | None = None, space: Space | None = None
) -> pd.DataFrame:
    """Standardise the responses within each slice, which is the runs that share every level.

    Args:
        X: A table of n runs, with at least three in each combination of levels.
        y: (n,) their responses.
        qualitative, space: As for `Emulator`.

    Returns:
        A table (n, 4) with each run's `slice`, that slice's `mean` and `std`, and `normalized`, which is (y - mean) /
        std.

    Example:
        >>> import qqgp_torch as qq
        >>> simulator = qq.simulators.qian()
        >>> X = qq.designs.cslhd(simulator.space, 12)
        >>> list(qq.analysis.normalize_slices(X, simulator(X), space=simulator.space))
        ['slice', 'mean', 'std', 'normalized']
    """
    slices = Slices.read(X, y, qualitative, space)
    means, stds = np.array([(scale.offset, scale.unit) for scale in slices.scales])[slices.member].T
    values = {"slice": slices.names[slices.member], "mean": means, "std": stds, "normalized": slices.normalized}
    return pd.DataFrame(values, slices.y.index)


def slice_similarity(
    X: Any,
    y: Any,
    *,
    pairing: str = "nearest",
    qualitative: Iterable[str | int] | None = None,
    space: Space | None = None,
) -> Correlations:
    """The sample correlation between the responses of each two slices. It needs no model.

    It is meaningful when all slices have nearly the same runs, as in `ocslhd`, `cslhd` and `identical_lhd`.

    Args:
        X: A table of n runs, with at least three in each combination of levels.
        y: (n,) their responses.
        pairing: "nearest" matches the runs of two slices by distance; "order" pairs their i-th runs, as the paper does.
        qualitative, space: As for `Emulator`.

    Returns:
        `Correlations`, whose `table` is (s, s) for s slices.

    Example:
        >>> import qqgp_torch as qq
        >>> simulator = qq.simulators.qian()
        >>> X = qq.designs.cslhd(simulator.space, 12)
        >>> qq.analysis.slice_similarity(X, simulator(X), space=simulator.space).table.shape
        (2, 2)
    """
    slices = Slices.read(X, y, qualitative, space)
    return Correlations(pd.DataFrame(slices.similarity(pairing), slices.names, slices.names))
