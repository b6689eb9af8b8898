"""Ending a process with all that it started.

Run as a script, this file is a guard that outlives the loop, however that ends. Its input has a line "+ID" for each
process that starts and "-ID" for each that ends. When the input closes, it ends those that are left.
"""

import os
import signal
import sys
from collections.abc import Iterable
from contextlib import suppress

import psutil

_GRACE = 1.0  # seconds for a simulator to tidy up, as by giving back its licence


def end_processes(leaders: Iterable[int]) -> None:
    """End these processes, each of which leads a group of its own, with their groups and their descendants."""
    leaders = list(leaders)
    family: list[psutil.Process] = []
    for leader in leaders:
        with suppress(psutil.Error):
            process = psutil.Process(leader)
            family += [process, *process.children(recursive=True)]
    _signal(leaders, family, signal.SIGTERM)
    psutil.wait_procs(family, _GRACE)
    _signal(leaders, family, getattr(signal, "SIGKILL", signal.SIGTERM))


def _signal(leaders: list[int], family: list[psutil.Process], number: int) -> None:
    # A descendant may have left the group, and a member of the group may have lost its parent.
    for process in family:
        with suppress(psutil.Error):
            process.send_signal(number)
    if sys.platform != "win32":
        for leader in leaders:
            with suppress(OSError):
                os.killpg(leader, number)


def _guard() -> None:
    running = set[int]()
    for line in sys.stdin:
        (running.add if line.startswith("+") else running.discard)(int(line[1:]))
    end_processes(running)


if __name__ == "__main__":
    _guard()
