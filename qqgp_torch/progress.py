"""Progress bars on stderr."""

import sys

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(show: bool | str, label: str, total: int | None = None, unit: str = "step") -> tqdm:
    """A bar to use in a `with`. Under "auto" it appears only on a terminal, and only once work has proved long."""
    auto = show == "auto"
    visible = (sys.stderr is not None and sys.stderr.isatty()) if auto else bool(show)
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=not visible, delay=_QUIET_SECONDS * auto)
