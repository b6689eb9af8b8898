"""Our best model of curves: the default scalar model on principal components, with the effort where the error is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...auto.assessment import Assessment
from ...auto.ensemble import Ensemble
from ...auto.fitting import fit_ensemble
from ...auto.preparation import Preparer
from ...auto.settings import EFFORTS, Settings
from ...context import progress_bar
from ...errors import naming
from ...gp.runs import Runs
from ...space.space import Space
from ...transforms.inputs import InputMap
from ...validation.results import Readings
from .base import CurveFit, Curves
from .basis import Basis, Truncation
from .components import ComponentModel, borrowed, loo_error, loo_errors

_MOST_COMPONENTS = 40
_MOST_SEARCHES = {"quick": 4, "normal": 8, "thorough": 16}
# Shares of the squared error of the components so far:
_LEAST_TAIL = 0.002  # that the remaining components must hold, to be worth modelling
_SEARCH_SHARE = {"quick": 0.2, "normal": 0.05, "thorough": 0.01}  # that a component must add, to get a search
_FULL_SHARE = 0.5  # and to get the full effort
_MOST_MISSES = 3  # components in a row that the inputs do not explain
_SHRINKAGE = 2.0  # runs' worth of belief that errors are uncorrelated


@dataclass(frozen=True, kw_only=True)
class Auto(ComponentModel):
    """Principal components whose errors are correlated, and a truncation that is measured on held-out curves."""

    name: ClassVar[str] = "auto"
    kernel: ClassVar[str] = "auto"
    chooses: ClassVar[bool] = True

    def fit(self, curves: Curves, space: Space, settings: Settings) -> CurveFit:
        basis = Basis.principal(curves.y, centre=settings.trend != "zero")
        energy = basis.sizes.square().cpu().numpy()
        fitted: list[Ensemble] = []
        error, misses = 0.0, 0
        with progress_bar(settings.context.progress, "Components", unit="component") as bar:
            for j, runs in enumerate(basis[:_MOST_COMPONENTS].responses(curves)):
                if energy[j:].sum() < _LEAST_TAIL * error or misses == _MOST_MISSES:
                    break
                with naming(f"Component {j + 1} of the curves"):
                    inputs = fitted[0].inputs if fitted else _input_map(runs, space, settings)
                    component, own = _component(runs, inputs, fitted, error / energy[j], space, settings)
                fitted.append(component)
                error += energy[j] * own
                misses = misses + 1 if own > 0.95 else 0
                bar.update()
        fitted = fitted[: max(1, len(fitted) - misses)]
        return self.assemble(curves, basis[: len(fitted)], fitted, settings)

    def truncation(self, basis: Basis, curves: Curves) -> Truncation:
        return Truncation.empirical(basis.held_out_residuals(curves.y), curves.noise_var)

    def correlation(self, components: list[Ensemble]) -> Tensor | None:
        # Scores are uncorrelated, but what the inputs fail to explain of them is not.
        if len(components) < 2:
            return None
        errors = [error / variance.sqrt() for error, variance in map(loo_errors, components)]
        unit = torch.nn.functional.normalize(torch.stack(errors), dim=1)
        shrunk = unit @ unit.mT * (unit.shape[1] / (unit.shape[1] + _SHRINKAGE))
        return shrunk.fill_diagonal_(1.0)


def _input_map(runs: Runs, space: Space, settings: Settings) -> InputMap:
    """That of the leading component, which all share."""
    plain = replace(settings, transform="identity", bounds=(-np.inf, np.inf), outliers=False, noise_model="constant")
    return Preparer(runs.x.cpu().numpy(), runs.y.cpu().numpy(), None, space, plain).prepare().inputs


def _component(
    runs: Runs, inputs: InputMap, earlier: list[Ensemble], error: float, space: Space, settings: Settings
) -> tuple[Ensemble, float]:
    """One component and its leave-one-out error. `error` is that of the `earlier` ones, in this one's units."""
    searched = [component for component in earlier if not component.borrowed]
    options = [(option, loo_error(option)) for option in (borrowed(source, runs) for source in searched[-2:])]
    least = min((own for _, own in options), default=np.inf)
    if least > _SEARCH_SHARE[settings.effort] * error and len(searched) < _MOST_SEARCHES[settings.effort]:
        lower = EFFORTS[max(EFFORTS.index(settings.effort) - 1, 0)]
        own = fit_ensemble(
            runs, space, settings if least > _FULL_SHARE * error else replace(settings, effort=lower), inputs
        )
        validated = own.validation.main.r2 if own.validation else None  # which the search has not flattered
        return own, loo_error(own) if validated is None else (1 - validated) * float(runs.y.var(correction=0))
    best, least = min(options, key=lambda option: option[1])
    Assessment(runs.x, Readings.of(runs), calibrated=True).plainly(best)  # no search has flattered its errors
    return best, least
