"""Where the loop stands, in words and as the model's metadata."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from .accuracy import Accuracy

Reason = Literal["error", "goal", "budget", "space", "failures"]


@dataclass(frozen=True)
class Status:
    """After some number of runs.

    Attributes:
        best: For each of the best runs, its number and inputs, and the results that the goal and the limits name.
        stalled: For how many runs the goal has not improved, once that is enough to stop.
        cost: That of all the runs, if they have fidelities.
        last_failure: The message of the latest run that failed.
    """

    runs: int
    failed: int
    last_failure: str = ""
    accuracy: Accuracy | None = None
    best: list[dict[str, Any]] | None = None
    stalled: int = 0
    cost: float | None = None
    stopped: Reason | None = None

    def figures(self) -> str:
        """The failures, the error and the best result, for a line of progress."""
        parts = [f"{self.failed:,} failed"] if self.failed else []
        if self.cost is not None:
            parts.append(f"cost {self.cost:g}")
        if self.accuracy and self.accuracy.estimated:
            parts.append(f"error {_sizes(self.accuracy.estimated)}")
        if self.best:
            parts.append(f"best {_sizes(self.best[0]['results'], 6)}" if len(self.best) == 1 else self._front())
        return ", ".join(parts)

    def message(self) -> str:
        """Why the loop stopped, and what it reached."""
        reasons = {
            "error": "the error is small enough",
            "goal": f"the goal has not improved in the last {self.stalled:,} runs",
            "budget": "the budget is spent",
            "space": "the space has no other run",
            "failures": "run after run has failed",
            None: "it was interrupted",
        }
        cost = "" if self.cost is None else f" that cost {self.cost:g}"
        sentences = [f"The loop stopped after {self.runs:,} runs{cost}, because {reasons[self.stopped]}."]
        sentences += self._of_the_error() + self._of_the_best()
        if self.stopped == "failures":
            sentences.append(f"The last failure was: {self.last_failure}")
        return " ".join(sentences)

    def metadata(self) -> dict[str, Any]:
        """In JSON types."""
        return {
            "stopped": self.stopped,
            "message": self.message(),
            "runs": self.runs,
            "failed": self.failed,
            "cost": self.runs if self.cost is None else self.cost,
            "error": self.accuracy.estimated if self.accuracy else {},
            "best": self.best or [],
        }

    def _front(self) -> str:
        return f"{len(self.best or ()):,} runs on the front"

    def _of_the_error(self) -> list[str]:
        accuracy = self.accuracy
        if accuracy is None or not accuracy.wanted or self.stopped == "space":
            return []
        wanted, estimated = accuracy.wanted, accuracy.estimated
        if not wanted.keys() <= estimated.keys():
            return ["There are too few usable runs to tell the error."]
        sentences = []
        for name, size in wanted.items():
            subject = f"the error of {name!r}" if len(estimated) > 1 else "the error"
            sentences.append(f"On fresh runs {subject} is about {estimated[name]:.3g}, and {size:g} was asked for.")
            if accuracy.reached:
                sentences.append(f"On {accuracy.audits} audit runs it was {accuracy.audited[name]:.3g}.")
            elif estimated[name] <= size:
                sentences.append("More runs are needed to confirm that.")
            elif accuracy.noise[name] > max(size, estimated[name] / 2):
                sentences.append(f"The results seem to have noise of {accuracy.noise[name]:.2g}, which no run removes.")
        return sentences

    def _of_the_best(self) -> list[str]:
        if self.best is None:
            return []
        if not self.best:
            return ["No run has kept to the limits."]
        if len(self.best) > 1:
            return [f"There are {self._front()} of the goals."]
        [best] = self.best
        inputs = {name: value for name, value in best["inputs"].items() if value is not None}
        return [f"The best is run {best['run']}, with {_pairs(best['results'])} at {_pairs(inputs)}."]


def _pairs(values: dict[str, Any], digits: int = 6) -> str:
    shown = {name: f"{value:.{digits}g}" if isinstance(value, float) else value for name, value in values.items()}
    return ", ".join(f"{name} = {value}" for name, value in shown.items())


def _sizes(values: dict[str, float], digits: int = 3) -> str:
    """One number alone, and several with their names."""
    return f"{next(iter(values.values())):.{digits}g}" if len(values) == 1 else f"({_pairs(values, digits)})"
