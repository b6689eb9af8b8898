"""A test function together with its inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..designs import lhd
from ..errors import InputError
from ..space.columns import level_codes, numbers
from ..space.space import Space


@dataclass(frozen=True, eq=False)
class Simulator:
    """A deterministic test function. Call it on a table of runs.

    Attributes:
        name: What to call it in a table or a plot.
        space: Its inputs.
        formula: Maps quantitative inputs x (p, n) in their units and level codes z (q, n), from 0, to responses (n,).
            For a curve it maps x (p, n, 1), z (q, n, 1) and the times (T,) to (n, T).
        times: The (T,) times of a curve, or None for a scalar response.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> simulator = qq.simulators.Simulator("sag", space, lambda x, z: x[0] ** 2 * (1 + z[0]))
        >>> simulator({"span": [3, 3], "wood": ["oak", "pine"]}).tolist()
        [9.0, 18.0]
    """

    name: str
    space: Space
    formula: Callable[..., np.ndarray] = field(repr=False)
    times: np.ndarray | None = field(default=None, repr=False)

    def __call__(self, X: Any) -> np.ndarray:
        """Return the responses at the runs `X`, matched by column name: shape (n,), or (n, T) for curves."""
        frame = self.space.select(X)
        x = np.array([numbers(frame[name]) for name in self.space.ranges]).reshape(-1, len(frame))
        codes = [level_codes(frame[name], factor.levels) for name, factor in self.space.factors.items()]
        z = np.array(codes, dtype=np.int64).reshape(-1, len(frame))
        with np.errstate(all="ignore"):
            y = self.formula(x, z) if self.times is None else self.formula(x[..., None], z[..., None], self.times)
        undefined = ~np.isfinite(y).reshape(len(frame), -1).all(axis=1)
        if undefined.any():
            raise InputError(
                f"The simulator {self.name!r} has no value in row {frame.index[undefined][0]}. "
                f"Its ranges are {self.space.ranges}."
            )
        return y

    def sample(self, n: int, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
        """Run the simulator on a random Latin hypercube with balanced levels.

        Args:
            n: The number of runs.
            seed: The same seed gives the same runs.

        Returns:
            The runs as a table (n, p + q), and their responses (n,), or (n, T) for curves.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.beam().sample(5, seed=1)
            >>> len(X), y.shape
            (5, (5,))
        """
        X = lhd(self.space, n, seed=seed)
        return X, self(X)


def numbered_space(ranges: Sequence[tuple[float, float]], level_counts: Sequence[int] = ()) -> Space:
    """Return the papers' kind of space: ranges x1, x2, ... and factors z1, z2, ... with levels 1, 2, ..."""
    inputs: dict[str, Any] = {f"x{k}": ends for k, ends in enumerate(ranges, start=1)}
    inputs |= {f"z{k}": list(range(1, count + 1)) for k, count in enumerate(level_counts, start=1)}
    return Space(inputs)
