"""Fixed training and test splits of public data. docs/benchmarks.md names the sources."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qqgp_torch.errors import check_choice

from .study import Run


class Split(NamedTuple):
    """Training and test runs. Factors are categorical columns, after the numeric ones."""

    X: pd.DataFrame
    y: np.ndarray
    X_new: pd.DataFrame
    y_new: np.ndarray


@dataclass(frozen=True)
class Case:
    """A table under `data_dir`, with `splits` fixed splits.

    With no `response`, each split is a pair of files with columns x1.., z1.. and y or y_1... With `n`, split r
    trains on the first n rows of a shuffle with seed r. With `first`, a query picks the training rows.
    """

    path: str
    splits: int
    numeric: Sequence[str] | None = ()
    factors: Sequence[str] = ()
    response: str = ""
    n: int = 0
    first: str = ""


SMALL = {
    "ex41": Case("synthetic/ex41", 10),
    "ex42": Case("synthetic/ex42", 3),
    "suzuki": Case(
        "real/reizman_suzuki.csv", 3, ["t_res", "temperature", "catalyst_loading"], ["case", "catalyst"], "yld", 200
    ),
    "arylation": Case(
        "real/direct_arylation.csv", 3, ["concentration", "temperature"], ["base", "ligand", "solvent"], "yield", 300
    ),
    "hoip": Case("real/hoip_bandgap.csv", 3, [], ["organic", "cation", "anion"], "hse_gap", 96),
}
SIMULATED = {
    name: Case(f"large/{name}", 3) for name in ("borehole3", "borehole10", "robot3", "robot10", "trig3", "sixfactor")
}
LARGE = SIMULATED | {
    "hpc": Case(
        "real/hpc_io.csv", 1, ["cpu_freq", "file_size", "record_size", "threads"], ["io_mode"], "log_snr", 20_000
    ),
    "composite": Case(
        "real/hybrid_composite.csv",
        1,
        ["lf", "Vc", "SmAvg", "G", "GiicmAvg"],
        ["Carbon_fibre", "Glass_fibre"],
        "Initial_stiffness",
        8000,
    ),
}
CURVES = {
    "holder": Case("synthetic/holder", 1),
    "mccormick": Case("synthetic/mccormick", 1),
    "greenland": Case(
        "real/greenland_pism_ts.csv",
        1,
        ["FICE", "FSNOW", "PRS", "RFR", "VCM", "PPQ", "SIAE"],
        ["RCP", "GCM", "OCM", "OCS", "TCT"],
        r"y_\d+",
        first="id < 100",
    ),
}
CASES = SMALL | LARGE | CURVES


_FIELD_TESTS, _WIDE_TESTS = 1_500, 1_000


def _field(name: str, factors: str, response: str, n: int = 200) -> tuple[str, Case]:
    return name, Case(f"field/{name}.csv.gz", 10, None, factors.split(), response, n)


#: Real tables from several fields. Every column that is no factor and no response is numeric.
FIELD = dict(
    [
        _field("framed_bike", "Material SSB_Include CSB_Include", "Sim 2 Bottom Bracket Z Disp."),
        _field("sevenzip", "method filterOff headerCompressionOff mtOff", "time"),
        _field("buchwald_hartwig", "aryl_halide additive base ligand", "yield"),
        _field("opv_overlap", "DB_block A_block", "PredictedSO"),
        _field("heady_fertilizer", "crop", "yield"),
        _field("servo", "motor screw", "rise_time", 83),
        _field("tipton_error_rate", "contrast test", "rej_rate"),
        _field("wafer_current", "Wafer Site", "current"),
        _field("hsmgp_multigrid", "smoother cGS", "time_per_iteration"),
    ]
)
TABLES = CASES | FIELD


def has_split(run: Run) -> bool:
    """For `Study.only`: whether the job's `case` has a split for its replication."""
    check_choice("case", run.case, TABLES)
    return run.replication <= TABLES[run.case].splits


def load(run: Run, name: str, split: int | None = None) -> Split:
    """One split of a case, counted from 1; by default that of the job's replication."""
    check_choice("case", name, TABLES)
    case, split = TABLES[name], split or run.replication
    if not case.response:
        train, test = (pd.read_csv(run.data(f"{case.path}_{split}_{part}.csv.gz")) for part in ("train", "test"))
        table, n = pd.concat([train, test]), len(train)
        numeric, factors = list(table.filter(regex="^x")), list(table.filter(regex="^z"))
    else:
        table, factors = pd.read_csv(run.data(case.path), keep_default_na=False, na_values=[""]), list(case.factors)
        numeric = list(table.drop(columns=[*factors, case.response]) if case.numeric is None else case.numeric)
        if case.first:
            train = table.query(case.first)
            table, n = pd.concat([train, table.drop(train.index)]), len(train)
        else:
            table, n = table.iloc[np.random.default_rng(split).permutation(len(table))], case.n
            table = table[: n + _FIELD_TESTS] if name in FIELD else table
    # A level that only test rows hold is still declared, as a user would declare it.
    X = pd.concat([table[numeric], table[factors].astype(str).astype("category")], axis=1).reset_index(drop=True)
    y = table.filter(regex=f"^({case.response or 'y.*'})$").to_numpy(float)
    y = y[:, 0] if y.shape[1] == 1 else y
    return Split(X[:n], y[:n], X[n:], y[n:])


def wide_cases(run: Run) -> dict[str, Any]:
    """The index of the real tables: each one's `factors`, `response`, `half`, source and peers' `scores`."""
    return json.loads(run.data("wide/cases.json").read_text("utf-8"))


def load_wide(run: Run, name: str, runs: int, seed: int) -> Split:
    """A shuffle of one of those, with that many training runs, or two thirds of a shorter table."""
    case = wide_cases(run)[name]
    as_text, as_factors = dict.fromkeys(case["factors"], str), dict.fromkeys(case["factors"], "category")
    table = pd.read_csv(run.data(f"wide/{name}.csv.gz"), keep_default_na=False, dtype=as_text).astype(as_factors)
    count = min(runs, 2 * len(table) // 3)
    table = table.iloc[np.random.default_rng(seed).permutation(len(table))[: count + _WIDE_TESTS]]
    X, y = table.drop(columns=case["response"]), table[case["response"]].to_numpy(float)
    return Split(X[:count], y[:count], X[count:], y[count:])


def head(split: Split, rows: int | None) -> Split:
    """The first `rows` training and test runs, or all for None."""
    return Split(split.X[:rows], split.y[:rows], split.X_new[:rows], split.y_new[:rows])
