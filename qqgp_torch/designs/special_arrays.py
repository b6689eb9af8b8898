"""Orthogonal arrays of strength 2 from quadratic residues, at sizes between the powers of a prime: L12, L18, L50."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import circulant

from .levels import all_combinations
from .regular_arrays import prime_powers


def _is_odd_prime(number: int) -> bool:
    return number > 2 and number in prime_powers(number)


def _characters(prime: int) -> np.ndarray:
    """(prime,) 1 for a square modulo the prime, -1 for a number that is none, and 0 for zero."""
    signs = np.full(prime, -1, dtype=np.int8)
    signs[np.arange(prime) ** 2 % prime] = 1
    signs[0] = 0
    return signs


def has_hadamard(n: int) -> bool:
    """Whether Paley's two constructions and doubling give a Hadamard matrix of order n."""
    return n % 4 == 0 and (_is_odd_prime(n - 1) or _is_odd_prime(n // 2 - 1) or has_hadamard(n // 2))


def _hadamard(n: int) -> np.ndarray:
    double = np.array([[1, 1], [1, -1]], dtype=np.int8)
    prime = n - 1 if _is_odd_prime(n - 1) else n // 2 - 1
    if not _is_odd_prime(prime) or (prime < n - 1 and prime % 4 == 3):
        return np.kron(double, _hadamard(n // 2))
    conference = np.ones((prime + 1, prime + 1), dtype=np.int8)
    conference[1:, 1:] = circulant(_characters(prime))
    conference[0, 0], conference[1:, 0] = 0, _characters(prime)[-1]
    identity = np.eye(prime + 1, dtype=np.int8)
    if prime == n - 1:
        return conference + identity
    return np.kron(conference, double) + np.kron(identity, np.array([[1, -1], [-1, -1]], dtype=np.int8))


def two_level_array(n: int, q: int, rng: np.random.Generator) -> np.ndarray:
    """Return codes (n, q) for q < n two-level factors, where `has_hadamard(n)`: a Plackett-Burman design."""
    signs = _hadamard(n)
    return (signs[:, 1 + rng.permutation(n - 1)[:q]] == signs[:, :1]).astype(np.int64)


def _spare_factors(prime: int, counts: Sequence[int]) -> list[int]:
    """The factors left once the first 2 * prime with that many levels have their columns."""
    placed = [k for k, count in enumerate(counts) if count == prime][: 2 * prime]
    return [k for k in range(len(counts)) if k not in placed]


def has_doubled_square(prime: int, counts: Sequence[int]) -> bool:
    """Whether `doubled_square_array` has room for factors with these numbers of levels."""
    return _is_odd_prime(prime) and 2 * prime % math.prod(counts[k] for k in _spare_factors(prime, counts)) == 0


def doubled_square_array(prime: int, counts: Sequence[int]) -> np.ndarray:
    """Return codes (2 prime², q) from a difference matrix of order 2 * prime.

    It holds 2 * prime factors with `prime` levels, and others whose combinations divide 2 * prime.
    """
    x, y = np.ogrid[:prime, :prime]
    nonsquare, quarter = int(_characters(prime).argmin()), pow(4, -1, prime) * x**2
    lower = x * y - y**2 - quarter
    differences = np.block([[x * y + quarter, x * y + nonsquare * quarter], [lower, lower * pow(nonsquare, -1, prime)]])
    row, shift = all_combinations([2 * prime, prime]).T
    spare = _spare_factors(prime, counts)
    placed = [k for k in range(len(counts)) if k not in spare]
    crossed = all_combinations([counts[k] for k in spare])
    codes = np.empty((len(row), len(counts)), dtype=np.int64)
    codes[:, placed] = (differences[row, : len(placed)] + shift[:, None]) % prime
    codes[:, spare] = crossed[row % len(crossed)]
    return codes
