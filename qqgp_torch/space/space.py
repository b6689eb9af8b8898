"""Named inputs with their ranges and levels, and the translation between labels and codes."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .columns import as_frame, find_column, is_qualitative, level_codes, numbers
from .combinations import Combination
from .declarations import declared_input, described_input, rule_list
from .factors import Factor
from .inputs import DeclaredInputs
from .labels import Label
from .linear import Linear, parse_linear
from .observed import following, read_off, tidy_rows
from .ranges import TOLERANCE, Range, level_lists
from .ties import find_ties

MAX_INPUTS = 2_000
RULES = ("constraints", "forbidden")


def _is_word(level: Label) -> bool:
    return isinstance(level, str) and level[:1].isalpha()


class Space(DeclaredInputs):
    """The inputs of an experiment, and the runs that can be made with them.

    Encoded rows hold the p quantitative inputs first, scaled so that each range is [0, 1] on its own scale, and then
    the q level codes 0, 1, ... Each kind keeps its declared order. An input that does not apply is encoded as the
    middle of its range, or as its first level.

    Args:
        inputs: For each name, a tuple `(low, high)` or a `Range`, or else a list of levels or a `Factor`.
        constraints: Linear rules such as "a + b = 1" or "plies - 2*amount >= 0". An input that does not apply is 0.
        forbidden: Combinations of levels that cannot be run, such as `{"filler": "talc", "solvent": "water"}`.

    Attributes:
        names: Every input, as declared.
        columns: The same in the order of an encoded row.
        inputs: The `Range` or `Factor` of each input.
        scales: The `Range` of each quantitative input.
        ranges: `(low, high)` of each quantitative input.
        factors: The `Factor` of each qualitative input.
        conditions: For each input with a `when`, the runs to which it applies.
        constraints, forbidden: As given, with the levels spelled as declared.
        banned: The runs that each entry of `forbidden` rules out.
        observed: The inputs that were read off the runs, and not declared.
        ties: The groups of inputs that share a constraint or a forbidden combination.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"a": (0, 1), "b": (0, 1), "wood": ["oak", "pine"]}, constraints=["a + b <= 1"])
        >>> space.quantitative, space.level_counts
        (('a', 'b'), (2,))
    """

    observed: frozenset[str] = frozenset()

    def __init__(
        self,
        inputs: Mapping[str, tuple[float, float] | Range | Sequence[object] | Factor],
        *,
        constraints: Iterable[str] | None = None,
        forbidden: Iterable[Mapping[str, Any]] | None = None,
    ) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError(f"A Space takes a dict from names to ranges or levels, not {type(inputs).__name__}.")
        if not 1 <= len(inputs) <= MAX_INPUTS:
            raise InputError(f"A Space needs 1 to {MAX_INPUTS:,} inputs, not {len(inputs):,}.")
        declared = {str(name): declared_input(name, value) for name, value in inputs.items()}
        if len(declared) < len(inputs):
            raise InputError(f"Two inputs have the same name: {listing(inputs)}.")
        super().__init__(declared)
        self.constraints = tuple(rule_list("constraints", constraints))
        self._linear = [rule for text in self.constraints for rule in self._parsed(text)]
        bans = [self._read_ban(entry) for entry in rule_list("forbidden", forbidden)]
        self.forbidden = tuple(ban.labels for ban in bans)
        applicable = (ban.where_it_applies(self.conditions) for ban in bans)
        self.banned = [ban for ban in applicable if ban]
        for option in RULES:
            if getattr(self, option) and option in declared:
                raise InputError(f"A space with `{option}` cannot have an input of that name. Rename the input.")
        self.ties = find_ties(self, self._linear, self.banned)

    def _read_ban(self, entry: Mapping[str, Any]) -> Combination:
        role = "A forbidden combination"
        return Combination.read(role, level_lists(role, entry), self.inputs, self.columns, nested=True)

    def _parsed(self, text: str) -> list[Linear]:
        rules = parse_linear(text, self.columns)
        p = self.n_quantitative
        factors = [self.columns[p + k] for rule in rules for k in np.flatnonzero(rule.weights[p:])]
        if factors:
            raise InputError(
                f"The constraint {text!r} names the factor {factors[0]!r}. Declare it as a Range with "
                "`values`, or rule out its levels with `forbidden`."
            )
        return [replace(rule, weights=rule.weights[:p]) for rule in rules]

    @classmethod
    def from_data(cls, X: Any, qualitative: Iterable[str | int] | None = None) -> Space:
        """Read ranges and levels off a table.

        Text, category and bool columns are qualitative, and so are those that `qualitative` names or numbers. A
        column that is empty at exactly some levels of a factor, or on one side of some count, applies only elsewhere.

        Args:
            X: A table of n runs.
            qualitative: The names or positions of columns that are factors, although they hold numbers.

        Returns:
            The smallest space that holds the runs. All its inputs are `observed`.

        Example:
            >>> import qqgp_torch as qq
            >>> qq.Space.from_data({"span": [2.0, 5.0, 3.0], "mould": [1, 2, 1]}, qualitative=["mould"])
            Space({'span': (2.0, 5.0), 'mould': [1, 2]})
        """
        frame = as_frame(X)
        if qualitative is None:
            qualitative = []
        elif isinstance(qualitative, str | int):
            qualitative = [qualitative]
        factor_names = {frame.columns[find_column(frame, column, "qualitative")] for column in qualitative}
        factor_names |= {name for name, column in frame.items() if name not in factor_names and is_qualitative(column)}
        return cls(read_off(frame, factor_names)).observing(frame.columns)

    def observing(self, names: Iterable[str]) -> Space:
        """This space, with these inputs as its `observed` ones.

        Args:
            names: The inputs that count as read off the runs. Other names are ignored.

        Returns:
            A copy of the space.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> sorted(space.observing(["span"]).observed)
            ['span']
        """
        marked = copy.copy(self)
        marked.observed = frozenset(names) & frozenset(self.names)
        return marked

    def changed(
        self,
        inputs: Mapping[str, Range | Factor],
        constraints: Sequence[str] = (),
        forbidden: Sequence[Mapping[str, Any]] = (),
    ) -> Space:
        """This space with some inputs replaced, and with more rules.

        Args:
            inputs: A new `Range` or `Factor` for some names.
            constraints, forbidden: Rules to add, as for `Space`.

        Returns:
            A new space, or this one if nothing was given.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> space.changed({"span": qq.Range(2, 20)}).ranges
            {'span': (2.0, 20.0)}
        """
        if not (inputs or constraints or forbidden):
            return self
        rules: dict[str, Any] = {
            "constraints": [*self.constraints, *constraints],
            "forbidden": [*self.forbidden, *forbidden],
        }
        return Space(self.inputs | dict(inputs), **rules).observing(self.observed)

    def widened(self, X: Any) -> Space:
        """This space, with the ranges and levels of its `observed` inputs grown to hold the rows of a table.

        Args:
            X: A table with a column for each input, or an array (n, p + q) in the declared order.

        Returns:
            A space whose declared inputs are as they were.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space.from_data({"span": [2.0, 5.0]})
            >>> space.widened({"span": [8.0]}).ranges
            {'span': (2.0, 8.0)}
        """
        rows = tidy_rows(self.select(X), self.inputs, self.observed)
        return self.changed(following(self.inputs, self.observed, rows, rows[:0]))

    @property
    def restricted(self) -> bool:
        """Whether more than the ends of the ranges limits the runs: a step, listed values, a condition or a rule."""
        return bool(self.ties or self.conditions) or any(scale.discrete for scale in self.scales.values())

    def select(self, X: Any) -> pd.DataFrame:
        """Return the inputs of `X` under their declared names: by name from a table, by position from an array.

        Args:
            X: A table with a column for each input, or an array (n, p + q) in the declared order.

        Returns:
            A table (n, p + q) with its columns in the declared order.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> list(space.select({"id": [7], "wood": ["oak"], "span": [4.0]}))
            ['span', 'wood']
        """
        if type(X) is pd.DataFrame and len(X) and tuple(X.columns.tolist()) == self.names:
            return X
        frame = as_frame(X, self.names)
        positions = [find_column(frame, name, "input") for name in self.names]
        if len(set(positions)) < len(positions):
            raise InputError(f"The columns {listing(frame.columns)} do not tell apart {listing(self.names)}.")
        return frame.iloc[:, positions].set_axis(list(self.names), axis=1)

    def encode(self, X: Any) -> np.ndarray:
        """Turn labelled rows into encoded ones. Other columns are ignored.

        Args:
            X: A table with a column for each input, or an array (n, p + q) in the declared order. A dict of single
                values is one row.

        Returns:
            A float64 array (n, p + q): the quantitative inputs, with each range as [0, 1], and then the level codes.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> space.encode({"span": 7, "wood": "pine"}).tolist()
            [[0.5, 1.0]]
        """
        frame = self.select(X)
        x = np.zeros((len(frame), len(self.names)))
        for name, (_, column) in zip(self.names, frame.items(), strict=True):
            if name not in self.conditions:
                x[:, self.columns.index(name)] = self._encoded(column)
        for name, condition in self.conditions.items():
            applies = condition.matches(x)
            try:
                x[applies, self.columns.index(name)] = self._encoded(frame[name][applies])
            except InputError as error:
                raise InputError(f"{error} It needs a value where {condition}.") from None
        return self.blank(x)

    def _encoded(self, column: pd.Series) -> np.ndarray:
        declared = self.inputs[str(column.name)]
        if isinstance(declared, Factor):
            return level_codes(column, declared.levels)
        values = numbers(column)
        if declared.log and (values <= 0).any():
            row = np.flatnonzero(values <= 0)[0]
            raise InputError(
                f"Column {column.name!r} has {values[row]:g} in row {column.index[row]}, but is on a log scale, "
                "so it must be above 0."
            )
        return declared.encode(values)

    def decode(self, rows: np.ndarray) -> pd.DataFrame:
        """Turn encoded rows (n, p + q) into a table of labels, whose factors are category columns.

        An input is NaN where it does not apply. Steps and listed values that are all whole come as integers. In a
        `restricted` space, unordered levels that are words come as text, which `Series.map` can turn into numbers.

        Args:
            rows: (n, p + q) as `encode` gives them.

        Returns:
            A table (n, p + q) with its columns in the declared order.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> space.decode([[0.5, 1]])
               span  wood
            0   7.0  pine
        """
        rows = np.asarray(rows, dtype=np.float64)
        columns: dict[str, Any] = {}
        for k, (name, scale) in enumerate(self.scales.items()):
            values = scale.decode(rows[:, k])
            if scale.when:
                values = np.where(self.conditions[name].matches(rows), values, np.nan)
            columns[name] = values.astype(np.int64) if scale.whole and (values % 1 == 0).all() else values
        for k, (name, factor) in enumerate(self.factors.items(), start=len(self.ranges)):
            codes = np.where(self.conditions[name].matches(rows), rows[:, k], -1) if factor.when else rows[:, k]
            columns[name] = pd.Categorical.from_codes(codes.astype(int), list(factor.levels), factor.ordered)
            if self.restricted and not factor.ordered and all(map(_is_word, factor.levels)):
                columns[name] = pd.Series(columns[name]).astype(str).where(codes >= 0)
        return pd.DataFrame({name: columns[name] for name in self.names})

    def allows(self, x: np.ndarray, *, extrapolate: bool = False) -> np.ndarray:
        """Whether each encoded row is a run that can be made, to within rounding.

        Args:
            x: (m, p + q) as `encode` gives them.
            extrapolate: Whether a range that has neither steps nor listed values may be left.

        Returns:
            (m,) booleans.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> space.allows(space.encode({"span": [7, 15], "wood": ["oak", "oak"]})).tolist()
            [True, False]
        """
        if isinstance(x, pd.DataFrame) or np.ndim(x) != 2 or np.shape(x)[1] != len(self.names):
            raise InputError(
                f"`allows` takes encoded rows of shape (m, {len(self.names)}). Give it space.encode(X).",
            )
        x = np.asarray(x, dtype=np.float64)
        p = self.n_quantitative
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.amounts(x)
            inside = (x[:, :p] >= self.box[0] - TOLERANCE) & (x[:, :p] <= self.box[1] + TOLERANCE)
            for k, scale in enumerate(self.scales.values()):
                if scale.discrete:
                    inside[:, k] &= scale.holds(values[:, k])
                elif extrapolate:
                    inside[:, k] = True
            codes = x[:, p:]
            sizes = np.array([max(map(abs, ends)) for ends in self.ranges.values()])
            checks = [
                (inside | ~self.applies(x)).all(1),
                ((codes % 1 == 0) & (codes >= 0) & (codes < self.level_counts)).all(1),
                *(rule.holds(values, sizes) for rule in self._linear),
                *(~ban.matches(x) for ban in self.banned),
            ]
        return np.all(checks, axis=0)

    def to_dict(self) -> dict[str, Any]:
        """Describe the space in JSON types: `{name: {"range": [low, high]}}` or `{name: {"levels": [...]}}`.

        A `Range` adds its options to its entry, and any rules are lists under "constraints" and "forbidden".

        Returns:
            A new dict, which `from_dict` takes.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> space.to_dict()["span"]
            {'range': [2.0, 12.0]}
        """
        described = {name: {"range": list(self.ranges[name]), **scale.options} for name, scale in self.scales.items()}
        for name, factor in self.factors.items():
            groups: list[Any] | None = None if factor.groups is None else []
            described[name] = {"levels": list(factor.levels), "ordered": False, "groups": groups} | factor.options
        for name, condition in self.conditions.items():
            described[name]["when"] = condition.labels
        return copy.deepcopy({name: described[name] for name in self.names} | self._rules())

    def _rules(self) -> dict[str, Any]:
        return {option: list(getattr(self, option)) for option in RULES if getattr(self, option)}

    @classmethod
    def from_dict(cls, described: Mapping[str, Any]) -> Space:
        """Undo `to_dict`.

        Args:
            described: An entry for each input, and any lists of "constraints" and "forbidden" combinations.

        Returns:
            The space that it describes.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> qq.Space.from_dict(space.to_dict()) == space
            True
        """
        # An input's entry is never a list, so an input can still have the name of a kind of rule.
        rules = {option: described[option] for option in RULES if isinstance(described.get(option), list)}
        return cls(
            {name: described_input(name, entry) for name, entry in described.items() if name not in rules}, **rules
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.names == other.names and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.names)

    def __repr__(self) -> str:
        shown: dict[str, object] = {name: s if s.options else self.ranges[name] for name, s in self.scales.items()}
        for name, factor in self.factors.items():
            shown[name] = factor if factor.options else list(factor.levels)
        rules = "".join(f", {option}={given!r}" for option, given in self._rules().items())
        return f"Space({ {name: shown[name] for name in self.names}!r}{rules})"
