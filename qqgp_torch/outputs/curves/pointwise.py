"""One Gaussian process for each time (the thesis's MS and ADGP models, Sections 2.2.3 and 4.3)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import torch

from ...gp.options import FitOptions
from ...space.space import Space
from .base import CurveFit, Curves
from .basis import Basis, Truncation, mean_curve
from .batch import point_estimates, sampled_from
from .components import ComponentFit, ComponentModel, component_table

_ANCHORS = 8  # times that are fitted from scratch; the others start from the nearest of them


@dataclass(frozen=True, kw_only=True)
class Pointwise(ComponentModel):
    """Independent processes, each with its own parameters. A time at which all runs agree needs none."""

    name: ClassVar[str] = "pointwise"

    def fit(self, curves: Curves, space: Space, options: FitOptions) -> CurveFit:
        y = curves.y
        varies = (y != y[0]).any(0)
        offset = mean_curve(y) * ((options.trend != "zero") | ~varies)
        shapes = torch.eye(len(offset), dtype=y.dtype, device=y.device)[varies]
        basis = Basis(offset, shapes, (y - offset).square().mean(0).sqrt()[varies])
        responses = basis.responses(curves)
        step = max(1, -(-len(responses) // _ANCHORS))
        anchors = point_estimates(responses[step // 2 :: step], curves.design, space, options)
        points = dict(zip(range(step // 2, len(responses), step), anchors, strict=True))
        others = [k for k in range(len(responses)) if k not in points]
        starts = [anchors[min(k // step, len(anchors) - 1)] for k in others]
        points |= zip(
            others, point_estimates([responses[k] for k in others], curves.design, space, options, starts), strict=True
        )
        return self.assemble(curves, basis, [sampled_from(points[k], options) for k in range(len(responses))])

    def truncation(self, basis: Basis, curves: Curves) -> Truncation:
        residuals = basis.residuals(curves.y)  # zero, until `update` adds runs that differ where all had agreed
        return Truncation(residuals[:0], residuals.square().mean(0), torch.zeros_like(residuals[0]))

    def describe(self, fit: ComponentFit) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        times = fit.curves.times[fit.basis.shapes.any(0)].cpu().numpy()
        return {}, {"Times": component_table(fit.latents, pd.Index(times, name="time"))}
