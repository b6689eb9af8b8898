"""What Xiao, Mandal, Lin and Deng (2021) report in Section 4."""

from collections.abc import Iterator

import pandas as pd

from .paper import DEFAULT_CAPTION, Finding, Paper, Rows, beside_default
from .rules import Scores, by_replication, close, leads

_PRODUCT, _ADDITIVE = ["EC", "MC", "UC"], ["AD_EC", "AD_MC", "AD_UC"]


def findings(rows: Rows) -> Iterator[Finding]:
    def rmse(example: int, *models: str) -> Scores:
        return {model: by_replication(rows["xiao"], "rmse", example=example, model=model) for model in models}

    def unexplained(example: int, model: str, nse: float) -> Finding:
        ours = 1 - by_replication(rows["xiao"], "nse", example=example, model=model)
        return f"Example {example / 10}", f"1 − NSE of {model}", close(1 - nse, ours)

    yield unexplained(41, "EzGP", 0.92)
    proposed = rmse(41, "EzGP", "EEzGP")
    yield "Figure 2", "RMSE", leads("EzGP leads EEzGP", rmse(41, "EzGP"), rmse(41, "EEzGP"))
    yield "Figure 2", "RMSE", leads("Both lead EC, MC and UC", proposed, rmse(41, *_PRODUCT))
    yield "Figure 2", "RMSE", leads("Both lead the additive models", proposed, rmse(41, *_ADDITIVE))
    yield "Figure 2", "RMSE", leads("EC, MC and UC lead the additive models", rmse(41, *_PRODUCT), rmse(41, *_ADDITIVE))

    yield unexplained(42, "EEzGP", 0.76)
    yield "Figure 3", "RMSE", leads("EEzGP leads EC, MC and UC", rmse(42, "EEzGP"), rmse(42, *_PRODUCT))
    yield "Figure 3", "RMSE", leads("EEzGP leads the additive models", rmse(42, "EEzGP"), rmse(42, *_ADDITIVE))
    worst = pd.DataFrame(rmse(42, "EEzGP", *_PRODUCT, *_ADDITIVE)).dropna().agg(["max"]).to_dict("series")
    yield "Figure 3", "Largest RMSE", leads("EEzGP leads all", {"EEzGP": worst.pop("EEzGP")}, worst)

    yield unexplained(43, "LEzGP", 0.87)
    yield "Figure 4", "RMSE", leads("LEzGP on 163 runs leads EEzGP on 243", rmse(43, "LEzGP"), rmse(42, "EEzGP"))


def default(rows: Rows) -> pd.DataFrame:
    table = beside_default(rows["xiao"], "example", "model")
    return table.assign(Case=[f"Example {example / 10}" for example in table.get("Case", [])])


PAPER = Paper(
    name="xiao",
    title="Xiao, Mandal, Lin and Deng (2021)",
    studies={"xiao": {}},
    findings=findings,
    figures={
        "xiao_1": "Figure 1: a curve for each combination of levels.",
        "xiao_2": "Figure 2: Example 4.1, with 81 runs. The panels on coverage are not in the paper.",
        "xiao_3": "Figure 3: Example 4.2, with 243 runs.",
        "xiao_4": "Figure 4: LEzGP on 163 of the 19,683 runs of Example 4.3, beside EEzGP in Example 4.2.",
    },
    tables={DEFAULT_CAPTION: default},
    not_reproduced="Section 5 (Figure 5 and Table 1), because we found no public copy of the embankment runs.",
)
