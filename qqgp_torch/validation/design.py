"""What kind of design the runs form, and so what they leave untested."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from .groups import same_rows

_MOST_VALUES = 12  # of an input that counts as a grid's
_MOST_SHARED, _LEAST_SHARING = 100, 3  # values of an input that is crossed with others, and settings at each of them
_MOST_PAIRINGS = 1.25  # for each value, between two inputs that change together
_THIN = 0.01  # of the encoded range: runs with less spread in some direction lie in a plane
_REFERENCE = 500
_MOST_REGRESSORS = 200
_FREE_SHARE = 0.5  # of an input's variance, that the others must leave unexplained
_MARGIN = 1.5  # a row is far if it lies this many times further out than any run does from the others


@dataclass(frozen=True, eq=False)
class Design:
    """The encoded inputs x (n, p + q) of the runs, for factors with these numbers of levels."""

    x: np.ndarray
    level_counts: tuple[int, ...]

    @property
    def p(self) -> int:
        """The number of quantitative inputs."""
        return self.x.shape[1] - len(self.level_counts)

    @cached_property
    def _distinct(self) -> np.ndarray:
        return self.x[np.unique(same_rows(self.x), return_index=True)[1]]

    @cached_property
    def constant(self) -> list[int]:
        """The quantitative inputs that never varied."""
        return np.flatnonzero(np.ptp(self.x[:, : self.p], axis=0) == 0).tolist()

    @cached_property
    def few_values(self) -> dict[int, np.ndarray]:
        """The values of each quantitative input that took only a few, each in several runs."""
        found = {}
        for column in range(self.p):
            values, counts = np.unique(self._distinct[:, column], return_counts=True)
            if 1 < len(values) <= 3 or (3 < len(values) <= _MOST_VALUES and np.median(counts) > 1):
                found[column] = values
        return found

    @cached_property
    def _settings(self) -> np.ndarray:
        return np.unique(self._distinct[:, : self.p], axis=0)

    @cached_property
    def shared_values(self) -> dict[int, np.ndarray]:
        """`few_values`, and those of any input whose values outlast a held-out setting because others have them too."""
        found = dict(self.few_values)
        for column in range(self.p):
            if 1 < len(np.unique(self.x[:, column])) <= _MOST_SHARED:  # spares most large tables the sort of settings
                values, counts = np.unique(self._settings[:, column], return_counts=True)
                if np.median(counts) >= _LEAST_SHARING:
                    found[column] = values
        return dict(sorted(found.items()))

    @cached_property
    def bundles(self) -> list[list[int]]:
        """Sets of inputs that only change together and are crossed with others, as the sizes of a stock part are."""
        most = len(self._settings) / 2 if self.shared_values else 0  # with more values, a bundle is just a setting
        counts = {column: len(values) for column, values in self.shared_values.items() if 3 < len(values) <= most}
        codes = {column: np.searchsorted(self.shared_values[column], self._settings[:, column]) for column in counts}
        found: list[list[int]] = []
        for column in sorted(counts, key=lambda k: -counts[k]):
            for bundle in found:
                pairings = np.count_nonzero(np.bincount(codes[bundle[0]] * counts[column] + codes[column]))
                if pairings <= _MOST_PAIRINGS * counts[column]:
                    bundle.append(column)
                    break
            else:
                found.append([column])
        return [bundle for bundle in found if len(bundle) > 1]

    @cached_property
    def unrun(self) -> dict[int, np.ndarray]:
        """The codes of the levels with no run, for each factor's column that has any."""
        columns = enumerate(self.level_counts, start=self.p)
        counts = {column: np.bincount(self.x[:, column].astype(int), minlength=m) for column, m in columns}
        return {column: np.flatnonzero(runs == 0) for column, runs in counts.items() if not runs.all()}

    @property
    def complete(self) -> bool:
        """Whether every possible setting was run, which takes a space of factors alone."""
        return self.p == len(self.constant) and len(self._distinct) == math.prod(self.level_counts)

    @cached_property
    def planes(self) -> np.ndarray:
        """(k, p) orthonormal directions in which the runs do not vary, as with a constant input or a blend."""
        points, varying = self._distinct[:, : self.p], np.setdiff1d(np.arange(self.p), self.constant)
        directions = np.eye(self.p)[self.constant]
        if len(varying) < 2 or len(np.unique(same_rows(points))) <= len(varying):  # so few always lie in a plane
            return directions
        spans = np.ptp(points[:, varying], axis=0)
        variances, vectors = np.linalg.eigh(np.cov(points[:, varying] / spans, rowvar=False))
        thin = np.zeros((int((variances < _THIN**2).sum()), self.p))
        thin[:, varying] = np.linalg.qr(vectors[:, : len(thin)] / spans[:, None])[0].T
        return np.concatenate([directions, thin])

    @property
    def tied(self) -> list[int]:
        """The inputs that a linear relation ties together."""
        return np.flatnonzero(np.abs(self.planes[len(self.constant) :]).max(0, initial=0) > 0.05).tolist()

    @cached_property
    def dependent(self) -> list[int]:
        """The inputs that the other inputs largely determine, by a linear fit to their ranks and levels."""
        x = self._distinct[np.random.default_rng(0).permutation(len(self._distinct))[: 4 * _REFERENCE]]
        blocks = {
            k: rankdata(values)[:, None] if k < self.p else 1.0 * (values[:, None] == np.unique(values)[1:])
            for k, values in enumerate(x.T)
            if np.ptp(values)
        }
        blocks, found = {k: block - block.mean(0) for k, block in blocks.items()}, set(self.tied)
        if len(blocks) > 1 and sum(block.shape[1] for block in blocks.values()) <= min(len(x) / 3, _MOST_REGRESSORS):
            for k, own in blocks.items():
                others = np.hstack([block for column, block in blocks.items() if column != k])
                left = np.square(own - others @ np.linalg.lstsq(others, own)[0]).sum() / np.square(own).sum()
                # The allowance keeps a few independent runs from looking dependent by chance.
                if left * len(x) / (len(x) - others.shape[1] - 1) < _FREE_SHARE * (1 - 2 / np.sqrt(len(x))):
                    found.add(k)
        return sorted(found)

    @cached_property
    def baseline(self) -> np.ndarray | None:
        """(d,) the run from which the others depart in one input each, or None. An input that is crossed is NaN."""
        x, modes = self._distinct, []
        for column in x.T:
            values, counts = np.unique(column, return_counts=True)
            modes.append(values[counts.argmax()])
        moved = x != np.array(modes)
        for columns in (x.shape[1], self.p):  # with the factors, or repeated at each of their levels
            if moved[:, :columns].any(0).sum() > 1 and np.mean(moved[:, :columns].sum(1) <= 1) > 0.9:
                return np.where(np.arange(x.shape[1]) < columns, modes, np.nan)
        return None

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """The names that describe the design."""
        varying, n = self.p - len(self.constant), len(self._distinct)
        settings = len(np.unique(same_rows(self._distinct[:, : self.p]))) if varying else n
        if self.baseline is not None:
            kind = "one at a time"
        elif len(self.few_values) == varying:
            kind = "factorial"
        else:
            kind = "crossed" if settings <= n / 2 else "space-filling"
        return (kind, *["replicated"] * (n <= 0.8 * len(self.x)), *["blends"] * bool(self.tied))

    @cached_property
    def _reach(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Each input's span, a sample of the settings in those units, and the distance that counts as far."""
        points = self._distinct[:, : self.p]
        spans = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
        order = np.random.default_rng(0).permutation(np.unique(same_rows(points), return_index=True)[1])
        points = points[order[: 20 * _REFERENCE]] / spans
        distances = cdist(points, points[:_REFERENCE])
        np.fill_diagonal(distances, np.inf)
        # Settings that come in tight clusters say little by their own gaps, so a share of the spread always passes.
        far = max(_MARGIN * distances.min(1).max(), 1.2 * np.sqrt(points.var(0).sum()) * len(points) ** -0.1)
        return spans, points[:_REFERENCE], float(far)

    def outside(self, x: np.ndarray) -> np.ndarray:
        """(m,) whether each row of x (m, d) leaves the runs' ranges or levels, or is far from all runs jointly."""
        points, known = x[:, : self.p], self.x[:, : self.p]
        outside = ((points < known.min(0) - 1e-9) | (points > known.max(0) + 1e-9)).any(1)
        for column, codes in self.unrun.items():
            outside |= np.isin(x[:, column], codes)
        if self.baseline is not None:
            moved = [(np.abs(rows - self.baseline) > 1e-9).sum(1) for rows in (x, self.x)]
            outside |= moved[0] > moved[1].max()
        if self.p - len(self.constant) < 1 or not len(inside := np.flatnonzero(~outside)):
            return outside
        centre, (spans, reference, far) = known.mean(0), self._reach
        thickness = np.abs((known - centre) @ self.planes.T).max(0)
        outside[inside] = (np.abs((points[inside] - centre) @ self.planes.T) > 2 * thickness + _THIN).any(1)
        if not self.few_values:  # the middle of a grid's cell is no hole
            lengths = np.square(reference).sum(1)
            for rows in np.array_split(inside, 1 + len(inside) // 2_000):
                scaled = points[rows] / spans
                outside[rows] |= (lengths - 2 * scaled @ reference.T).min(1) + np.square(scaled).sum(1) > far**2
        return outside
