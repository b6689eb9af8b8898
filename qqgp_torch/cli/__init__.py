"""The `qqgp` command. Nothing heavy is imported until a command runs, so `--help` answers at once."""

from .program import main

__all__ = ["main"]
