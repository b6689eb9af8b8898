"""What Huang, Lin, Liu and Yang (2016) report in Examples 1 to 5."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

import qqgp_torch as qq

from ..huang_4 import OPTIMAL, RANDOM
from ..huang_designs import SIZES, printed_design, space_of
from .paper import Finding, Paper, Rows, beside_default
from .rules import Scores, by_replication, close, leads, no_worse, printed

_JOINT = ["EC", "MC", "UC"]
_TABLE_1 = {
    "IUD": {"IK": 0.2622, "EC": 0.0073, "MC": 0.0067, "UC": 0.0046},
    "USLHD": {"IK": 0.2617, "EC": 0.0074, "MC": 0.0073, "UC": 0.0072},
    "OCSLHD": {"IK": 0.2617, "EC": 0.0007, "MC": 0.0005, "UC": 0.0005},
}
_SELECTED = {"IUD": "2", "USLHD": "1", "OCSLHD": "2"}


def findings(rows: Rows) -> Iterator[Finding]:
    yield from _second_curve(rows["huang_1"])
    discrepancy = qq.designs.discrepancy(space_of(2, 3), printed_design())
    yield "Figure 2", "Discrepancy of the printed CSLHD", printed("0.0060", pd.Series([discrepancy]))
    annealed = by_replication(rows["huang_designs"], "discrepancy", size=SIZES[0])
    yield "Figure 2", "Discrepancy of the OCSLHD", close(0.0019, annealed)
    yield from _four_surfaces(rows["huang_4"])
    for design, errors in _TABLE_1.items():
        for model, error in errors.items():
            ours = by_replication(rows["huang_5"], "rmse", design=design, model=model)
            yield "Table 1", f"RMSE of {model} on the {design}", close(error, ours)
        added = by_replication(rows["huang_5"], "auxiliaries", design=design, model="UC")
        yield "Table 1", f"Curves that UC selects on the {design}", printed(_SELECTED[design], added)


def _second_curve(rows: pd.DataFrame) -> Iterator[Finding]:
    def rmse(scenario: str, value: float, *models: str) -> Scores:
        return {model: by_replication(rows, "rmse", scenario=scenario, value=value, model=model) for model in models}

    for scenario, value in (("mean", 5), ("amplitude", 6)):
        comparison = leads("Joint models lead IK", rmse(scenario, value, *_JOINT), rmse(scenario, value, "IK"))
        yield "Figure 1", f"RMSE when Curve II's {scenario} is {value}", comparison
    for scenario, value in (("frequency", 5), ("phase", 1)):
        comparison = leads("IK leads the joint models", rmse(scenario, value, "IK"), rmse(scenario, value, *_JOINT))
        yield "Figure 1", f"RMSE when Curve II's {scenario} is {value}", comparison
    mirrored = leads("UC leads EC and MC", rmse("phase", 2, "UC"), rmse("phase", 2, "EC", "MC"))
    yield "Figure 1", "RMSE when Curve II's phase is 2", mirrored


def _four_surfaces(rows: pd.DataFrame) -> Iterator[Finding]:
    def rmse(*models: str, **where: Any) -> Scores:
        return {model: by_replication(rows, "rmse", model=model, **where) for model in models}

    def joint_by_design(*designs: str) -> Scores:
        return {name: by_replication(rows, "rmse", design=name, model=_JOINT, selection=True) for name in designs}

    for figure, designs in (("Figure 3", RANDOM), ("Figure 4", OPTIMAL)):
        for surfaces in (["I", "II"], ["III", "IV"]):
            where = {"design": designs, "surface": surfaces, "selection": False}
            comparison = leads("IK leads the joint models", rmse("IK", **where), rmse(*_JOINT, **where))
            yield figure, f"RMSE on Surfaces {' and '.join(surfaces)}, over the designs", comparison
    for figure, designs in (("Figure 5", RANDOM), ("Figure 6", OPTIMAL)):
        for design in designs:
            selected, alone = rmse(*_JOINT, design=design, selection=True), rmse("IK", design=design)
            comparison = no_worse("Joint models are no worse than IK", selected, alone)
            yield figure, f"RMSE on the {design}, over the surfaces", comparison
        *others, clustered = designs
        comparison = leads(f"The {clustered} leads", joint_by_design(clustered), joint_by_design(*others))
        yield figure, "RMSE over the joint models and the surfaces", comparison
    comparison = leads("The OCSLHD leads the CSLHD", joint_by_design("OCSLHD"), joint_by_design("CSLHD"))
    yield "Figures 5, 6", "RMSE over the joint models and the surfaces", comparison
    mirrored = ["I", "II"]
    comparison = no_worse(
        "IK is no worse than EC and MC",
        rmse("IK", surface=mirrored),
        rmse("EC", "MC", surface=mirrored, selection=True),
    )
    yield "Figures 5, 6", "RMSE on Surfaces I and II, over the designs", comparison


def default(rows: Rows) -> pd.DataFrame:
    own = rows["huang_4"]
    if own.empty:
        return own
    own = own[own.design == "OCSLHD"]
    labels = own.model.where(~own.selection, own.model + " with selection")
    return beside_default(own.assign(model=labels, surface="Surface " + own.surface), "surface", "model")


PAPER = Paper(
    name="huang",
    title="Huang, Lin, Liu and Yang (2016)",
    studies={"huang_1": {}, "huang_designs": {"size": SIZES[0]}, "huang_4": {}, "huang_5": {}},
    findings=findings,
    figures={
        "huang_1": "Figure 1: the RMSE for Curve I as Curve II changes. With two levels, EC and MC are one model.",
        "huang_2": "Figure 2: the printed CSLHD, and our OCSLHD.",
        "huang_3": "Figure 3: random designs, without selection.",
        "huang_4": "Figure 4: optimal designs, without selection.",
        "huang_5": "Figure 5: random designs, with selection. IK and the default select nothing, and are repeated.",
        "huang_6": "Figure 6: optimal designs, with selection.",
    },
    tables={"The median RMSE of our default on the OCSLHD of Example 4, beside the paper's best model.": default},
    not_reproduced="Section 6, because only 7 of the 28 fluidised-bed runs are printed, and we found no public copy.",
)
