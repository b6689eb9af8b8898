"""What a named kernel's fit estimated, in the user's units: its kernel, its log likelihood and its trend."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError, mention
from ..kernels.base import MixedKernel
from ..kernels.foreign import ForeignKernel, Kernel
from ..kernels.informed import InformedKernel, own_part
from ..likelihoods.gaussian import Evidence
from ..likelihoods.propagation import PropagatedEvidence
from ..outputs.output import Output
from ..solvers.stand_ins import log_correction
from ..solvers.vecchia import Vecchia
from ..space.space import Space

_PROBED_RUNS = 8


class NoEstimateError(InputError, AttributeError):
    """The model has no one value of this attribute."""


class Estimates:
    """Those of one response. After sampling, they are at the median of the draws."""

    def __init__(self, output: Output, space: Space) -> None:
        if output.automatic:
            raise NoEstimateError(
                "The default averages several kernels, so it has no one kernel, likelihood or trend. Name a kernel, "
                f"as in {mention('kernel', 'ezgp')}, or read summary().candidates.",
                option="kernel",
            )
        self.output, self.space = output, space
        self.runs, member = output.ensemble.runs, output.ensemble.members[0]
        self.process, self.solver = member.process.central(), member.solver

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _evidence(self) -> Evidence:
        solver = replace(self.solver, n_fit=None) if isinstance(self.solver, Vecchia) else self.solver
        if not solver.has_likelihood:
            raise NoEstimateError(
                f"{mention('method', solver.name)} has no one likelihood or trend for all the runs. "
                f"Use {mention('method', 'exact')} or {mention('method', 'vecchia')}.",
                option="method",
            )
        context = replace(self.output.ensemble.context, cluster=None, progress=False)
        return solver.objective(self.process, self.runs, context)(self.process)

    @cached_property
    def _variance_scale(self) -> float:
        """The factor that takes the process's kernel to the squared units of the transformed response."""
        has_likelihood = self.solver.has_likelihood
        scale = self.process.scale(self._evidence) if has_likelihood else self.output.ensemble.posterior(0).scale
        return float(scale) * self.output.scale.unit * self.output.scale.unit

    @torch.inference_mode(False)
    @torch.no_grad()
    def kernel(self) -> tuple[Kernel, float]:
        """A copy of the fitted kernel, and the factor on it that its own `variance` could not take up."""
        (fitted, x), factor = own_part(self.process.kernel, self.runs.x[:_PROBED_RUNS]), self._variance_scale
        if "variance" in fitted.declared and fitted.declared["variance"].link == "log" and 0 < factor < math.inf:
            scaled = fitted.bind({"variance": fitted.raw_variance + math.log(factor)})
            if torch.allclose(scaled.dense(x, x) / factor, fitted.dense(x, x)):
                fitted, factor = scaled, 1.0
        return (fitted.unwrapped() if isinstance(fitted, ForeignKernel) else _trainable(fitted)), factor

    @torch.no_grad()
    def log_likelihood(self) -> float:
        """The log density of the modelled runs, in the units of y, at the estimates of all parameters."""
        evidence, scale = self._evidence, self.output.scale
        runs = self.output.rows.modelled
        standardised = float(evidence.log_density(self.process.scale(evidence), restricted=runs.likelihood is not None))
        if runs.likelihood is not None and not isinstance(evidence, PropagatedEvidence):
            standardised += float(log_correction(self.output.ensemble))
        y = runs.y if runs.likelihood is None else runs.y[runs.likelihood.exact]
        return standardised + float(scale.transform.log_jacobian(y).sum()) - len(y) * math.log(scale.unit)

    def trend_coefficients(self) -> pd.Series:
        """The constants, the slopes for each unit (or decade) of an input, and the offsets from each first level."""
        trend, scale, space = self.process.trend, self.output.scale, self.space
        if trend.kind == "linear" and isinstance(self.process.template, InformedKernel):
            message = "A linear trend is partly in the predictions of the sources, so it has no slopes in the inputs."
            raise NoEstimateError(message, option="trend")
        names = self._constant_names()
        constants = len(names)
        if trend.kind == "linear":
            names += space.quantitative
            names += [f"{name}={level}" for name, factor in space.factors.items() for level in factor.levels[1:]]
        estimated = list(range(len(names)) if trend.columns is None else trend.columns)
        values = np.zeros(len(names))
        values[estimated] = scale.unit * _numbers(self._evidence.coefficients())
        values[:constants] += scale.offset
        if trend.kind == "linear":  # the basis has each input less the middle of its range, over its width
            lows = np.array([own.origin for own in space.scales.values()])
            slopes = values[constants : constants + len(lows)]
            slopes /= space.widths
            values[:constants] -= slopes @ (lows + space.widths / 2)
        return pd.Series(values, names, name="coefficient").iloc[estimated]

    def _constant_names(self) -> list[str]:
        trend, factors = self.process.trend, self.space.factors
        if trend.combinations is None:
            return [] if trend.kind == "zero" else ["intercept"]
        names = []
        for combination in trend.combinations:
            codes = np.unravel_index(combination, self.space.level_counts)
            levels = (f"{name}={factors[name].levels[code]}" for name, code in zip(factors, codes, strict=True))
            names.append(f"intercept at {', '.join(levels)}")
        return names


def _trainable(kernel: MixedKernel) -> MixedKernel:
    """A copy that shares nothing with the model, and holds its values as parameters."""
    own = {name: torch.nn.Parameter(raw.detach().clone()) for name, raw in kernel.raw_values().items()}
    return copy.deepcopy(kernel.bind(own))


def _numbers(column: Tensor) -> np.ndarray:
    return column.squeeze(-1).cpu().numpy()
