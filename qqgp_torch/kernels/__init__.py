"""GPyTorch kernels for rows of p quantitative values followed by q level codes."""

from . import quiet_import  # noqa: F401
from .base import MixedKernel
from .independent import IndependentKernel
from .indicator import EEzGPKernel, EzGPKernel, SEzGPKernel
from .level_kernels import AdditiveKernel, CombinationKernel, ProductKernel
from .levels import (
    Autoregressive,
    Exchangeable,
    Grouped,
    Latent,
    LevelCorrelation,
    Monotone,
    Multiplicative,
    Shrunk,
    Toeplitz,
    Unrestricted,
)
from .nested import NestedKernel
from .pairs import Pairs
from .parameters import Parameter

__all__ = [
    "AdditiveKernel",
    "Autoregressive",
    "CombinationKernel",
    "EEzGPKernel",
    "Exchangeable",
    "EzGPKernel",
    "Grouped",
    "IndependentKernel",
    "Latent",
    "LevelCorrelation",
    "MixedKernel",
    "Monotone",
    "Multiplicative",
    "NestedKernel",
    "Pairs",
    "Parameter",
    "ProductKernel",
    "SEzGPKernel",
    "Shrunk",
    "Toeplitz",
    "Unrestricted",
]
