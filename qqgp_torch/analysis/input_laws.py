"""How the inputs vary: by the distributions that the user gives, and otherwise evenly over the allowed runs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc, rankdata

from ..errors import InputError, QQGPWarning, is_finite, listing
from ..space.columns import as_frame, level_codes, numbers, to_pandas
from ..space.labels import Matcher
from ..space.sampling import on_scales
from ..space.space import Space
from ..validation.design import Design

_EDGE = 1e-12  # of a share, so that no quantile is infinite
_REDRAWS = 60
_LEAST_CORRELATION = 0.1
_NOTABLE_MASS = 0.01
_NEAR_ENDS = 0.05  # of a range: runs seldom reach its very ends, and a step this short is no extrapolation


@dataclass(frozen=True, eq=False)
class InputLaws:
    """Maps points of the unit cube to encoded rows.

    Attributes:
        quantiles: For some columns, the map from shares (...) to encoded values.
        samples: For some columns, (N,) encoded values that are drawn together, row by row.
    """

    space: Space
    quantiles: dict[int, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    samples: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def read(cls, space: Space, given: Any) -> InputLaws:
        """From a table of samples, or a dict with a distribution, level probabilities, samples or a value by name."""
        given = to_pandas({} if given is None else given)
        if isinstance(given, pd.DataFrame):
            frame = as_frame(given)
            known = Matcher(space.columns)
            by_input = {k: column for name, column in frame.items() if (k := known.find(name)) is not None}
            if not by_input:
                raise InputError(f"The samples have {listing(frame.columns)}, and no input: {listing(space.names)}.")
            return cls(space, samples={k: _encoded(space, k, column, gaps=True) for k, column in by_input.items()})
        if not isinstance(given, Mapping):
            raise InputError(
                f"distributions must be a dict by input, or a table of samples, not {given!r:.60}.",
                option="distributions",
            )
        columns = [input_column(space, name) for name in given]
        return cls(space, {k: _quantile(space, k, law) for k, law in zip(columns, given.values(), strict=True)})

    @property
    def given(self) -> set[int]:
        """The columns that are not uniform."""
        return {*self.quantiles, *self.samples}

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Unblanked rows (..., d) for points (..., d) that are even in the cube. They may break the space's rules."""
        rows = unit.clip(0, 1 - _EDGE)
        p = self.space.n_quantitative
        rows[..., :p] = on_scales(self.space, rows[..., :p])
        rows[..., p:] = np.floor(rows[..., p:] * self.space.level_counts)
        for column, quantile in self.quantiles.items():
            rows[..., column] = quantile(unit[..., column].clip(_EDGE, 1 - _EDGE))
        for column, values in self.samples.items():
            rows[..., column] = values[(unit[..., min(self.samples)] * (1 - _EDGE) * len(values)).astype(int)]
        return rows

    def rows(self, count: int, rng: np.random.Generator, sets: int = 1) -> np.ndarray:
        """(sets, count, d) independent sets of quasi-random rows, in which an input that does not apply has a value."""
        d = len(self.space.names)
        unit = qmc.Sobol(sets * d, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
        return np.stack(
            [self._within_rules(drawn, rng) for drawn in self.at(unit.reshape(count, sets, d).swapaxes(0, 1))]
        )

    def _within_rules(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Tied inputs with no law of their own are drawn evenly over what the rules, and the other inputs, allow."""
        space = self.space
        given = self.given
        for tie in space.ties:
            if given.isdisjoint(tie.columns):
                rows[:, tie.columns] = tie.draw(len(rows), rng)
        partial = [tie for tie in space.ties if not (given.isdisjoint(tie.columns) or given.issuperset(tie.columns))]
        free = [column for tie in partial for column in tie.columns if column not in given]
        for _ in range(_REDRAWS if free else 0):
            if not len(broken := np.flatnonzero(~self.allowed(rows))):
                break
            rows[broken[:, None], free] = self.at(rng.random((len(broken), rows.shape[1])))[:, free]
        if free and self.allowed(rows).mean() < 0.5:
            raise InputError(
                f"The space's rules tie {listing(space.columns[k] for k in free)} to inputs that have a distribution, "
                "and leave them little room. Give a table of samples with all the tied inputs."
            )
        return rows

    def allowed(self, rows: np.ndarray) -> np.ndarray:
        """(m,) whether unblanked rows (m, d) keep the space's rules. A law may leave the ranges."""
        return self.space.allows(self.space.blank(rows), extrapolate=True)

    def share_outside(self, design: Design, stacklevel: int) -> float:
        """The share of the given distributions that lies beyond the runs, with a warning if it is notable."""
        rows = self.space.blank(self.rows(4096, np.random.default_rng(0))[0]) if self.given else design.x[:1]
        return warn_if_outside("the inputs' distribution", self.space, rows, self.given, design, stacklevel + 1)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The inputs in groups that vary independently, each under its names joined by commas."""
        space = self.space
        linked = np.eye(len(space.names), dtype=bool)
        for tie in space.ties:
            linked[np.ix_(tie.columns, tie.columns)] = True
        if len(varying := [k for k, values in self.samples.items() if np.ptp(values)]) > 1:
            blocks = [_scores(self.samples[k], k >= space.n_quantitative) for k in varying]
            owner = np.repeat(varying, [len(block) for block in blocks])
            least = max(_LEAST_CORRELATION, 4 / np.sqrt(blocks[0].shape[1]))
            first, second = np.nonzero(np.abs(np.corrcoef(np.vstack(blocks))) > least)
            linked[owner[first], owner[second]] = True
        number = dict(zip(space.columns, connected_components(linked)[1], strict=True))
        members = (tuple(other for other in space.names if number[other] == number[name]) for name in space.names)
        return {", ".join(group): group for group in members}


def warn_if_outside(
    what: str, space: Space, rows: np.ndarray, columns: Iterable[int], design: Design, stacklevel: int
) -> float:
    """The share of blanked rows (m, d) that these columns take beyond the runs or the rules, with a warning."""
    beyond = {}
    for k in sorted(columns):
        low, high = design.x[:, k].min(), design.x[:, k].max()
        margin = _NEAR_ENDS * (high - low) + 1e-9
        if k < space.n_quantitative:
            beyond[repr(space.columns[k])] = (rows[:, k] < low - margin) | (rows[:, k] > high + margin)
        else:
            beyond[repr(space.columns[k])] = np.isin(rows[:, k], design.unrun.get(k, ()))
    if space.ties and beyond:
        beyond["the space's rules"] = ~space.allows(rows, extrapolate=True)
    share = float(np.any([np.zeros(len(rows), bool), *beyond.values()], axis=0).mean())
    if share >= _NOTABLE_MASS:
        causes = ", ".join(name for name, flags in beyond.items() if flags.any())
        message = f"{share:.0%} of {what} lies outside the runs ({causes}), where the model extrapolates."
        warnings.warn(message, QQGPWarning, stacklevel=stacklevel + 1)
    return share


def input_column(space: Space, name: object) -> int:
    """The position of an input in an encoded row."""
    if (position := Matcher(space.columns).find(name)) is None:
        raise InputError(f"There is no input {name!r}. The inputs are {listing(space.names)}.")
    return position


def _scores(values: np.ndarray, factor: bool) -> np.ndarray:
    """(c, N) ranks, or the indicators of levels."""
    return 1.0 * (values == np.unique(values)[:, None]) if factor else rankdata(values)[None]


def _encoded(space: Space, column: int, cells: pd.Series, gaps: bool = False) -> np.ndarray:
    name = space.columns[column]
    if gaps and name in space.conditions and cells.notna().any():  # empty where it does not apply
        cells = cells.ffill().bfill()
    if name in space.factors:
        return level_codes(cells.rename(name), space.factors[name].levels).astype(float)
    values = numbers(cells.rename(name))
    scale = space.scales[name]
    if scale.log and (values <= 0).any():
        raise InputError(
            f"{name!r} is on a log scale, so its distribution must stay above 0, and it reaches {values.min():g}."
        )
    return scale.encode(values)


def _quantile(space: Space, column: int, law: Any) -> Callable[[np.ndarray], np.ndarray]:
    name = space.columns[column]
    law = to_pandas(law)
    if (inverse := getattr(law, "ppf", None) or getattr(law, "icdf", None)) is not None:
        if name in space.factors:
            raise InputError(f"{name!r} is a factor, so give the probability of each level, as in {{level: 0.5, ...}}.")
        try:
            usable = is_finite(float(inverse(0.5)))
        except TypeError:  # a family without its parameters
            usable = False
        if not usable:
            raise InputError(f"The distribution of {name!r} has no median. Check its parameters.")
        return lambda shares: _encoded(space, column, pd.Series(inverse(shares.ravel()))).reshape(shares.shape)
    if isinstance(law, Mapping):
        weights = np.array([share if is_finite(share) else np.nan for share in law.values()], float)
        if not ((weights >= 0).all() and abs(weights.sum() - 1) < 0.011):
            raise InputError(
                f"The probabilities of {name!r} must be at least 0 and add up to 1, not {dict(law)!r:.80}."
            )
        values = _encoded(space, column, pd.Series(list(law), dtype=object))
        ends = weights.cumsum() / weights.sum()
        return lambda shares: values[ends.searchsorted(shares, "right").clip(max=len(values) - 1)]
    cells: Any = [law] if isinstance(law, str | Real | np.generic) else law
    if isinstance(law, tuple) or np.ndim(cells) != 1 or not len(cells):
        raise InputError(
            f"{name!r} needs a SciPy distribution, a dict of probabilities, a list of samples or one value, not "
            f"{law!r:.60}. For a range, use scipy.stats.uniform(low, high - low)."
        )
    values = np.sort(_encoded(space, column, pd.Series(cells)))
    return lambda shares: values[(shares * len(values)).astype(int)]
