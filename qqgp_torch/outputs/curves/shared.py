"""Models in which all times share one kernel over the inputs, and so one set of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...context import Context
from ...errors import InputError, mention
from ...gp.ensemble import Ensemble, Member
from ...gp.inference import Estimate, Inference
from ...gp.options import FitOptions
from ...gp.process import Process
from ...gp.recipe import Recipe
from ...gp.runs import Runs
from ...gp.solver import Solver
from ...gp.trend import Trend
from ...inference.nuts.mixture import Conditioned, pooled, thinned
from ...inference.nuts.sampler import NUTS
from ...inference.point.search import MAP
from ...inference.priors import Prior
from ...inference.program import site_values
from ...kernels.coordinates import input_rates, level_correlation
from ...linalg.memory import check_memory
from ...solvers.exact.solver import Exact
from ...space.space import Space
from ...validation.engine import hold_out
from ...validation.folds import Folds
from ...validation.held_out import HeldOut
from ..draws import by_chain, kernel_draws
from ..process import LatentProcess
from ..replicates import Replicates
from .base import CurveFit, CurveModel, CurvePosterior, Curves
from .priors import with_priors

_MATRICES = 6


@dataclass(frozen=True, kw_only=True)
class SharedModel(CurveModel):
    """A subclass says what the parameters are, how to score them, and how to condition at one value of them."""

    #: The model's published priors on the kernel's parameters.
    published: ClassVar[Mapping[str, Prior]] = {}

    def runs(self, curves: Curves) -> Runs:
        """The curves as responses (T, n), with the noise variance that the process is to take as known, if any."""
        return Runs(curves.x, curves.y.mT, curves.run_noise)

    def extended(self, process: Process, curves: Curves, raw: Mapping[str, np.ndarray]) -> Process:
        """`process` with any parameters of the model's own, at their values in `raw` or else their first ones."""
        return process

    def problem(self, process: Process, curves: Curves) -> tuple[Runs, Solver]:
        """What an inference method needs to estimate the parameters."""
        raise NotImplementedError

    def condition(self, process: Process, curves: Curves) -> CurvePosterior:
        """The moments, samples and leave-one-out predictions of a process that has no batch."""
        raise NotImplementedError

    def with_priors(self, options: FitOptions, space: Space) -> FitOptions:
        return with_priors(options, space, self.published)

    def fitted(self, curves: Curves, estimate: Estimate, inference: Inference, context: Context) -> SharedFit:
        """The fit that has these parameters."""
        return SharedFit(self, curves, estimate, inference, context)

    def fit(self, curves: Curves, space: Space, options: FitOptions) -> CurveFit:
        model, others = mention("model", self.name), f"{mention('model', 'auto')} or 'svd_adgp'"
        if options.solver is not None and not options.solver.exact:
            raise InputError(
                f"{model} is always solved exactly, so it cannot use {mention('method', options.solver.name)}. "
                f"For many runs, use {others}.",
                option="method",
            )
        uneven = curves.run_noise is not None and bool((curves.run_noise != curves.run_noise[0]).any())
        if uneven or options.noise_model not in ("auto", "constant"):
            raise InputError(f"With {model}, the noise is the same in every run. Use {others}.", option="noise")
        check_memory(len(curves), curves.x.device, _MATRICES)
        options = self.with_priors(options, space)
        process = self.extended(Recipe.named(space, options).process(self.runs(curves)), curves, {})
        estimate = options.inference.estimate(process, *self.problem(process, curves), options.context)
        return self.fitted(curves, estimate, options.inference, options.context).checked()


