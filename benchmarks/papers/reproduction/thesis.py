"""What the thesis reports in Chapters 3 and 4. It prints no errors, so only orders can be checked."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from ..thesis import FIGURES
from ..thesis_priors import FIGURES as PRIOR_FIGURES
from ..thesis_priors import labels_of
from .paper import DEFAULT_CAPTION, Finding, Paper, Rows, beside_default
from .rules import Scores, by_replication, leads, no_worse

_FREE, _ONE_STEP = "DLM, free", "DLM, one step"
_SVD, _VALIDATED, _POINTWISE = "SVD, γ = 0.9", "SVD, validated", "pointwise"
# The pair that it finds best in each figure. Where there is none, it finds that the prior makes no difference.
_RECOMMENDED = {
    **dict.fromkeys(["4.1", "4.2"], "(2, 1.9)"),
    **dict.fromkeys(["4.3", "4.4"], "(10, 0.1)"),
    **dict.fromkeys(["4.5", "4.6"], "(0.1, 10)"),
    **dict.fromkeys(["4.7", "4.8"], "(1, 10)"),
    "4.10": "(1, 0.5)",
    "4.12": "(0.1, 1)",
}


def findings(rows: Rows) -> Iterator[Finding]:
    def compare(example: str, claim: str, models: list[str], rivals: list[str]) -> Finding:
        def rmse(labels: list[str]) -> Scores:
            return {label: by_replication(rows["thesis"], "rmse", example=example, label=label) for label in labels}

        what = "RMSE, with the DLM given the true past" if _ONE_STEP in models else "RMSE"
        return f"Figure {FIGURES[example]}", what, leads(claim, rmse(models), rmse(rivals))

    for dlm in (_FREE, _ONE_STEP):
        yield compare("langermann", "DLM leads all", [dlm], [_POINTWISE, "time input", _VALIDATED])
    for example in ("mccormick", "spill"):
        yield compare(example, "SVD leads MS and DLM", [_VALIDATED], [_POINTWISE, _FREE])
    yield from _priors(rows["thesis_priors"])
    for example in ("mixed_holder", "mixed_mccormick", "mixed_additive"):
        if example == "mixed_additive":
            yield from (compare(example, "DLM-ADGP leads all", [dlm], [_SVD, _POINTWISE]) for dlm in (_FREE, _ONE_STEP))
        else:
            yield compare(example, "SVD-ADGP leads all", [_SVD], [_FREE, _POINTWISE])
        yield compare(example, "Both lead ADGP", [_SVD, _FREE], [_POINTWISE])


def _priors(rows: pd.DataFrame) -> Iterator[Finding]:
    for number, (prior, example) in PRIOR_FIGURES.items():
        name, pairs = labels_of(prior)
        rmse = {pair: by_replication(rows, "rmse", prior=prior, example=example, pair=pair) for pair in pairs}
        if best := _RECOMMENDED.get(number):
            comparison = leads(f"{best} leads all", {best: rmse.pop(best)}, rmse)
        else:
            comparison = no_worse("All are alike", rmse, rmse)
        yield f"Figure {number}", f"RMSE of {prior[:3].upper()}-ADGP by {name}", comparison


def _by_figure(rows: Rows, value: str, statistic: str) -> pd.DataFrame:
    own = rows["thesis"]
    if own.empty:
        return own
    table = own[own.model != "default"].pivot_table(value, "label", "example", statistic).reindex(columns=FIGURES)
    table = table.map("{:.2f}".format, na_action="ignore") if value == "coverage" else table
    return table.rename(columns=lambda example: f"Figure {FIGURES[example]}").reset_index(names="Model")


def default(rows: Rows) -> pd.DataFrame:
    own = rows["thesis"]
    if own.empty:
        return own
    own = own[own.label != _ONE_STEP]
    return beside_default(own.assign(example="Figure " + own.example.map(FIGURES)), "example", "label")


PAPER = Paper(
    name="thesis",
    title="The thesis on curves",
    studies={"thesis": {}, "thesis_priors": {}},
    findings=findings,
    figures={
        "thesis_quantitative": "Figures 3.1 to 3.3: simulators without factors. The pointwise model is MS.",
        "thesis_priors_dlm": "Figures 4.1 to 4.8: the priors of DLM-ADGP, which runs freely from the new inputs.",
        "thesis_priors_svd": "Figures 4.9 to 4.12: the priors of SVD-ADGP.",
        "thesis_mixed": "Figures 4.13 to 4.15: simulators with factors. The pointwise model is ADGP.",
    },
    tables={
        "The median RMSE of each model.": partial(_by_figure, value="rmse", statistic="median"),
        "The mean coverage of their 95% intervals.": partial(_by_figure, value="coverage", statistic="mean"),
        DEFAULT_CAPTION: default,
    },
)
