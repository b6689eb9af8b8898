"""Imports GPyTorch, which imports KeOps whenever it is installed, without letting either print or fail on us."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from importlib.util import find_spec


@contextmanager
def silence() -> Iterator[None]:
    """Drop what is printed or warned of inside. KeOps reports each compilation on stdout, where results go."""
    with redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _import_gpytorch() -> str | None:
    """Returns why KeOps cannot be used though it is installed, or None."""
    try:
        if find_spec("pykeops"):
            import_module("pykeops.torch")
    except Exception as error:  # it makes folders under the home directory and runs a compiler
        for name in [name for name in sys.modules if name.partition(".")[0] in ("pykeops", "keopscore")]:
            del sys.modules[name]
        # GPyTorch copes only with an ImportError, which this entry causes.
        sys.modules["pykeops"] = None  # type: ignore[assignment]
        try:
            import_module("gpytorch")
        finally:
            del sys.modules["pykeops"]
        return f"{type(error).__name__}: {error}"
    import_module("gpytorch")
    return None


with silence():
    KEOPS_FAULT = _import_gpytorch()
