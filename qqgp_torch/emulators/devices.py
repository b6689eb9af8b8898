"""Choosing the device to compute on."""

from __future__ import annotations

import warnings
from typing import Any

import torch

from ..errors import InputError, QQGPWarning, mention
from ..linalg.memory import out_of_memory

_LEAST_CUDA_RUNS = 500  # with fewer, a likelihood takes less time than its hundred kernels take to launch


def resolve_device(device: Any, runs: int = 0) -> torch.device:
    """The device to compute on. "auto" is CUDA when a card works and there are enough `runs` to keep it busy."""
    if device == "auto":
        return torch.device("cuda" if runs >= _LEAST_CUDA_RUNS and _cuda_works() else "cpu")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    # Another backend serves if it is registered, and reports its memory as CUDA does.
    module = None if resolved is None else getattr(torch, resolved.type, None)
    if resolved is None or not (resolved.type == "cpu" or hasattr(module, "mem_get_info")):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}.", option="device")
    if resolved.type == "cpu":
        return resolved
    if (resolved.index or 0) >= torch.get_device_module(resolved).device_count():
        raise InputError(f"The device {device!r} is not available to this build of torch. Use 'cpu'.", option="device")
    fault = _fault(resolved)
    if fault is not None and not out_of_memory(fault):  # a full card is tried again, and has its own message
        raise InputError(
            f"{_described(resolved, fault)} Use 'cpu', or a build of torch that suits it.", option="device"
        )
    return resolved


def _cuda_works() -> bool:
    """Whether there is a card that torch can compute on. One that it cannot use gets a warning."""
    if not torch.cuda.is_available():
        return False
    card = torch.device("cuda")
    fault = _fault(card)
    if fault is not None:
        message = f"{_described(card, fault)} The CPU is used instead, and {mention('device', 'cpu')} silences this."
        warnings.warn(message, QQGPWarning, stacklevel=3)
    return fault is None


def _fault(device: torch.device) -> Exception | None:
    """The error of a first small sum. torch counts a card as available even if its build has no code for it."""
    try:
        torch.ones(2, dtype=torch.float64, device=device).sum().item()
    except Exception as error:  # starting CUDA also raises AssertionError and DeferredCudaCallError
        return error
    return None


def _described(device: torch.device, fault: Exception) -> str:
    cause = str(fault).strip().partition("\n")[0]
    return f"torch cannot compute on the device {str(device)!r} ({cause})."
