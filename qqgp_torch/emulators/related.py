"""Which outputs of an emulator inform which: the same response at cheaper levels, and other responses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ..auto.relations import related_columns
from ..errors import naming
from ..gp.options import FitOptions
from ..outputs.output import Output
from ..outputs.related.informing import InformedOutput, Offer, inform, informed_again
from ..persistence.informed_state import read_informed, write_informed
from ..persistence.model_file import Tensors
from ..space.space import Space
from ..tuning import FURTHER_RUNS, MOST_SOURCES, RUNS_FOR_A_SOURCE
from .base import BaseEmulator
from .labelled_runs import LabelledRuns


class RelatedResponses(BaseEmulator):
    """Each response is first fitted alone. Those that have sources are then informed by them."""

    @property
    def response_correlation_(self) -> pd.DataFrame:
        """The correlation between the responses' held-out errors, as normal scores. Joint draws carry it.

        It is the identity if the responses are not taken to be `related`.

        Example:
            >>> import qqgp_torch as qq
            >>> import pandas as pd
            >>> X, y = qq.simulators.qian().sample(16)
            >>> model = qq.Emulator().fit(X, pd.DataFrame({"gain": y, "loss": 1 - 2 * y}))
            >>> float(model.response_correlation_.loc["gain", "loss"]) < -0.9
            True
        """
        self._check_fitted()
        correlation = np.eye(len(self.models_)) if self._error_correlation is None else self._error_correlation
        return pd.DataFrame(correlation.copy(), self.response_names_, self.response_names_)

    @property
    def _errs_together(self) -> bool:
        return self._checked_options(self._fitted_options).relates_responses

    def _cheaper_offers(self, response: str) -> list[Offer]:
        """The outputs of one response at the cheaper levels, the nearest first."""
        return []

    def _informed(
        self,
        alone: list[Output],
        runs: LabelledRuns,
        space: Space,
        options: FitOptions,
        earlier: Sequence[Output | None],
        refit: bool,
    ) -> list[Output]:
        outputs = list(alone)
        for index, name in enumerate(runs.y.columns):
            own, before = options.of(name), earlier[index]
            offers = self._cheaper_offers(name)[:MOST_SOURCES]
            others = _other_offers(alone, list(runs.y.columns), index)
            if isinstance(before, InformedOutput) and not refit:
                by_name = {offer.name: offer for offer in others}
                offers += [by_name[offer.name] for offer in before.offers if not offer.cheaper]
            elif options.relates_responses and (refit or before is None):
                offers += _related_offers(runs, index, alone[index], others, len(offers), surely=bool(options.related))
            with naming(self._title(repr(name))):
                if isinstance(before, InformedOutput) and _named(offers) == _named(before.offers):
                    outputs[index] = informed_again(before, alone[index], offers, space, own, refit)
                elif offers:
                    outputs[index] = inform(alone[index], offers, space, own)
        # An output whose sources explained its outliers has taken them back, and must inform others as it now is.
        settled = [_alone(output) for output in outputs]
        offered = [offer for output in outputs if isinstance(output, InformedOutput) for offer in output.offers]
        if any(not offer.cheaper and offer.output not in settled for offer in offered):
            return self._informed(settled, runs, space, options, earlier, refit)
        return outputs

    def _saved_outputs(self) -> list[Output]:
        return [_alone(model) for model in self.models_]

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        informed = [write_informed(own, tensors) if isinstance(own, InformedOutput) else None for own in self.models_]
        return super()._state(tensors) | {"informed": informed}

    def _restore_informed(self, records: Sequence[dict[str, Any] | None], tensors: Tensors) -> Self:
        """Undo what `_state` adds, once the cheaper levels are in place."""
        alone, names = self.models_, self.response_names_
        options = self._checked_options(self._fitted_options)
        self.models_ = list(alone)
        for index, (name, record) in enumerate(zip(names, records, strict=True)):
            if record is not None:
                on_offer = [*self._cheaper_offers(name), *_other_offers(alone, names, index)]
                self.models_[index] = read_informed(
                    record, tensors, alone[index], on_offer, self.space_, options.of(name)
                )
        return self


def _alone(output: Output) -> Output:
    return output.alone if isinstance(output, InformedOutput) else output


def _other_offers(alone: Sequence[Output], names: Sequence[str], index: int) -> list[Offer]:
    return [Offer(name, alone[other], cheaper=False) for other, name in enumerate(names) if other != index]


def _named(offers: Sequence[Offer]) -> list[tuple[str, bool]]:
    return [(offer.name, offer.cheaper) for offer in offers]


@torch.no_grad()
def _related_offers(
    runs: LabelledRuns, index: int, output: Output, others: Sequence[Offer], taken: int, surely: bool
) -> list[Offer]:
    """Those `others` that were measured where this response was not, and move with it. Some sources may be `taken`."""
    measured, modelled = runs.measured(index), output.rows.modelled
    further = runs.y[~measured].notna().sum()
    candidates = [offer for offer in others if further[offer.name] >= (1 if surely else FURTHER_RUNS * measured.sum())]
    most = min(max(len(modelled) // RUNS_FOR_A_SOURCE, 1), MOST_SOURCES) - taken
    if not candidates or most < 1:
        return []
    predictions = np.column_stack([offer.output.model.mean(modelled.x).cpu().numpy() for offer in candidates])
    return [candidates[column] for column in related_columns(modelled.y.cpu().numpy(), predictions, most, surely)]
