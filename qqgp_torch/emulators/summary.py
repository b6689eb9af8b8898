"""What a fitted model has learned, as tables in the user's names and units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..gp.ensemble import Ensemble
from ..gp.sampling import random_order
from ..inference.nuts.convergence import doubts
from ..kernels.base import MixedKernel
from ..kernels.coordinates import input_rates, level_correlation
from ..kernels.informed import own_part
from ..outputs.output import Output
from ..space.space import Space
from ..validation.verdict import Verdict
from .choices import choices
from .display import Section, note_lines, pairs
from .findings import Findings, findings
from .prediction import LeaveOneOut
from .relation_summary import relation_table

_TERM_RUNS = 500
_PRINTED_LEVELS = 12
_MOST_LEFT_OUT = 5_000  # beyond this many runs, only a sample is left out in turn
_SAMPLE_LEFT_OUT = 2_000


@dataclass(frozen=True, repr=False)
class Summary(Findings):
    """One response's model. It prints as a few sentences, and `details()` adds the tables.

    It has the attributes of `Findings`, whose `inputs` here also give each `length_scale`, in the input's units after
    any input map. For a mixture, the kernel's tables are those of the member with the most weight.

    Attributes:
        terms: Each term's `variance`, in the squared units of y (or of its transform), and its `share` of the variation
            between the runs, which leaves out what a term with long length scales adds to all runs alike.
        length_scales: 1 / sqrt(2 θ) of each term or level, in the inputs' units.
        level_correlations: For each factor, the correlation of runs that differ in that factor alone.
        noise_std: In the units of y (or of its transform).
        nugget: Added to the diagonal for the factorisation, as a share of the kernel's variance.
        loo: The `rmse`, `r2` and 95% `coverage` of `analysis.leave_one_out`.
        loo_runs: How many runs those scores cover: all, or a fixed sample of a large table.
        choices: The scales and the noise model, in sentences.
        outliers: The labels of the outlying rows.
        candidates: Each member's method, weight and scores.
        relations: Where cheaper runs or other responses inform this one: the `weight` and the held-out `error` of each
            way to use them, or to do without. Otherwise it is empty.
        notes: Why this method was picked, the solver's `calibration` of variances, and the sampler's diagnostics.
    """

    response: str
    kernel: str
    method: str
    inference: str
    terms: pd.DataFrame
    length_scales: pd.DataFrame
    level_correlations: dict[str, pd.DataFrame]
    noise_std: float
    nugget: float
    loo: dict[str, float]
    loo_runs: int
    candidates: pd.DataFrame
    notes: dict[str, Any]
    choices: tuple[str, ...]
    outliers: list[Any]
    relations: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    def _title(self) -> str:
        return f"Emulator of {self.response} from {self.runs:,} runs ({self.design})"

    def _chosen(self) -> Iterator[str]:
        yield from self.choices + self.inferred
        if len(self.relations) < 2:  # otherwise the kernels are those of one relation among several
            yield self._kernels()
        if self.method != "exact" and "method choice" in self.notes:
            yield f"The method is approximate ({self.method}), because an exact fit of so many runs would be slow."
        yield from filter(None, [doubts(self.notes)])

    def _kernels(self) -> str:
        if len(self.candidates) == 1:
            return f"The kernel is {self.kernel!r}."
        used = self.candidates.weight[self.candidates.weight > 0]
        if len(used) > 1:
            return f"Predictions average {len(used)} kernels, led by the {used.idxmax()!r} one."
        return f"The {used.idxmax()!r} kernel did best."

    def _sections(self) -> Iterator[Section]:
        scale = f" on the {self.transform} scale" if self.transform else ""
        lines = [
            f"kernel {self.kernel}, method {self.method}, inference {self.inference}",
            f"noise std {self.noise_std:.3g}{scale}, nugget {self.nugget:.0e}",
            f"validation: {pairs(self.validation)}",
        ]
        yield "\n".join(lines + note_lines(self.notes)), None
        yield from self._tables()
        tables = {"Relations": self.relations, "Candidates": self.candidates, "Terms": self.terms}
        if len(self.length_scales) <= 2 * _PRINTED_LEVELS and self.length_scales.shape[1] <= _PRINTED_LEVELS:
            tables["Length scales"] = self.length_scales
        yield from ((title, table) for title, table in tables.items() if len(table) > 1)
        yield from (_correlations(name, table) for name, table in self.level_correlations.items())


class Summaries(dict[str, Summary]):
    """A `Summary` for each response."""

    @property
    def verdict(self) -> Verdict:
        """That of the response that can be trusted least."""
        grades = ("poor", "fair", "good")
        return min(
            (summary.verdict for summary in self.values()),
            key=lambda verdict: (grades.index(verdict.grade), verdict.r2),
        )

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.values()))

    def details(self) -> str:
        """The sentences and the tables of every response."""
        return "\n\n".join(summary.details() for summary in self.values())

    def _repr_html_(self) -> str:
        return "".join(summary._repr_html_() for summary in self.values())


def _correlations(name: str, table: pd.DataFrame) -> Section:
    between = table.to_numpy()[~np.eye(len(table), dtype=bool)]
    if not len(between):
        return f"{name} has one level", None
    if np.ptp(between) < 0.005:
        return f"Correlation between any two levels of {name}: {between.mean():.2f}", None
    if len(table) > _PRINTED_LEVELS:
        return (
            f"Correlations between the {len(table)} levels of {name}: {between.min():.2f} to {between.max():.2f}",
            None,
        )
    numbered = table.set_axis([f"({k + 1})" for k in range(len(table))], axis=1)
    numbered.index = pd.Index([f"({k + 1}) {level}" for k, level in enumerate(table.index)])
    return f"Correlations between the levels of {name}", numbered.round(2)


def central_kernel(ensemble: Ensemble) -> tuple[MixedKernel, torch.Tensor]:
    """The own kernel of the member with the most weight, at the median of any draws, and its runs (n, d)."""
    return own_part(ensemble.members[ensemble.leader].process.central().kernel, ensemble.runs.x)


@torch.inference_mode(False)
@torch.no_grad()
def summarise(
    model: Output, space: Space, y: pd.Series, reading: list[str], verdict: Verdict, inferred: tuple[str, ...]
) -> Summary:
    """Describe the model of one response, whose training values y were read as those sentences say."""
    ensemble, scale = model.ensemble, model.scale
    leader, posterior = ensemble.members[ensemble.leader], ensemble.posterior(ensemble.leader)
    kernel, x = central_kernel(ensemble)
    labels = [_label(label, space) for label in kernel.term_labels()]
    variances, spreads = _term_variances(kernel, x)
    with np.errstate(over="ignore", under="ignore"):  # the square of an extreme unit
        terms = {"variance": variances * float(posterior.scale) * scale.unit * scale.unit}
    scales = {_label(label, space): _lengths(theta, kernel, space) for label, theta in kernel.rate_table().items()}
    overall = next(iter(scales.values())) if len(scales) == 1 else _lengths(input_rates(kernel, x), None, space)
    common = findings(model, space, verdict, inferred)
    common["inputs"]["length_scale"] = pd.Series(overall, index=list(space.quantitative), dtype=float)
    loo = _left_out(model)
    candidates = pd.DataFrame(
        [{"method": m.solver.name, "weight": m.weight, **m.notes.get("scores", {})} for m in ensemble.members],
        index=[member.name for member in ensemble.members],
    )
    notes = {key: value for key, value in leader.notes.items() if key != "scores"}
    if (calibration := float(posterior.calibration)) != 1:  # an approximate solver's own factor
        notes["calibration"] = calibration
    return Summary(
        response=str(y.name),
        kernel=leader.name if len(candidates) == 1 else f"auto (led by {leader.name})",
        method=leader.solver.name,
        inference=ensemble.inference.name,
        terms=pd.DataFrame(terms | {"share": spreads / (spreads.sum() or 1)}, index=labels),
        length_scales=pd.DataFrame(list(scales.values()), index=list(scales), columns=list(space.quantitative)),
        level_correlations={
            factor: pd.DataFrame(level_correlation(kernel, x, h).cpu().numpy(), list(entry.levels), list(entry.levels))
            for h, (factor, entry) in enumerate(space.factors.items())
        },
        noise_std=float(model.noise_std),
        nugget=float(posterior.nugget),
        loo={"rmse": float(loo.rmse), "r2": float(loo.r2), "coverage": float(loo.coverage())},
        loo_runs=len(loo.mean),
        candidates=candidates,
        relations=relation_table(model),
        notes=notes,
        choices=(*reading, *choices(model, space, y)),
        outliers=y.index[model.outliers].tolist(),
        **common,
    )


def _left_out(model: Output) -> LeaveOneOut:
    positions = np.flatnonzero(model.rows.source >= 0)
    if len(positions) > _MOST_LEFT_OUT:
        positions = np.random.default_rng(0).choice(positions, _SAMPLE_LEFT_OUT, replace=False)
    parts = [model.left_out(positions, together=True)]
    return LeaveOneOut.of(
        parts,
        np.zeros(len(positions), bool),
        True,
        observed=model.rows.y[positions],
        censored=model.rows.censored[positions],
    )


def _term_variances(kernel: MixedKernel, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """(terms,) each term's variance at a run, and its expected variance across the runs x (n, d)."""
    some = x[random_order(len(x), 0, x.device)[:_TERM_RUNS]]
    matrices = (kernel.term(k).dense(some, some) for k in range(len(kernel.term_labels())))
    at_a_run, shared = np.array([(matrix.diagonal().mean().item(), matrix.mean().item()) for matrix in matrices]).T
    return at_a_run, np.maximum(at_a_run - shared, 0)


def _label(label: str | int | tuple[int, int], space: Space) -> str:
    if isinstance(label, tuple):
        name = space.qualitative[label[0]]
        return f"{name}={space.factors[name].levels[label[1]]}"
    return label if isinstance(label, str) else space.qualitative[label]


def _lengths(theta: torch.Tensor, kernel: MixedKernel | None, space: Space) -> np.ndarray:
    """(p,) the distance, in user units or for a log range in decades, at which θ |gap|^power reaches 1/2."""
    power = 2 * kernel.half_power.item() if kernel is not None and kernel.correlation == "power" else 2
    with np.errstate(over="ignore"):
        return space.widths * (2 * theta).abs().pow(-1 / power).cpu().numpy()
