"""Groups of inputs that constraints and forbidden combinations tie together, and their allowed runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..errors import InputError
from .combinations import Combination
from .inputs import DeclaredInputs
from .linear import Linear
from .polytope import Polytope

_MOST_COMBINATIONS = 2**17
_MOST_TRIED = 40

# For some encoded columns, the only encoded values (c,) that they may take, in rising order.
Among = Mapping[int, np.ndarray]


def find_ties(space: DeclaredInputs, linear: list[Linear], banned: list[Combination]) -> tuple[Tie, ...]:
    """Group the inputs that share a rule. Raise if a group has no allowed run."""
    reach: dict[Linear | Combination, list[int]] = {ban: list(ban.codes) for ban in banned}
    for rule in linear:
        used = np.flatnonzero(rule.weights).tolist()
        reach[rule] = [*used, *_switches(space, used)]
    groups = DisjointSet(column for columns in reach.values() for column in columns)
    for first, *others in reach.values():
        for column in others:
            groups.merge(first, column)
    ties = []
    for group in sorted(groups.subsets(), key=min):
        rules = [r for r in linear if reach[r][0] in group]
        bans = [b for b in banned if reach[b][0] in group]
        ties.append(Tie(space, rules, bans))
        if ties[-1].is_empty():
            raise InputError(f"This space has no allowed run. {_conflict(space, rules, bans)}")
    return tuple(ties)


def _switches(space: DeclaredInputs, columns: list[int]) -> list[int]:
    """The columns that decide whether these apply."""
    conditions = (space.conditions.get(space.columns[column]) for column in columns)
    return [column for condition in conditions if condition for column in condition.codes]


def _conflict(space: DeclaredInputs, rules: list[Linear], bans: list[Combination]) -> str:
    """Name rules that leave no run, none of which could be spared, unless they are too many to try."""
    for spared in (*rules, *bans)[:_MOST_TRIED]:
        fewer = [rule for rule in rules if rule is not spared], [ban for ban in bans if ban is not spared]
        if any(fewer) and Tie(space, *fewer).is_empty():
            rules, bans = fewer
    texts = [*dict.fromkeys(f"satisfies {rule.text!r}" for rule in rules), *(f"avoids ({ban})" for ban in bans)]
    more = f" and keeps {len(texts) - 8} more rules" if len(texts) > 8 else ""
    return f"No setting of {', '.join(Tie(space, rules, bans).names)} {' and '.join(texts[:8])}{more}."


class Tie:
    """Inputs that cannot be set one by one. Inputs of different ties, or of none, are independent.

    A run is drawn in two stages: one of the allowed combinations of levels, each as likely as any other, and then
    values that satisfy the constraints at those levels.

    Attributes:
        listed: The encoded columns whose levels are chosen first.
        solved: The encoded columns that are in a constraint.
        columns: Both.
        names: Their inputs, in the declared order.
    """

    def __init__(self, space: DeclaredInputs, rules: list[Linear], banned: list[Combination]) -> None:
        self._space = space
        self._banned = banned
        self.solved = sorted({int(column) for rule in rules for column in np.flatnonzero(rule.weights)})
        self.listed = sorted({*(column for ban in banned for column in ban.codes), *_switches(space, self.solved)})
        self.columns = sorted({*self.listed, *self.solved})
        self.names = tuple(sorted((space.columns[column] for column in self.columns), key=space.names.index))
        self._ranges = [space.scales[space.columns[column]] for column in self.solved]
        if rules:
            self._polytope = Polytope(self._ranges, [replace(r, weights=r.weights[self.solved]) for r in rules])

    def is_empty(self, among: Among | None = None) -> bool:
        """Whether no run is allowed, or none with the values in `among`."""
        return next(self._allowed(among or {}, np.random.default_rng(0)), None) is None

    def allowed_levels(self, codes: np.ndarray) -> np.ndarray:
        """(m,) whether some allowed run has each row of level codes (m, q)."""
        p = self._space.n_quantitative
        factors = [column for column in self.listed if column >= p]
        settings, member = np.unique(codes[:, [column - p for column in factors]], axis=0, return_inverse=True)
        rows = np.zeros((len(settings), len(self._space.names)))
        rows[:, factors] = settings
        if factors != self.listed:  # the values of some ranges are still open
            allowed = [not self.is_empty({column: row[[column]] for column in factors}) for row in rows]
            return np.array(allowed)[member.ravel()]
        solvable = np.array([start is not None for start in self._starts(self._pins(rows, {}))])
        return np.all([solvable, *(~ban.matches(rows) for ban in self._banned)], axis=0)[member.ravel()]

    def extent(self, column: int) -> np.ndarray:
        """(2,) the least and greatest value of a solved column where it applies, or its ends if it never does."""
        j = self.solved.index(column)
        rng = np.random.default_rng(0)
        condition = self._space.conditions.get(self._space.columns[column])
        each = self._ranges[j]
        batches = self._batches(condition.codes if condition else {}, rng)
        patterns = {pins.tobytes(): pins for rows in batches for pins in self._pins(rows, {})}
        cost = (np.arange(len(self.solved)) == j) / (each.high - each.low or 1.0)
        corners = (self._polytope.find(pins, sign * cost) for pins in patterns.values() for sign in (1, -1))
        values = [corner[j] for corner in corners if corner is not None] or [each.low, each.high]
        return np.array([min(values), max(values)])

    def draw(self, count: int, rng: np.random.Generator, among: Among | None = None) -> np.ndarray:
        """(count, columns) random allowed rows that use the combinations equally often, to within one.

        `among` must leave some run, and give one value to a solved column that is not listed.
        """
        allowed = list(islice(self._allowed(among or {}, rng), count))
        if not allowed:  # a sample of the combinations can miss the few that are allowed
            raise InputError(f"Too few combinations of {', '.join(self.names)} are allowed to draw runs from.")
        chosen = rng.permutation(count) % len(allowed)
        rows, starts = (np.array(part)[chosen] for part in zip(*allowed, strict=True))
        if self.solved:
            pinned = ~np.isnan(self._pins(rows, among or {}))
            self._store(rows, self._polytope.scatter(starts, pinned, rng), pinned)
        return rows[:, self.columns]

    def nudge(self, rows: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
        """Return encoded rows (m, d) with the solved columns moved by about `size`, within the constraints.

        A row that breaks a constraint is drawn afresh, if its levels leave a way.
        """
        rows = rows.copy()
        if not self.solved:
            return rows
        pins = self._pins(rows, {})
        pinned = ~np.isnan(pins)
        values = np.where(pinned, pins, self._space.amounts(rows)[:, self.solved])
        broken = ~self._polytope.holds(values, pinned)
        starts = list(self._starts(pins[broken]))
        mended = np.flatnonzero(broken)[[start is not None for start in starts]]
        if len(mended):
            origins = np.array([start for start in starts if start is not None])
            values[mended] = self._polytope.scatter(origins, pinned[mended], rng)
            broken[mended] = False
        values[~broken] = self._polytope.nudge(values[~broken], pinned[~broken], size, rng)
        self._store(rows, values, pinned | broken[:, None])
        return rows

    def _unbanned(self, among: Among, rng: np.random.Generator) -> np.ndarray:
        """(c, listed) the combinations that are not forbidden, in random order; a sample, if they are too many."""
        table = np.zeros((1, 0))
        for column in self.listed:
            options = among[column] if column in among else self._space.choices(column)
            total = len(table) * len(options)
            kept = rng.choice(total, min(total, _MOST_COMBINATIONS), replace=False)
            table = np.column_stack([table[kept // len(options)], options[kept % len(options)]])
            for ban in self._banned:
                if max(ban.codes) == column:
                    local = replace(ban, codes={self.listed.index(k): codes for k, codes in ban.codes.items()})
                    table = table[~local.matches(table)]
        return table

    def _batches(self, among: Among, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The same as whole encoded rows (m, d), a few at a time, since a space can have many other inputs."""
        table = self._unbanned(among, rng)
        for start in range(0, len(table), 4096):
            rows = np.zeros((len(table[start : start + 4096]), len(self._space.names)))
            rows[:, list(among)] = [codes[0] for codes in among.values()]
            rows[:, self.listed] = table[start : start + 4096]
            yield rows

    def _allowed(self, among: Among, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each allowed combination, an encoded row (d,) with its levels, and allowed values (solved,)."""
        for rows in self._batches(among, rng):
            starts = self._starts(self._pins(rows, among))
            yield from ((row, start) for row, start in zip(rows, starts, strict=True) if start is not None)

    def _starts(self, pins: np.ndarray) -> Iterator[np.ndarray | None]:
        """Allowed values (solved,), or None, for each row of `pins` (m, solved)."""
        known: dict[bytes, np.ndarray | None] = {}
        for row in pins:
            if row.tobytes() not in known:
                known[row.tobytes()] = self._polytope.find(row) if self.solved else row
            yield known[row.tobytes()]

    def _pins(self, rows: np.ndarray, among: Among) -> np.ndarray:
        """(m, solved) the values that are already settled in encoded rows (m, d), and NaN for the others."""
        given = np.isin(self.solved, [*self.listed, *among])
        settled = given | ~self._space.applies(rows)[:, self.solved]
        return np.where(settled, self._space.amounts(rows)[:, self.solved], np.nan)

    def _store(self, rows: np.ndarray, values: np.ndarray, kept: np.ndarray) -> None:
        """Encode `values` (m, solved) into `rows` (m, d), except where `kept` (m, solved)."""
        for j, (column, each) in enumerate(zip(self.solved, self._ranges, strict=True)):
            rows[~kept[:, j], column] = each.encode(values[~kept[:, j], j])