class SharedFit(CurveFit):
    """An equal mixture over the draws of the parameters, of which a point estimate has one."""

    def __init__(
        self, model: SharedModel, curves: Curves, estimate: Estimate, inference: Inference, context: Context
    ) -> None:
        self.model, self.curves, self.inference, self.context = model, curves, inference, context
        self.process, self.notes = estimate.process, estimate.diagnostics
        vectors = torch.atleast_2d(self.process.vector)
        self._vectors = thinned(vectors, inference.predict_draws) if isinstance(inference, NUTS) else vectors

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in self.__dict__.items() if name != "_draws"}
        return kept | {"context": replace(self.context, cluster=None)}

    @property
    def ensembles(self) -> list[Ensemble]:
        return []

    @cached_property
    def processes(self) -> list[tuple[np.ndarray, LatentProcess]]:  # type: ignore[override]
        # All times share one kernel, and the correlation of its errors does not depend on the response.
        x = self.curves.x
        runs = Runs(x, torch.arange(len(x), dtype=x.dtype, device=x.device).sin(), self.curves.run_noise)
        ensemble = Ensemble(runs, [Member("shared", self.process.central(), Exact())], MAP(), Context())
        latent = LatentProcess(ensemble, Replicates.unpooled(runs), self.curves.design)
        return [(np.ones(len(self.curves.times)), latent)]

    def checked(self) -> SharedFit:
        """This fit, once it is known to condition."""
        _ = self.noise
        return self

    @cached_property
    def _draws(self) -> Conditioned[CurvePosterior]:
        model, process, curves = self.model, self.process, self.curves
        return Conditioned(torch.no_grad()(lambda vector: model.condition(process.at(vector), curves)), self._vectors)

    @cached_property
    def noise(self) -> Tensor:  # type: ignore[override]
        return torch.stack([draw.noise for draw in self._draws]).mean(0)

    def kriged(self, x: Tensor) -> Tensor:
        means = (draw.kriged(x) for draw in self._draws)
        return sum(means, start=next(means)) / len(self._vectors)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return pooled(draw.moments(x) for draw in self._draws)

    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        """All the times inform its few parameters, so there is no optimism to correct."""
        curves, process = self.curves, self.process.central()
        if folds.among is not None:
            curves = curves[torch.as_tensor(folds.among, device=curves.x.device)]

        def closed_form(rows: Tensor, blocks: Tensor | None) -> tuple[Tensor, Tensor] | None:
            if blocks is not None or curves is not self.curves:
                return None
            mean, variance = pooled(draw.loo() for draw in self._draws)
            return mean[rows], variance[rows]

        def reconditioned(kept: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            others = curves[kept]
            posterior = self.model.condition(process.on_subset(self.model.runs(others)), others)
            mean, variance = posterior.moments(curves.x[rows])
            return mean, variance + posterior.noise

        return replace(hold_out(folds.confined(), curves.y, closed_form, reconditioned), folds=folds)

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        check_memory(len(x) + len(self.curves), x.device, _MATRICES)
        source = torch.as_tensor(generator.integers(len(self._vectors), size=count), device=x.device)
        samples = x.new_empty(len(x), len(self.curves.times), count)
        for index in source.unique().tolist():
            chosen = source == index
            samples[..., chosen] = self._draws[index].sample(x, int(chosen.sum()), include_noise, generator)
        return samples

    def with_curves(self, curves: Curves, options: FitOptions, refit: bool, recalibrate: bool) -> CurveFit:
        kernel = self.process.template.for_runs(curves.x)
        process = replace(
            self.process, template=kernel, trend=Trend.for_runs(self.process.trend.kind, kernel, curves.x)
        )
        estimate = Estimate(process, self.notes)
        if refit:
            estimate = self.inference.estimate(process, *self.model.problem(process, curves), self.context, warm=True)
        return self.model.fitted(curves, estimate, self.inference, self.context).checked()

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        process = self.process.at(self._vectors).central()
        kernel, x, tables = process.kernel, self.curves.x, {}
        lengths = space.widths * (2 * input_rates(kernel, x)).abs().rsqrt().cpu().numpy()
        lengths = dict(zip(space.quantitative, lengths, strict=True))
        if "time_theta" in process.raw:
            times = self.curves.times
            lengths["(time)"] = float((times[-1] - times[0]) * (2 * process.raw["time_theta"].exp()).rsqrt())
        if lengths:
            tables["Length scales"] = pd.DataFrame({"length_scale": lengths})
        for h, (name, factor) in enumerate(space.factors.items()):
            levels, matrix = list(factor.levels), level_correlation(kernel, x, h).cpu().numpy()
            tables[f"Correlations between the levels of {name}"] = pd.DataFrame(matrix, levels, levels)
        return dict(self.notes), tables

    def draws(self, space: Space) -> dict[str, np.ndarray]:
        values = kernel_draws(self.process, space) | site_values(self.process)
        if "relative_scale" in values:
            values["scale"] = values["relative_scale"]
        return by_chain(values, self.notes["chains"])
