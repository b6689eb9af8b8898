"""The scaled Vecchia approximation."""

from .solver import Vecchia

__all__ = ["Vecchia"]
