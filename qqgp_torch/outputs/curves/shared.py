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

from ...auto.ensemble import Ensemble, Member
from ...auto.settings import Settings, build_kernel
from ...context import Context
from ...errors import InputError
from ...gp.inference import Estimate, Inference
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Solver
from ...gp.trend import Trend
from ...inference.nuts.mixture import Conditioned, pooled, thinned
from ...inference.nuts.sampler import NUTS
from ...inference.point.search import MAP
from ...inference.priors import Prior
from ...kernels.coordinates import input_rates, level_correlation
from ...linalg.memory import check_memory
from ...persistence import model_state
from ...persistence.model_file import Tensors
from ...solvers.exact.solver import Exact
from ...space.space import Space
from ..draws import by_chain, kernel_draws
from .base import CurveFit, CurveModel, Curves
from .priors import with_priors

_MATRICES = 6


@dataclass(frozen=True, kw_only=True)
class SharedModel(CurveModel):
    """A subclass says what the parameters are, how to score them, and how to condition at one value of them."""

    #: The model's published priors on the kernel's parameters.
    published: ClassVar[Mapping[str, Prior]] = {}

    def runs(self, curves: Curves) -> Runs:
        """The curves as responses (T, n), with the noise variance that the process is to take as known, if any."""
        known = None if curves.noise_var is None else curves.y.new_full((len(curves),), curves.noise_var)
        return Runs(curves.x, curves.y.mT, known)

    def extended(self, process: Process, curves: Curves, raw: Mapping[str, np.ndarray]) -> Process:
        """`process` with any parameters of the model's own, at their values in `raw` or else their first ones."""
        return process

    def problem(self, process: Process, curves: Curves) -> tuple[Runs, Solver]:
        """What an inference method needs to estimate the parameters."""
        raise NotImplementedError

    def condition(self, process: Process, curves: Curves) -> CurveFit:
        """The moments, samples and leave-one-out predictions of a process that has no batch."""
        raise NotImplementedError

    def fit(self, curves: Curves, space: Space, settings: Settings) -> CurveFit:
        if settings.solver is not None and not settings.solver.exact:
            raise InputError(
                f"model={self.name!r} is always solved exactly, so it cannot use method={settings.solver.name!r}. "
                "For many runs, use model='auto' or 'svd_adgp'."
            )
        check_memory(len(curves), curves.x.device, _MATRICES)
        settings = with_priors(settings, space, self.published)
        kernel = build_kernel(settings.kernel, space, settings.correlation)
        process = Process.for_runs(kernel, self.runs(curves), trend=settings.trend)
        process = self.extended(process, curves, {})
        estimate = settings.inference.estimate(process, *self.problem(process, curves), settings.context)
        return SharedFit(self, curves, estimate, settings.inference, settings.context).checked()

    def restore(
        self, record: Mapping[str, Any], tensors: Tensors, curves: Curves, space: Space, settings: Settings
    ) -> CurveFit:
        saved, settings = record["process"], with_priors(settings, space, self.published)
        own = {name: tensors[key] for name, key in saved["raw"].items() if name.startswith("time_")}
        common = saved | {"raw": {name: key for name, key in saved["raw"].items() if name not in own}}
        process = self.extended(model_state.read_process(common, tensors, space, settings, curves.x), curves, own)
        return SharedFit(self, curves, Estimate(process, dict(record["notes"])), settings.inference, settings.context)


class SharedFit(CurveFit):
    """An equal mixture over the draws of the parameters, of which a point estimate has one."""

    components = ()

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

    @cached_property
    def processes(self) -> list[tuple[np.ndarray, Ensemble]]:  # type: ignore[override]
        # All times share one kernel, and the correlation of its errors does not depend on the response.
        x, known = self.curves.x, self.curves.noise_var
        probe = torch.arange(len(x), dtype=x.dtype, device=x.device).sin()
        runs = Runs(x, probe, None if known is None else x.new_full((len(x),), known))
        member = Member("shared", self.process.central(), Exact())
        return [(np.ones(len(self.curves.times)), Ensemble(runs, [member], MAP(), Context()))]

    def checked(self) -> SharedFit:
        """This fit, once it is known to condition."""
        _ = self.noise
        return self

    @cached_property
    def _draws(self) -> Conditioned[CurveFit]:
        model, process, curves = self.model, self.process, self.curves
        return Conditioned(torch.no_grad()(lambda vector: model.condition(process.at(vector), curves)), self._vectors)

    @cached_property
    def noise(self) -> Tensor:  # type: ignore[override]
        return torch.stack([draw.noise for draw in self._draws]).mean(0)

    def mean(self, x: Tensor) -> Tensor:
        means = (draw.mean(x) for draw in self._draws)
        return sum(means, start=next(means)) / len(self._vectors)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return pooled(draw.moments(x) for draw in self._draws)

    def loo(self) -> tuple[Tensor, Tensor]:
        return pooled(draw.loo() for draw in self._draws)

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        check_memory(len(x) + len(self.curves), x.device, _MATRICES)
        source = torch.as_tensor(generator.integers(len(self._vectors), size=count), device=x.device)
        samples = x.new_empty(len(x), len(self.curves.times), count)
        for index in source.unique().tolist():
            chosen = source == index
            samples[..., chosen] = self._draws[index].sample(x, int(chosen.sum()), include_noise, generator)
        return samples

    def updated(self, curves: Curves, refit: bool) -> CurveFit:
        kernel = self.process.template.for_runs(curves.x)
        process = replace(
            self.process, template=kernel, trend=Trend.for_runs(self.process.trend.kind, kernel, curves.x)
        )
        estimate = Estimate(process, self.notes)
        if refit:
            estimate = self.inference.estimate(process, *self.model.problem(process, curves), self.context, warm=True)
        return SharedFit(self.model, curves, estimate, self.inference, self.context).checked()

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
        process = self.process
        others = {name: raw[..., 0].exp() for name, raw in process.raw.items() if name not in process.template.declared}
        return by_chain(kernel_draws(process, space) | others, self.notes["chains"])

    def record(self, tensors: Tensors) -> dict[str, Any]:
        return {"process": model_state.write_process(self.process, tensors), "notes": self.notes}
