"""Choosing the device to compute on."""

from __future__ import annotations

from typing import Any

import torch

from ..errors import InputError

_LEAST_CUDA_RUNS = 500  # with fewer, a likelihood takes less time than its hundred kernels take to launch


def resolve_device(device: Any, runs: int = 0) -> torch.device:
    """The device to compute on. "auto" is CUDA when it is present and there are enough `runs` to keep it busy."""
    if device == "auto":
        return torch.device("cuda" if runs >= _LEAST_CUDA_RUNS and torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    # Another backend serves if it is registered, and reports its memory as CUDA does.
    module = None if resolved is None else getattr(torch, resolved.type, None)
    if resolved is None or not (resolved.type == "cpu" or hasattr(module, "mem_get_info")):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}.", option="device")
    if resolved.type != "cpu" and (resolved.index or 0) >= torch.get_device_module(resolved).device_count():
        raise InputError(f"The device {device!r} is not available to this build of torch. Use 'cpu'.", option="device")
    return resolved
