"""SVD-ADGP: an additive Gaussian process for each leading singular vector (the thesis, Section 4.2)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from ...errors import InputError, check_choice, check_count, check_switch, is_finite
from ...gp.ensemble import Ensemble
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...inference.priors import Prior
from ...space.space import Space
from ...validation.design import Design
from ..process import LatentProcess
from .base import BAYESIAN_SAMPLER, CurveFit, Curves
from .basis import Basis, Truncation
from .batch import point_estimates, sampled_from
from .components import ComponentModel, left_out
from .priors import with_priors

_PRIORS = {"theta": Prior("inverse_gamma", 1, 0.5), "variance": Prior("inverse_gamma", 0.1, 1)}
# Smooth simulators need the Gaussian and rough ones a Matérn. The middle one is fitted first, and starts the others.
_CORRELATIONS = ("matern52", "matern32", "gaussian")
_CLEARLY_LESS = 0.5  # of a leave-one-out squared error; a smaller gain is often overfitting, and costs coverage
_MOST_COMPONENTS = 40
_BATCH = 3
_LEAST_GAIN = 0.01  # the share of the curves' squared error that a component must remove


@dataclass(frozen=True, kw_only=True)
class SVDADGP(ComponentModel):
    """Curves are the leading singular vectors times independent Student-t processes, plus a white residual.

    Args:
        components: How many to keep. By default, those that lower the leave-one-out error of the curves.
        gamma: Or keep the fewest whose singular values add up to more than this share. The thesis uses 0.9.
        priors: "weak" for those of `Emulator`. The curves are then centred, and correlation="auto" lets each component
            choose its own function. "thesis" is its Section 4.3: θ ~ IG(1, 0.5), σ² ~ IG(0.1, 1), uniform angles, the
            Gaussian correlation and no centring. The `priors` of `qq.MAP` or `qq.NUTS` replace single ones.
        residual_prior: Shape and rate of the gamma prior on the residual's precision, in the units of y.
        calibrate: Whether held-out errors set the width of each component's intervals. By default they do, unless
            priors="thesis".

    Example:
        >>> import qqgp_torch as qq
        >>> X, Y = qq.simulators.mixed_holder().sample(20)
        >>> qq.CurveEmulator(model=qq.SVDADGP(components=2), kernel="ec").fit(X, Y).summary().notes["components"]
        2
    """

    components: int | None = None
    gamma: float | None = None
    priors: str = "weak"
    residual_prior: tuple[float, float] = (0.0, 0.0)
    calibrate: bool | None = None
    name: ClassVar[str] = "svd_adgp"
    sampler: ClassVar[Mapping[str, Any]] = BAYESIAN_SAMPLER

    def __post_init__(self) -> None:
        if self.components is not None:
            check_count("components", self.components)
        if self.gamma is not None and not (is_finite(self.gamma) and 0 < self.gamma <= 1):
            raise InputError(f"gamma must be above 0 and at most 1, such as 0.9, not {self.gamma!r}.")
        if self.components is not None and self.gamma is not None:
            raise InputError("Give `components` or `gamma`, not both.")
        check_choice("priors", self.priors, ["thesis", "weak"])
        if self.calibrate is not None:
            check_switch("calibrate", self.calibrate)
        pair = self.residual_prior
        if not (
            isinstance(pair, tuple | list) and len(pair) == 2 and all(is_finite(value) and value >= 0 for value in pair)
        ):
            raise InputError(f"residual_prior must be a shape and a rate of at least 0, not {pair!r}.")
        object.__setattr__(self, "residual_prior", tuple(map(float, pair)))

    @property
    def trend(self) -> str:  # type: ignore[override]
        """The thesis neither centres the curves nor gives their scores a mean."""
        return "zero" if self.priors == "thesis" else "constant"

    def with_priors(self, options: FitOptions, space: Space) -> FitOptions:
        if self.priors == "thesis":
            return with_priors(options, space, _PRIORS, angles=Prior("beta", 1, 1))
        return options

    def fit(self, curves: Curves, space: Space, options: FitOptions) -> CurveFit:
        options = self.with_priors(options, space)
        basis = Basis.principal(curves.y, centre=options.trend != "zero")
        count = self.components
        if self.gamma is not None:
            count = int((basis.sizes.cpu().cumsum(0) / float(basis.sizes.sum()) <= self.gamma).sum()) + 1
        correlation_is_open = options.correlation == "auto" and isinstance(options.kernel, str) and space.n_quantitative
        estimator: Any = _with_best_correlation if correlation_is_open and self.priors == "weak" else point_estimates
        estimates = partial(estimator, design=curves.design, space=space, options=options)
        points = _validated(basis, curves, estimates) if count is None else estimates(basis[:count].responses(curves))
        components = [self.calibrated(sampled_from(point, options), options) for point in points]
        return self.assemble(curves, basis[: len(points)], components)

    def calibrated(self, latent: LatentProcess, options: FitOptions) -> LatentProcess:
        if not (self.priors == "weak" if self.calibrate is None else self.calibrate):
            return latent
        # As for a point estimate of the default. Draws carry the doubt in the parameters, but not that in the kernel.
        return latent.calibrated(replace(options, kernel="auto", inference=options.inference.start))

    def truncation(self, basis: Basis, curves: Curves) -> Truncation:
        residuals, (shape, rate) = basis.residuals(curves.y), self.residual_prior
        squares = float(residuals.square().sum()) + 2 * rate / curves.unit / curves.unit
        return Truncation.independent(residuals, squares / (residuals.numel() + 2 * shape), curves.noise_var)

    def freedom(self, curves: Curves, components: list[Ensemble]) -> float | None:
        # A sampler's mixture is Student t already, and known noise fixes the scale.
        if not components or curves.noise_var or components[0].inference.samples:
            return None
        return max(len(curves) - components[0].members[0].process.trend.basis(curves.x[:1]).shape[-1], 3)


def _with_best_correlation(
    responses: list[Runs], design: Design, space: Space, options: FitOptions
) -> list[LatentProcess]:
    """`point_estimates`, each with the first correlation function unless another has clearly smaller errors."""
    first, *others = (replace(options, correlation=name) for name in _CORRELATIONS)
    starts = point_estimates(responses, design, space, first)
    rivals = [point_estimates(responses, design, space, other, starts) for other in others]
    chosen = []
    for start, *fits in zip(starts, *rivals, strict=True):
        errors = [left_out(fit.ensemble).squared_error for fit in fits]
        clearly_better = min(errors) < _CLEARLY_LESS * left_out(start.ensemble).squared_error
        chosen.append(fits[errors.index(min(errors))] if clearly_better else start)
    return chosen


def _validated(
    basis: Basis, curves: Curves, estimates: Callable[[list[Runs]], list[LatentProcess]]
) -> list[LatentProcess]:
    """Fit components a few at a time, until more could not lower the leave-one-out error or do not."""
    energy, responses = basis.sizes.square().cpu().numpy(), basis[:_MOST_COMPONENTS].responses(curves)
    tails = energy[::-1].cumsum()[::-1]
    fitted: list[LatentProcess] = []
    kept, error = 0, 0.0
    while kept == len(fitted):
        batch = [j for j in range(kept, len(responses))[:_BATCH] if tails[j] > _LEAST_GAIN * error]
        if not batch:
            break
        fitted += estimates([responses[j] for j in batch])
        for j in batch:
            left = energy[j] * left_out(fitted[j].ensemble).squared_error
            if j == 0 or energy[j] - left > _LEAST_GAIN * (error + tails[j]):
                kept = j + 1
            error += left
    return fitted[:kept]
