"""The distribution of a response whose inputs are uncertain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from ...errors import InputError, check_count, check_share, check_switch, is_finite
from ...linalg.memory import verb
from ...transforms.distribution import root_mean_square
from .. import drawing
from ..input_laws import InputLaws
from ..sampling import generator
from ..views import view_of
from .rare_events import Margin, Tail

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = (0.025, 0.25, 0.5, 0.75, 0.975)
_SCORES = 8  # values from each row's predictive distribution
_DRAWS = 200
_FEWEST_HITS = 10  # rows, from which a chance may be counted
_JOINT_ROWS = {"number": 768, "curve": 96, "costly": 48}

#: Values (..., m, k) with weights (m,) that add up to 1 -> a statistic (..., k)
Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class _Sample:
    """What the emulator says of the response over many rows of inputs.

    Attributes:
        values: (N, k) from the predictive distributions of all the rows.
        draws: (S, m, k) functions that the runs allow, at fewer rows.
        weights: (m,) the share of the inputs' distribution that each of those rows stands for.
        limits: What no statistic can pass.
        rows: How many rows of inputs the `values` come from.
        tail: What finds chances too small to count among those, if the response and its inputs allow that.
    """

    values: np.ndarray
    draws: np.ndarray
    weights: np.ndarray
    level: float
    limits: tuple[float, float]
    rows: int
    tail: Tail | None

    def too_few(self, shares: np.ndarray) -> np.ndarray:
        """(k,) whether so few rows lie inside an event, or outside it, that these `shares` (k,) are unreliable."""
        return np.minimum(shares, 1 - shares) * self.rows < _FEWEST_HITS

    def estimate(self, statistic: Statistic) -> np.ndarray:
        return statistic(self.values, np.full(len(self.values), 1 / len(self.values)))

    def interval(self, statistic: Statistic) -> np.ndarray:
        """(2, k). The few rows are trusted for how the functions differ, and the many for where they lie."""
        pooled = statistic(np.concatenate(self.draws), np.tile(self.weights / len(self.draws), len(self.draws)))
        ends = np.quantile(
            statistic(self.draws, self.weights) - pooled, [(1 - self.level) / 2, (1 + self.level) / 2], 0
        )
        return (self.estimate(statistic) + ends).clip(*self.limits)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ values


def _std(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    gaps = (values - (weights @ values)[..., None, :]) * np.sqrt(len(weights) * weights)[:, None]
    return root_mean_square(np.moveaxis(gaps, -2, 0))


def _quantile(probability: float) -> Statistic:
    check_share("probability", probability)
    return lambda values, weights: np.quantile(values, probability, -2, weights=weights, method="inverted_cdf")


def _share(above: float | None, below: float | None) -> Statistic:
    if (above is None and below is None) or not all(end is None or is_finite(end) for end in (above, below)):
        raise InputError("Give a number as `above`, `below` or both, as in probability(above=80).")
    low, high = -np.inf if above is None else above, np.inf if below is None else below
    return lambda values, weights: weights @ ((low < values) & (values < high))


def _margin(above: float | None, below: float | None, of_the_rest: bool) -> Margin:
    """That of lying between the limits, or `of_the_rest` of not doing so."""
    low, high = -np.inf if above is None else above, np.inf if below is None else below
    return lambda values: (-1 if of_the_rest else 1) * np.minimum(values - low, high - values)


def _counting_limits(shares: np.ndarray, rows: int, level: float) -> np.ndarray:
    """(2, k) Clopper and Pearson's limits for chances that were counted as these shares (k,) of so many rows."""
    hits, misses = shares * rows, (1 - shares) * rows
    lower = np.where(hits > 0, betaincinv(hits.clip(1e-9), misses + 1, (1 - level) / 2), 0.0)
    upper = np.where(misses > 0, betaincinv(hits + 1, misses.clip(1e-9), (1 + level) / 2), 1.0)
    return np.stack([lower, upper])


