"""From an output that was fitted alone to one that other outputs inform, and on to more runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...auto.choosing import Choices, usual_noise
from ...auto.families import scale_of
from ...auto.relations import line_kernel, relation_kernels
from ...errors import FitError
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...likelihoods.noise import Noise
from ...space.space import Space
from ...transforms.distribution import Scale
from ...transforms.inputs import Warp
from ...transforms.response import Identity
from ...tuning import EVEN_RELATIONS, OUTGROWN, SUSPECT
from ...validation.design import Design
from ..known_noise import standardised
from ..output import ModelledRows, Output
from ..process import LatentProcess
from .blend import BlendedModel
from .process import InformedProcess
from .rivals import ALONE, LINE, PLAIN_FACTOR, Rival, stacked_runs, stacked_space, weighed
from .sources import InformedInputs, SourceOutput


class Offer(NamedTuple):
    """An output that may inform another.

    Attributes:
        name: Its level of fidelity, or its response.
        cheaper: Whether it is the same response at a cheaper level.
    """

    name: str
    output: Output
    cheaper: bool


@dataclass(eq=False)
class InformedOutput(Output):
    """Its model is a `BlendedModel`.

    Attributes:
        alone: The output of its own runs, from which it was made.
        offers: Its sources, the most closely related first.
        informed_at: How many runs it and they had when the rivals were chosen.
    """

    alone: Output = field(kw_only=True)
    offers: Sequence[Offer] = field(kw_only=True)
    informed_at: int = field(kw_only=True)

    @classmethod
    def of(cls, alone: Output, offers: Sequence[Offer], blend: BlendedModel, informed_at: int) -> InformedOutput:
        """With the rows of `alone`. If its sources carry it, a row is unusual only where it is so for the first too."""
        own_weight = sum(rival.weight for rival in blend.rivals if rival.name == ALONE)
        design = alone.design.supported_by(offers[0].output.design) if own_weight < 0.5 else alone.design
        shared = alone.automatic, alone.outliers, alone.chosen_at
        return cls(
            alone.kind,
            alone.rows,
            design,
            blend.lead.scale,
            blend,
            *shared,
            alone=alone,
            offers=offers,
            informed_at=informed_at,
        )

    @property
    def blend(self) -> BlendedModel:
        """Its model."""
        assert isinstance(self.model, BlendedModel)
        return self.model

    @torch.no_grad()
    def revealed(self, x: Tensor, level: str) -> Tensor:
        """(m,) the share of the function's variance at each row of x (m, d) that a cheaper run there would remove."""
        informed = [rival for rival in self.blend.rivals if isinstance(rival.model, InformedProcess)]
        best = min(informed, key=lambda rival: rival.error).model
        assert isinstance(best, InformedProcess)
        total = x.new_zeros(len(x))
        for offer, share in zip(self.offers, best.owed_shares(x), strict=True):
            if offer.cheaper and offer.name == level:
                _, variance, noise = offer.output.model.predict(x)
                total += share * variance / (variance + noise).clamp(min=1e-300)
            elif offer.cheaper and isinstance(offer.output, InformedOutput):
                total += share * offer.output.revealed(x, level)
        return sum(rival.weight for rival in self.blend.rivals if rival.name != ALONE) * total

    def updated(self, runs: Runs, space: Space, options: FitOptions, refit: bool) -> Output:
        """That of its own runs alone. Its sources may have changed too, so it is for `informed_again` to use them."""
        return self.alone.updated(runs, space, options, refit)


def inform(alone: Output, offers: Sequence[Offer], space: Space, options: FitOptions) -> InformedOutput:
    """Fit the rivals of a response that has these sources, and weigh them."""
    rivals = [*_own(alone), *_informed_rivals(alone, offers, space, options)]
    if (runs := plain_factor_runs(alone, offers, options)) is not None:
        with suppress(FitError):
            levels = 1 + sum(offer.cheaper for offer in offers)
            stacked = Output.fit(alone.kind, runs, stacked_space(space, levels), replace(options, outliers=False))
            assert isinstance(stacked.model, LatentProcess)
            if len(stacked.rows.kept) == len(runs):
                rivals.append(Rival(PLAIN_FACTOR, stacked.model, stacked.scale))
    output = _blended(alone, offers, weighed(rivals, alone.design), _run_count(alone, offers), options)
    if _explains_outliers(output):
        whole = Output.fit(alone.kind, alone.rows.runs, space, replace(options, outliers=False))
        return inform(whole, offers, space, options)
    return output


