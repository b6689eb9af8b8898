"""What is settled before curves are fitted: their scale, and whether to align them. Quick trial fits decide both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ...auto.choosing import Choices, choose
from ...auto.families import scale_for, transform_family
from ...auto.recipes import nested_kernel
from ...errors import FitError
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...gp.sampling import leading_runs
from ...inference.point.search import MAP
from ...space.space import Space
from ...transforms.distribution import Distribution, Scale, spread_about_mean
from ...transforms.response import Transform
from ...tuning import (
    ALIGNED_GAIN,
    CLEARLY_BETTER_CURVES,
    LEAST_ALIGNED_TIMES,
    LEAST_PILOT_RUNS,
    NEAR_ZERO,
    SCALE_POINTS,
    TRIAL_RUNS,
    TRIAL_STEPS,
)
from ...validation.design import Design
from .aligned import Alignment
from .auto import Auto
from .base import Curves
from .basis import Basis
from .landmarks import Landmarks
from .ragged_runs import RaggedRuns, nearest_time
from .resampled import at_own_times

_SCORED_TIMES = 60
_SCREENED_SHAPES = 2
_NEGLIGIBLE = 1e-6  # of the mean squared error, so that a value that is predicted exactly has a finite logarithm


@dataclass(frozen=True)
class CurveChoices(Choices):
    """With the `landmarks` to align the curves on, if any."""

    landmarks: Landmarks | None = None


@dataclass(frozen=True, eq=False)
class CurveTable:
    """Curves in the units of y, on or about the grid `times` (T,), for a model that `chooses` or a paper's."""

    runs: Runs
    times: np.ndarray
    space: Space
    options: FitOptions
    chooses: bool

    def scale(self, transform: Transform) -> Scale:
        """One for all times. It divides by the spread about the mean curve, and does not centre."""
        y = self.runs.y.mT.cpu().numpy()
        options = self.options
        if transform.linear and not (self.chooses and np.abs(y).min() < NEAR_ZERO * np.ptp(y)):
            options = replace(options, transform=options.transform or "identity")  # so that no limit is guessed
        scale = replace(scale_for(transform, y.ravel(), options), offset=0.0, unit=1.0)
        z = scale.standardise(y)
        size = np.abs(z).max() or 1.0
        if isinstance(self.runs, RaggedRuns):
            spread = replace(self.runs, y=self.runs.y.new_tensor(z.T / size)).spread(self.times)
        else:
            scaled = z / size - z[0] / size
            spread = spread_about_mean(scaled)
        return replace(scale, unit=float(size * (spread if spread > 1e-14 else 1.0)))

    def named_scale(self) -> Scale:
        """The one that the options name. Its exponent is learned where the curves vary most."""
        y = self.runs.y.mT.cpu().numpy()
        options = replace(self._plain_options, transform=self.options.transform or "identity")
        family = transform_family(y.ravel(), options)
        transform = family.first()
        if family.parameters:
            learned = choose(Runs(self.runs.x, self.runs.y[y.std(0).argmax()]), self.space, options).scale.transform
            transform = replace(transform, exponent=getattr(learned, "exponent", 1.0))  # type: ignore[call-arg]
        return self.scale(transform)

    def best(self, align: bool | None) -> CurveChoices:
        """With an alignment, a learned scale, both or neither. Each must clearly lower the held-out loss."""
        plain = CurveChoices(self.named_scale())
        if align:
            plain = replace(plain, landmarks=self._landmarks(plain.scale, sure=True))
        candidates = [(plain, 0)]  # each with how many parts it adds
        if align is None and self._can_learn and (landmarks := self._landmarks(plain.scale, sure=False)):
            candidates.append((replace(plain, landmarks=landmarks), 1))
        if (scale := self._learned_scale()) is not None:
            candidates += [(replace(choices, scale=scale), parts + 1) for choices, parts in candidates]
        if len(candidates) == 1:
            return plain
        losses = [self._loss(choices) + parts * CLEARLY_BETTER_CURVES for choices, parts in candidates]
        return candidates[int(np.argmin(losses))][0]

    @property
    def _plain_options(self) -> FitOptions:
        context = replace(self.options.context, progress=False, cluster=None)
        return replace(self.options, outliers=False, noise_model="constant", context=context)

    @property
    def _can_learn(self) -> bool:
        return self.options.automatic and len(self.runs) >= LEAST_PILOT_RUNS

    def _learned_scale(self) -> Scale | None:
        """What the default of a number makes of some of the points, with their time as one more input."""
        runs, options = self.runs, self.options
        known_noise = runs.noise_var is not None and bool(runs.noise_var.any())
        if not self._can_learn or options.transform is not None or options.trend == "zero" or known_noise:
            return None
        generator, y = np.random.default_rng(options.context.seed), runs.y.cpu().numpy()
        entries = np.r_[y.argmin(), y.argmax(), generator.permutation(y.size)[:SCALE_POINTS]]
        entry, run = np.unravel_index(np.unique(entries), y.shape)
        times = runs.times.cpu().numpy()[entry, run] if isinstance(runs, RaggedRuns) else self.times[entry]
        ranks = nearest_time(self.times, times) / max(len(self.times) - 1, 1)
        x = np.insert(runs.x.cpu().numpy()[run], self.space.n_quantitative, ranks, axis=1)
        name = "time" + "_" * max(map(len, self.space.names))
        space = Space({**self.space.inputs, name: (0.0, 1.0)})
        points = Runs(runs.x.new_tensor(x), runs.x.new_tensor(y[entry, run]))
        options = replace(self._plain_options, effort="quick", correlation="matern52", trend="constant")
        transform = choose(points, space, options).scale.transform
        return None if transform.linear else self.scale(transform)

    @cached_property
    def _sample(self) -> tuple[Runs, Design]:
        """The runs of the trials."""
        seed = self.options.context.seed
        runs = self.runs[leading_runs(self.runs, TRIAL_RUNS, len(self.space.factors), seed)]
        groups = None if runs.groups is None or len(runs.groups.unique()) < 3 else runs.groups
        design = Design(
            runs.x.cpu().numpy(),
            self.space.level_counts,
            None if groups is None else groups.cpu().numpy(),
            seed,
            len(runs),
        )
        return replace(runs, noise_var=None, groups=groups), design

    def _curves(self, scale: Scale) -> Curves:
        runs, design = self._sample
        return Curves.of(runs.on_scale(scale), design, runs.x.new_tensor(self.times), scale.unit)

    def _landmarks(self, scale: Scale, sure: bool) -> Landmarks | None:
        """The rule under which a few shapes describe the curves best, if that clearly beats more shapes with none."""
        if len(np.unique(self.times)) < LEAST_ALIGNED_TIMES:
            return None
        curves = self._curves(scale)
        seen = 1.0 if curves.own is None else curves.own.spans(curves.times)

        def described(y: Tensor, shapes: int) -> Tensor:
            return y - Basis.principal(y, centre=True)[:shapes].residuals(y)

        best, least = None, np.inf
        for landmarks in Landmarks.candidates(curves.y.cpu().numpy()):
            alignment = Alignment.of(landmarks, curves)
            timings, aligned = alignment.separated(replace(curves, own=None))
            restored = alignment.to_own_time(timings.y).cubic(described(aligned.y, _SCREENED_SHAPES))
            error = float(((curves.y - restored) * seen).square().mean())
            unaligned = float(((curves.y - described(curves.y, _SCREENED_SHAPES + 1)) * seen).square().mean())
            if error < ALIGNED_GAIN * min(least, np.inf if sure else unaligned):
                best, least = landmarks, error
        return best

    def _loss(self, choices: CurveChoices) -> float:
        """The logarithm of a trial's held-out squared error, midway between its arithmetic and its geometric mean.

        The first speaks for the largest values alone. In the second each value has the same say, however small it is.
        """
        runs, design = self._sample
        curves, scale = self._curves(choices.scale), choices.scale
        options = replace(
            self._plain_options,
            kernel=partial(nested_kernel, "additive"),
            inference=MAP(starts=1, steps=TRIAL_STEPS, tolerance=1.0),
            solver=None,
            effort="quick",
        )
        try:
            fit = Auto().aligned_fit(curves, choices.landmarks, self.space, options)
        except FitError:
            return np.inf
        with torch.no_grad():
            held = fit.held_out(design.folds[-1])
            rows = torch.as_tensor(held.folds.rows, device=held.mean.device)
            observed = runs.y.mT[rows]
            if isinstance(runs, RaggedRuns):
                held = at_own_times(held, curves.times, runs.times.mT[rows], observed)
            some = slice(None, None, -(-observed.shape[1] // _SCORED_TIMES))
            predicted = Distribution.of(scale, held.mean[:, some], held.variance[:, some], rows.new_zeros(()), True)
            errors = (observed[:, some] - predicted.moments()[0]) / runs.y.abs().max()
        squares = errors.square().cpu().numpy() + 1e-30
        log_arithmetic = np.log(squares.mean())
        log_geometric = np.log(squares + _NEGLIGIBLE * squares.mean()).mean()
        return float(np.nan_to_num((log_arithmetic + log_geometric) / 2, nan=np.inf))
