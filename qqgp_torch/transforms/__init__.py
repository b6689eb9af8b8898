"""Input maps and response transforms, and the predictive distribution that a transform gives."""

from .response import Bounded, Identity, Log, Power, SinhArcsinh, Softplus, Transform

__all__ = ["Bounded", "Identity", "Log", "Power", "SinhArcsinh", "Softplus", "Transform"]