@dataclass(frozen=True, eq=False, repr=False)
class Propagation(drawing.Result):
    """The response's distribution, in its own units. Its figures are numbers, or arrays (T,) for a whole curve.

    Attributes:
        table: For the mean, the standard deviation and five quantiles (and each time), the `estimate`, and the interval
            from `lower` to `upper` in which the emulator's own uncertainty leaves it.
        mean, std: The first two of those estimates.
        outside: The share of the inputs' distribution that lies beyond the runs.
        response: What was predicted.
        times: Those of a whole curve.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> result = qq.analysis.propagate(model, {"z1": 1}, samples=256)
        >>> result.mean == float(result.table.loc["mean", "estimate"])
        True
    """

    mean: Any
    std: Any
    outside: float
    response: str
    times: np.ndarray | None
    _sample: _Sample

    def quantile(self, probability: float) -> Any:
        """The value that the response stays below with this probability.

        Args:
            probability: Between 0 and 1.

        Returns:
            A number, or an array (T,) for a whole curve.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> result = qq.analysis.propagate(model, {"z1": 1}, samples=256)
            >>> result.quantile(0.1) < result.quantile(0.9)
            True
        """
        return self._shaped(self._sample.estimate(_quantile(probability)))

    def quantile_interval(self, probability: float) -> tuple[Any, Any]:
        """Where the emulator's own uncertainty leaves that quantile.

        Args:
            probability: Between 0 and 1.

        Returns:
            `(lower, upper)`: numbers, or arrays (T,) for a whole curve.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> result = qq.analysis.propagate(model, {"z1": 1}, samples=256)
            >>> lower, upper = result.quantile_interval(0.9)
            >>> lower <= upper
            True
        """
        lower, upper = self._sample.interval(_quantile(probability))
        return self._shaped(lower), self._shaped(upper)

    def probability(self, *, above: float | None = None, below: float | None = None) -> Any:
        """The probability that the response lies above one value, below another, or between the two.

        One that is too near 0 or 1 to count among the samples is followed into the tail, down to about 1e-10. That
        is not done for whole curves, whole-number results, inputs that a rule ties, or solvers that refit.

        Args:
            above, below: Limits in the units of y. Give one or both.

        Returns:
            A number, or an array (T,) for a whole curve.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> result = qq.analysis.propagate(model, {"z1": 1}, samples=256)
            >>> round(result.probability(above=result.quantile(0.9)), 1)
            0.1
        """
        sample = self._sample
        shares = sample.estimate(_share(above, below)).clip(0, 1)
        if sample.tail is None or not sample.too_few(shares).all():
            return self._shaped(shares)
        is_likely = bool(shares[0] > 0.5)
        chance = sample.tail.chance(_margin(above, below, of_the_rest=is_likely))
        return 1 - chance if is_likely else chance

    def probability_interval(self, *, above: float | None = None, below: float | None = None) -> tuple[Any, Any]:
        """Where the emulator's own uncertainty leaves that probability. Near 0 or 1, the sampling error counts too.

        Args:
            above, below: Limits in the units of y. Give one or both.

        Returns:
            `(lower, upper)`: numbers, or arrays (T,) for a whole curve.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> result = qq.analysis.propagate(model, {"z1": 1}, samples=256)
            >>> lower, upper = result.probability_interval(above=0)
            >>> 0 <= lower <= upper <= 1
            True
        """
        sample = self._sample
        shares = sample.estimate(_share(above, below)).clip(0, 1)
        if sample.tail is not None and sample.too_few(shares).all():
            is_likely = bool(shares[0] > 0.5)
            least, most = sample.tail.interval(_margin(above, below, of_the_rest=is_likely))
            return (max(1 - most, 0.0), 1 - least) if is_likely else (least, min(most, 1.0))
        ends = sample.interval(_share(above, below)).clip(0, 1)
        counted = np.where(sample.too_few(shares), _counting_limits(shares, sample.rows, sample.level), ends)
        return self._shaped(np.minimum(ends[0], counted[0])), self._shaped(np.maximum(ends[1], counted[1]))

    def _shaped(self, values: np.ndarray) -> Any:
        return float(values[0]) if self.times is None else values

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cumulative distribution with the emulator's uncertainty, or for a curve its quantiles over time.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> result = qq.analysis.propagate(model, {"z1": 1}, samples=256)
            >>> result.plot().figure.savefig("distribution.png")
        """
        ax = drawing.axes(ax, 6.4, 3.6)
        shade = {"color": drawing.BLUE, "linewidth": 0}
        if self.times is None:
            low, high = np.quantile(self._sample.values, [0.002, 0.998])
            grid = np.linspace(low, high, 60)
            shares = [_share(None, value) for value in grid]
            ends = np.array([self._sample.interval(share)[:, 0].clip(0, 1) for share in shares])
            (line,) = ax.plot(grid, [self._sample.estimate(share)[0] for share in shares], color=drawing.BLUE)
            handles, labels = [line, ax.fill_between(grid, *ends.T, alpha=0.25, **shade)], ["emulator's uncertainty"]  # type: ignore[arg-type]
            drawing.name_axes(ax, self.response, "probability of a lower value")
        else:
            far_low, low, middle, high, far_high = map(self.quantile, _SHOWN)
            bands = ((low, high, 0.35), (far_low, far_high, 0.15))
            handles = [*ax.plot(self.times, middle, color=drawing.BLUE)]
            handles += [ax.fill_between(self.times, *ends, alpha=alpha, **shade) for *ends, alpha in bands]  # type: ignore[arg-type]
            labels = ["middle 50%", "middle 95%"]
            drawing.name_axes(ax, "time", self.response)
        drawing.legend(ax, handles, ["estimate" if self.times is None else "median", *labels])
        return ax


@verb
def propagate(
    model: Any,
    distributions: Any = None,
    *,
    response: object = None,
    include_noise: bool = True,
    samples: int | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Propagation:
    """The distribution of the response when the inputs follow these distributions. Other inputs are uniform.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        distributions: For each of some inputs, a SciPy distribution in its units, a dict of probabilities by level, a
            list of samples, or one value. Or else a table of samples, whose rows keep the inputs' dependence.
        response: Which of several responses. For curves: a time, "mean" for the average over time, or None for all.
        include_noise: Whether the response has the noise of an observation.
        samples: How many rows of inputs to draw. A quantile at a probability below about 10 / samples is rough.
        level: The probability in the intervals that show the emulator's own uncertainty.
        seed: For those rows.

    Returns:
        A `Propagation`, whose `table` is (7, 3): the mean, the standard deviation and five quantiles, each with its
        interval. A whole curve has those rows for each time.

    Example:
        >>> from scipy import stats
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> uncertain = {"x1": stats.norm(0.5, 0.05), "z1": {1: 0.2, 2: 0.8}}
        >>> qq.analysis.propagate(model, uncertain, samples=256).table.shape
        (7, 3)
    """
    view = view_of(model, response)
    rng = generator(seed)
    check_share("level", level)
    check_switch("include_noise", include_noise)
    if samples is not None:
        check_count("samples", samples, least=16)
    laws = InputLaws.read(view.space, distributions)
    kind = "number" if view.times is None and not view.sampled else "curve"
    count = samples or view.affordable(1, 1024, 32_768 if kind == "number" else 4096)
    rows = view.space.blank(laws.rows(count, rng)[0])
    outside = laws.share_outside(view.design, 3)
    prediction = view.function(rows, include_noise)
    view.caution(prediction)
    strata = _SCORES if view.times is None else 1
    shares = (np.arange(strata)[:, None] + (rng.permutation(count) + 0.5) / count) / strata
    values = np.concatenate([prediction._value(ndtri(stratum)[:, None]) for stratum in shares])
    chosen, weights = _strata(prediction.mean.mean(1), _JOINT_ROWS["costly" if view.costly else kind])
    draws = view.draws(rows[chosen], _DRAWS, False, rng)
    discrete = view.output.discrete is not None
    if include_noise and discrete:
        draws = view.output.results_at(draws, rng.standard_normal((len(chosen), 1)))
    elif include_noise:  # it blurs each function alike, and is no doubt about which is right
        total_std = prediction.std[chosen]
        function_share = (view.function(rows[chosen]).std / total_std.clip(1e-300)) ** 2
        noise = total_std * np.sqrt((1 - function_share).clip(0))
        draws = draws + noise * rng.standard_normal((len(chosen), 1))
    can_follow = view.times is None and not (discrete or view.costly or view.space.ties)
    tail = Tail(view, laws, include_noise, level, seed) if can_follow else None
    sample = _Sample(values, draws, weights, level, view.scale.reach if discrete else (-np.inf, np.inf), count, tail)
    statistics = {"mean": _mean, "std": _std} | {f"{100 * share:g}%": _quantile(share) for share in _SHOWN}
    figures = np.stack([[sample.estimate(statistic), *sample.interval(statistic)] for statistic in statistics.values()])
    index = pd.Index(list(statistics), name="statistic")
    index = index if view.times is None else pd.MultiIndex.from_product([index, view.times], names=[index.name, "time"])
    table = pd.DataFrame(figures.swapaxes(1, 2).reshape(-1, 3), index, ["estimate", "lower", "upper"])
    mean, std = figures[:2, 0, 0].tolist() if view.times is None else figures[:2, 0]
    return Propagation(table, mean, std, outside, view.label, view.times, sample)


def _strata(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The middle row of each stratum of values (N,), and each one's share. Strata narrow towards the tails."""
    edges = np.unique(np.rint(len(values) * (1 - np.cos(np.linspace(0, np.pi, most + 1))) / 2).astype(int))
    return values.argsort()[(edges[:-1] + edges[1:]) // 2], np.diff(edges) / len(values)
