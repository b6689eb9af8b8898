"""What one search hands to the next: how sharply the loss curves in each direction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...gp.process import Process

_Label = tuple[str, tuple[int, ...], int]


@dataclass(frozen=True, eq=False)
class Curvature:
    """An estimate (D, D) of the inverse Hessian, for the parameters `labels` and a likelihood of that many `runs`."""

    labels: list[_Label]
    inverse: np.ndarray
    runs: int

    @classmethod
    def of(cls, process: Process, inverse: np.ndarray, runs: int) -> Curvature:
        """For the parameters of this process."""
        return cls(_labels(process), inverse, runs)

    def suited_to(self, process: Process, runs: int) -> np.ndarray:
        """(D, D) for another process and table. Parameters that it lacks count as fixed."""
        labels = _labels(process)
        places = {label: k for k, label in enumerate(self.labels)}
        new = [k for k, label in enumerate(labels) if label in places]
        old = [places.pop(labels[k]) for k in new]
        inverse = self.inverse
        fixed = list(places.values())
        for k in fixed:  # one rank at a time, which keeps NumPy's threads asleep
            inverse = inverse - np.multiply.outer(inverse[k], inverse[k] / max(inverse[k, k], 1e-300))
        result = np.eye(len(labels)) / runs
        result[np.ix_(new, new)] = inverse[np.ix_(old, old)] * self.runs / runs
        return result


def _labels(process: Process) -> list[_Label]:
    return [(name, parameter.shape, k) for name, parameter in process.declared.items() for k in range(parameter.size)]
