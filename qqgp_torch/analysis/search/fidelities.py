"""Choosing the level of fidelity of each run: the one that promises most for its cost."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...emulators.findings import typical_error
from ...outputs.related.informing import InformedOutput
from ...space.fidelity import Fidelity
from ...space.labels import Matcher
from ...tuning import CHEAP_ALLOWANCE
from .batches import Scorer

_KNOWN = 1e-6  # of a standard deviation: what is left of it where the result is as good as known
_APART = 0.15  # the least distance between cheap runs of a batch, for each root of the number of inputs


@dataclass(frozen=True, eq=False)
class LevelChoice:
    """For a model with a `fidelity`. Every run is at the level `fixed`, unless that is None."""

    model: Any
    fidelity: Fidelity
    fixed: int | None

    @classmethod
    def read(cls, model: Any, fixed: Any) -> tuple[LevelChoice | None, Any]:
        """Also gives what is left of the option `fixed`. Without costs there is nothing to weigh."""
        fidelity = getattr(model, "_fidelity", None)
        if fidelity is None:
            return None, fixed
        code = None if fidelity.costs else fidelity.last
        if isinstance(fixed, Mapping) and (place := Matcher(fixed).find(fidelity.name)) is not None:
            name = list(fixed)[place]
            code = int(fidelity.codes(pd.DataFrame({fidelity.name: [fixed[name]]}))[0])
            fixed = {other: value for other, value in fixed.items() if other != name}
        return cls(model, fidelity, code), fixed

    def revised(self, scorer: Scorer, pool: np.ndarray, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions (n,) in the pool (m, d) and their levels, from the `picks` (n,) that would suit the last level.

        To explore, each pick gets the level that removes most variance there for each unit of cost. For a goal, a pick
        gives way to the best cheaper run anywhere in the pool, if that gains more for each unit of cost.
        """
        fidelity, picks = self.fidelity, picks.copy()
        codes = np.full(len(picks), fidelity.last if self.fixed is None else self.fixed)
        if self.fixed is not None or not self._cheap_runs_pay(scorer):
            return picks, codes
        log_costs = np.log(np.array(fidelity.costs))[:, None]
        if scorer.aim.kind != "improve":
            shares = [self._shares(scorer, pool[picks], code).mean(0) for code in range(fidelity.last)]
            with np.errstate(divide="ignore"):
                return picks, (np.log([*shares, np.ones(len(picks))]) - log_costs).argmax(0)
        rates = self._log_gains(scorer, pool) - log_costs
        places = scorer.aim.views[0].coordinates(pool)
        costly, cheaper = rates[-1, picks], np.where(rates[:-1] > rates[-1], rates[:-1], -np.inf)
        for turn in costly.argsort(kind="stable") if len(cheaper) else ():
            code, row = np.unravel_index(cheaper.argmax(), cheaper.shape)
            if not cheaper[code, row] > costly[turn]:
                break
            picks[turn], codes[turn] = row, code
            cheaper[:, np.linalg.norm(places - places[row], axis=1) < _APART * math.sqrt(pool.shape[1])] = -np.inf
        # Picks at the last level stay in their order, since each was made in view of those before it.
        order = np.argsort(
            -np.where(codes == fidelity.last, np.minimum.accumulate(costly), rates[codes, picks]), kind="stable"
        )
        return picks[order], codes[order]

    def labelled(self, batch: pd.DataFrame, codes: np.ndarray) -> pd.DataFrame:
        """With the column of fidelities. Runs before those that have `codes` are at the last level."""
        first = np.full(len(batch) - len(codes), self.fidelity.last)
        return batch.assign(**{self.fidelity.name: self.fidelity.labels(np.r_[first, codes]).tolist()})

    def _cheap_runs_pay(self, scorer: Scorer) -> bool:
        """Whether they have cost less than their help to held-out runs has earned.

        The gains rest on a relation that a few costly runs may show by chance, and only more of those can test it.
        """
        costs = dict(zip(self.fidelity.levels, self.fidelity.costs or (), strict=True))
        *cheap, costly = (
            costs[level] * (len(own.x_) + len(own.failed_)) for level, own in self.model.fidelities_.items()
        )
        earned = CHEAP_ALLOWANCE
        for output in (view.output for view in scorer.aim.views):
            if isinstance(output, InformedOutput):
                earned = max(earned, (typical_error(output.alone) / (typical_error(output) + 1e-100)) ** 2 - 1)
        return sum(cheap) < earned * costly

    def _log_gains(self, scorer: Scorer, pool: np.ndarray) -> np.ndarray:
        """(levels, m) of a run at each row of the pool.

        A run at the last level brings its expected improvement. A cheaper one improves nothing by itself, so it gains
        only by how much more could be expected once its result is known (the knowledge gradient).
        """
        means, stds = scorer.aim.moments(pool)
        shares = np.stack(
            [self._shares(scorer, pool, code) for code in range(self.fidelity.last)] + [np.ones_like(stds)]
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            certain, *doubtful = (
                np.sinh(scorer.alone(pool, (means, np.sqrt(share + _KNOWN**2) * stds))) for share in (0.0, *shares)
            )
            gains = [own + np.log(-np.expm1(np.minimum(certain - own, 0.0))) for own in doubtful[:-1]]
        return np.nan_to_num(np.stack([*gains, doubtful[-1]]), nan=-np.inf, neginf=-np.inf)

    def _shares(self, scorer: Scorer, pool: np.ndarray, code: int) -> np.ndarray:
        """(views, m) how much of each variance a run at one cheaper level would remove, if it can be made."""
        label, shares = self.fidelity.levels[code], np.zeros((len(scorer.aim.views), len(pool)))
        level = self.model.fidelities_.get(label)
        for index, view in enumerate(scorer.aim.views if level is not None else ()):
            if isinstance(view.output, InformedOutput):
                shares[index] = view.output.revealed(view.output.tensor(pool), str(label)).cpu().numpy()
        if level is not None and level._lost is not None:
            lost, kept = level._lost
            shares[:, lost.query(pool)[0] < kept.query(pool)[0]] = 0.0
        return shares
