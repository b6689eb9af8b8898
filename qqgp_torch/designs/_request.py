"""What every design shares: checking the request, and turning points and level codes into a table."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..errors import InputError, check_count, listing
from ..space.sampling import on_scales
from ..space.space import Space

MAX_CELLS = 50_000_000


def check_space(space: Space) -> None:
    """Raise unless `space` is a `Space`."""
    if not isinstance(space, Space):
        raise InputError(f"A design needs a Space, such as Space({{'x': (0, 1)}}), not {type(space).__name__}.")


def checked(space: Space, n: int, seed: int) -> tuple[int, np.random.Generator]:
    """Check the arguments of a design. Return `n` as a Python int, and the design's own generator."""
    check_space(space)
    check_count("The number of runs n", n)
    check_count("seed", seed, least=0)
    if int(n) > most_runs(space):
        raise InputError(f"A design for {len(space.names):,} inputs can have at most {most_runs(space):,} runs.")
    return int(n), np.random.default_rng(int(seed))


def most_runs(space: Space) -> int:
    """The size beyond which a table of runs would strain memory."""
    return MAX_CELLS // len(space.names)


def size_error(design: str, n: int, rule: str, below: int | None, above: int | None) -> InputError:
    """Word the refusal of a size, naming the nearest sizes that `design` can have."""
    sizes = [str(size) for size in (below, above) if size]
    nearest = ["Every size is too large to build", "The nearest size is {}", "The nearest sizes are {} and {}"]
    return InputError(
        f"{design} cannot have {n} runs: {rule}. {nearest[len(sizes)].format(*sizes)}. The design 'lhd' takes any size."
    )


def runs_per_slice(design: str, space: Space, n: int, most: int | None = None, slices: int | None = None) -> int:
    """Return the runs that each level combination gets, or raise if `n` cannot be shared equally or exceeds `most`.

    `slices` is the number of allowed combinations, from a design that honours the space's rules.
    """
    if slices is None and space.ties:
        raise refusal(design, space.ties[0].names, "a Latin hypercube over the whole ranges at every combination")
    slices = slices or math.prod(space.level_counts)
    most = min(most or MAX_CELLS, most_runs(space))
    if n % slices == 0 and n <= most:
        return n // slices
    count = f"the {slices:,}" if slices < 10**12 else f"about 1e{math.log10(slices):.0f}"
    rule = f"each of {count} level combinations needs the same number" if n <= most else f"its limit is {most:,}"
    below = min(n, most) // slices * slices
    raise size_error(design, n, rule, below, below + slices if below + slices <= most else None)


def refusal(design: str, names: Iterable[str], need: str) -> InputError:
    """Word the refusal of a space in which rules tie the inputs `names`."""
    return InputError(
        f"{design} cannot honour the constraints or forbidden combinations on {listing(names)}: it needs {need}. "
        "Use 'maximin_lhd', 'lhd' or 'full_factorial'."
    )


def encoded(space: Space, points: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Join points (n, p) in the unit cube and level codes (n, q) into encoded rows (n, p + q)."""
    return np.hstack([on_scales(space, points), codes])


def table(space: Space, points: np.ndarray, codes: np.ndarray) -> pd.DataFrame:
    """The same as labelled runs."""
    return space.decode(encoded(space, points, codes))
