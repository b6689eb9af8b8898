"""What was chosen for a response, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from ..errors import listing, mention
from ..likelihoods.variance_model import VarianceModel
from ..outputs.output import Output
from ..outputs.process import LatentProcess
from ..space.space import Space

_NOTABLE_SHIFT = 0.1  # of an input's range, by which a warp must move some value
_NOTABLE_RATIO = 0.7  # in log variance


def outlier_message(name: str, model: Output, rows: pd.Index) -> str:
    """Which rows are outlying, and what became of them."""
    subject, verb = ("Rows", "are outliers") if len(model.outliers) > 1 else ("Row", "is an outlier")
    found = f"{subject} {listing(rows[model.outliers])} of {name!r} {verb}"
    if len(model.rows.dropped):
        fate = f"The fit gives outliers no weight, unless {mention('outliers', False)}."
    elif model.rows.runs.noise_var is not None and not model.rows.runs.noise_var.any():
        fate = "With no noise, the fit still passes through outliers."
    else:
        fate = f"The fit still follows outliers, unless {mention('outliers', True)}."
    return f"{found}, far from what the other runs predict. Check for mistakes. {fate}"


def choices(model: Output, space: Space, y: pd.Series) -> Iterator[str]:
    """Sentences on every part that is not the plain one."""
    scale, ensemble, names = model.scale, model.ensemble, [*space.quantitative, *space.qualitative]
    if not scale.transform.linear:
        yield f"The response is modelled on {scale.transform.describe()}."
    for side, limit in (("below", scale.lowest), ("above", scale.highest)):
        if np.isfinite(limit):
            unless = "" if scale.firm else ", unless the runs clearly lead there"
            yield f"Predictions do not go {side} {limit:g}{unless}."
    for warp in ensemble.inputs.warps:
        values = torch.from_numpy(np.linspace(warp.low, warp.high, 50))
        if (warp(values) - values).abs().max() > _NOTABLE_SHIFT * (warp.high - warp.low):
            yield f"{names[warp.column]!r} is on {warp.describe()}."
    latent = model.model
    assert isinstance(latent, LatentProcess)
    if latent.replicates.variance is not None:
        yield f"Replicates are pooled into {len(ensemble.runs):,} runs, and new rows include the noise of one reading."
    profile = getattr(ensemble.members[ensemble.leader].process.noise, "profile", None)
    for subject, parts in (
        ("noise", [profile, latent.replicates.variance]),
        ("width of the intervals", [latent.calibration.width]),
    ):
        if columns := sorted({column for part in parts if part is not None for column in _notable(part)}):
            causes = [repr(names[k]) if k < len(names) else "the predicted value" for k in columns]
            yield f"The {subject} varies with {', '.join(causes)}."
    if len(model.outliers):
        yield outlier_message(str(y.name), model, y.index)


def _notable(model: VarianceModel) -> list[int]:
    return [effect.column for effect in model.effects if np.ptp(effect.values) > _NOTABLE_RATIO]
