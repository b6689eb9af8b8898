"""Full factorials and orthogonal arrays for the factors, beside a Latin hypercube for the ranges."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..errors import InputError
from ..space.space import Space
from ._request import check_space, checked, encoded, most_runs, refusal, runs_per_slice, size_error
from .criteria import MAX_OPTIMISED_RUNS
from .latin import maximin_points, random_points
from .levels import all_combinations
from .regular_arrays import fits, prime_powers, regular_array
from .restricted import with_tie_placed
from .special_arrays import doubled_square_array, has_doubled_square, has_hadamard, two_level_array

_MAX_ARRAY_RUNS = 100_000
_MAX_HADAMARD = 2_048  # room for the most inputs that a space can have


def _with_ranges(space: Space, codes: np.ndarray, rng: np.random.Generator, maximin: bool) -> pd.DataFrame:
    p = len(space.ranges)
    rows = encoded(space, maximin_points(codes, p, rng) if maximin else random_points(len(codes), p, rng), codes)
    for tie in space.ties:
        if tie.columns[0] < p:
            rows = with_tie_placed(space, tie, rows, rng, search=maximin, keep_levels=True)
    return space.decode(rows)


def _limit(space: Space, most: int, maximin: bool) -> int:
    """The largest size that a design may have, given its own limit `most`."""
    return min(most, most_runs(space), MAX_OPTIMISED_RUNS if maximin and space.ranges else most)


def _smallest(design: str, space: Space, size: int, most: int) -> int:
    """Check the size that stands in for a missing `n`."""
    if not space.factors:
        raise InputError(f"{design} takes its size from the factors, and this space has none. Give n.")
    if size > most:
        raise InputError(f"{design} for these factors needs more than {most:,} runs. The design 'lhd' takes any size.")
    return size


def full_factorial(space: Space, n: int | None = None, *, seed: int = 0, maximin: bool = False) -> pd.DataFrame:
    """Every allowed level combination equally often.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs, a multiple of the number of allowed combinations. By default each is run once.
        seed: The same seed gives the same design.
        maximin: Whether the ranges get a Latin hypercube like that of `maximin_lhd`, and not a random one.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"], "section": ["box", "round", "T"]})
        >>> qq.designs.full_factorial(space).shape
        (6, 3)
    """
    check_space(space)
    design, most = "A full factorial", _limit(space, most_runs(space), maximin)
    slices, allowed = math.prod(space.level_counts), None
    if space.ties and space.factors:
        _smallest(design, space, slices, most_runs(space))  # every combination is listed before any is ruled out
        allowed = all_combinations(space.level_counts)
        for tie in space.ties:
            allowed = allowed[tie.allowed_levels(allowed)]
        slices = len(allowed)
    n, rng = checked(space, _smallest(design, space, slices, most) if n is None else n, seed)
    repeats = runs_per_slice(design, space, n, most, slices)
    codes = all_combinations(space.level_counts, repeats) if allowed is None else allowed.repeat(repeats, axis=0)
    return _with_ranges(space, codes, rng, maximin)


def _exponents(counts: Sequence[int]) -> dict[int, dict[int, int]]:
    """For each prime, its exponent in the level count of each factor that it divides."""
    exponents: dict[int, dict[int, int]] = {}
    for factor, count in enumerate(counts):
        for prime, e in prime_powers(count).items():
            exponents.setdefault(prime, {})[factor] = e
    return exponents


def _regular_size(counts: Sequence[int]) -> int:
    size = 1
    for prime, exponents in _exponents(counts).items():
        k = 1
        while not fits(prime, k, list(exponents.values())):
            k += 1
        size *= prime**k
    return size


def _product_array(counts: Sequence[int], n: int) -> np.ndarray:
    """Cross one regular array for each prime, each as large as divides n. Six levels are two times three."""
    codes = np.zeros((1, len(counts)), dtype=np.int64)
    for prime, exponents in _exponents(counts).items():
        factors, powers = list(exponents), list(exponents.values())
        k = max(k for k in range(1, prime_powers(n)[prime] + 1) if fits(prime, k, powers))
        part = np.tile(regular_array(prime, k, powers), (len(codes), 1))
        codes = codes.repeat(prime**k, axis=0)
        codes[:, factors] = codes[:, factors] * prime ** np.array(powers) + part
    return codes


def _constructions(counts: Sequence[int]) -> list[tuple[int, Callable[[int, np.random.Generator], np.ndarray]]]:
    """Each way to make an array: its smallest size, and a function of a multiple n that gives a divisor of n runs."""

    def two_level(n: int, rng: np.random.Generator, size: int) -> np.ndarray:
        return two_level_array(size, len(counts), rng)

    def doubled_square(n: int, rng: np.random.Generator, prime: int) -> np.ndarray:
        return doubled_square_array(prime, counts)

    ways: list[tuple[int, Callable[[int, np.random.Generator], np.ndarray]]] = [
        (math.prod(counts), lambda n, rng: all_combinations(counts)),
        (_regular_size(counts), lambda n, rng: _product_array(counts, n)),
    ]
    if set(counts) == {2} and len(counts) > 2:
        sizes = filter(has_hadamard, range(len(counts) + 1, _MAX_HADAMARD + 1))
        ways += [(size, partial(two_level, size=size)) for size in sizes]
    primes = [count for count in sorted(set(counts)) if has_doubled_square(count, counts)]
    return ways + [(2 * prime**2, partial(doubled_square, prime=prime)) for prime in primes]


def orthogonal_array(space: Space, n: int | None = None, *, seed: int = 0, maximin: bool = False) -> pd.DataFrame:
    """An orthogonal array of strength 2: any two factors show all their pairs of levels equally often.

    Factors can have different numbers of levels.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs. By default, that of the smallest array that this function can build.
        seed: The same seed gives the same design.
        maximin: Whether the ranges get a Latin hypercube like that of `maximin_lhd`, and not a random one.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({name: ["low", "medium", "high"] for name in "abcd"})
        >>> qq.designs.orthogonal_array(space).shape  # of 81 combinations
        (9, 4)
    """
    check_space(space)
    varied = [k for k, count in enumerate(space.level_counts) if count > 1]
    counts = [space.level_counts[k] for k in varied]
    ways = _constructions(counts)
    design, most = "An orthogonal array", _limit(space, _MAX_ARRAY_RUNS, maximin)
    n, rng = checked(space, _smallest(design, space, min(size for size, _ in ways), most) if n is None else n, seed)
    builders = [build for size, build in ways if n % size == 0]
    if n > most or not builders:
        rule = "no construction here balances every pair of these factors" if n <= most else f"its limit is {most:,}"
        above = min(size * (n // size + 1) for size, _ in ways)
        below = max(min(n, most) // size * size for size, _ in ways)
        raise size_error(design, n, rule, below, above if above <= most else None)
    if n % math.prod(counts) == 0:
        builders = builders[:1]
    # The more combinations an array visits, the more it says about interactions.
    array = max((build(n, rng) for build in builders), key=lambda codes: len(np.unique(codes, axis=0)))
    copy = np.arange(n) // len(array)
    codes = np.zeros((n, len(space.factors)), dtype=np.int64)
    for k, count, column in zip(varied, counts, array.T, strict=True):
        relabelled = rng.permuted(np.tile(np.arange(count), (n // len(array), 1)), axis=1)  # afresh for each copy
        codes[:, k] = relabelled[copy, np.tile(column, n // len(array))]
    for tie in space.ties:
        if not tie.allowed_levels(codes).all():
            raise refusal(design, tie.names, "every pair of levels")
    return _with_ranges(space, rng.permutation(codes), rng, maximin)
