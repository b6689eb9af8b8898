"""Kernels that a study's paper does not have: any built-in name, or a user's own by its import path."""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from qqgp_torch.errors import check_choice

if TYPE_CHECKING:
    from qqgp_torch.gp.user_kernels import ImportedKernel


def check_model(setting: str, name: str, papers: Collection[str]) -> None:
    """Refuse, before anything is fitted, a name that is neither one of the `papers` nor a kernel."""
    from qqgp_torch.gp.recipe import KERNELS

    if _imported(name) is None:
        check_choice(setting, name, list(dict.fromkeys([*papers, *KERNELS])))


def kernel_of(name: str) -> Any:
    """What `Emulator(kernel=...)` takes for an import path, or for a paper's spelling of a built-in name."""
    return _imported(name) or name.lower()


def short_name(name: object) -> str:
    """For a figure: an import path without its module."""
    return str(name).rpartition(":")[2]


def version(name: object) -> str:
    """A mark that changes with the file of an imported kernel, so that its earlier results are not reused."""
    kernel = _imported(name)
    return "" if kernel is None else "@" + hashlib.sha256(kernel.code()).hexdigest()[:8]


def _imported(name: object) -> ImportedKernel | None:
    from qqgp_torch.gp.user_kernels import is_kernel_path, kernel_from_path

    return kernel_from_path(str(name)) if is_kernel_path(name) else None
