"""Orthogonal arrays of strength 2 from linear algebra modulo a prime.

The runs are all vectors of length k modulo the prime. A factor with prime^e levels is a subspace of dimension e, and
its level is the run's products with a basis. Two factors are orthogonal if their subspaces share only zero.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from .levels import all_combinations


def prime_powers(number: int) -> Counter[int]:
    """Return the exponent of each prime in `number`."""
    powers: Counter[int] = Counter()
    prime = 2
    while number > 1:
        if prime * prime > number:
            prime = number
        if number % prime:
            prime += 1
        else:
            powers[prime] += 1
            number //= prime
    return powers


def fits(prime: int, k: int, exponents: Sequence[int]) -> bool:
    """Whether `regular_array` can place factors of prime^exponents levels in prime^k runs. It counts `_split`."""
    free = Counter({k: 1})
    for e, needed in sorted(Counter(exponents).items(), reverse=True):
        for d in range(k, e, -1):
            count, large = free.pop(d, 0), max(e, d - e)
            free[large] += count
            free[d - large] += count * prime**large
        free[e] -= needed
        if free[e] < 0:
            return False
    return True


@cache
def _field(prime: int, d: int) -> np.ndarray:
    """(prime^d, d, d) the field of that order, as matrices: the difference of any two is invertible."""
    vectors = all_combinations([prime] * d)
    for last_row in vectors:
        # The companion matrix of a primitive polynomial has every nonzero element among its powers.
        companion, powers = np.vstack([np.eye(d, dtype=np.int64)[1:], last_row]), [np.eye(d, dtype=np.int64)]
        while last_row[0] and not np.array_equal(power := powers[-1] @ companion % prime, powers[0]):
            powers.append(power)
        if last_row[0] and len(powers) == prime**d - 1:
            return np.array([0 * powers[0], *powers])
    raise AssertionError("Every finite field has a primitive element.")


def _split(basis: np.ndarray, e: int, prime: int) -> list[np.ndarray]:
    """Partition a subspace (d, k) into subspaces of dimension e, as far as possible, and smaller ones."""
    if len(basis) <= e:
        return [basis]
    large = max(e, len(basis) - e)
    kept, rest = basis[:large], basis[large:]
    # The graphs of multiplication by each field element cover all that lies outside `kept`.
    graphs = (rest + _field(prime, large)[:, : len(rest)] @ kept) % prime
    return [*_split(kept, e, prime), *graphs]


def _place(prime: int, k: int, exponents: Sequence[int], free: list[np.ndarray]) -> tuple[np.ndarray, bool]:
    """Return codes (prime^k, q) from the subspaces `free`, and whether some factor is aliased with two others.

    Each factor in turn takes the subspace that is least aliased with two earlier factors, then with three, and so on.
    """
    vectors, places = all_combinations([prime] * k), prime ** np.arange(k)[::-1]
    codes = np.empty((len(vectors), len(exponents)), dtype=np.int64)
    aliases = np.zeros((k + 1, len(vectors)))  # [t, v]: the ways to make v from t of the factors so far
    aliases[0, 0] = 1
    for e in sorted(set(exponents), reverse=True):
        free = [part for basis in free for part in _split(basis, e, prime)]
        bases = np.array([basis for basis in free if len(basis) == e])
        members = (all_combinations([prime] * e)[1:] @ bases % prime) @ places  # (subspaces, prime^e - 1)
        unused = np.ones(len(bases), dtype=bool)
        for column in np.flatnonzero(np.array(exponents) == e):
            choice = np.lexsort(aliases[:0:-1, members].sum(2))[0]  # a used subspace is aliased with one factor
            unused[choice] = False
            codes[:, column] = (vectors @ bases[choice].T % prime) @ places[-e:]
            aliases[1:] += sum(aliases[:-1, ((vectors + vectors[v]) % prime) @ places] for v in members[choice])
        free = [basis for basis in free if len(basis) < e] + list(bases[unused])
    return codes, bool(aliases[3:4, 0].any())


def regular_array(prime: int, k: int, exponents: Sequence[int]) -> np.ndarray:
    """Return codes (prime^k, q) for factors of prime^exponents levels, where `fits` allows."""
    codes, aliased = _place(prime, k, exponents, [np.eye(k, dtype=np.int64)])
    if aliased and prime == 2 and max(exponents) == 1 and len(exponents) <= 2 ** (k - 1):
        # No three vectors of odd weight sum to zero, so these always give strength 3.
        odd = [vector[None] for vector in all_combinations([2] * k) if vector.sum() % 2]
        return _place(prime, k, exponents, odd)[0]
    return codes