def informed_again(
    earlier: InformedOutput, alone: Output, offers: Sequence[Offer], space: Space, options: FitOptions, refit: bool
) -> InformedOutput:
    """The same rivals, after `alone` or the same `offers` have gained runs. With `refit` it may choose afresh."""
    if alone is earlier.alone and all(
        now.output is then.output for now, then in zip(offers, earlier.offers, strict=True)
    ):
        return earlier
    rescaled = any(_units(now) != _units(then) for now, then in zip(offers, earlier.offers, strict=True))
    outgrown = alone.chosen_at != earlier.chosen_at or _run_count(alone, offers) >= OUTGROWN * earlier.informed_at
    beyond = alone.discrete is None and not all(rival.scale.holds(alone.rows.y).all() for rival in earlier.blend.rivals)
    if rescaled or (refit and (outgrown or beyond)):
        return inform(alone, offers, space, options)
    rivals = []
    for rival in earlier.blend.rivals:
        if rival.name == ALONE:
            rivals.append(replace(_own(alone)[0], weight=rival.weight))
        elif rival.name == PLAIN_FACTOR:
            if (runs := plain_factor_runs(alone, offers, options)) is not None:
                rows = ModelledRows(runs, np.zeros(0, int))
                stacked = stacked_space(space, rival.model.design.level_counts[-1])
                if len(rows.kept) == len(runs):
                    rivals.append(_updated(rival, rows.modelled, rows.design(stacked, options), alone, options, refit))
        else:
            assert isinstance(rival.model, InformedProcess)
            inputs = rival.model.inputs
            sources = (
                replace(source, output=offer.output) for source, offer in zip(inputs.sources, offers, strict=True)
            )
            rival = replace(rival, model=rival.model.with_inputs(replace(inputs, sources=tuple(sources))))
            rivals.append(_updated(rival, alone.rows.modelled, alone.design, alone, options, refit))
    reweigh = refit or len(rivals) < len(earlier.blend.rivals)
    return _blended(alone, offers, weighed(rivals, alone.design) if reweigh else rivals, earlier.informed_at, options)


def plain_factor_runs(alone: Output, offers: Sequence[Offer], options: FitOptions) -> Runs | None:
    """Those of all levels in one table, if the default can afford to fit it. With more, a source knows as much.

    A level that never varied would pass for a great many exact predictions, and shrink the variance of the others.
    """
    levels = [offer.output.rows.modelled for offer in reversed(offers) if offer.cheaper]
    every = [alone.rows.modelled, *levels]
    plain = all(runs.likelihood is None and runs.y.min() < runs.y.max() for runs in every)
    affordable = sum(map(len, every)) <= options.budget.stages[1] and not options.inference.samples
    return stacked_runs(every[0], levels) if levels and plain and affordable and options.automatic else None


def _own(alone: Output) -> list[Rival]:
    """The rival with no source. A paper's model has none, since it is asked for the linear relation."""
    assert isinstance(alone.model, LatentProcess)
    return [Rival(ALONE, alone.model, alone.scale)] if alone.automatic else []


class _Scaling(NamedTuple):
    """Scales on which the relation may be simple, and whether the sources then come in their own units."""

    name: str
    scale: Scale
    warps: tuple[Warp, ...]
    untransformed: bool


