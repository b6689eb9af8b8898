"""Opening a model file."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import MissingExtraError, ModelFileError, QQGPError
from ..linalg.memory import out_of_memory, verb
from ..persistence.migrations import migrate
from ..persistence.model_file import read_model
from .devices import resolve_device

_HOMES = {"Emulator": ".emulator", "CurveEmulator": ".curves.emulator"}


@verb
def load(path: str | os.PathLike[str], *, device: Any = "auto", kernel: Any = None, cluster: Any = None) -> Any:
    """Open a saved `Emulator` or `CurveEmulator`.

    Args:
        path: The file, which any release may have written.
        device: Where to compute, whatever device it was fitted on.
        kernel: For a kernel from outside this package, the function that made it: a file holds no code.
        cluster: A Dask client or address to predict on. A file never holds one.

    Returns:
        The fitted emulator.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> qq.Emulator(kernel="ec").fit(X, y).save("model.qqgp")
        >>> qq.load("model.qqgp").predict(X[:3]).shape
        (3,)
    """
    resolve_device(device)
    content, tensors = read_model(Path(path))
    overrides = {"device": device, "cluster": cluster} | ({} if kernel is None else {"kernel": kernel})
    try:
        family = getattr(import_module(_HOMES[content["family"]], __package__), content["family"])
        model = family._from_state(migrate(content, tensors), tensors, overrides)
        model.metadata_ = dict(content["metadata"])
    except (ModelFileError, MissingExtraError):
        raise
    except (QQGPError, LookupError, ArithmeticError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        if out_of_memory(error):
            raise
        raise ModelFileError(f"{path} does not describe a valid model ({type(error).__name__}: {error}).") from error
    return model
