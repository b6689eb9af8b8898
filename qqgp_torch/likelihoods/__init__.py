"""Noise models, trends and log densities."""

from .gpytorch_parts import LevelLikelihood, ProfileMarginalLogLikelihood, VecchiaMarginalLogLikelihood
from .noise import Noise

__all__ = ["LevelLikelihood", "Noise", "ProfileMarginalLogLikelihood", "VecchiaMarginalLogLikelihood"]
