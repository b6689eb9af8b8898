"""Writing the explorer."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ... import __version__
from ...errors import check_share
from ...export.html_file import html_bytes
from ...files import write_atomically
from ...linalg.memory import verb
from ..views import views_of
from .description import Captions, described_levels, described_space


@verb
def explorer(
    model: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    units: Mapping[str, str] | None = None,
    level: float = 0.95,
) -> Path:
    """Write one HTML page on which a reader moves the inputs and sees the predictions. It needs no Python or network.

    The page holds the model and up to 2,000 of its runs. A model that is too large, or whose solver works anew for
    each row, gets a smaller stand-in, and the page states its error. If writing fails, a file already at `path` is
    left as it was.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        path: The HTML file to write.
        title: The heading of the page.
        units: For some inputs and responses, as in `{"span": "m"}`. Those of a curve's axis go under "time". A name
            such as "span (m)" or "span [m]" brings its own.
        level: The probability in the intervals.

    Returns:
        The path of the file.

    Raises:
        InputError: If not even a stand-in can follow the model.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.explorer(model, "model.html", title="Two cosines", units={"x1": "m"}).name
        'model.html'
    """
    labels = [view.label for view in views_of(model)]
    check_share("level", level)
    captions = Captions.checked(units, model, labels)
    title = title or f"Emulator of {', '.join(labels) if len(labels) <= 4 else f'{len(labels)} responses'}"
    description = {
        "version": __version__,
        "level": float(level),
        "space": described_space(model, captions),
        "fidelityName": getattr(model, "fidelity_name_", None),
        "models": described_levels(model, captions, level),
    }
    write_atomically(path, html_bytes(str(title), description))
    return Path(path)
