"""The models of curves that `model` can name."""

from .auto import Auto
from .base import CurveModel
from .dlm import DLMADGP
from .pointwise import Pointwise
from .separable import Separable
from .svd import SVDADGP
from .time_input import TimeInput

CURVE_MODELS: dict[str, type[CurveModel]] = {
    kind.name: kind for kind in (Auto, SVDADGP, DLMADGP, Pointwise, TimeInput, Separable)
}
