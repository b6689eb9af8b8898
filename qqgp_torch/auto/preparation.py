"""What an expert settles before fitting: the response's scale, the inputs' scales, outlying runs and the noise."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..errors import FitError
from ..gp.runs import Runs
from ..gp.sampling import covering_order
from ..likelihoods.noise import ConstantNoise, Noise, VaryingNoise
from ..likelihoods.variance_model import fit_variance, of_errors
from ..space.space import Space
from ..transforms.distribution import Scale
from ..transforms.inputs import InputMap
from ..validation.groups import same_rows
from .outliers import OUTLYING, SUSPECT, penalties, standing_out, surprises, unsupported
from .pilot import Pilot
from .plan import PILOTS, PLANS
from .scales import Family, families, halfway, only, scale_for
from .settings import Settings
from .warping import first_warps

_LEAST_RUNS = 10  # settings; fewer cannot tell one scale from another
_PRECISE = 0.03  # a leave-one-out error below this share of the variance may come from a smoother function
_ROUNDS = 3
_NOISY = 0.15  # the share of noise in the held-out variance from which its pattern matters to the fit
_PROFILE_RUNS = 2_000
_MOST_FLATTERY = 1.7


@dataclass(frozen=True)
class Preparation:
    """The parts around the kernel.

    Attributes:
        noise: The estimated part, or None for the usual one.
        outliers: The positions of the outlying rows.
        flattery: The factor by which learning `inputs` has shrunk held-out errors.
    """

    scale: Scale
    inputs: InputMap = field(default_factory=InputMap)
    noise: Noise | None = None
    outliers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    flattery: float = 1.0


@dataclass(frozen=True, eq=False)
class Preparer:
    """For the encoded rows x (n, d), their responses y (n,) and any known noise variances (n,), in the units of y.

    Attributes:
        groups: (n,) as in `Runs`.
        confirmed: The positions of rows that were run again with the same result, and so are no mistakes.
    """

    x: np.ndarray
    y: np.ndarray
    noise_var: np.ndarray | None
    space: Space
    settings: Settings
    groups: np.ndarray | None = None
    confirmed: tuple[int, ...] = ()

    @property
    def resists(self) -> bool:
        """Whether outlying runs are left out of the fit. A model with no noise passes through every run."""
        wanted = self.settings.automatic if self.settings.outliers is None else self.settings.outliers
        return wanted and (self.noise_var is None or bool(self.noise_var.any()))

    def prepare(self) -> Preparation:
        """The default learns every part. A named kernel gets those that the options ask for."""
        settings, options = self.settings, families(self.y, self.settings)
        given = settings.noise_model if isinstance(settings.noise_model, Noise) else None
        if settings.automatic or settings.outliers or settings.noise_model == "varying" or options[-1].parameters:
            with suppress(FitError):  # the candidates will say what is wrong, or will manage without
                if (screened := self._screened(settings.outliers is not False)) is not None:
                    return self._from_pilot(*screened, given)
        firsts = {name: entry.value(entry.first()).item() for name, entry in options[-1].parameters.items()}
        return Preparation(scale_for(options[-1].build(firsts), self.y, settings), noise=given)

    def outliers(self) -> np.ndarray:
        """The positions of the outlying rows alone."""
        with suppress(FitError):
            if (screened := self._screened(True)) is not None:
                return screened[1]
        return np.zeros(0, int)

    def _from_pilot(self, pilot: Pilot, outliers: np.ndarray, noise: Noise | None) -> Preparation:
        kept = np.setdiff1d(np.arange(len(self.y)), outliers)
        fitted = self.y[kept] if self.resists else self.y
        pilot = self._chosen(pilot, families(fitted, self.settings))
        if noise is None and self.noise_var is None:
            noise = self._noise(pilot, kept)
        scale = scale_for(pilot.scale.transform, fitted, self.settings)
        # The warps were fitted to these runs and then kept for doing well on them, which flatters about as much again.
        flattery = min(pilot.flattery**2, _MOST_FLATTERY)
        return Preparation(scale, pilot.process.input_map(), noise, outliers, flattery)

    def _screened(self, wanted: bool) -> tuple[Pilot, np.ndarray] | None:
        """The most flexible pilot, fitted without the outlying rows, and those. None if the table is too small."""
        none, p = np.zeros(0, int), self.space.n_quantitative
        sure = penalties(self.x, self.y, p) if wanted else none
        if (first := self._flexible(sure)) is None:
            return None
        pilot, removed, z = first, sure, np.zeros(0)
        for round in range(_ROUNDS + 1 if wanted else 0):
            z = self._surprises(pilot, removed)
            z[[*sure, *self.confirmed]] = 0
            new = standing_out(np.where(np.isin(np.arange(len(z)), removed), 0, z), SUSPECT)
            if round == _ROUNDS or not len(new) or (again := self._flexible(np.union1d(removed, new))) is None:
                break
            pilot, removed = again, np.union1d(removed, new)
        if pilot is first:
            return first, sure
        suspects, rows = np.intersect1d(standing_out(z, OUTLYING), removed), Runs(*map(self._tensor, (self.x, self.y)))
        found = unsupported(suspects, z, self._errors(pilot, removed)[0], rows, pilot)
        outliers = np.union1d(sure, found)
        if len(outliers) < len(removed):
            pilot = (self._flexible(outliers) or first) if len(found) else first
        return pilot, outliers

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.settings.device)

    def _sample(self, removed: np.ndarray, most: int) -> tuple[np.ndarray, Runs]:
        """Some settings: each one's number (k,), and a run with its median response."""
        usable = ~np.isin(np.arange(len(self.y)), removed)
        if self.noise_var is not None:  # a run that its variance discounts must not shape the scales
            usable &= self.noise_var <= 100 * np.quantile(self.noise_var, 0.75)
        setting = same_rows(self.x)
        numbers, first = np.unique(setting[usable], return_index=True)
        x = self.x[usable][first]
        order = covering_order(
            Runs(*map(torch.from_numpy, (x, numbers))), len(self.space.factors), self.settings.context.seed
        )
        chosen = np.sort(order.numpy()[:most])
        rows = usable & np.isin(setting, numbers[chosen])
        y = np.asarray(ndimage.median(self.y[rows], setting[rows], numbers[chosen]))
        groups = None if self.groups is None else self._tensor(self.groups[usable][first][chosen])
        # Settings that were run in every group, as in a block design, are left with one group between them.
        groups = groups if groups is not None and len(groups.unique()) > 2 else None
        return numbers[chosen], Runs(self._tensor(x[chosen]), self._tensor(y), None, groups)

    def _flexible(self, removed: np.ndarray) -> Pilot | None:
        settings = self.settings
        runs = self._sample(removed, PLANS[settings.effort].pilot)[1]
        if len(runs) < _LEAST_RUNS or runs.y.min() == runs.y.max():
            return None
        free = settings.automatic and settings.trend != "linear"
        warps = first_warps(self.x, self.space.n_quantitative) if free else ()
        family = families(np.delete(self.y, removed), settings)[0]
        kernel = PILOTS["rough"].kernel(self.space, settings.correlation)
        return Pilot.fit(kernel, warps, family, runs, settings)

    @torch.no_grad()
    def _errors(self, pilot: Pilot, removed: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each row's error and its variance (n,), when the pilot predicts it without its setting."""
        numbers, setting = self._sample(removed, len(pilot.y))[0], same_rows(self.x)
        seen, place = self._tensor(np.isin(setting, numbers)), self._tensor(np.searchsorted(numbers, setting))
        y, posterior, scale, held = self._tensor(self.y), pilot.posterior, pilot.scale, pilot.held
        mean, variance = torch.empty_like(y), torch.empty_like(y)
        mean[seen], variance[seen] = (posterior.runs.y - held.errors)[place[seen]], held.variances[place[seen]]
        if not seen.all():
            mean[~seen], own = posterior.moments(pilot.process.input_map()(self._tensor(self.x)[~seen]))
            variance[~seen] = own + posterior.noise
        # Where the scale cannot hold a value, its slope at the prediction measures the miss.
        errors = scale.forward(y) - mean
        slope = (scale.inverse(mean + variance.sqrt()) - scale.inverse(mean)) / variance.sqrt()
        errors = torch.where(errors.isfinite(), errors, (y - scale.inverse(mean)) / slope)
        if self.noise_var is not None:
            variance = variance + scale.noise_variance(self._tensor(np.sqrt(self.noise_var)), y).nan_to_num(0.0)
        return errors, variance

    def _surprises(self, pilot: Pilot, removed: np.ndarray) -> np.ndarray:
        return surprises(*self._errors(pilot, removed))

    def _chosen(self, pilot: Pilot, options: list[Family]) -> Pilot:
        """Give up each freedom that held-out runs do not repay."""
        settings, warps = self.settings, pilot.process.warps

        def refit(source: Pilot, family: Family, warped: bool = True) -> Pilot:
            return Pilot.fit(source.process.template, warps * warped, family, source.runs, settings, source)

        if pilot.held.squared_error < _PRECISE and settings.correlation == "auto" and self.space.n_quantitative:
            kernel = PILOTS["smooth"].kernel(self.space)
            smooth = Pilot.fit(kernel, warps, pilot.process.family, pilot.runs, settings)
            pilot = min(pilot, smooth, key=lambda fit: fit.losses[0])
        holds = self.resists or bool(np.isfinite(pilot.scale.standardise(self.y)).all())
        *others, simplest = [*[pilot] * holds, *(refit(pilot, family) for family in options[holds:])]
        others += [refit(fit, only(milder)) for fit in others if (milder := halfway(fit.scale.transform))]
        pilot = max([simplest, *others], key=lambda fit: 0.0 if fit is simplest else fit.gain_over(simplest))
        if warps and pilot.gain_over(plain := refit(pilot, pilot.process.family, False), pilot.flattery) <= 0:
            return plain
        return pilot

    @torch.no_grad()
    def _noise(self, pilot: Pilot, kept: np.ndarray) -> Noise:
        """A profile over the inputs and levels, if the pilot's errors show one."""
        wanted, posterior, held = self.settings.noise_model, pilot.posterior, pilot.held
        noisy = float(posterior.noise / held.variances.mean()) > _NOISY
        if not (wanted == "varying" or (wanted == "auto" and self.settings.automatic and noisy)):
            return ConstantNoise()
        if len(kept) > len(pilot.y):
            larger = replace(pilot, runs=self._sample(np.setdiff1d(np.arange(len(self.y)), kept), _PROFILE_RUNS)[1])
            posterior, held = larger.posterior, larger.held
        noise = np.full(len(held.errors), float(posterior.noise))
        likelihood = of_errors(held.errors.cpu().numpy(), noise, (held.variances.cpu().numpy() - noise).clip(min=0))
        levels = [0] * self.space.n_quantitative + list(self.space.level_counts)
        profile = fit_variance(posterior.runs.x.cpu().numpy(), levels, likelihood, sure=wanted == "varying")[0]
        return VaryingNoise(profile=replace(profile, level=0.0)) if profile.effects else ConstantNoise()
