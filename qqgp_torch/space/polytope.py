"""Finding and drawing the values of some ranges that satisfy linear constraints. All is in the user's units."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag, qr
from scipy.optimize import Bounds, LinearConstraint, milp

from ..errors import InputError, listing
from .linear import Linear
from .ranges import Range

_EXACT = 1e-9  # far inside the tolerance of `Space.allows`
_MAGNIFIED = 1e4  # the solver's tolerances are absolute, and too loose for a problem of size 1
_SECONDS = 30
_JUMPING_STEPS = 60
_STEPS_PER_INPUT = 25

# Maps a range, its present values (m,) and how low and high they can go (m,) to new values (m,).
Proposal = Callable[[Range, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Polytope:
    """The allowed values of k ranges. Some of a row's values can be pinned, even outside their ranges.

    Each inequality gets a slack variable, so that the rules are `matrix @ z = limits` with every z in a range. A move
    changes as few variables as keep the equations true. Such moves run along the faces, so they cross a thin region
    as easily as a wide one, and can keep to steps.
    """

    def __init__(self, ranges: Sequence[Range], rules: Sequence[Linear]) -> None:
        self.ranges = list(ranges)
        self.rules = list(rules)
        self._sizes = np.array([max(abs(each.low), abs(each.high)) for each in ranges])
        weights = np.array([rule.weights for rule in rules])
        norms = np.abs(weights) @ self._sizes
        norms[norms == 0] = 1
        self._weights = weights / norms[:, None]
        self._limits = np.array([rule.limit for rule in rules]) / norms
        self._equal = np.array([rule.equal for rule in rules])
        self._variables = [*ranges, *(Range(0, 2 + abs(limit)) for limit in self._limits[~self._equal])]
        self._ends = np.array([(each.low, each.high) for each in self._variables]).T
        matrix = np.hstack([self._weights, np.eye(len(rules))[:, ~self._equal]])
        self._lengths = np.linalg.norm(matrix, axis=0)
        self._matrix = matrix / self._lengths
        self._rank = int(np.linalg.matrix_rank(self._matrix))
        # A variable with few values is the least likely to fit if it must follow the others. A slack always does.
        self._stiffness = np.zeros(len(self._variables))
        self._stiffness[: len(ranges)] = [3 if each.count < np.inf else 2 if each.log else 1 for each in ranges]

    def holds(self, values: np.ndarray, pinned: np.ndarray) -> np.ndarray:
        """(m,) whether rows (m, k) are allowed. The values that are `pinned` (m, k) need not be in their ranges."""
        inside = [each.holds(values[:, j], _EXACT) | pinned[:, j] for j, each in enumerate(self.ranges)]
        return np.all([*inside, *(rule.holds(values, self._sizes, _EXACT) for rule in self.rules)], axis=0)

    def find(self, pins: np.ndarray, cost: np.ndarray | None = None) -> np.ndarray | None:
        """(k,) an allowed row with the least `cost @ row`, or None. It keeps those of `pins` (k,) that are not NaN."""
        free = np.isnan(pins)
        row = pins.copy()
        if free.any():
            ranges = [self.ranges[j] for j in np.flatnonzero(free)]
            starts, slopes, tops, whole = zip(*map(_unknowns, ranges), strict=True)
            row[free], spread, counts = starts, block_diag(*slopes), list(map(len, slopes))
            room = _MAGNIFIED * (self._limits - self._weights @ row)
            weights = _MAGNIFIED * self._weights[:, free] @ spread
            one_value = block_diag(*map(np.ones, counts))[[each.values is not None for each in ranges]]
            result = milp(
                np.zeros(sum(counts)) if cost is None else _MAGNIFIED * cost[free] @ spread,
                integrality=np.repeat(whole, counts),
                bounds=Bounds(0, np.repeat(tops, counts)),
                constraints=[
                    LinearConstraint(weights, np.where(self._equal, room, -np.inf), room),
                    LinearConstraint(one_value, 1, 1),
                ],
                options={"time_limit": _SECONDS, "presolve": False},  # after presolving, HiGHS can print to stdout
            )
            if result.x is None and result.status == 1:
                texts = listing(dict.fromkeys(rule.text for rule in self.rules))
                raise InputError(f"No run that satisfies {texts} was found in {_SECONDS} s. Use fewer steps or values.")
            if result.x is None:
                return None
            row[free] = [each.nearest(v) for each, v in zip(ranges, row[free] + spread @ result.x, strict=True)]
        return row if self.holds(row[None], ~free[None])[0] else None

    def scatter(self, values: np.ndarray, pinned: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Walk each allowed row (m, k) at random until the rows are even on the ranges' scales (Metropolis)."""
        z, pinned = self._with_slacks(values, pinned)

        def anywhere(each: Range, now: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            return each.quantile(rng.random(len(now)), low, high)

        islands = any(self._weights[self._equal, j].any() for j, each in enumerate(self.ranges) if each.discrete)
        for step in range(max(_JUMPING_STEPS, _STEPS_PER_INPUT * len(self.ranges))):
            for _ in range((4 if islands else 1) * (step < _JUMPING_STEPS)):
                self._jump(z, pinned, rng)
            for pliant in (True, False):
                self._slide(z, pinned, anywhere, pliant, rng)
        return z[:, : len(self.ranges)]

    def nudge(self, values: np.ndarray, pinned: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
        """Move each allowed row (m, k) by about `size` of the ranges. A move that would leave stops on the boundary."""
        z, pinned = self._with_slacks(values, pinned)

        def nearby(each: Range, now: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            shift = size * rng.standard_normal(len(now)) * (rng.random(len(now)) < 0.25)
            return each.nearest(each.decode(each.encode(each.nearest(now)) + shift).clip(low, high))

        for step in range(6 * len(self.ranges)):
            self._slide(z, pinned, nearby, step % 2 == 0, rng, weigh=False)
        return z[:, : len(self.ranges)]

    def _with_slacks(self, values: np.ndarray, pinned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slacks = (self._limits - values @ self._weights.T)[:, ~self._equal].clip(min=0)
        return np.hstack([values, slacks]), np.hstack([pinned, np.zeros(slacks.shape, bool)])

    def _basis(self, pliant: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split the variables at random into r that follow, the least stiff if `pliant`, and f that are free.

        The third array (r, f) is how far each follower moves for a unit move of each free variable.
        """
        priority = 10 ** -(2 * rng.random(len(self._variables)) + 2 * pliant * self._stiffness)
        order = qr(self._matrix * priority, mode="r", pivoting=True, check_finite=False)[1]
        followers = order[: self._rank]
        free = order[self._rank :]
        slopes = -np.linalg.lstsq(self._matrix[:, followers], self._matrix[:, free])[0]
        slopes[np.abs(slopes) < 1e-12] = 0
        return followers, free, slopes * self._lengths[free] / self._lengths[followers, None]

    def _jump(self, z: np.ndarray, pinned: np.ndarray, rng: np.random.Generator) -> None:
        """Draw all free variables afresh. It reaches the islands that steps and listed values can form."""
        followers, free, slopes = self._basis(True, rng)
        new = z.copy()
        for j in free:
            new[:, j] = np.where(pinned[:, j], z[:, j], self._variables[j].quantile(rng.random(len(z))))
        new[:, followers] += (new - z)[:, free] @ slopes.T
        self._accept(z, pinned, np.r_[followers, free], new[:, np.r_[followers, free]], followers, rng)

    def _slide(
        self,
        z: np.ndarray,
        pinned: np.ndarray,
        propose: Proposal,
        pliant: bool,
        rng: np.random.Generator,
        weigh: bool = True,
    ) -> None:
        """Move along one line, to where `propose` puts the stiffest of the variables that change."""
        followers, free, slopes = self._basis(pliant, rng)
        if not len(free):
            return
        choice = rng.integers(len(free))
        direction = np.r_[1.0, slopes[:, choice]]
        moved = np.r_[free[choice], followers][direction != 0]
        direction = direction[direction != 0]
        lead = int(self._stiffness[moved].argmax())
        direction /= direction[lead]
        now = z[:, moved]
        (low, high) = self._ends[:, moved]
        back, ahead = (np.where(direction > 0, *ends) for ends in ((low, high), (high, low)))
        reach = ((back - now) / direction).max(1).clip(max=0), ((ahead - now) / direction).min(1).clip(min=0)
        ends = [(now[:, lead] + way).clip(low[lead], high[lead]) for way in reach]
        shift = propose(self._variables[moved[lead]], now[:, lead], *ends) - now[:, lead]
        weighed = np.delete(moved, lead) if weigh else moved[:0]
        self._accept(z, pinned, moved, now + shift[:, None] * direction, weighed, rng)

    def _accept(
        self,
        z: np.ndarray,
        pinned: np.ndarray,
        moved: np.ndarray,
        new: np.ndarray,
        weighed: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Set `z[:, moved] = new` in the rows where that is allowed, at the odds of the `weighed` variables."""
        odds = np.ones(len(z))
        for j, values in zip(moved, new.T, strict=True):
            each = self._variables[j]
            held = pinned[:, j]
            odds *= np.where(held, values == z[:, j], each.holds(values, 1e-3 * _EXACT))
            values[:] = np.where(held, z[:, j], each.nearest(values))
            if each.log and j in weighed:
                odds[~held] *= each.density(values[~held]) / each.density(z[~held, j])
        taken = rng.random(len(z)) < odds
        z[np.ix_(taken, moved)] = new[taken]


def _unknowns(each: Range) -> tuple[float, np.ndarray, float, bool]:
    """A range as `start + slopes @ y` for the solver: start, slopes, the upper bound of y, and whether y is whole."""
    if each.values:
        return 0.0, each.grid, 1, True
    if each.step:
        return each.low, np.array([each.step]), each.count - 1, True
    return each.low, np.array([(each.high - each.low) / _MAGNIFIED]), _MAGNIFIED, False
