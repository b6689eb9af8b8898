"""What "nearest" means. Correlation ranks neighbours well only while the kernel is right about the factors.

An additive kernel, say, thinks a run at another level of a weak factor almost as useful as one at the same level,
which an interaction makes untrue. So held-out runs may choose a distance in which levels count for more. With no
such check, an additive kernel's levels stay one-hot, as in Shahrokhian, Hwang and Lin.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...gp.process import Process
from ...kernels.coordinates import Coordinates, unscaled_coordinates

Metric = Callable[[Tensor], Tensor]

_LEVEL_WEIGHTS = (3.0, 10.0)


@torch.no_grad()
def metrics(process: Process, x: Tensor, scaled: bool, tuned: bool) -> list[Metric]:
    """Maps to coordinates, around the runs x (n, d), with the one to prefer first. A batch uses its first member."""
    plain = unscaled_coordinates(process.template, x)
    if not scaled:
        return [plain]
    own = process.at(process.vector.detach()[(0,) * len(process.batch_shape)]).kernel.coordinates(x)
    if not (isinstance(own, Coordinates) and own.points and own.scales.any()):
        return [own]
    weighted = [Coordinates(own.scales, [weight * points for points in own.points]) for weight in _LEVEL_WEIGHTS]
    one_hot = Coordinates(own.scales / own.scales.max(), plain.points)
    factors = {label for label in process.template.term_labels() if label != "base"}
    additive = len(factors) > 1 and all(isinstance(label, int) for label in factors)
    return [one_hot] if additive and not tuned else [own, *weighted, one_hot]


def comparison_size(neighbours: int) -> int:
    """How many runs to hold out for a choice: fewer where each costs more."""
    return min(300, max(100, 1_000_000 // neighbours**2))
