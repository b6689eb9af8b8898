"""Gaussian process emulators for experiments with quantitative and qualitative inputs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `qqgp --help` does not wait for torch.
_HOMES = {
    "CurveEmulator": "emulators.curves.emulator",
    "DLMADGP": "outputs.curves.dlm",
    "Emulator": "emulators.emulator",
    "Exact": "solvers.exact.solver",
    "Factor": "space.factors",
    "FitError": "errors",
    "InputError": "errors",
    "LEzGP": "solvers.local.lezgp",
    "LaGP": "solvers.local.lagp",
    "Lazy": "solvers.lazy.solver",
    "LazyKernel": "solvers.lazy.lazy_kernel",
    "MAP": "inference.point.search",
    "MLE": "inference.point.search",
    "ModelFileError": "errors",
    "NN": "solvers.local.nearest",
    "NUTS": "inference.nuts.sampler",
    "Prediction": "emulators.prediction",
    "Prior": "inference.priors",
    "QQGPWarning": "errors",
    "Range": "space.ranges",
    "SVDADGP": "outputs.curves.svd",
    "Space": "space.space",
    "Twin": "solvers.local.twin_gp",
    "Vecchia": "solvers.vecchia",
    "compare": "analysis.compare.comparison",
    "emulate": "loop.emulate",
    "kernel_from_path": "gp.user_kernels",
    "load": "emulators.loading",
    "read_runs": "tables.read_runs",
}
_PACKAGES = ("analysis", "designs", "kernels", "likelihoods", "simulators", "transforms")

if TYPE_CHECKING:
    from . import analysis, designs, kernels, likelihoods, simulators, transforms
    from .analysis.compare.comparison import compare
    from .emulators.curves.emulator import CurveEmulator
    from .emulators.emulator import Emulator
    from .emulators.loading import load
    from .emulators.prediction import Prediction
    from .errors import FitError, InputError, ModelFileError, QQGPWarning
    from .gp.user_kernels import kernel_from_path
    from .inference.nuts.sampler import NUTS
    from .inference.point.search import MAP, MLE
    from .inference.priors import Prior
    from .loop.emulate import emulate
    from .outputs.curves.dlm import DLMADGP
    from .outputs.curves.svd import SVDADGP
    from .solvers.exact.solver import Exact
    from .solvers.lazy.lazy_kernel import LazyKernel
    from .solvers.lazy.solver import Lazy
    from .solvers.local.lagp import LaGP
    from .solvers.local.lezgp import LEzGP
    from .solvers.local.nearest import NN
    from .solvers.local.twin_gp import Twin
    from .solvers.vecchia import Vecchia
    from .space.factors import Factor
    from .space.ranges import Range
    from .space.space import Space
    from .tables.read_runs import read_runs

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
    "LazyKernel",
    "ModelFileError",
    "Prediction",
    "Prior",
    "QQGPWarning",
    "Range",
    "Space",
    "Twin",
    "Vecchia",
    "analysis",
    "compare",
    "designs",
    "emulate",
    "kernel_from_path",
    "kernels",
    "likelihoods",
    "load",
    "read_runs",
    "simulators",
    "transforms",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
