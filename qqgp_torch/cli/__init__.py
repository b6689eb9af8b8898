"""The `qqgp` command. Nothing heavy is imported until a command runs, so `--help` answers at once."""

import gc

from .program import main

__all__ = ["main", "run"]


def run() -> None:
    """`main` in a process of its own, where searching the libraries' objects for garbage would take half a second."""
    gc.set_threshold(200_000)
    try:
        main(prog_name="qqgp")
    finally:
        gc.freeze()
