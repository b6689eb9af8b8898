"""What a piece of work may use besides its data: a seed, a cluster and a progress bar."""

import sys
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Context:
    """What a fit may use, apart from the model and the runs.

    Attributes:
        seed: For every random choice.
        progress: Whether to show bars: True, False or "auto".
        cluster: A Dask client or scheduler address, or None.
    """

    seed: int = 0
    progress: bool | str = False
    cluster: Any = None


def progress_bar(show: bool | str, label: str, total: int | None = None, unit: str = "step") -> tqdm:
    """A bar to use in a `with`. Under "auto" it appears only on a terminal, and only once work has proved long."""
    auto = show == "auto"
    visible = (sys.stderr is not None and sys.stderr.isatty()) if auto else bool(show)
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=not visible, delay=_QUIET_SECONDS * auto)
