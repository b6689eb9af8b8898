"""What a fitted model has learned, as tables in the user's names and units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..auto.ensemble import Ensemble
from ..gp.sampling import random_order
from ..inference.nuts.convergence import doubts
from ..kernels.base import MixedKernel
from ..kernels.coordinates import input_rates, level_correlation
from ..space.space import Space
from ..validation.design import Design
from ..validation.results import Validation
from .choices import choices
from .display import Readable, Section, error_sizes, note_lines, pairs
from .prediction import LeaveOneOut
from .response_model import ResponseModel
from .verdict import Verdict

_SHARE_RUNS = 500
_PRINTED_LEVELS = 12
_MOST_LEFT_OUT = 5_000  # beyond this many runs, only a sample is left out in turn
_SAMPLE_LEFT_OUT = 2_000


@dataclass(frozen=True, repr=False)
class Summary(Readable):
    """One response's model. It prints as a few sentences, and `details()` adds the tables.

    For a mixture, the kernel's tables are those of the member with the most weight.

    Attributes:
        inputs: For each input, `share`, how much of the prediction's variance over the runs involves it (with
            interactions, shares add to more than 1), and `length_scale`, in the input's units after any input map.
        terms: Each term's `variance`, in the squared units of y (or of its transform), and its `share` of the variation
            between the runs, which leaves out what a term with long length scales adds to all runs alike.
        length_scales: 1 / sqrt(2 θ) of each term or level, in the inputs' units.
        level_correlations: For each factor, the correlation of runs that differ in that factor alone.
        noise_std: In the units of y (or of its transform).
        nugget: Added to the diagonal for the factorisation, as a share of the kernel's variance.
        loo: `rmse`, `r2` and `coverage` of the 95% intervals, leaving out one run and its replicates at a time.
        loo_runs: How many runs those scores cover: all, or a fixed sample of a large table.
        verdict: How far the model can be trusted.
        checks: The held-out scores behind the verdict, one row for each thing that was held out.
        validation: The weakest of those that speak of every new row, and how it was measured.
        typical_error, spread: The root mean squared held-out error and the standard deviation, in the units of y.
        design: What kind of design the runs form.
        choices: The scales and the noise model, in sentences.
        inferred: The rules that were read off the runs, and the failed runs, in sentences.
        outliers: The labels of the outlying rows.
        candidates: Each member's method, weight and scores.
        notes: Why this method was picked, the solver's `calibration` of variances, and the sampler's diagnostics.
    """

    response: str
    runs: int
    kernel: str
    method: str
    inference: str
    transform: str | None
    inputs: pd.DataFrame
    terms: pd.DataFrame
    length_scales: pd.DataFrame
    level_correlations: dict[str, pd.DataFrame]
    noise_std: float
    nugget: float
    loo: dict[str, float]
    loo_runs: int
    validation: dict[str, Any]
    candidates: pd.DataFrame
    notes: dict[str, Any]
    verdict: Verdict
    checks: pd.DataFrame
    design: str
    choices: tuple[str, ...]
    inferred: tuple[str, ...]
    outliers: list[Any]
    typical_error: float
    spread: float

    def _title(self) -> str:
        return f"Emulator of {self.response} from {self.runs:,} runs ({self.design})"

    def _chosen(self) -> Iterator[str]:
        yield from self.choices + self.inferred
        if len(self.candidates) == 1:
            yield f"The kernel is {self.kernel!r}."
        elif len(used := self.candidates.weight[self.candidates.weight > 0]) > 1:
            yield f"Predictions blend {len(used)} kernels, led by the {used.idxmax()!r} one."
        else:
            yield f"The {used.idxmax()!r} kernel did best."
        if self.method != "exact" and "method choice" in self.notes:
            yield f"The method is approximate ({self.method}), because an exact fit of so many runs would be slow."
        yield from filter(None, [doubts(self.notes)])

    def _sections(self) -> Iterator[Section]:
        sample = f" ({self.loo_runs:,} random runs)" if self.loo_runs < self.runs else ""
        scale = f" on the {self.transform} scale" if self.transform else ""
        lines = [
            f"kernel {self.kernel}, method {self.method}, inference {self.inference}",
            f"noise std {self.noise_std:.3g}{scale}, nugget {self.nugget:.0e}",
            f"leave-one-out{sample}: {pairs(self.loo)}",
            f"validation: {pairs(self.validation)}",
        ]
        yield "\n".join(lines + note_lines(self.notes)), None
        yield "Inputs", self.inputs
        tables = {"Checks": self.checks, "Candidates": self.candidates, "Terms": self.terms}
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
            (own.verdict for own in self.values()), key=lambda verdict: (grades.index(verdict.grade), verdict.r2)
        )

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.values()))

    def details(self) -> str:
        """The sentences and the tables of every response."""
        return "\n\n".join(own.details() for own in self.values())

    def _repr_html_(self) -> str:
        return "".join(own._repr_html_() for own in self.values())


def check_table(validation: Validation, space: Space) -> pd.DataFrame:
    """One row for each check."""
    names = [*space.quantitative, *space.qualitative]
    labels = [c.held_out if c.column is None else f"{c.held_out} of {names[c.column]}" for c in validation.checks]
    rows = [(check.count, check.r2, check.coverage) for check in validation.checks]
    return pd.DataFrame(rows, pd.Index(labels, name="held out"), ["runs", "r2", "coverage"]).astype({"r2": float})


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


def central_kernel(ensemble: Ensemble) -> MixedKernel:
    """The kernel of the member with the most weight; after sampling, at the median of the draws."""
    return ensemble.members[ensemble.leader].process.central().kernel


@torch.inference_mode(False)
@torch.no_grad()
def summarise(model: ResponseModel, space: Space, y: pd.Series, verdict: Verdict, inferred: tuple[str, ...]) -> Summary:
    """Describe the model of one response, whose training values are y."""
    ensemble, scale, observed = model.ensemble, model.scale, y.to_numpy()
    leader, posterior = ensemble.members[ensemble.leader], ensemble.posterior(ensemble.leader)
    kernel, x = central_kernel(ensemble), ensemble.runs.x
    labels = [_label(label, space) for label in kernel.term_labels()]
    variances, spreads = _term_variances(kernel, x)
    with np.errstate(over="ignore", under="ignore"):  # the square of an extreme unit
        terms = {"variance": variances * float(posterior.scale) * scale.unit * scale.unit}
    scales = {_label(label, space): _lengths(theta, kernel, space) for label, theta in kernel.rate_table().items()}
    overall = next(iter(scales.values())) if len(scales) == 1 else _lengths(input_rates(kernel, x), None, space)
    inputs = pd.DataFrame({"share": _shares(model)}, index=[*space.quantitative, *space.qualitative])
    inputs["length_scale"] = pd.Series(overall, index=list(space.quantitative), dtype=float)
    loo = _left_out(model, observed)
    candidates = pd.DataFrame(
        [{"method": m.solver.name, "weight": m.weight, **m.notes.get("scores", {})} for m in ensemble.members],
        index=[member.name for member in ensemble.members],
    )
    notes = {key: value for key, value in leader.notes.items() if key != "scores"}
    if (calibration := float(posterior.calibration)) != 1:  # an approximate solver's own factor
        notes["calibration"] = calibration
    return Summary(
        response=str(y.name),
        runs=len(observed),
        kernel=leader.name if len(candidates) == 1 else f"auto (led by {leader.name})",
        method=leader.solver.name,
        inference=ensemble.inference.name,
        transform=scale.name,
        inputs=inputs.loc[list(space.names)],
        terms=pd.DataFrame(terms | {"share": spreads / (spreads.sum() or 1)}, index=labels),
        length_scales=pd.DataFrame(list(scales.values()), index=list(scales), columns=list(space.quantitative)),
        level_correlations={
            factor: pd.DataFrame(level_correlation(kernel, x, h).cpu().numpy(), list(entry.levels), list(entry.levels))
            for h, (factor, entry) in enumerate(space.factors.items())
        },
        noise_std=model.noise_std,
        nugget=float(posterior.nugget),
        loo={"rmse": float(loo.rmse), "r2": float(loo.r2), "coverage": float(loo.coverage())},
        loo_runs=len(loo.mean),
        validation=model.validation.scores(),
        candidates=candidates,
        notes=notes,
        verdict=verdict,
        checks=check_table(model.validation, space),
        design=", ".join(Design(model.x, space.level_counts).kinds),
        choices=tuple(choices(model, space, y)),
        inferred=inferred,
        outliers=y.index[model.outliers].tolist(),
        **error_sizes(model.validation, observed[model.source >= 0]),
    )


def _left_out(model: ResponseModel, observed: np.ndarray) -> LeaveOneOut:
    rows = None
    if len(observed) > _MOST_LEFT_OUT:
        rows = np.random.default_rng(0).choice(len(observed), _SAMPLE_LEFT_OUT, replace=False)
        observed = observed[rows]
    return LeaveOneOut.of(
        [model.left_out(rows, replicates=True)], np.zeros(len(observed), bool), True, observed=observed
    )


def _term_variances(kernel: MixedKernel, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """(terms,) each term's variance at a run, and its expected variance across the runs x (n, d)."""
    some = x[random_order(len(x), 0, x.device)[:_SHARE_RUNS]]
    matrices = (kernel.term(k).dense(some, some) for k in range(len(kernel.term_labels())))
    own, shared = np.array([(matrix.diagonal().mean().item(), matrix.mean().item()) for matrix in matrices]).T
    return own, np.maximum(own - shared, 0)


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


def _shares(model: ResponseModel) -> np.ndarray:
    """(d,) total-effect shares, from how the mean moves when one input is swapped with another run's (Jansen 1999)."""
    ensemble, x, generator = model.ensemble, model.tensor(model.x), np.random.default_rng(0)
    count = _SHARE_RUNS // (10 if ensemble.refits else 1)
    own, other = (x[torch.as_tensor(generator.integers(len(x), size=count), device=x.device)] for _ in range(2))
    swap = torch.eye(x.shape[1], dtype=torch.bool, device=x.device)
    base = ensemble.mean(own)
    moved = torch.stack([ensemble.mean(torch.where(column, other, own)) for column in swap])
    total = (moved.var(-1).mean() + base.var()) / 2
    return ((moved - base).square().mean(-1) / (2 * total + 1e-20)).cpu().numpy()
