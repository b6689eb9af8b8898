"""Every family of model and every verb, small enough to run on any device in seconds."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch import analysis

_SPACE = qq.Space(
    {
        "a": (0.0, 1.0),
        "b": (0.0, 1.0),
        "kind": qq.Factor([*"pqrs"], descriptors=[[1, 5], [2, 3], [4, 4], [3, 1]]),
        "grade": qq.Factor(["low", "mid", "high"], ordered=True),
    }
)
_CHAINS = qq.NUTS(chains=2, warmup=2, draws=4, max_depth=1, predict_draws=2)
_FEW: dict[str, Any] = {"steps": 1, "calibrate": False}

SCALARS: dict[str, dict[str, Any]] = {
    "default": {},
    **{name: {"kernel": name} for name in ("ezgp", "eezgp", "sezgp", "ec", "mc", "uc", "ad_uc", "lvgp", "independent")},
    "options": {"kernel": "ec", "correlation": "power", "trend": "linear", "noise": 0.01, "transform": "log"},
    "vecchia": {"kernel": "sezgp", "method": qq.Vecchia(m_fit=3, m_predict=8)},
    "lazy": {"kernel": "ec", "method": qq.Lazy(backend="torch", tolerance=1e-9)},
    "nn": {"kernel": "ec", "method": qq.NN(neighbours=8, **_FEW)},
    "lagp": {"kernel": "ec", "method": qq.LaGP(neighbours=6, added=2, **_FEW)},
    "twin": {"kernel": "ec", "method": qq.Twin(global_runs=6, neighbours=5, **_FEW)},
    "lezgp": {"kernel": "ec", "method": qq.LEzGP(matches=1, **_FEW)},
    "nuts": {"kernel": "ec", "inference": _CHAINS},
    "counts": {"kernel": "ec", "likelihood": "count"},
    "binary": {"kernel": "ec", "likelihood": "binary", "method": qq.Vecchia(m_fit=3, m_predict=8)},
    "censored": {"kernel": "ec", "transform": "log"},
}
_RECORDED: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "counts": np.rint,
    "binary": lambda y: y > 2,
    "censored": lambda y: np.where(y > 3, ">3", y.astype(str)),
}
CURVES: dict[str, dict[str, Any]] = {
    f"curves by {name}": {"model": name, "kernel": "ec"}
    for name in ("auto", "svd_adgp", "dlm_adgp", "pointwise", "time_input", "separable")
}
FAMILIES = [*SCALARS, *CURVES, "analysis"]


def table(n: int, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray]:
    X = qq.designs.lhd(_SPACE, n, seed=seed)
    a, b, kind, grade = _SPACE.encode(X).T
    return X, np.exp(np.sin(3 * a + kind / 3) + b * grade / 2 + np.random.default_rng(seed).normal(0, 0.05, n))


def results(family: str, device: str) -> np.ndarray:
    """The numbers that each verb gives, joined. The searches are cut short, so that rounding cannot steer them."""
    (X, y), new = table(24), table(4, seed=1)[0]
    options: dict[str, Any] = {"inference": qq.MAP(starts=2, steps=1), "space": _SPACE, "device": device}
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        if family == "analysis":
            return _analysed(qq.Emulator(kernel="ec", **options).fit(X, y, failed=new), Path(folder))
        if family in CURVES:
            model: Any = qq.CurveEmulator(**options | CURVES[family])
            y = np.outer(y, [1, 2, 3, 2]) + np.outer(X.b, [0, 1, 0, -1])
        else:
            model = qq.Emulator(**options | SCALARS[family])
            y = _RECORDED.get(family, np.asarray)(y)
        model.fit(X[:-2], y[:-2]).update(X[-2:], y[-2:]).save(path := Path(folder) / "model.qqgp")
        found = [*qq.load(path, device=device).predict(new, return_std=True), model.sample_y(new), model.loo().std]
        return np.concatenate([*map(np.ravel, found), model.summary().inputs["share"]])


def _analysed(model: qq.Emulator, folder: Path) -> np.ndarray:
    X = table(3, seed=2)[0]
    tables = [
        analysis.sobol_indices(model, samples=16).table,
        analysis.interaction(model, "a", "grade", points=2, samples=4).table,
        analysis.decompose(model, X).table,
        analysis.level_correlations(model, "kind").table,
        analysis.leave_one_out(model).table,
        analysis.suggest(model, 2, goal="maximize", candidates=table(30, seed=3)[0]),
        analysis.optimum(model, candidates=X).table,
    ]
    return np.concatenate([own.select_dtypes("number").to_numpy().ravel() for own in tables])
