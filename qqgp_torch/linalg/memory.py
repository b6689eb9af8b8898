"""How much memory a solver may plan on."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

from ..errors import InputError

_ALWAYS_FREE = 2**28  # bytes that are taken without asking
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_memory(device: torch.device) -> int:
    """Bytes that this process can still get on `device`, within the limits of its container and its shell."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        limits.append(cap - used.vms)
    return max(0, min(limits))


def fits_in_memory(needed: float, device: torch.device) -> bool:
    """Whether that many more bytes can be had."""
    return needed <= _ALWAYS_FREE or needed <= usable_memory(device)


def check_memory(n: int, device: torch.device, matrices: float) -> None:
    """Refuse an exact solve before it starts if that many n x n matrices do not fit."""
    needed = 8 * matrices * n * n
    if not fits_in_memory(needed, device):
        raise InputError(
            f"method='exact' needs about {needed / 1e9:,.1f} GB for {n:,} runs, and "
            f"{usable_memory(device) / 1e9:,.1f} GB is free. Use method='vecchia', or method='auto'."
        )
