"""What Shahrokhian, Hwang and Lin report in Sections 5 and 6 and in their appendix."""

from collections.abc import Iterator

import pandas as pd

from .._large_examples import EXAMPLES, METHODS
from .paper import DEFAULT_CAPTION, Finding, Paper, Rows, beside_default
from .rules import Scores, by_replication, close, leads, no_worse

# The medians of the 30 RMSEs that the authors publish behind each box plot, in the order of METHODS.
_AUTHORS = {
    "borehole3": (0.347, 0.0166, 0.253, 0.218, 0.0150, 0.00957),
    "borehole10": (2.06, 1.68, 6.92, 3.56, 0.291, 0.253),
    "robot3": (1.08, 0.386, 0.455, 0.486, 0.404, 0.371),
    "robot10": (3.54, 1.78, 2.73, 3.05, 2.06, 1.96),
    "trig3": (0.494, 0.00869, 0.384, 0.429, 0.0152, 0.00554),
    "sixfactor": (0.409, 0.121, 0.170, 1.52, 0.518, 0.118),
}
_MOST_ACCURATE = dict.fromkeys(EXAMPLES, "SVA") | {"robot10": "LE"}
_QUICKEST = {"borehole3": "NN", "borehole10": "NN", "robot3": "SVA", "trig3": "SVA", "sixfactor": "SVA", "beam": "SVA"}


def findings(rows: Rows) -> Iterator[Finding]:
    def at_size(method: str, m_s: int) -> Scores:
        return {f"{m_s}": by_replication(rows["shahrokhian_neighbours"], "rmse", method=method, m_s=m_s)}

    for method in ("VA", "SVA"):
        what = f"RMSE of {method} by the number of neighbours"
        yield "Figure 1", what, leads("5 leads 1", at_size(method, 5), at_size(method, 1))
        yield "Figure 1", what, no_worse("5 is no worse than 8", at_size(method, 5), at_size(method, 8))
    for number, case in enumerate(EXAMPLES, start=2):
        yield from _methods(rows["shahrokhian"], case, f"Figure {number}")
    for number, case in enumerate(_AUTHORS, start=9):
        for value, what in (("rmse", "RMSE"), ("cpu_seconds", "Seconds")):
            shared, separate = (
                {label: by_replication(rows["shahrokhian"], value, case=case, kernel=label.lower(), method=METHODS)}
                for label in ("SEzGP", "EzGP")
            )
            yield f"Figure {number}", f"{what} over the six methods", leads("SEzGP leads EzGP", shared, separate)


def _methods(rows: pd.DataFrame, case: str, figure: str) -> Iterator[Finding]:
    def scores(value: str, *methods: str) -> Scores:
        return {method: by_replication(rows, value, case=case, kernel="sezgp", method=method) for method in methods}

    def others(*left_out: str) -> list[str]:
        return [method for method in METHODS if method not in left_out and (case, method) != ("beam", "LE")]

    for method, error in zip(METHODS, _AUTHORS.get(case, ()), strict=False):
        yield figure, f"RMSE of {method}", close(error, scores("rmse", method)[method])
    best = _MOST_ACCURATE[case]
    yield figure, "RMSE", leads(f"{best} leads all", scores("rmse", best), scores("rmse", *others(best)))
    if case == "robot10":
        yield figure, "RMSE", leads("SVA is second", scores("rmse", "SVA"), scores("rmse", *others("LE", "SVA")))
        slowest = leads("LE is the slowest", scores("cpu_seconds", *others("LE")), scores("cpu_seconds", "LE"))
        yield figure, "Seconds", slowest
    if case == "sixfactor":
        yield figure, "RMSE", leads("SVA leads VA", scores("rmse", "SVA"), scores("rmse", "VA"))
    if quickest := _QUICKEST.get(case):
        rivals = scores("cpu_seconds", *others(quickest))
        yield figure, "Seconds", leads(f"{quickest} leads all", scores("cpu_seconds", quickest), rivals)


def default(rows: Rows) -> pd.DataFrame:
    own = rows["shahrokhian"]
    if own.empty:
        return own
    own = own[own.kernel == "sezgp"]
    return beside_default(own.assign(case=[EXAMPLES[case].title for case in own.case]), "case", "method")


PAPER = Paper(
    name="shahrokhian",
    title="Shahrokhian, Hwang and Lin",
    studies={"shahrokhian_neighbours": {}, "shahrokhian": {}},
    findings=findings,
    figures={
        "shahrokhian_1": "Figure 1: VA and SVA on Example 1, as each run is conditioned on more neighbours.",
        **{f"shahrokhian_{k}": f"Figure {k}: the methods with the SEzGP kernel." for k in range(2, 9)},
        **{f"shahrokhian_{k}": f"Figure {k}: SEzGP against EzGP." for k in range(9, 15)},
    },
    tables={DEFAULT_CAPTION: default},
    not_reproduced="The beam runs themselves, which are not public. Figure 8 uses runs that we rebuilt from Section 6.",
)
