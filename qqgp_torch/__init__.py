"""Gaussian process emulators for experiments with quantitative and qualitative inputs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `qqgp --help` does not wait for torch.
_HOMES = {
    "CurveEmulator": "emulators.curve_emulator",
    "DLMADGP": "emulators.curves.dlm",
    "Emulator": "emulators.emulator",
    "Exact": "solvers.exact",
    "Factor": "space",
    "FitError": "errors",
    "InputError": "errors",
    "LEzGP": "solvers.lezgp",
    "LaGP": "solvers.lagp",
    "Lazy": "solvers.lazy",
    "MAP": "inference.point",
    "MLE": "inference.point",
    "ModelFileError": "errors",
    "NN": "solvers.nearest",
    "NUTS": "inference.nuts",
    "Prediction": "emulators.prediction",
    "Prior": "inference.priors",
    "QQGPWarning": "errors",
    "SVDADGP": "emulators.curves.svd",
    "Space": "space",
    "Twin": "solvers.twin",
    "Vecchia": "solvers.vecchia",
    "load": "emulators.model_file",
}
_PACKAGES = ("analysis", "designs", "kernels", "simulators")

if TYPE_CHECKING:
    from . import analysis, designs, kernels, simulators
    from .emulators.curve_emulator import CurveEmulator
    from .emulators.curves.dlm import DLMADGP
    from .emulators.curves.svd import SVDADGP
    from .emulators.emulator import Emulator
    from .emulators.model_file import load
    from .emulators.prediction import Prediction
    from .errors import FitError, InputError, ModelFileError, QQGPWarning
    from .inference.nuts import NUTS
    from .inference.point import MAP, MLE
    from .inference.priors import Prior
    from .solvers.exact import Exact
    from .solvers.lagp import LaGP
    from .solvers.lazy import Lazy
    from .solvers.lezgp import LEzGP
    from .solvers.nearest import NN
    from .solvers.twin import Twin
    from .solvers.vecchia import Vecchia
    from .space import Factor, Space

__all__ = [
    "DLMADGP",
    "MAP",
    "MLE",
    "NN",
    "NUTS",
    "SVDADGP",
    "CurveEmulator",
    "Emulator",
    "Exact",
    "Factor",
    "FitError",
    "InputError",
    "LEzGP",
    "LaGP",
    "Lazy",
    "ModelFileError",
    "Prediction",
    "Prior",
    "QQGPWarning",
    "Space",
    "Twin",
    "Vecchia",
    "analysis",
    "designs",
    "kernels",
    "load",
    "simulators",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
