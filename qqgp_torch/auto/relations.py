"""Which results may inform a response, and the recipes of the relation between them."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ..gp.options import FitOptions
from ..gp.recipe import Recipe
from ..gp.runs import Runs
from ..kernels.base import MixedKernel
from ..kernels.informed import InformedKernel
from ..space.space import Space
from ..tuning import RELATED_ERRORS
from .recipes import has_unrun_levels, nested_kernel


def relation_kernels(space: Space, runs: Runs, options: FitOptions, sources: int) -> dict[str, MixedKernel]:
    """By the names of their recipes, for runs at encoded inputs. A paper's model has the linear relation only."""
    if not options.automatic:
        recipe = Recipe.named(space, options)
        return {recipe.name: InformedKernel(recipe.kernel, sources)}
    unrun = has_unrun_levels(space, runs)
    smooth, plain = (nested_kernel(name, space, options.correlation, unrun) for name in ("smooth", "plain"))
    return {"linear": InformedKernel(smooth, sources), "curved": InformedKernel(plain, sources, "bend")}


def line_kernel(space: Space, runs: Runs, options: FitOptions, sources: int) -> MixedKernel:
    """That of a regression on the sources and the inputs. It has few parameters, so a few runs can confirm it."""
    own = nested_kernel("smooth", space, options.correlation, has_unrun_levels(space, runs))
    return InformedKernel(own, sources, "tilt")


def related_columns(y: np.ndarray, predictions: np.ndarray, most: int, surely: bool) -> list[int]:
    """At most that many columns of `predictions` (n, c), each the one that best explains the rest of y (n,) in rank.

    Args:
        surely: Whether the first is taken even if chance would explain as much.
    """
    rest, columns = stats.rankdata(y), stats.rankdata(predictions, axis=0)
    rest, columns = rest - rest.mean(), columns - columns.mean(0)
    chosen: list[int] = []
    while len(chosen) < min(most, columns.shape[1]):
        correlations = np.abs(rest @ columns) / (np.linalg.norm(rest) * np.linalg.norm(columns, axis=0) + 1e-6)
        correlations[chosen] = -1.0
        best = int(correlations.argmax())
        if correlations[best] * len(y) ** 0.5 < RELATED_ERRORS and (chosen or not surely):
            break
        chosen.append(best)
        direction = columns[:, best] / (np.linalg.norm(columns[:, best]) or 1.0)
        rest, columns = rest - direction * (direction @ rest), columns - np.outer(direction, direction @ columns)
    return chosen
