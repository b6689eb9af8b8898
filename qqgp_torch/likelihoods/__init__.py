"""Noise models, trends and log densities."""

from .noise import Noise

__all__ = ["Noise"]
