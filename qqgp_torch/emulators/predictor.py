"""A fitted emulator as one differentiable torch module. Gradients, exports, calibration and BoTorch all rest on it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..errors import InputError, mention
from ..gp.ensemble import Moments
from ..outputs.output import Output
from ..space.ranges import TOLERANCE
from ..space.space import Space
from ..transforms.distribution import Distribution


class Predictor(torch.nn.Module):
    """From encoded rows to their predictive distribution in the units of y. Nothing in it is trainable.

    Its k outputs are the responses, or the times of a curve.
    """

    def __init__(self, space: Space, outputs: Sequence[Output]) -> None:
        super().__init__()
        self.space, self.outputs = space, list(outputs)

    def forward(self, x: Tensor, include_noise: bool = True) -> list[Distribution]:
        """At x (m, d), a distribution with arrays (m,) for each response, or one with arrays (m, T) for a curve."""
        self._check(x)
        return [model.predictive(x, include_noise) for model in self.outputs]

    def mean(self, x: Tensor) -> Tensor:
        """(m, k) at x (m, d)."""
        self._check(x)
        return torch.cat([model.expected(x).reshape(len(x), -1) for model in self.outputs], dim=-1)

    def statistics(self, x: Tensor, level: float = 0.95) -> list[Tensor]:
        """The mean, the standard deviation and the ends of the central interval, each (m, k), at x (m, d).

        For whole-number results the interval is that of the probability or the rate, which has a closed form.
        """
        self._check(x)
        columns = []
        for model in self.outputs:
            moments = model.model.predict(x)
            part = model.given(x, moments, include_noise=True)
            ends = interval_ends(model, part, moments, level)
            columns.append([values.reshape(len(x), -1) for values in (*part.moments(), *ends)])
        return [torch.cat(own, dim=-1) for own in zip(*columns, strict=True)]

    def joint(self, x: Tensor, index: int = 0, include_noise: bool = True) -> tuple[Distribution, Tensor]:
        """At x (..., m, d), one response's distribution (..., m) and the correlations (..., m, m) between the rows."""
        self._check(x)
        return self.outputs[index].joint(x, include_noise)

    def encode(self, values: Tensor) -> Tensor:
        """Encoded rows (m, d) from rows that have the user's numbers in place of the scaled ones."""
        space, p = self.space, self.space.n_quantitative
        x, scales = values, list(space.scales.values())
        if any(scale.log for scale in scales):
            logged = values.new_tensor([scale.log for scale in scales] + [False] * len(space.factors)) > 0
            x = torch.where(logged, torch.where(logged, x, 1.0).log() / math.log(10), x)
        lows = [scale.origin for scale in scales]
        codes = [0.0] * (x.shape[-1] - p)
        x = (x - x.new_tensor(lows + codes)) / x.new_tensor([*space.widths, *(1 + code for code in codes)])
        if not space.conditions:
            return x
        applies = [x.new_ones(len(x))] * x.shape[-1]
        for name, condition in space.conditions.items():
            for switch, own in condition.codes.items():
                matches = ((x[:, switch, None] - x.new_tensor(own)).abs() < TOLERANCE).sum(-1)
                applies[space.columns.index(name)] = applies[space.columns.index(name)] * matches
        return torch.where(torch.stack(applies, dim=-1) > 0, x, x.new_tensor([*space.spans / 2, *codes]))

    def jacobian(self, values: Tensor) -> Tensor:
        """(m, k, p) the derivatives of the mean for the numbers in `values` (m, d), which are as for `encode`."""
        p = self.space.n_quantitative
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            mean = self.mean(self.encode(values))
            if not mean.requires_grad:  # no process is behind it, as when all curves are the same
                return mean.new_zeros(*mean.shape, p)
            if mean.shape[1] <= p:
                return torch.stack([_slopes(own, values)[:, :p] for own in mean.unbind(-1)], dim=1)
            # With many outputs, one pass for each input: the gradient is linear in the weights on the outputs.
            weights = torch.zeros_like(mean, requires_grad=True)
            slopes = torch.autograd.grad((weights * mean).sum(), values, create_graph=True)[0]
            return torch.stack([_slopes(slopes[:, column], weights) for column in range(p)], dim=-1)

    def _check(self, x: Tensor) -> None:
        if x.requires_grad and torch.is_grad_enabled():
            for solver in (solver for model in self.outputs for solver in model.solvers if not solver.differentiable):
                others = f"{mention('method', 'exact')} or 'vecchia'"
                message = f"{mention('method', solver.name)} gives no gradients. Fit with {others}."
                raise InputError(message, option="method")


def interval_ends(output: Output, observed: Distribution, moments: Moments, level: float) -> Tensor:
    """(2, ...) the interval of a new observation, or for whole-number results that of their probability or rate."""
    reach = float(ndtri((1 + level) / 2))
    scores = observed.centre.new_tensor([-reach, reach]).view(2, *[1] * observed.centre.dim())
    if output.discrete is None:
        return observed.value(scores)
    return output.scale.over_noise(moments.mean + scores * moments.variance.sqrt(), moments.noise.sqrt())


def with_numbers(space: Space, x: np.ndarray) -> np.ndarray:
    """Encoded rows (m, d) with the user's numbers in place of the scaled ones, as `Predictor.encode` takes them."""
    values = x.copy()
    for column, scale in enumerate(space.scales.values()):
        scaled = x[:, column] * scale.width
        values[:, column] = scale.unit_ends[0] * 10**scaled if scale.log else scale.origin + scaled
    return values


def _slopes(values: Tensor, source: Tensor) -> Tensor:
    """Of values (m,), each of which depends on its own row of `source` (m, c)."""
    return torch.autograd.grad(values.sum(), source, retain_graph=True, materialize_grads=True)[0]
