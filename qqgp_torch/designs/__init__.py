"""Space-filling designs for mixed inputs. Each takes a `Space` and returns a table of runs in its labels and units."""

from collections.abc import Callable, Mapping
from types import MappingProxyType

import pandas as pd

from .criteria import discrepancy
from .factorial import full_factorial, orthogonal_array
from .latin import lhd, maximin_lhd
from .sliced import cslhd, identical_lhd, ocslhd, slhd, uniform_slhd

# Every design by name. Each is called as `design(space, n, seed=seed)`.
KINDS: Mapping[str, Callable[..., pd.DataFrame]] = MappingProxyType(
    {
        "lhd": lhd,
        "maximin_lhd": maximin_lhd,
        "slhd": slhd,
        "uniform_slhd": uniform_slhd,
        "identical_lhd": identical_lhd,
        "cslhd": cslhd,
        "ocslhd": ocslhd,
        "full_factorial": full_factorial,
        "orthogonal_array": orthogonal_array,
    }
)

__all__ = [
    "KINDS",
    "cslhd",
    "discrepancy",
    "full_factorial",
    "identical_lhd",
    "lhd",
    "maximin_lhd",
    "ocslhd",
    "orthogonal_array",
    "slhd",
    "uniform_slhd",
]
