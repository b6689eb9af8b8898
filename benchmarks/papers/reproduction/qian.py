"""What Qian, Wu and Wu (2008) report in Section 6."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from .paper import DEFAULT_CAPTION, Finding, Paper, Rows, beside_default
from .rules import by_replication, leads, printed

_SYMBOLS = {"phi": "φ", "variance": "σ²", "mean": "μ"}
_TABLE_2 = {"z1 = 1": ("115.94", "1.73", "-0.002"), "z1 = 2": ("25.65", "30.16", "-2.09")}


def findings(rows: Rows) -> Iterator[Finding]:
    value = partial(by_replication, rows["qian"])
    for level, numbers in _TABLE_2.items():
        for (column, symbol), number in zip(_SYMBOLS.items(), numbers, strict=True):
            yield "Table 2", f"{symbol} at {level}", printed(number, value(column, model="independent", levels=level))
    fitted, fixed = partial(value, model="integrated"), partial(value, model="at Table 3")
    yield "Table 3", "φ", printed("27.48", fitted("phi"))
    yield "Table 3", "θ", printed("20.00", -np.log(fitted("level_correlation")))
    at_best = leads("Lowest at the printed φ and θ", {"those": fixed("deviance")}, {"ours": fitted("deviance")})
    yield "Table 3", "n log σ² + log det R", at_best
    yield "Table 3", "σ² at the printed φ and θ", printed("16.76", fixed("variance"))
    yield "Table 3", "μ at the printed φ and θ", printed("-1.07", fixed("mean"))
    apart = value("rmse", model="independent")
    yield "Section 6", "RMSE of the independent analysis", printed("1.21", apart)
    yield "Section 6", "RMSE at the printed φ and θ", printed("1.03", fixed("rmse"))
    yield "Section 6", "RMSE", leads("Integrated leads", {"integrated": fitted("rmse")}, {"independent": apart})


def default(rows: Rows) -> pd.DataFrame:
    return beside_default(rows["qian"].assign(case="Section 6"), "case", "model")


PAPER = Paper(
    name="qian",
    title="Qian, Wu and Wu (2008)",
    studies={"qian": {}},
    findings=findings,
    figures={"qian_1": "Figure 1, and each fit with its 95% intervals over the true curves in grey."},
    tables={DEFAULT_CAPTION: default},
    not_reproduced="Section 7 (Tables 4 to 8 and Figures 2 to 5), because the data-centre runs are confidential.",
)
