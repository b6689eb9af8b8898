"""A fitted model of curves in the units of y, and its validation."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...auto.ensemble import Ensemble
from ...auto.preparation import Preparer
from ...auto.scales import families, scale_for
from ...auto.settings import Settings
from ...errors import QQGPError
from ...gp.runs import Runs
from ...linalg.neighbours import nearest_point
from ...outputs.curves.base import CurveFit, Curves
from ...space.labels import Label
from ...space.space import Space
from ...transforms.distribution import Distribution, Scale, root_mean_square
from ...validation.design import Design
from ...validation.groups import run_groups, same_rows
from ...validation.results import Check, Scheme, Validation
from ..outputs import JITTER, OutputModel, correlations
from ..prediction import LeaveOneOut
from ..responses import distinct_runs, group_codes
from .summary import pooled_scores

_FOLDS = 5
_MOST_REFOLDED = 600  # runs; a larger table relies on the checks of its components
_NEAR = 1e-3  # of the usual gap between runs: within this, a model with no noise gives a run its own curve


def curve_scale(x: np.ndarray, y: np.ndarray, space: Space, settings: Settings) -> Scale:
    """The one scale of y (n, T). It divides by the spread about the mean curve, and does not centre."""
    settings = replace(settings, transform=settings.transform or "identity", outliers=False)
    family = families(y.ravel(), settings)[-1]
    transform = family.build({name: entry.value(entry.first()).item() for name, entry in family.parameters.items()})
    if family.parameters:  # learned at the time that varies most, and then given the reach of all times
        learned = Preparer(x, y[:, y.std(0).argmax()], None, space, settings).prepare().scale.transform
        transform = replace(transform, exponent=getattr(learned, "exponent", 1.0))  # type: ignore[call-arg]
    scale = replace(scale_for(transform, y.ravel(), settings), offset=0.0, unit=1.0)
    z = scale.standardise(y)
    size = np.abs(z).max() or 1.0
    scaled = z / size - z[0] / size
    return replace(scale, unit=float(size * (root_mean_square((scaled - scaled.mean(0)).ravel()) or 1.0)))


def standardised_curves(
    x: np.ndarray,
    y: np.ndarray,
    times: np.ndarray,
    rows: pd.Index,
    scale: Scale,
    settings: Settings,
    groups: list[Label] | None,
) -> tuple[Curves, np.ndarray]:
    """The curves to fit, without noise-free repeats, and (n,) which of them stands for each row."""
    _, first, group = np.unique(x, axis=0, return_index=True, return_inverse=True)
    telling = np.abs(y - y[first[group.ravel()]]).max(0).argmax()  # the time at which repeats differ most
    column = pd.Series(y[:, telling], rows, name=f"Y at time {times[telling]:g}")
    known = None if settings.noise is None else np.full(len(x), settings.noise)
    kept, source = np.unique(distinct_runs(x, column, known), return_inverse=True)
    arrays = (torch.tensor(values, device=settings.device) for values in (x[kept], scale.standardise(y[kept]), times))
    noise_var = None if settings.noise is None else (settings.noise**0.5 / scale.unit) ** 2
    codes = None if groups is None else torch.tensor(group_codes(groups)[kept], device=settings.device)
    return Curves(next(arrays), next(arrays), next(arrays), scale.unit, noise_var, codes), source


@dataclass(eq=False)
class CurveOutputs(OutputModel):
    """A fit, and the standardised `curves` that it has.

    Attributes:
        source: (n,) which of those stands for each training row.
        chosen_at: How many rows there were when the model was last fitted from scratch.
    """

    fit: CurveFit
    scale: Scale
    curves: Curves
    source: np.ndarray
    space: Space
    chosen_at: int

    def tensor(self, values: np.ndarray) -> Tensor:
        return self.curves.x.new_tensor(values)

    def observed(self, mean: Tensor, variance: Tensor) -> Distribution:
        """The distribution of observations with these standardised moments (m, T)."""
        return Distribution.of(self.scale, mean, variance, mean.new_zeros(()), observed=True)

    @property
    def ensembles(self) -> list[Ensemble]:
        return list(self.fit.components)

    def expected(self, x: Tensor) -> Tensor:
        if not self.scale.linear:
            return self.predictive(x, include_noise=True).moments()[0]
        return self.scale.inverse(self.fit.mean(x) + self._interpolation(x)[0])

    def predictive(self, x: Tensor, include_noise: bool) -> Distribution:
        (mean, variance), (shift, kept) = self.fit.moments(x), self._interpolation(x)
        return Distribution.of(self.scale, mean + shift, kept**2 * variance, self.fit.noise, include_noise)

    def joint(self, x: Tensor, include_noise: bool) -> tuple[Distribution, Tensor]:
        """Every time is given the correlations of the leading process."""
        found = self.predictive(x.flatten(0, -2), include_noise).map(lambda values: values.unflatten(0, x.shape[:-1]))
        if x.shape[-2] == 1 or not self.fit.processes:
            return found, torch.diag_embed(torch.ones_like(x[..., 0]))
        _, covariance, noise = self.fit.processes[0][1].joint(x)
        variance = covariance.diagonal(dim1=-2, dim2=-1) + include_noise * noise
        return found, correlations(covariance, (variance * (1 + JITTER)).sqrt())

    @torch.no_grad()
    def sample(self, x: np.ndarray, count: int, include_noise: bool, generator: np.random.Generator) -> np.ndarray:
        at = self.tensor(x)
        draws, (shift, kept) = (
            self.fit.sample(at, count, include_noise, generator).movedim(-1, 0),
            self._interpolation(at),
        )
        if (kept < 1).any():
            draws = torch.lerp(self.fit.mean(at), draws, kept) + shift
        averaged = self.fit.noise.sqrt() * (not include_noise)
        return self.scale.average(draws, averaged).movedim(0, -1).cpu().numpy()

    @torch.no_grad()
    def left_out(self, rows: np.ndarray | None = None, replicates: bool = False) -> Distribution:
        settings = same_rows(self.curves.x.cpu().numpy())
        if replicates and _FOLDS <= settings.max() + 1 < len(settings):
            mean, variance = self._refolded(settings % (2 * _FOLDS))
        else:
            mean, variance = self.fit.loo()
        chosen = self.source if rows is None else self.source[rows]
        return self.observed(mean[chosen], variance[chosen])

    def _interpolation(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What to add to the mean (m, T), and the share (m, 1) of the deviation that is left, at x (m, d).

        Components leave out a little of each curve. With no noise that belongs to the function, and a run has it.
        """
        if self.curves.noise_var != 0:
            return x.new_zeros(()), x.new_ones(())
        squared, nearest = nearest_point(self.curves.x, x)
        weight = (1 - squared / (_NEAR * len(self.curves) ** (-1 / x.shape[1])) ** 2).clamp(min=0).square()
        return weight.unsqueeze(-1) * self._residuals[nearest], 1 - weight.unsqueeze(-1)

    @cached_property
    @torch.no_grad()
    def _residuals(self) -> Tensor:
        """(n, T) at the runs."""
        return self.curves.y - self.fit.mean(self.curves.x)

    def _refolded(self, fold: np.ndarray) -> tuple[Tensor, Tensor]:
        """Mean and variance (n, T) of each curve without its `fold` (n,). A run in fold -1 is never held out."""
        curves = self.curves
        mean, variance = torch.zeros_like(curves.y), torch.zeros_like(curves.y)
        for k in range(fold.max() + 1):
            out = torch.as_tensor(fold == k, device=curves.x.device)
            with torch.enable_grad():
                fit = self.fit.given(replace(curves, x=curves.x[~out], y=curves.y[~out], groups=None))
            mean[out], own = fit.moments(curves.x[out])
            variance[out] = own + fit.noise
        return mean, variance

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def validation(self) -> Validation:  # type: ignore[override]
        x, p = self.curves.x.cpu().numpy(), self.space.n_quantitative
        folds: dict[tuple[Scheme, int | None], np.ndarray] = {}
        if (groups := run_groups(Runs(self.curves.x, self.curves.y[:, 0], None, self.curves.groups), p)) is not None:
            folds["settings" if self.curves.groups is None else "groups", None] = groups.cpu().numpy() % _FOLDS
        for k, values in Design(x, self.space.level_counts).shared_values.items():
            if len(values) > 2:
                folds["values", k] = np.where(x[:, k] == values[len(values) // 2], 0, -1)
        checks = [self._check("runs", None, *self.fit.loo(), np.ones(len(x), bool))]
        for (scheme, column), fold in folds.items():
            lost = self.fit.lost(scheme, column)
            if lost is not None and (scheme == "values" or len(x) > _MOST_REFOLDED):  # the components have made it
                r2 = checks[0].r2 and min(checks[0].r2, 1 - lost)
                checks.append(replace(checks[0], held_out=scheme, column=column, r2=r2))
            elif len(x) <= _MOST_REFOLDED:
                with suppress(QQGPError):  # too few runs may be left for the model
                    checks.append(self._check(scheme, column, *self._refolded(fold), fold >= 0))
        method = "leave-one-out" if self.fit.lost("runs", None) is None else "leave-one-out with refits"
        return Validation(tuple(checks), len(x), method)

    def _check(self, scheme: Scheme, column: int | None, mean: Tensor, variance: Tensor, rows: np.ndarray) -> Check:
        observed = self.scale.inverse(self.curves.y).cpu().numpy()
        held = LeaveOneOut.of([self.observed(mean[rows], variance[rows])], rows[rows], False, observed=observed[rows])
        coverage, spread = pooled_scores(held)["coverage"], root_mean_square((observed - observed.mean(0)).ravel())
        if not np.ptp(observed, axis=0).any():
            return Check(scheme, int(rows.sum()), None, 0.0, coverage, coverage, column)
        lost = np.square((held.observed - held.mean) / spread).mean(1)
        # The curves' unit is their spread, so the components' own error is a share of the variance too.
        r2 = 1 - max(float(lost.mean()), self.fit.lost(scheme, column) or 0.0)
        return Check(scheme, len(lost), r2, float(lost.std() / len(lost) ** 0.5), coverage, coverage, column)
