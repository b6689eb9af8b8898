"""The encoded rows that a search may choose from."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...designs.levels import all_combinations
from ...emulators.base import BaseEmulator
from ...errors import InputError, QQGPWarning, is_finite, listing, mention
from ...space.growth import reaching
from ...space.inferred import with_inferred_rules
from ...space.labels import Matcher
from ...space.ranges import level_lists
from ...space.sampling import grid_size, snapped
from ...space.space import Space
from ..sampling import uniform_rows

_SAME = 1e-7  # of a range: the same run, after a round trip through a text file
_NEAR = 1e-4  # of a range: too near a run to be worth proposing


def fresh(rows: np.ndarray, runs: np.ndarray, tolerance: float = _SAME) -> np.ndarray:
    """The positions of the rows (m, d) that are neither among the runs (n, d) nor repeats of an earlier row."""
    new = np.isinf(KDTree(runs).query(rows, p=np.inf, distance_upper_bound=tolerance)[0])
    return np.flatnonzero(new & ~pd.DataFrame(np.round(rows / tolerance)).duplicated().to_numpy())


@dataclass(frozen=True, eq=False)
class Region:
    """The runs that can be made, within what the user holds fixed or limits.

    Attributes:
        declared: The model's space, stretched to any fixed value that lies a little beyond the runs.
        limited: That, with the limits on inputs and the fixed inputs.
        space: That, with any rules that were read off the runs.
        fixed: The value of each quantitative input that is fixed.
        taken: (n, d) the runs that are not to be proposed again.
    """

    declared: Space
    limited: Space
    space: Space
    fixed: dict[str, float]
    taken: np.ndarray

    @classmethod
    def of(cls, model: BaseEmulator, fixed: Any, limits: Sequence[str], taken: np.ndarray, infer: bool) -> Region:
        """`limits` are constraints on the inputs. Rules are read off the runs only if `infer`."""
        values, bans = _read_fixed(model.space_, fixed)
        declared = reaching(model.space_, values)
        space = with_inferred_rules(declared, np.concatenate([model.x_, model.failed_]), values) if infer else declared
        rules = [*limits, *(f"`{name}` = {value!r}" for name, value in values.items())]
        try:
            limited = declared.changed({}, rules, bans)
            return cls(
                declared, limited, limited if space is declared else space.changed({}, rules, bans), values, taken
            )
        except InputError as error:
            raise InputError(
                f"No run keeps to {mention('fixed')} and {mention('subject_to')}. {error}", option="fixed"
            ) from None

    def table(self, rows: np.ndarray) -> pd.DataFrame:
        """Encoded rows (m, d) in the user's labels and units."""
        table = self.declared.decode(rows)
        stepped = self.space.decode(rows)
        return table.assign(**{name: stepped[name] for name in self.space.scales} | self.fixed)

    def usable(self, rows: np.ndarray, wanted: int) -> np.ndarray:
        """The positions of the user's candidates (m, d) that can be made and are new. They may leave the ranges."""
        allowed = self.declared.allows(rows, extrapolate=True)
        if not allowed.all():
            count = f"{(~allowed).sum():,} of the {len(rows):,} candidates"
            message = f"{count} break the space's steps, listed values, constraints or forbidden combinations"
            if not allowed.any():
                raise InputError(f"There is nothing to suggest: {message}.")
            warnings.warn(f"{message}, and were left out.", QQGPWarning, stacklevel=4)
        if not len(kept := np.flatnonzero(self.space.allows(rows, extrapolate=True))):
            raise InputError(
                f"None of the {len(rows):,} candidates keeps to {mention('fixed')} and {mention('subject_to')}.",
                option="fixed",
            )
        new = kept[fresh(rows[kept], self.taken)]
        _check_enough(len(new), wanted, f"{len(kept):,} candidates")
        return new

    def spread(self, count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
        """About `count` new rows from all over the region, and at least `wanted`. A small one is listed whole."""
        space = self.space
        source = "points tried"
        if grid_size(space) <= 4 * (count + len(self.taken)):
            choices = [space.choices(column) for column in range(len(space.names))]
            positions = all_combinations(list(map(len, choices))).T
            rows = space.blank(np.column_stack([values[k] for values, k in zip(choices, positions, strict=True)]))
            rows = rows[space.allows(rows)]
            kind = "allowed runs" if space.restricted else "combinations of levels"
            source = f"{len(np.unique(rows, axis=0)):,} {kind}"
        else:
            rows = uniform_rows(space, count, rng)[0]
        new = fresh(rows, self.taken, _NEAR)
        rows = rows[new if len(new) >= wanted else fresh(rows, self.taken)]
        _check_enough(len(rows), wanted, source)
        return rows

    def around(
        self, starts: np.ndarray, count: int, step: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` new rows about `step` away from the starts (s, d), and the start that each came from."""
        space = self.space
        p = self.space.n_quantitative
        source = np.arange(count) % len(starts)
        # Inputs in a constraint move along it, unless a rule treats their values as levels.
        loose = ~np.isin(range(p), [column for tie in space.ties for column in tie.solved if column not in tie.listed])
        moving = rng.random((count, p)) < rng.uniform(min(1, 1.5 / max(p, 1)), 1, (count, 1))
        gaps = [1 / max(scale.count - 1, 1) for scale in space.scales.values()]  # a smaller move would snap back
        rows = starts[source]
        rows[:, :p] += np.maximum(step, 0.5 * np.array(gaps)) * rng.standard_normal((count, p)) * loose * moving
        levels = np.floor(rng.random((count, len(space.factors))) * space.level_counts)
        rate = (0.3 if space.spans.any() else 1.0) / max(len(space.factors), 1)
        rows[:, p:] = np.where(rng.random(levels.shape) < rate, levels, rows[:, p:])
        rows = snapped(space, rows)
        for tie in space.ties:
            rows = tie.nudge(rows, step, rng)
        rows = space.blank(rows)
        new = fresh(rows, self.taken, _NEAR)
        new = new[space.allows(rows[new])]
        return rows[new], source[new]

    def climb(
        self,
        starts: np.ndarray,
        score: Callable[[np.ndarray], np.ndarray],
        steps: Iterable[float],
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The best new row near each start (s, d), by random `steps`, `count` at a time in all. Needs no gradient."""
        best = starts.copy()
        top = np.full(len(starts), -np.inf)
        for step in steps:
            rows, source = self.around(best, count, step, rng)
            for start, row, value in zip(source, rows, score(rows) if len(rows) else (), strict=True):
                if value > top[start]:
                    best[start], top[start] = row, value
        return best[np.isfinite(top)]


def _check_enough(left: int, wanted: int, source: str) -> None:
    remedy = f" {mention('repeats', True)} allows a run to be made again."
    if left == 0:
        raise InputError(f"There is nothing left to suggest: all {source} have been run.{remedy}")
    if left < wanted:
        raise InputError(f"Only {left:,} of the {source} have not been run, so {wanted:,} cannot be suggested.")


def _read_fixed(space: Space, fixed: Any) -> tuple[dict[str, float], list[dict[str, Any]]]:
    """The values of the fixed ranges, and forbidden combinations that hold the fixed factors at their levels."""
    if not isinstance(fixed, Mapping | None):
        raise InputError(
            f"{mention('fixed')} must map inputs to values, such as {{'solvent': 'water'}}, not {fixed!r}.",
            option="fixed",
        )
    values = {}
    allowed = []
    for given, value in (fixed or {}).items():
        if (position := Matcher(space.names).find(given)) is None:
            raise InputError(
                f"{mention('fixed')} names {given!r}, but the inputs are {listing(space.names)}.", option="fixed"
            )
        name = space.names[position]
        if name in space.factors:
            allowed.append((name, level_lists(mention("fixed"), {name: value})[name]))
            allowed += space.conditions[name].labels.items() if name in space.conditions else ()
        elif is_finite(value):
            values[name] = float(value)
        else:
            raise InputError(f"{mention('fixed')} needs one number for {name!r}, not {value!r}.", option="fixed")
    bans = []
    for name, labels in allowed:
        levels = space.factors[name].levels if name in space.factors else space.scales[name].grid.tolist()
        kept = [Matcher(levels).find(label) for label in labels]
        if None in kept:
            raise InputError(
                f"{mention('fixed')} has {labels[kept.index(None)]!r} for {name!r}, "
                f"whose levels are {listing(levels)}.",
                option="fixed",
            )
        bans += [{name: others}] if (others := [level for k, level in enumerate(levels) if k not in kept]) else []
    return values, bans
