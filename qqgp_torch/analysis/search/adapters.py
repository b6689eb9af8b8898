"""Fitted emulators for other libraries, which are imported only when asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...emulators.emulator import Emulator
from ...errors import InputError, import_extra

if TYPE_CHECKING:
    from .botorch_model import BoTorchModel


def as_botorch(model: Emulator) -> BoTorchModel:
    """A fitted `Emulator` as a BoTorch model, with `bounds`, `fixed_features_list`, `encode` and `decode`.

    Needs the `botorch` extra. Importing BoTorch changes GPyTorch's default settings for the whole process.

    Args:
        model: A fitted `Emulator`.

    Returns:
        A BoTorch `Model` of encoded rows (..., p + q), whose outputs are in the units of y.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> surrogate = qq.analysis.as_botorch(model)
        >>> surrogate.posterior(surrogate.encode(X[:3])).mean.shape
        torch.Size([3, 1])
    """
    if not isinstance(model, Emulator):
        raise InputError(f"as_botorch takes a fitted Emulator, not {type(model).__name__}.")
    model._check_fitted()
    import_extra("botorch", "botorch", "as_botorch")
    from .botorch_model import BoTorchModel

    return BoTorchModel(model)
