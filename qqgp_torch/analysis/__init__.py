"""Understanding a fitted emulator, and choosing the next runs.

Each interpretation returns a result with a `table` and a `plot(ax=None)`.
"""

from .diagnostics import leave_one_out
from .effects import interaction, main_effect
from .levels import latent_map, level_correlations
from .next_runs import suggest
from .reporting import report
from .sensitivity import sobol_indices

__all__ = [
    "interaction",
    "latent_map",
    "leave_one_out",
    "level_correlations",
    "main_effect",
    "report",
    "sobol_indices",
    "suggest",
]
