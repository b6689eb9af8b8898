"""A torch device named "pretend" that computes on the CPU under CUDA's rules, and counts what a card would feel.

It is torch's backend for outside devices. Its tensors are ordinary ones whose bytes lie in the host's memory, so torch
itself refuses `.numpy()` and runs their backward pass on a thread of the device's own. A backend cannot be removed
again, so import this only in a process of its own.
"""

from __future__ import annotations

import ctypes
import weakref
from collections import Counter
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree, backend_registration

NAME = "pretend"
_HOST, _ON_HOST = torch.device("cpu"), torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_EXTENSION_DEVICE = 12  # in DLPack

#: Operations after which the host must wait: for a value, for a size, or for LAPACK's verdict.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave"}
_WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd", "cholesky_inverse"}
_WAITING |= {"_cholesky_solve_helper"}
_FLOATS_ONLY = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_TAKE_HOST_INDICES = {"index", "_index_put_impl"}
_TAKE_HOST_NUMBERS = {"fill", "masked_fill", "index_fill", "where", "floor_divide", "_index_put_impl"}


class Card(backend_registration._DummyBackendModule):
    """What `torch.get_device_module` gives for the device, and the counts.

    Attributes:
        total: Its size in bytes.
        limit: The bytes beyond which an allocation fails, as if another program had taken the rest unannounced.
        cached: The most bytes that were ever live. Like torch's own allocator, it never hands them back.
        calls: The numbers of "kernels", "waits" and "uploads".
    """

    def __init__(self) -> None:
        self.total, self.limit, self.live, self.peak, self.cached = 2**33, float("inf"), 0, 0, 0
        self.calls = Counter[str]()

    def reset(self) -> None:
        self.peak, self.calls = self.live, Counter()

    def take(self, size: int) -> None:
        if size > 0 and self.live + size > min(self.limit, self.total):
            raise torch.OutOfMemoryError(f"Tried to allocate {size:,} bytes on the pretend device")
        self.live += size
        self.peak, self.cached = max(self.peak, self.live), max(self.cached, self.live)

    def mem_get_info(self, device: Any) -> tuple[int, int]:
        return self.total - self.cached, self.total

    def memory_reserved(self, device: Any) -> int:
        return self.cached

    def memory_allocated(self, device: Any) -> int:
        return self.live

    def get_device_properties(self, device: Any) -> SimpleNamespace:
        return SimpleNamespace(total_memory=self.total)


CARD = Card()


def _ours(value: Any) -> bool:
    return isinstance(value, Tensor) and value.device.type == NAME


def _as_host(tensor: Tensor) -> Tensor:
    """A CPU tensor over the same bytes, valid while `tensor` lives."""
    held = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(held.data_ptr(), _HOST, held.nbytes())
    blank = torch.empty(0, dtype=tensor.dtype, device=_HOST)
    return blank.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


def _as_ours(result: Tensor) -> Tensor:
    """A new CPU tensor, handed over by relabelling the device in its DLPack header."""
    storage = result.untyped_storage()
    CARD.take(storage.nbytes())
    weakref.finalize(storage, CARD.take, -storage.nbytes())
    flat = torch.empty(0 if storage.nbytes() else 1, dtype=result.dtype, device=_HOST)
    capsule = torch._C._to_dlpack(flat.set_(storage) if storage.nbytes() else flat)
    header = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )(capsule, b"dltensor")
    ctypes.c_int32.from_address(header + ctypes.sizeof(ctypes.c_void_p)).value = _EXTENSION_DEVICE
    layout = result.shape, result.stride(), result.storage_offset()
    return torch.ops.aten.as_strided.default.redispatch(_ON_HOST, torch._C._from_dlpack(capsule), *layout)


def _repoint(tensor: Tensor, other: Tensor) -> Tensor:
    layout = other.untyped_storage(), other.storage_offset(), other.shape, other.stride()
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(_ON_HOST, tensor, *layout)
    return tensor


def _stale(blank: Tensor) -> Tensor:
    """A card's fresh memory holds whatever was there before, where the host's often holds zeros."""
    return blank.fill_(torch.nan if blank.is_floating_point() else 1)


