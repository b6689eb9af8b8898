"""The deflection of a simply supported beam under a point load."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..space.space import Space
from .simulator import Simulator

_LOAD = 1e3  # N
_MODULI = {"steel": 200e9, "aluminium": 69e9, "concrete": 30e9, "wood": 11e9}  # Pa

# Each section gives its second moment at depth 1 from its area: the walls thicken until they hold that area.


def _h_shape(area: np.ndarray) -> np.ndarray:
    wall = (1 - np.sqrt(1 - 2 * area)) / 2
    return (0.5 - (0.5 - wall) * (1 - 2 * wall) ** 3) / 12


def _t_shape(area: np.ndarray) -> np.ndarray:
    wall = (1.5 - np.sqrt(2.25 - 4 * area)) / 2
    overhang = 0.5 - wall
    first, second = (wall + overhang * wall**2) / 2, (wall + overhang * wall**3) / 3  # about the top edge
    return second - first**2 / area


def _tube(area: np.ndarray) -> np.ndarray:
    return np.pi / 64 * (1 - (1 - 4 * area / np.pi) ** 2)


def _box(area: np.ndarray, width: float) -> np.ndarray:
    walls = (1 + width - np.sqrt((1 + width) ** 2 - 4 * area)) / 2
    return (width - (width - walls) * (1 - walls) ** 3) / 12


# The formula of each section, and its area when solid.
_SECTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "H-shape": (_h_shape, 0.5),
    "T-shape": (_t_shape, 0.5),
    "circular": (_tube, np.pi / 4),
    "rectangular 1:2": (partial(_box, width=0.5), 0.5),
    "rectangular 1:4": (partial(_box, width=0.25), 0.25),
}


def _deflection(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    span, position, area, depth = np.where(x >= 0, x, np.nan)
    fill = area / depth**2
    # A section with more area than its outline holds is solid, and widened to fit.
    moments = [shape(np.minimum(fill, solid)) * np.maximum(fill / solid, 1) for shape, solid in _SECTIONS.values()]
    stiffness = np.array(list(_MODULI.values()))[z[0]] * np.choose(z[1], moments) * depth**4
    near = np.where(position <= 1, np.minimum(position, 1 - position), np.nan)
    return 1e3 * _LOAD * span**3 * near * (1 - near**2) ** 1.5 / (9 * np.sqrt(3) * stiffness)


def beam() -> Simulator:
    """The largest deflection, in mm, of a simply supported beam under a load of 1 kN.

    After Section 6 of Shahrokhian, Hwang and Lin. `span` and `depth` are in m, `area` is in m², and `load_position`
    is a fraction of the span. A section has walls of one thickness, which the area sets. The flanges of the H and
    the T are half as wide as the section is deep. The circle and the rectangles are tubes. The paper's runs are not
    public, so the ranges, moduli and geometry are ours.

    The deflection is P L³ b (1 - b²)^1.5 / (9 √3 E I) for the load P, the span L, the modulus E and the section's
    second moment I. The load lies a fraction b of the span from the nearer support.

    Returns:
        A `Simulator` of 4 quantitative inputs and 2 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.beam().sample(5)
        >>> X.shape, y.shape
        ((5, 6), (5,))
    """
    space = Space(
        {
            "span": (4.0, 8.0),
            "load_position": (0.1, 0.9),
            "area": (0.01, 0.02),
            "depth": (0.3, 0.5),
            "material": list(_MODULI),
            "section": list(_SECTIONS),
        }
    )
    return Simulator("beam", space, _deflection)
