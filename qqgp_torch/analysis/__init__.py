"""Understanding a fitted emulator, and choosing the next runs.

Each interpretation returns a result with a `table` and a `plot(ax=None)`.
"""

from .adapters import as_botorch
from .decomposition import decompose
from .diagnostics import leave_one_out
from .effects import interaction, main_effect
from .levels import latent_map, level_correlations
from .next_runs import suggest
from .reporting import report
from .selection import select_slices
from .sensitivity import sobol_indices
from .slices import normalize_slices, slice_similarity

__all__ = [
    "as_botorch",
    "decompose",
    "interaction",
    "latent_map",
    "leave_one_out",
    "level_correlations",
    "main_effect",
    "normalize_slices",
    "report",
    "select_slices",
    "slice_similarity",
    "sobol_indices",
    "suggest",
]
