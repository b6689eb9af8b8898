"""How much cheaper runs and other responses helped, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from ..outputs.output import Output
from ..outputs.related.informing import InformedOutput, Offer
from ..outputs.related.rivals import ALONE
from .findings import typical_error

_NOTABLE_GAIN = 0.9  # the ratio of errors below which the sources are said to help


def relation_table(output: Output) -> pd.DataFrame:
    """The `weight` and the held-out `error` of each rival."""
    rivals = output.blend.rivals if isinstance(output, InformedOutput) else []
    scores = [(rival.weight, rival.error) for rival in rivals]
    return pd.DataFrame(scores, [rival.name for rival in rivals], ["weight", "error"], dtype=float)


def relation_sentences(output: Output) -> Iterator[str]:
    """What informs it, and what that does to its held-out error."""
    if not isinstance(output, InformedOutput):
        return
    sources = " and ".join(map(_described, output.offers))
    subject, informed, alone = sources[0].upper() + sources[1:], typical_error(output), typical_error(output.alone)
    if informed < _NOTABLE_GAIN * alone:
        yield f"{subject} cut the held-out error from {alone:.3g} to {informed:.3g}."
    elif any(rival.name == ALONE and rival.weight == 1 for rival in output.blend.rivals):
        yield f"{subject} did not help, and have no weight."
    else:
        yield f"{subject} did not clearly help: the held-out error is {informed:.3g}, and {alone:.3g} without them."


def _described(offer: Offer) -> str:
    return f"the {len(offer.output.rows.runs):,} runs {'at the fidelity' if offer.cheaper else 'of'} {offer.name!r}"
