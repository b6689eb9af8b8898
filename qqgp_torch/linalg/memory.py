"""How much memory a solver may plan on, and how large its chunks of work may be."""

from __future__ import annotations

import gc
import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import psutil
import torch

from ..errors import DeviceMemoryError, InputError, QQGPError, mention
from .cgroups import cgroup_room

_ALWAYS_FREE = 2**28  # bytes of the host's that are taken without asking
_CARD_SHARE, _MOST_WORKING = 16, 2**29
_SHRINKS = (1, 8, 64)
_SHRINK: ContextVar[int | None] = ContextVar("shrink", default=None)
# Only torch's own allocator on a card raises OutOfMemoryError. The CUDA runtime, cuBLAS and cuSOLVER allocate outside
# it, and the last two report a full card under several statuses when they first start.
_CARD_FULL = re.compile(r"_ALLOC_FAILED|error: out of memory|_OUT_OF_MEMORY|when calling `\w+(blas|solverDn)Create\(")
_HOST_FULL = "DefaultCPUAllocator: "

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def usable_memory(device: torch.device) -> int:
    """Bytes that this process can still get on `device`, within the limits of its container and its shell."""
    if device.type != "cpu":
        card = torch.get_device_module(device)
        # What torch has freed but keeps in its cache looks taken to the driver.
        return card.mem_get_info(device)[0] + card.memory_reserved(device) - card.memory_allocated(device)
    process = psutil.Process()
    limits = [psutil.virtual_memory().available, cgroup_room()]
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        limits.append(cap - process.memory_info().vms)
    return int(max(0, min(limits)))


def working_bytes(device: torch.device) -> int:
    """The budget for one chunk of work on a card, or 0 on the CPU, whose chunks are too small to count.

    It follows the card's size and not what is free, so that the same work is always cut up, and rounded, alike.
    """
    if device.type == "cpu":
        return 0
    total = torch.get_device_module(device).get_device_properties(device).total_memory
    return min(total // _CARD_SHARE, _MOST_WORKING) // (_SHRINK.get() or 1)


def at_once(device: torch.device, on_cpu: int, bytes_each: int) -> int:
    """How many items to take together: `on_cpu`, which suits its cache, or as many as a card's budget holds."""
    return on_cpu if device.type == "cpu" else working_bytes(device) // bytes_each


def dense_bytes(n: int, device: torch.device, matrices: float) -> float:
    """That many n x n matrices, with a chunk of work and a cache beside them."""
    return 8 * matrices * n * n + 2 * working_bytes(device)


def fits_in_memory(needed: float, device: torch.device) -> bool:
    """Whether that many more bytes can be had."""
    return (device.type == "cpu" and needed <= _ALWAYS_FREE) or needed <= usable_memory(device)


def check_bytes(needed: float, device: torch.device, method: str, n: int, remedy: str) -> None:
    """Refuse a solve before it starts if it does not fit."""
    if not fits_in_memory(needed, device):
        raise InputError(
            f"{mention('method', method)} needs about {needed / 1e9:,.1f} GB for {n:,} runs, and "
            f"{usable_memory(device) / 1e9:,.1f} GB is free. {remedy}",
            option="method",
        )


def check_memory(n: int, device: torch.device, matrices: float) -> None:
    """`check_bytes` for an exact solve that holds that many n x n matrices."""
    remedy = f"Use {mention('method', 'vecchia')}, or {mention('method', 'auto')}."
    check_bytes(dense_bytes(n, device, matrices), device, "exact", n, remedy)


def out_of_memory(error: BaseException) -> bool:
    """Whether torch, or a library under it, failed for want of memory. Most say so in a plain `RuntimeError`."""
    if isinstance(error, torch.OutOfMemoryError):
        return True
    if not isinstance(error, RuntimeError) or isinstance(error, QQGPError):
        return False
    return _HOST_FULL in str(error) or _CARD_FULL.search(str(error)) is not None


def verb(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Wrap a public call that changes nothing unless it succeeds.

    It leaves inference mode, which would silence every gradient of a fit. If a card runs out of memory, as when another
    program takes some, the call starts again with smaller chunks.
    """

    @wraps(function)
    def retried(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        outer = _SHRINK.get()
        for shrink in _SHRINKS if outer is None else (outer,):
            token = _SHRINK.set(shrink)
            try:
                with torch.inference_mode(False):
                    return function(*arguments, **options)
            except RuntimeError as error:
                if outer is not None or not out_of_memory(error):
                    raise
                cause = str(error).partition("\n")[0][:200]  # not the error, whose frames hold the tensors
            finally:
                _SHRINK.reset(token)
            if _HOST_FULL in cause:  # the host's chunks are small already
                raise DeviceMemoryError(
                    f"The machine ran out of memory ({cause}). Use fewer rows at a time, or for many runs "
                    f"{mention('method', 'vecchia')}, which needs far less."
                )
            gc.collect()
            torch.cuda.empty_cache()  # cuBLAS and cuSOLVER cannot use what torch keeps
        raise DeviceMemoryError(
            f"The device ran out of memory, even with small chunks of work ({cause}). Free some of it, or use "
            f"{mention('device', 'cpu')}. For many runs, {mention('method', 'vecchia')} needs far less."
        )

    return retried
