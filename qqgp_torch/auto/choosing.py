"""What an expert settles before fitting: the response's scale, the inputs' scales, outlying runs and the noise."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..errors import FitError
from ..gp.options import FitOptions
from ..gp.recipe import Recipe
from ..gp.runs import Runs
from ..gp.sampling import leading_runs, level_first_order
from ..kernels.base import MixedKernel
from ..likelihoods.censored import Censored
from ..likelihoods.discrete import Discrete
from ..likelihoods.noise import ConstantNoise, Noise, NoNoise, VaryingNoise
from ..likelihoods.variance_model import fit_variance, of_errors
from ..space.space import Space
from ..transforms.distribution import Scale
from ..transforms.inputs import InputMap
from ..transforms.response import Identity, SinhArcsinh, Transform
from ..tuning import CLEAR_WIN, COMPARED_RUNS, EVEN_WEIGHTS, LEAST_PILOT_RUNS, NOISY, OUTLYING, PRECISE, SUSPECT
from ..validation.groups import same_rows
from ..validation.held_out import clear_winner
from .families import Family, family_from_end, piled_family, scale_of, settled, transform_family
from .outliers import at_limits, penalties, robust_z_scores, standing_out, unsupported
from .pilot import Pilot, first_warps
from .recipes import nested_kernel, noise_for

_ROUNDS = 3  # of fitting without the suspects, as one outlier can hide another
_NONE = np.zeros(0, int)


@dataclass(frozen=True)
class Choices:
    """The parts around the kernel.

    Attributes:
        noise: The estimated part, or None for the usual one.
        outliers: The positions of the outlying runs.
        freedom: The effective number of parameters in `inputs`.
        pilot: What found them, if anything was learned. Its recipe starts from its parameters.
        kernels: Those of the recipes by name, if they are not the usual ones.
        evenness: The prior on their weights, in runs for each recipe.
    """

    scale: Scale = field(default_factory=Scale)
    inputs: InputMap = field(default_factory=InputMap)
    noise: Noise | None = None
    outliers: np.ndarray = field(default_factory=_NONE.copy)
    freedom: float = 0.0
    pilot: Pilot | None = None
    kernels: Mapping[str, MixedKernel] | None = None
    evenness: float = EVEN_WEIGHTS


def choose(runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray = _NONE) -> Choices:
    """The default learns every part, from runs in the units of y. A named kernel gets those that the options ask for.

    Args:
        confirmed: The positions of runs that were repeated with the same result, and so are no mistakes.
    """
    if runs.likelihood is not None:
        link = runs.likelihood.fixed_scale(centre=True)
        options = replace(options, outliers=False, transform=link.transform if link else options.transform)
    table = _PilotTable(runs, space, options)
    family = table.family(_NONE)
    noise = options.noise_model if isinstance(options.noise_model, Noise) else None
    pilot, outliers = None, _NONE
    if options.automatic or options.outliers or options.noise_model == "varying" or family.parameters:
        with suppress(FitError):  # the recipes will say what is wrong, or will manage without
            pilot, outliers = (table.pilot(_NONE), _NONE) if options.outliers is False else table.screened(confirmed)
    if pilot is None:
        transform = family.first() if options.transform else Identity()
        return Choices(table.scale(transform, table.y), noise=noise or table.usual_noise)
    if len(outliers) and not leaves_out_outliers(runs, options):
        pilot, fitted = table.pilot(_NONE) or pilot, table.y
    else:
        pilot, fitted = table.best_of_rivals(pilot), np.delete(table.y, outliers)
    if noise is None and runs.noise_var is None:
        noise = table.noise_profile(pilot, outliers)
    transform = pilot.scale.transform
    if not options.transform:
        transform = settled(transform, np.r_[fitted, _beyond_limits(pilot)], pilot.held_out.squared_error)
    return Choices(table.scale(transform, fitted), pilot.ensemble.inputs, noise, outliers, pilot.warp_freedom, pilot)


def _beyond_limits(pilot: Pilot) -> np.ndarray:
    """Where the pilot puts the censored results. The scale must keep its shape that far."""
    likelihood = pilot.ensemble.runs.likelihood
    if likelihood is None:
        return np.zeros(0)
    latent = likelihood.tilted(pilot.held_out.mean, pilot.held_out.variance).mean
    return pilot.scale.inverse(latent[~likelihood.exact]).cpu().numpy()


def _noise(pilot: Pilot) -> float:
    """The variance that the pilot has estimated."""
    return float(pilot.ensemble.estimated_noise(pilot.ensemble.runs.x[0]))


def find_outliers(runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray) -> np.ndarray:
    """The positions of the runs that the default would find outlying."""
    with suppress(FitError):
        return _PilotTable(runs, space, replace(options, kernel="auto")).screened(confirmed)[1]
    return _NONE


def usual_noise(runs: Runs, options: FitOptions) -> Noise | None:
    """One variance, unless the runs carry theirs. A single pass or fail cannot show one, except by its group."""
    by_group = runs.shares_groups and options.automatic
    if isinstance(runs.likelihood, Discrete) and not (runs.likelihood.may_disperse or by_group):
        return NoNoise()
    return ConstantNoise() if runs.noise_var is None else None


def leaves_out_outliers(runs: Runs, options: FitOptions) -> bool:
    """Whether outlying runs get no weight. A model with no noise passes through every run."""
    return options.resists_outliers and (runs.noise_var is None or bool(runs.noise_var.any()))


@dataclass(frozen=True, eq=False)
class _PilotTable:
    """The runs that pilots are fitted to, in the units of y."""

    runs: Runs
    space: Space
    options: FitOptions

    @cached_property
    def x(self) -> np.ndarray:
        return self.runs.x.cpu().numpy()

    @cached_property
    def y(self) -> np.ndarray:
        return self.runs.y.cpu().numpy()

    @cached_property
    def _setting(self) -> np.ndarray:
        return same_rows(self.x)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.runs.x.device)

    def family(self, removed: np.ndarray) -> Family:
        """The transforms that suit the runs, less some."""
        likelihood = self.runs.likelihood
        side = np.delete(likelihood.side.cpu().numpy(), removed) if isinstance(likelihood, Censored) else None
        return transform_family(np.delete(self.y, removed), self.options, side)

    def scale(self, transform: Transform, y: np.ndarray) -> Scale:
        """That of the runs with the values y, under this transform."""
        return scale_of(transform, y, self.runs.likelihood, self.options)

    @property
    def usual_noise(self) -> Noise | None:
        return usual_noise(self.runs, self.options)

    def _sample(self, removed: np.ndarray, most: int) -> tuple[np.ndarray, Runs]:
        """Some settings: each one's number (k,), and a run with its median response. Other results have no median."""
        if self.runs.likelihood is not None:
            some = leading_runs(self.runs, most, len(self.space.factors), self.options.context.seed)
            return self._setting[some.cpu().numpy()], replace(self.runs[some], noise_var=None)
        usable = np.ones(len(self.y), bool)
        usable[removed] = False
        if self.runs.noise_var is not None:  # a run that its variance discounts must not shape the scales
            variances = self.runs.noise_var.cpu().numpy()
            usable &= variances <= 100 * np.quantile(variances, 0.75)
        numbers, first = np.unique(self._setting[usable], return_index=True)
        first = np.flatnonzero(usable)[first]
        chosen = np.sort(level_first_order(self.x[first], len(self.space.factors), self.options.context.seed)[:most])
        readings = usable & np.isin(self._setting, numbers[chosen])
        medians = np.asarray(ndimage.median(self.y[readings], self._setting[readings], numbers[chosen]))
        sample = self.runs[self._tensor(first[chosen])]
        # Settings that were run in every group, as in a block design, are left with one group between them.
        groups = sample.groups if sample.groups is not None and len(sample.groups.unique()) > 2 else None
        return numbers[chosen], Runs(sample.x, self._tensor(medians), None, groups)

    def _recipe(self, name: str, runs: Runs) -> Recipe:
        kernel = nested_kernel(name, self.space, self.options.correlation)
        trend = "linear" if self.options.trend == "linear" else "constant"
        noise = NoNoise() if self.usual_noise == NoNoise() else ConstantNoise(grouped=runs.shares_groups)
        return Recipe(name, kernel, noise_for(kernel, noise), trend)

    def pilot(self, removed: np.ndarray) -> Pilot | None:
        """One that is fitted without some runs, or None if the table is too small to learn scales from."""
        options = self.options
        runs = self._sample(removed, options.budget.stages[0])[1]
        if len(runs) < LEAST_PILOT_RUNS or runs.y.min() == runs.y.max():
            return None
        # A linear trend is linear in the inputs as they were given.
        warps = (
            first_warps(self.x, self.space.n_quantitative) if options.automatic and options.trend != "linear" else ()
        )
        return Pilot.fit(self._recipe("plain", runs), warps, self.family(removed), runs, options)

    def best_of_rivals(self, pilot: Pilot) -> Pilot:
        """Held-out errors in the units of y decide what the likelihood cannot: a pile of runs, or a smooth kernel."""
        runs, warps, options = pilot.runs, pilot.process.warps, self.options
        with suppress(FitError):
            if runs.likelihood is None and (family := piled_family(runs.y.cpu().numpy(), options)):
                softplus = Pilot.fit(self._recipe("plain", runs), warps, family, runs, options, start=pilot)
                pilot = (softplus, pilot)[clear_winner([softplus.errors, pilot.errors])]
            if family := self._missed_family(pilot):
                bent = Pilot.fit(self._recipe("plain", runs), warps, family, runs, options)
                pilot = (pilot, bent)[clear_winner([pilot.errors, bent.errors])]
            if pilot.held_out.squared_error < PRECISE and options.correlation == "auto" and self.space.ranges:
                smooth = Pilot.fit(self._recipe("smooth", runs), warps, pilot.process.family, runs, options, pilot)
                pilot = (pilot, smooth)[clear_winner([pilot.errors, smooth.errors])]
        return pilot

    def _missed_family(self, pilot: Pilot) -> Family | None:
        """Where a precise pilot's scale came out straight, the family that bends as its errors ask, if they do.

        The first family is guessed from how the results are spread. That misleads where runs were sent to large values.
        """
        transform, squared_error = pilot.scale.transform, pilot.held_out.squared_error
        learned = isinstance(transform, SinhArcsinh) and self.options.transform is None
        if not learned or pilot.runs.likelihood is not None or squared_error >= PRECISE:
            return None
        y = pilot.runs.y.cpu().numpy()
        if settled(transform, y, PRECISE).linear and abs(score := pilot.bend_score) > CLEAR_WIN:
            return family_from_end(y, float(y.min() if score > 0 else y.max()))
        return None

    def screened(self, confirmed: np.ndarray) -> tuple[Pilot | None, np.ndarray]:
        """A pilot that was fitted without the outlying runs, and the positions of those."""
        certain = penalties(self.x, self.y, self.space.n_quantitative, self.options.bounds)
        confirmed = np.union1d(confirmed, at_limits(self.x, self.y, self.options.bounds))
        first = self.pilot(certain)
        if first is None:
            return None, _NONE
        pilot, removed = first, certain
        for round_number in range(_ROUNDS + 1):
            errors, straight_errors, variances = self._errors(pilot, removed)
            z = robust_z_scores(errors, variances)
            z[np.r_[certain, confirmed]] = 0
            # A scale that was learned with a typo has bent to hide it, so errors along its tangent count too.
            hints = [z.copy(), robust_z_scores(straight_errors, variances)]
            for hint in hints:
                hint[np.r_[removed, confirmed]] = 0
            suspects = np.union1d(*(standing_out(hint, SUSPECT) for hint in hints))
            if round_number == _ROUNDS or not len(suspects):
                break
            again = self.pilot(np.union1d(removed, suspects))
            if again is None:
                break
            pilot, removed = again, np.union1d(removed, suspects)
        suspects = np.intersect1d(standing_out(z, OUTLYING), removed)
        outliers = np.union1d(certain, unsupported(suspects, z, errors, self.runs, pilot))
        if len(outliers) == len(certain):
            return first, certain
        if len(outliers) < len(removed):
            pilot = self.pilot(outliers) or first
        return pilot, outliers

    @torch.no_grad()
    def _errors(self, pilot: Pilot, removed: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """(n,) each run's error without its setting, on the pilot's scale and along its tangent, and the variance."""
        numbers = self._sample(removed, len(pilot.runs))[0]
        seen = self._tensor(np.isin(self._setting, numbers))
        place = self._tensor(np.searchsorted(numbers, self._setting))[seen]
        y, scale = self.runs.y, pilot.scale
        mean, variance = torch.empty_like(y), torch.empty_like(y)
        mean[seen], variance[seen] = pilot.held_out.mean[place], pilot.held_out.variance[place]
        if not seen.all():
            unseen = pilot.ensemble.predict(pilot.ensemble.inputs(self.runs.x[~seen]))
            mean[~seen], variance[~seen] = unseen.mean, unseen.variance + unseen.noise
        step = variance.sqrt() * torch.where(y < scale.inverse(mean), -1.0, 1.0)
        slope = (scale.inverse(mean + step) - scale.inverse(mean)) / step
        straight = (y - scale.inverse(mean)) / slope
        errors = scale.forward(y) - mean
        errors = torch.where(errors.isfinite(), errors, straight)  # where the scale cannot hold a value
        if self.runs.noise_var is not None:
            variance = variance + scale.noise_variance(self.runs.noise_var.sqrt(), y).nan_to_num(0.0)
        return errors, straight, variance

    @torch.no_grad()
    def noise_profile(self, pilot: Pilot, outliers: np.ndarray) -> Noise | None:
        """A variance that follows the inputs and levels, as far as the pilot's errors show one."""
        wanted = self.options.noise_model
        noisy = float(_noise(pilot) / pilot.held_out.variance.mean()) > NOISY
        if not (wanted == "varying" or (wanted == "auto" and self.options.automatic and noisy)):
            return self.usual_noise
        if len(self.y) - len(outliers) > len(pilot.runs):
            pilot = replace(pilot, runs=self._sample(outliers, COMPARED_RUNS)[1])
        held = pilot.held_out
        noise = np.full(len(held.mean), _noise(pilot))
        likelihood = of_errors(held.errors.cpu().numpy(), noise, (held.variance.cpu().numpy() - noise).clip(min=0))
        levels = [0] * self.space.n_quantitative + list(self.space.level_counts)
        profile = fit_variance(pilot.ensemble.runs.x.cpu().numpy(), levels, likelihood, sure=wanted == "varying")[0]
        return VaryingNoise(profile=replace(profile, level=0.0)) if profile.effects else ConstantNoise()
