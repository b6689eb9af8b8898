"""Imports GPyTorch without letting KeOps, which it imports when installed, print into our results."""

import io
from contextlib import redirect_stdout

with redirect_stdout(io.StringIO()):
    import gpytorch  # noqa: F401
