"""Understanding a fitted emulator, and choosing the next runs.

Each interpretation returns a result with a `table` and a `plot(ax=None)`.
"""

from .explain.decomposition import decompose
from .explain.diagnostics import leave_one_out
from .explain.effects import interaction, main_effect
from .explain.levels import latent_map, level_correlations
from .explain.selection import select_slices
from .explain.sensitivity import sobol_indices
from .explain.slices import normalize_slices, slice_similarity
from .explorer.page import explorer
from .report.sections import report
from .search.adapters import as_botorch
from .search.next_runs import suggest
from .search.optimum import optimum
from .uncertainty.calibration import calibrate
from .uncertainty.propagation import propagate

__all__ = [
    "as_botorch",
    "calibrate",
    "decompose",
    "explorer",
    "interaction",
    "latent_map",
    "leave_one_out",
    "level_correlations",
    "main_effect",
    "normalize_slices",
    "optimum",
    "propagate",
    "report",
    "select_slices",
    "slice_similarity",
    "sobol_indices",
    "suggest",
]
