"""The output model: results = transform⁻¹(basis · latent processes + residual), for numbers and for curves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..auto.choosing import leaves_out_outliers
from ..errors import InputError, mention
from ..gp.ensemble import Ensemble, Moments
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..gp.solver import Solver
from ..likelihoods.censored import Censored
from ..likelihoods.discrete import Discrete
from ..likelihoods.new_results import with_trials
from ..likelihoods.variance_model import VarianceModel
from ..space.space import Space
from ..transforms.distribution import Distribution, Scale
from ..tuning import CALIBRATED_RUNS, HARMLESS_ERROR, LITTLE_GROWTH, OUTGROWN, OUTLYING, SCORED_RUNS
from ..validation.calibration import features
from ..validation.design import Design
from ..validation.folds import Folds
from ..validation.groups import same_rows
from ..validation.leverage import Leverage
from ..validation.scores import Validation, validate
from .kinds import ResultKind, named_outliers, suspects
from .known_noise import noise_pattern, standardised
from .latent import LatentModel
from .replicates import distinct_runs

_JITTER = 1e-9  # of the variance, so that rows that repeat can be factorised
_FURTHEST_LATENT = 1e3  # stands for that of a rate of 0
_REFITTED_ROWS = (30, 150)  # that a paper's model and the default hold out, where each costs a local fit


@dataclass(frozen=True, eq=False)
class ModelledRows:
    """The user's runs, and which of them the latent model has: not exact repeats, and not those that are `dropped`.

    Attributes:
        runs: In the units of y, at encoded inputs. y is (n,), or (T, n) for curves.
        dropped: The positions of the runs that were left out as outliers.
    """

    runs: Runs
    dropped: np.ndarray

    @cached_property
    def x(self) -> np.ndarray:
        """(n, d)"""
        return self.runs.x.cpu().numpy()

    @cached_property
    def y(self) -> np.ndarray:
        """(n,) or (n, T)"""
        return self.runs.y.cpu().numpy().T

    @cached_property
    def censored(self) -> np.ndarray:
        """(n,) 1 where the truth lies above y, -1 where it lies below, and otherwise 0."""
        likelihood = self.runs.likelihood
        return likelihood.side.cpu().numpy() if isinstance(likelihood, Censored) else np.zeros(len(self.runs))

    @cached_property
    def first(self) -> np.ndarray:
        """(n,) the position of the run that stands for each."""
        first, likelihood = np.arange(len(self.runs)), self.runs.likelihood
        exact = first.copy() if likelihood is None else np.flatnonzero(likelihood.exact.cpu().numpy())
        if len(exact):
            noise_var = None if self.runs.noise_var is None else self.runs.known.cpu().numpy()[exact]
            first[exact] = exact[distinct_runs(self.x[exact], self.y[exact], noise_var)]
        return first

    @cached_property
    def kept(self) -> np.ndarray:
        """The positions of the runs that are modelled."""
        return np.setdiff1d(self.first, self.dropped)

    @cached_property
    def source(self) -> np.ndarray:
        """(n,) for each run, the place in `kept` of the one that stands for it, or -1."""
        place = np.full(len(self.runs), -1)
        place[self.kept] = np.arange(len(self.kept))
        return place[self.first]

    @cached_property
    def modelled(self) -> Runs:
        """The runs `kept`, in the units of y. Groups that only repeated each other exactly are no groups."""
        runs = self.runs[torch.as_tensor(self.kept, device=self.runs.x.device)]
        return runs if runs.groups is None or len(runs.groups.unique()) > 2 else replace(runs, groups=None)

    def design(self, space: Space, options: FitOptions, leverage: Leverage | None = None) -> Design:
        """That of the `modelled` runs."""
        most = CALIBRATED_RUNS if options.automatic else SCORED_RUNS
        if options.solver is not None and options.solver.refits:
            most = _REFITTED_ROWS[options.automatic]
        groups = None if self.modelled.groups is None else self.modelled.groups.cpu().numpy()
        return Design(self.x[self.kept], space.level_counts, groups, options.context.seed, most, leverage)


@dataclass(eq=False)
class Output:
    """The model of one response, or of all the times of a curve.

    It takes encoded rows x (m, d). Results are (m,) or (m, T), in the units of y. The methods on arrays leave inference
    mode, because some solvers fit while they predict.

    Attributes:
        automatic: Whether this is the default, and not a paper's model.
        outliers: The positions of the outlying runs, whether or not they were dropped.
        chosen_at: How many runs there were when the recipes and scales were chosen.
        checked: Its validation, if that has been made or read.
    """

    kind: ResultKind
    rows: ModelledRows
    design: Design
    scale: Scale
    model: LatentModel
    automatic: bool
    outliers: np.ndarray
    chosen_at: int
    checked: Validation | None = None

    @classmethod
    def fit(cls, kind: ResultKind, runs: Runs, space: Space, options: FitOptions) -> Output:
        """Choose the parts that the options leave open, fit and validate. The runs are in the units of y."""
        every = ModelledRows(runs, np.zeros(0, int))
        confirmed = np.flatnonzero(np.bincount(every.source) > 1)
        choices = kind.choose(every.modelled, space, options, confirmed)
        outliers = every.kept[choices.outliers]
        rows = ModelledRows(runs, outliers) if len(outliers) and leaves_out_outliers(runs, options) else every
        design = rows.design(space, options)
        model = kind.fit(standardised(rows.modelled, choices.scale), design, space, options, choices)
        if kind.screens(runs) and options.outliers is None and not options.automatic:
            outliers = every.kept[named_outliers(model, every.modelled, space, options, confirmed)]
        outliers = np.flatnonzero(np.isin(every.first, outliers))
        return cls(kind, rows, design, choices.scale, model, options.automatic, outliers, len(runs))._validated()

    def updated(self, runs: Runs, space: Space, options: FitOptions, refit: bool) -> Output:
        """On `runs` that begin with its own. With `refit`, it chooses afresh if the new ones outgrow its choices."""
        if len(runs) == len(self.rows.runs):
            return self
        added = runs[len(self.rows.runs) :]
        if isinstance(added.likelihood, Discrete):
            holds = added.likelihood.within(self.scale)
        else:
            holds = bool(self.scale.holds(added.y.cpu().numpy()).all())
        if type(runs.likelihood) is not type(self.rows.runs.likelihood):
            if not refit:
                message = f"The first censored value changes the likelihood, which needs {mention('refit', True)}."
                raise InputError(message, option="refit")
            return Output.fit(self.kind, runs, space, options)
        outgrown = self.kind.chooses(options) and len(runs) >= OUTGROWN * self.chosen_at
        if refit and (not holds or outgrown or self._may_have_outliers(added, options)):
            return Output.fit(self.kind, runs, space, options)
        # Repeats of an outlier stay out with it, even once other repeats disagree and so count as runs of their own.
        rows = ModelledRows(runs, np.flatnonzero(self.rows.source < 0))
        scale = self.scale if holds else self.kind.widened(self.scale, rows.modelled, options)
        # A large table's validation cannot move with a few runs, unless they fill a gap.
        unmoved = not refit and holds and SCORED_RUNS < len(rows.kept) <= LITTLE_GROWTH * self.validation.runs
        unmoved = unmoved and not self.model.has_floor(added.x) and not self.design.outside(rows.x[-len(added) :]).any()
        design = rows.design(space, options, self.design.leverage if unmoved else None)
        unmoved = unmoved and design.folds[-1].scheme == self.design.folds[-1].scheme
        model = self.model.updated(
            standardised(rows.modelled, scale), design, options, refit=refit, recalibrate=not unmoved
        )
        outliers = np.union1d(self.outliers, rows.dropped)
        updated = replace(self, rows=rows, design=design, scale=scale, model=model, outliers=outliers)
        return updated if unmoved else replace(updated, checked=None)._validated()

    @torch.no_grad()
    def _may_have_outliers(self, added: Runs, options: FitOptions) -> bool:
        """Whether a run that came after the last screening may be an outlier that the options would leave out."""
        if not (self.kind.screens(added) and options.resists_outliers):
            return False
        unscreened = self.rows.source[self.chosen_at :]
        if len(unscreened) and np.isin(suspects(self.model, len(self.rows.kept)), unscreened).any():
            return True
        predicted = self.predictive(added.x, include_noise=True)
        errors = self.scale.forward(added.y) - predicted.centre
        return bool((errors.abs() > (OUTLYING[0] * predicted.spread).clamp(min=HARMLESS_ERROR)).any())

    # Validation

    @torch.inference_mode(False)
    @torch.no_grad()
    def _validated(self) -> Self:
        design, model = self.design, self.model
        predictions = [model.held_out(folds) for folds in (*design.folds, *design.column_folds) if len(folds.rows)]
        calibrated = self.automatic and not any(ensemble.inference.samples for ensemble in model.ensembles)
        std_factor = model.std_factor if calibrated else None
        predictions = [self.kind.scored(held, self.rows.modelled, self.scale) for held in predictions]
        y = self.rows.y[self.rows.kept]
        self.checked = validate(predictions, design, y, self.scale, model.tails, std_factor, self.spread)
        return self

    @property
    def validation(self) -> Validation:
        """How well it predicts runs that are held out."""
        checked = self.checked or self._validated().checked
        assert checked is not None
        return checked

    @torch.inference_mode(False)
    @torch.no_grad()
    def left_out(self, positions: np.ndarray | None = None, *, together: bool = False) -> Distribution:
        """Each of the user's runs, or of those at these `positions` (m,), given the others.

        The default predicts as in its validation. A paper's model keeps its fitted parameters, as the papers do.

        Args:
            together: Whether a run must also do without its replicates, or for the default its setting or group.
        """
        positions = np.arange(len(self.rows.runs)) if positions is None else positions
        source = self.rows.source[positions]
        folds = self.folds_for(np.unique(source.clip(min=0)), together)
        held = self.model.held_out(folds, corrected=self.automatic)
        place = torch.as_tensor(np.searchsorted(folds.rows, source.clip(min=0)), device=held.mean.device)
        mean, variance = held.mean[place], held.variances[1][place]
        if (source < 0).any():  # an outlier had no part in the fit
            dropped = place.new_tensor(np.flatnonzero(source < 0))
            predicted = self.predictive(self.tensor(self.rows.x[positions[source < 0]]), include_noise=True)
            mean[dropped], variance[dropped] = predicted.centre, predicted.spread.square()
        distribution = Distribution.of(self.scale, mean, variance, mean.new_zeros(()), True, self.model.tails)
        if self.discrete is None:
            return distribution
        return self.discrete[place.new_tensor(positions)].own_results(distribution)

    def folds_for(self, rows: np.ndarray, together: bool) -> Folds:
        """Those that predict these of the modelled runs, as `left_out` does."""
        folds = Folds.single(len(self.design.x))
        if together and self.automatic:
            folds = next(each for each in self.design.folds if each.scheme == self.validation.main.held_out)
        elif together and len(self.design.distinct) > 1:
            folds = Folds("settings", same_rows(self.design.x), rows)
        return folds if np.array_equal(folds.rows, rows) else replace(folds, rows=rows)

    @property
    def spread(self) -> float:
        """The root mean squared distance of the modelled runs from their mean, in the units of y."""
        return self.kind.spread(self.rows.modelled)

    @property
    def noise_std(self) -> np.ndarray:
        """() or (T,) that of a typical run, on the transform's scale."""
        with torch.no_grad():
            return self.scale.unit * self.model.noise.sqrt().cpu().numpy()

    @property
    def noise_share(self) -> float:
        """The part of the held-out error that the model puts down to noise."""
        if self.discrete is not None:  # more runs average out the chance in such results
            return 0.0
        runs = self.rows.modelled
        variance = self.kind.spread(replace(runs, y=self.scale.forward(runs.y))) ** 2
        unexplained = (1 - (self.validation.main.r2 or 0.0)) * variance
        return float(np.square(self.noise_std / self.scale.unit).mean() / (unexplained + 1e-300))

    # Prediction

    @property
    def ensemble(self) -> Ensemble:
        """The first of those behind the predictions, of which a response has one."""
        return self.model.ensembles[0]

    @cached_property
    def discrete(self) -> Discrete | None:
        """The user's results on the model's scale, if they are whole numbers or shares of trials."""
        likelihood = self.rows.runs.likelihood
        return likelihood.on_scale(self.scale) if isinstance(likelihood, Discrete) else None

    @property
    def solvers(self) -> list[Solver]:
        """Those of every member that has weight."""
        return [ensemble.members[index].solver for ensemble in self.model.ensembles for index in ensemble.active]

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the model's device."""
        return self.rows.runs.x.new_tensor(values)

    def expected(self, x: Tensor) -> Tensor:
        """The predictive mean. It skips the variance, unless the scale needs that."""
        if self.scale.linear:
            return self.scale.inverse(self.model.mean(x))
        return self.predictive(x, include_noise=True).moments()[0]

    def predictive(self, x: Tensor, include_noise: bool) -> Distribution:
        """That of a new observation, or of the function."""
        return self.given(x, self.model.predict(x), include_noise)

    def given(self, x: Tensor, moments: Moments, include_noise: bool) -> Distribution:
        """`predictive` at x (..., d), from what the latent model predicts there."""
        distribution = Distribution.of(self.scale, *moments, include_noise, self.model.tails)
        if include_noise and self.discrete is not None:
            return self.discrete.new_results(distribution)
        if not include_noise or self._known_noise is None:
            return distribution
        return distribution.with_added_noise((self._known_noise.log(features(x, moments.mean)) / 2).exp())

    @cached_property
    def _known_noise(self) -> VarianceModel | None:
        """The given variances at new rows, in the units of y. A model of curves has them in its own noise."""
        runs = self.rows.modelled
        if runs.noise_var is None or self.model.joint_noise:
            return None
        z = standardised(runs, self.scale).y.cpu().numpy()
        return noise_pattern(self.design.x, z, runs.noise_var.cpu().numpy(), self.design.level_counts)

    def joint(self, x: Tensor, include_noise: bool) -> tuple[Distribution, Tensor]:
        """`predictive` at x (..., m, d), and the correlations (..., m, m) between the rows. All times share those."""
        moments, covariance = self.model.joint(x)
        jittered = moments._replace(variance=(1 + _JITTER) * moments.variance + 1e-14)
        distribution = self.given(x, jittered, include_noise)
        function = moments.variance.reshape(*x.shape[:-1], -1).sum(-1)
        total = distribution.spread.square().reshape(*x.shape[:-1], -1).sum(-1)
        factors = (
            (function / total).clamp(min=1e-100) / covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-100)
        ).sqrt()
        correlation = (covariance + covariance.mT) / 2 * factors.unsqueeze(-1) * factors.unsqueeze(-2)
        return distribution, correlation + torch.diag_embed(1 - correlation.diagonal(dim1=-2, dim2=-1))

    @torch.inference_mode(False)
    @torch.no_grad()
    def mean(self, x: np.ndarray) -> np.ndarray:
        """`expected` for arrays."""
        return self.expected(self.tensor(x)).cpu().numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def distribution(self, x: np.ndarray, include_noise: bool) -> Distribution:
        """`predictive` for arrays."""
        return self.predictive(self.tensor(x), include_noise)

    @torch.no_grad()
    def results_at(self, rates: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The whole-number results, at these normal scores, of typical runs with about these probabilities or rates."""
        assert self.discrete is not None
        centre = self.scale.forward(self.tensor(rates)).clamp(-_FURTHEST_LATENT, _FURTHEST_LATENT)
        rate = Distribution.of(self.scale, centre, torch.zeros_like(centre), self.model.noise, observed=True)
        return self.discrete.new_results(rate).value(self.tensor(scores)).cpu().numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def sample(
        self,
        x: np.ndarray,
        count: int,
        include_noise: bool,
        generator: np.random.Generator,
        trials: np.ndarray | None = None,
        normals: Tensor | None = None,
    ) -> np.ndarray:
        """(m, count) or (m, T, count) joint draws.

        Args:
            trials: (m,) those that new shares are among, if not a typical number.
            normals: (2, m, count, k) the model's `normals`, if they were drawn together with those of other outputs.
        """
        rows = self.tensor(x)
        moments = self.model.predict(rows)
        distribution = with_trials(self.given(rows, moments, include_noise), trials)
        if normals is None:
            normals = self.model.normals(rows, count, include_noise, generator)
        deviations = self.model.deviations(rows, normals, include_noise, generator)
        if include_noise and not self.model.joint_noise:
            noise = (distribution.spread.square() - moments.variance).clamp(min=0)
            deviations = deviations + noise.sqrt() * normals[1, ..., 0].mT
        scores = deviations / distribution.spread.clamp(min=1e-150)
        return distribution.draws(scores, generator).movedim(0, -1).cpu().numpy()
