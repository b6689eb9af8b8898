"""The inputs of a space without the rules that tie them: their order in an encoded row, and where each applies."""

from functools import cached_property

import numpy as np

from .combinations import Combination, encoded_choices
from .factors import Factor
from .ranges import Range


class DeclaredInputs:
    """Ranges and factors by name. Rules are solved over these, and a `Space` is these with their rules."""

    def __init__(self, inputs: dict[str, Range | Factor]) -> None:
        self.names = tuple(inputs)
        self.inputs = inputs
        self.scales = {name: declared for name, declared in inputs.items() if isinstance(declared, Range)}
        self.ranges = {name: (scale.low, scale.high) for name, scale in self.scales.items()}
        self.factors = {name: declared for name, declared in inputs.items() if isinstance(declared, Factor)}
        self.columns = (*self.ranges, *self.factors)
        self.conditions = {
            name: Combination.read(f"`when` of {name!r}", declared.when, inputs, self.columns)
            for name, declared in inputs.items()
            if declared.when
        }

    @property
    def quantitative(self) -> tuple[str, ...]:
        """The names of the quantitative inputs."""
        return tuple(self.ranges)

    @property
    def qualitative(self) -> tuple[str, ...]:
        """The names of the factors."""
        return tuple(self.factors)

    @property
    def n_quantitative(self) -> int:
        """The number of quantitative inputs, p."""
        return len(self.ranges)

    @property
    def level_counts(self) -> tuple[int, ...]:
        """The number of levels of each factor."""
        return tuple(len(factor.levels) for factor in self.factors.values())

    @property
    def widths(self) -> np.ndarray:
        """(p,) user units per encoded unit, or decades on a log scale; for an input with one value, its size or 1."""
        return np.array([scale.width for scale in self.scales.values()])

    @property
    def spans(self) -> np.ndarray:
        """(p,) the encoded width of each range as it was fitted: 1, or 0 if it held one value."""
        return np.array([float(scale.unit_ends[1] > scale.unit_ends[0]) for scale in self.scales.values()])

    @cached_property
    def box(self) -> np.ndarray:
        """(2, p) the encoded ends of the ranges: 0 and the `spans`, unless a range grew after a fit."""
        ends = [scale.encode(np.array([scale.low, scale.high])) for scale in self.scales.values()]
        return np.reshape(ends, (-1, 2)).T

    def choices(self, column: int) -> np.ndarray:
        """Every value of an input that has finitely many.

        Args:
            column: The position in an encoded row of a factor, or of a range with steps or listed values.

        Returns:
            (c,) encoded values, in rising order.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
            >>> space.choices(1).tolist()
            [0.0, 1.0]
        """
        return encoded_choices(self.inputs[self.columns[column]])

    def applies(self, x: np.ndarray) -> np.ndarray:
        """Whether each quantitative input applies in each row.

        Args:
            x: (..., p + q) encoded rows.

        Returns:
            (..., p) booleans.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"glue": ["no", "yes"], "grams": qq.Range(10, 30, when={"glue": "yes"})})
            >>> space.applies(space.encode({"glue": ["no", "yes"], "grams": [None, 15]})).tolist()
            [[False], [True]]
        """
        applies = np.ones((*x.shape[:-1], self.n_quantitative), bool)
        for name, condition in self.conditions.items():
            if name in self.scales:
                applies[..., self.columns.index(name)] = condition.matches(x)
        return applies

    def blank(self, x: np.ndarray) -> np.ndarray:
        """Give an input one value wherever it does not apply.

        Args:
            x: (..., p + q) encoded rows.

        Returns:
            (..., p + q) the rows as `encode` would give them.

        Example:
            >>> import numpy as np
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"glue": ["no", "yes"], "grams": qq.Range(10, 30, when={"glue": "yes"})})
            >>> space.blank(np.array([[0.9, 0], [0.9, 1]])).tolist()
            [[0.5, 0.0], [0.9, 1.0]]
        """
        if not self.conditions:
            return x
        x = x.copy()
        p = self.n_quantitative
        x[..., :p] = np.where(self.applies(x), x[..., :p], self.spans / 2)
        for name in self.conditions.keys() & self.factors.keys():
            x[..., self.columns.index(name)] *= self.conditions[name].matches(x)
        return x

    def amounts(self, x: np.ndarray) -> np.ndarray:
        """The quantitative inputs as the constraints see them.

        Args:
            x: (m, p + q) encoded rows.

        Returns:
            (m, p) in the user's units, and 0 for an input that does not apply.

        Example:
            >>> import qqgp_torch as qq
            >>> space = qq.Space({"glue": ["no", "yes"], "grams": qq.Range(10, 30, when={"glue": "yes"})})
            >>> space.amounts(space.encode({"glue": ["no", "yes"], "grams": [None, 15]})).tolist()
            [[0.0], [15.0]]
        """
        values = np.array([scale.decode(x[:, k]) for k, scale in enumerate(self.scales.values())])
        return np.where(self.applies(x), values.reshape(self.n_quantitative, len(x)).T, 0.0)