def _check_rules(name: str, op: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    mixes = torch.Tag.pointwise in op.tags or name in _TAKE_HOST_NUMBERS
    for value in (*arguments, *options.values()):
        listed = isinstance(value, list | tuple)
        for item in value if listed else (value,):
            if isinstance(item, torch.Generator):
                raise RuntimeError(f"{op} on {NAME} was given a generator for the CPU")
            if isinstance(item, Tensor) and listed and name in _TAKE_HOST_INDICES:
                CARD.calls.update(["uploads"] if not _ours(item) else ["waits"] * (item.dtype == torch.bool))
            elif isinstance(item, Tensor) and not (_ours(item) or (mixes and not item.dim())):
                raise RuntimeError(f"Expected all tensors to be on the same device, but {op} got {item.device} too")
    if name in _FLOATS_ONLY and not arguments[0].is_floating_point():
        raise RuntimeError(f"CUDA has no {name} for {arguments[0].dtype}")
    if torch.are_deterministic_algorithms_enabled() and (
        (name == "cumsum" and arguments[0].is_floating_point())
        or (name == "median" and len(arguments) > 1)
        or (name == "bincount" and any(isinstance(own, Tensor) for own in arguments[1:]))
        or name in ("kthvalue", "histc")
    ):
        raise RuntimeError(f"{op} has no deterministic implementation on CUDA")


def _run(op: Any, name: str, tensors: list[int], *arguments: Any, **options: Any) -> Any:
    """The CPU's kernel, on the same bytes."""
    _check_rules(name, op, arguments, options)
    lent: dict[int, tuple[Tensor, Tensor]] = {}

    def down(value: Any) -> Any:
        if not _ours(value):
            return _HOST if isinstance(value, torch.device) else value
        # An empty one may be an output that is yet to be sized, which borrowed bytes cannot be.
        host = _as_host(value) if value.numel() else torch.empty(value.shape, dtype=value.dtype, device=_HOST)
        lent[id(host)] = host, value
        return host

    def up(host: Tensor) -> Tensor:
        if id(host) not in lent:
            return _as_ours(_stale(host) if name in ("empty", "empty_strided") else host)
        own = lent[id(host)][1]
        return own if own.shape == host.shape else _repoint(own, _as_ours(host.clone()))

    # A number that torch had wrapped as a tensor arrives unwrapped, and needs another overload.
    unwrapped = any(isinstance(arguments[k], int | float) for k in tensors if k < len(arguments))
    lowered, named = _pytree.tree_map(down, (arguments, options), is_leaf=lambda value: isinstance(value, torch.Size))
    result = (op.overloadpacket if unwrapped else op)(*lowered, **named)
    CARD.calls.update(["kernels"] * (not name.startswith("empty")) + ["waits"] * (name in _WAITING))
    return _pytree.tree_map_only(Tensor, up, result)


def _copy(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    kind = "uploads" if not _ours(source) else "kernels" if _ours(target) else "waits"
    CARD.calls[kind] += bool(target.numel())
    (_as_host(target) if _ours(target) else target).copy_(_as_host(source) if _ours(source) else source)
    return target


def _resize(tensor: Tensor, size: list[int], memory_format: Any = None) -> Tensor:
    if list(tensor.shape) == list(size):
        return tensor
    blank = _stale(torch.empty(size, dtype=tensor.dtype, device=_HOST))
    room = tensor.untyped_storage().nbytes() // tensor.element_size() - tensor.storage_offset()
    return _repoint(tensor, tensor.as_strided(size, blank.stride()) if blank.numel() <= room else _as_ours(blank))


def _implementation(op: Any) -> Callable[..., Any]:
    name = op._schema.name.removeprefix("aten::")
    if name == "resize_":
        return _resize
    if op.is_view or name in ("set_", "is_set_to"):  # no bytes are touched
        return partial(op.redispatch, _ON_HOST)
    tensors = [k for k, argument in enumerate(op._schema.arguments) if str(argument.type) == "Tensor"]
    return partial(_run, op, name.rstrip("_"), tensors)


def _install() -> torch.library.Library:
    backend_registration._setup_privateuseone_for_python_backend(NAME, backend_module=CARD)
    library, has = torch.library.Library("aten", "IMPL"), torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        if full.startswith("aten::") and has(full, "CPU") and not has(full, "CompositeImplicitAutograd"):
            packet, _, overload = full.removeprefix("aten::").partition(".")
            op = getattr(getattr(torch.ops.aten, packet), overload or "default")
            library.impl(op, _implementation(op), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    return library


_LIBRARY = _install()  # its kernels last as long as it does