def _informed_rivals(alone: Output, offers: Sequence[Offer], space: Space, options: FitOptions) -> Iterator[Rival]:
    """One with all the relations for each way of scaling, and for the default a line under the first of those."""
    runs, scalings = alone.rows.modelled, _scalings(alone, offers[0].output, options)
    relations = relation_kernels(space, runs, options, len(offers))
    plans = [(scaling, relations) for scaling in scalings]
    if options.automatic:
        plans.append((scalings[0]._replace(name=LINE), {LINE: line_kernel(space, runs, options, len(offers))}))
    noise = options.noise_model if isinstance(options.noise_model, Noise) else usual_noise(runs, options)
    for (name, scale, warps, untransformed), kernels in plans:
        sources = tuple(SourceOutput(offer.output, untransformed).standardised(runs.x) for offer in offers)
        inputs = InformedInputs(warps, sources, space.n_quantitative)
        choices = Choices(scale, inputs, noise, kernels=kernels, evenness=EVEN_RELATIONS)
        rows, heavy_tails = standardised(runs, scale), scale.transform.bears_heavy_tails
        yield Rival(name, InformedProcess.fit(rows, alone.design, space, options, choices, heavy_tails), scale)


def _scalings(alone: Output, source: Output, options: FitOptions) -> list[_Scaling]:
    """An offset between levels is a line in their own units, and a ratio is one in their logarithms.

    A few runs cannot show how to warp an input, so the warps are those that the nearest source learned.
    """
    runs, warps = alone.rows.modelled, source.ensemble.inputs.warps
    y, transform = runs.y.cpu().numpy(), source.scale.transform
    if (
        not options.automatic
        or options.transform is not None
        or options.inference.samples
        or alone.discrete is not None
    ):
        return [_Scaling("informed", alone.scale, warps, alone.scale.transform.linear and source.discrete is None)]
    if source.discrete is not None or not np.isfinite(Scale(transform).standardise(y)).all():
        transform = Identity()
    given, borrowed = (scale_of(own, y, runs.likelihood, options) for own in (Identity(), transform))
    scalings = [_Scaling("informed, in the given units", given, (), True)]
    if warps or not transform.linear:
        scalings.append(_Scaling("informed, on the source's scales", borrowed, warps, False))
    if not alone.scale.transform.linear:
        scalings.append(_Scaling("informed, on its own scale", alone.scale, warps, False))
    return scalings


def _updated(rival: Rival, runs: Runs, design: Design, alone: Output, options: FitOptions, refit: bool) -> Rival:
    """On these runs in the units of y."""
    scale = rival.scale if alone.discrete is None else alone.scale
    if alone.discrete is None and not scale.holds(runs.y.cpu().numpy()).all():
        scale = alone.kind.widened(scale, runs, options)
    model = replace(rival.model, ensemble=replace(rival.model.ensemble))  # its runs may have moved, so keep no factor
    model = model.updated(standardised(runs, scale), design, options, refit=refit, recalibrate=True)
    return replace(rival, model=model, scale=scale)


def _blended(
    alone: Output, offers: Sequence[Offer], rivals: Sequence[Rival], informed_at: int, options: FitOptions
) -> InformedOutput:
    blend = BlendedModel(rivals)
    if options.automatic and not options.inference.samples:
        blend = blend.calibrated(alone.design)
    return InformedOutput.of(alone, offers, blend, informed_at)._validated()


def _units(offer: Offer) -> Scale:
    """What a source's latent values mean, which a change of its limits leaves as it is."""
    scale = offer.output.scale
    return Scale(scale.transform, scale.offset, scale.unit)


def _run_count(alone: Output, offers: Sequence[Offer]) -> int:
    return len(alone.rows.runs) + sum(len(offer.output.rows.runs) for offer in offers)


@torch.no_grad()
def _explains_outliers(output: InformedOutput) -> bool:
    """Whether the runs that were left out as outliers are just what the sources lead one to expect."""
    dropped = output.rows.runs[torch.as_tensor(output.rows.dropped, device=output.rows.runs.x.device)]
    if not len(dropped):
        return False
    predicted = output.predictive(dropped.x, include_noise=True)
    return bool(((output.scale.forward(dropped.y) - predicted.centre).abs() < SUSPECT[0] * predicted.spread).all())
