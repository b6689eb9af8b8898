"""Noise models, trends and log densities."""

from .gpytorch_parts import LevelLikelihood, ProfileMarginalLogLikelihood, VecchiaMarginalLogLikelihood
from .gpytorch_results import BinaryLikelihood, BinomialLikelihood, CensoredLikelihood, CountLikelihood
from .noise import Noise

__all__ = [
    "BinaryLikelihood",
    "BinomialLikelihood",
    "CensoredLikelihood",
    "CountLikelihood",
    "LevelLikelihood",
    "Noise",
    "ProfileMarginalLogLikelihood",
    "VecchiaMarginalLogLikelihood",
]
