"""Predictions of runs that were held out: what every choice, score and calibration rests on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class HeldOut:
    """The `errors` (k,) of predictions of the runs `rows` (k,), and the `variances` (k,) that were claimed for them.

    Attributes:
        leverage: The mean share of a run's error that fitting the parameters to that run had hidden.
        grouped: Where runs belong together, predictions that were made without a run's whole group.
    """

    rows: Tensor
    errors: Tensor
    variances: Tensor
    leverage: float = 0.0
    grouped: HeldOut | None = None

    @property
    def squared_error(self) -> float:
        """The mean squared error."""
        return float(self.errors.square().mean())

    @property
    def worst(self) -> HeldOut:
        """These predictions, or the grouped ones if those are worse."""
        return max(self, self.grouped or self, key=lambda held: held.squared_error)

    def matches(self, other: HeldOut) -> bool:
        """Whether both predict the same runs, so that they can be mixed."""
        if self.grouped is None or other.grouped is None:
            return self.grouped is other.grouped and self.rows.equal(other.rows)
        return self.rows.equal(other.rows) and self.grouped.matches(other.grouped)

    def magnified(self, factor: float) -> HeldOut:
        """With errors that are larger by this factor."""
        return replace(self, errors=factor * self.errors, grouped=self.grouped and self.grouped.magnified(factor))

    def within(self, rows: Tensor) -> HeldOut:
        """Where these are predictions of a subset `rows` (n,) of some runs, the same as predictions of those."""
        return replace(self, rows=rows[self.rows], grouped=self.grouped and self.grouped.within(rows))

    @classmethod
    def joined(cls, parts: Sequence[HeldOut]) -> HeldOut:
        """The predictions of several folds."""
        rows, errors, variances = map(
            torch.cat, zip(*((part.rows, part.errors, part.variances) for part in parts), strict=True)
        )
        return cls(rows, errors, variances)

    @classmethod
    def mixed(cls, members: Sequence[HeldOut], weights: np.ndarray) -> HeldOut:
        """The predictions of a mixture with these weights (members,), from its members' at the same runs."""
        kept = [held for held, weight in zip(members, weights, strict=True) if weight > 0]
        errors, variances = torch.stack([held.errors for held in kept]), torch.stack([held.variances for held in kept])
        grouped = [held.grouped for held in members if held.grouped]
        moments = mixture(errors.new_tensor(weights[weights > 0]), errors, variances)
        return cls(kept[0].rows, *moments, grouped=cls.mixed(grouped, weights) if grouped else None)


def mixture(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance (m,) of a mixture with weights (k,) of distributions with these moments (k, m)."""
    mean = weights @ means
    return mean, weights @ (variances + (means - mean).square())
