"""What was chosen for a response, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from ..errors import listing, mention
from ..gp.sampling import random_order
from ..likelihoods.discrete import Count
from ..likelihoods.variance_model import VarianceModel
from ..outputs.output import Output
from ..outputs.process import LatentProcess
from ..space.space import Space
from ..tables.result_cells import ResultForm
from ..transforms.distribution import Scale
from .relation_summary import relation_sentences

_NOTABLE_SHIFT = 0.1  # of an input's range, by which a warp must move some value
_NOTABLE_RATIO = 0.7  # in log variance
_NOTABLE_DISPERSION = 0.1  # in log odds or log rate
_SMALL_COUNT = 10  # above which counts are as good as normal
_SEPARATED_RUNS = 1_000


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
    values, counts = np.unique(model.rows.y[model.rows.dropped], return_counts=True)
    if (counts > 1).any():
        fate += f" Runs with the value {' or '.join(map('{:g}'.format, values[counts > 1]))} count as failed."
    return f"{found}, far from what the other runs predict. Check for mistakes. {fate}"


def choices(model: Output, space: Space, y: pd.Series) -> Iterator[str]:
    """Sentences on every part that is not the plain one."""
    scale, ensemble, names = model.scale, model.ensemble, [*space.quantitative, *space.qualitative]
    yield from relation_sentences(model)
    yield from scale_sentences(scale) if model.discrete is None else _dispersion(model)
    for warp in ensemble.inputs.warps:
        values = torch.from_numpy(np.linspace(warp.low, warp.high, 50))
        if (warp(values) - values).abs().max() > _NOTABLE_SHIFT * (warp.high - warp.low):
            yield f"{names[warp.column]!r} is on {warp.describe()}."
    latent = model.model.described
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
    yield from filter(None, [outcome_doubt(str(y.name), model)])


def scale_sentences(scale: Scale) -> Iterator[str]:
    if not scale.transform.linear:
        yield f"The response is modelled on {scale.transform.describe()}."
    for side, limit in (("below", scale.lowest), ("above", scale.highest)):
        if np.isfinite(limit):
            unless = "" if scale.firm else ", unless the runs clearly lead there"
            yield f"Predictions do not go {side} {limit:g}{unless}."


def _dispersion(model: Output) -> Iterator[str]:
    if model.noise_std > _NOTABLE_DISPERSION:
        law, link = ("Poisson", "rate") if isinstance(model.discrete, Count) else ("binomial", "odds")
        yield (
            f"Results vary more than the {law} law allows: at the same inputs, the {link} of a run typically "
            f"differ{'s' * (link == 'rate')} by a factor of {np.exp(model.noise_std.clip(max=20)):.2g}."
        )


def reading(y: pd.Series, form: ResultForm, *, guessed: bool, mixed: bool, alone: bool) -> list[str]:
    """How a response was read, if that was not `guessed` to be plain numbers, or if the table is `mixed`."""
    name = repr(y.name)
    if form.likelihood == "binary":
        false, true = form.words
        event = repr(true) if true else f"anything but {false!r}" if false else "true, or 1"
        tally = f"which {int(y.sum()):,} of {len(y):,} runs had"
        return [f"{name} was read as two outcomes. Predictions are the probability of {event}, {tally}."]
    if form.likelihood == "binomial":
        return [f"{name} was read as successes out of trials. Predictions are the share that succeeds."]
    if form.likelihood == "count":
        return [f"{name} was read as counts. Predictions are the mean count, or rate."]
    if form.censored is not None:
        counts = {"above": int((form.censored > 0).sum()), "below": int((form.censored < 0).sum())}
        sides = " and ".join(f"{count:,} {side} a limit" for side, count in counts.items() if count)
        return [f"{name} was read as numbers, with {sides}. Predictions are of the value itself, with no such limit."]
    if guessed and y.nunique() > 1 and (y % 1 == 0).all() and 0 <= y.min() < _SMALL_COUNT:
        kind, likelihood = ("pass or fail", "binary") if y.max() == 1 else ("counts", "count")
        option = mention("likelihood", likelihood if alone else {str(y.name): likelihood})
        return [f"{name} was read as plain numbers. If they are {kind}, give {option}."]
    return [f"{name} was read as plain numbers."] if mixed else []


@torch.no_grad()
def outcome_doubt(name: str, model: Output) -> str:
    """A sentence if whole-number results have one outcome only, or two that the inputs separate perfectly."""
    if model.discrete is None:
        return ""
    y, is_count = model.rows.y, isinstance(model.discrete, Count)
    if not y.any() or (not is_count and (y == 1).all()):
        return (
            f"All {len(y):,} runs of {name!r} had the same outcome, so they show only that any other is rare. "
            "A weak prior keeps predictions from certainty."
        )
    if is_count or not np.isin(y, (0, 1)).all():
        return ""
    some = random_order(len(y), 0, torch.device("cpu")).numpy()[:_SEPARATED_RUNS]
    latent = model.model.mean(model.tensor(model.rows.x[some])).cpu().numpy()
    true, false = latent[y[some] == 1], latent[y[some] == 0]
    if not (len(true) and len(false) and true.min() > false.max()):
        return ""
    return (
        f"The inputs separate the two outcomes of {name!r} perfectly, so the runs cannot show how sharp the boundary "
        "is. A weak prior keeps the probabilities modest."
    )


def _notable(model: VarianceModel) -> list[int]:
    return [effect.column for effect in model.effects if np.ptp(effect.values) > _NOTABLE_RATIO]
