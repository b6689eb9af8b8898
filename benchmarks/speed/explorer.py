"""The explorer page in a browser, for each kind of model: its gap to `predict`, its size and its redraw time."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Skip, Study
from ..browser import Reader, chromium, missing_browser

_BEAM = qq.simulators.beam()
_OPTIONS: dict[str, dict[str, Any]] = {
    "ezgp": {"kernel": "ezgp"},
    "lvgp": {"kernel": "lvgp"},
    "ad_uc on logarithms": {"kernel": "ad_uc", "transform": "log"},
    "bounds": {"bounds": (0, 10)},
    "count": {"likelihood": "count"},
    "nuts": {"kernel": "ec", "transform": "log", "inference": qq.NUTS(chains=2, warmup=60, draws=50, max_depth=5)},
    "vecchia": {"kernel": "ec", "transform": "log", "method": "vecchia"},
    "large": {"effort": "quick"},
}
_CURVES = ["curves", "aligned curves", "two ragged curves"]
_KINDS = ["default", "ezgp", "lvgp", "ad_uc on logarithms", "bounds", "several", "related", "fidelities", "binary"]
_KINDS += ["binomial", "count", "censored", "nuts", *_CURVES, "large", "vecchia"]


def _fitted(kind: str, run: Run) -> Any:
    """A model of the beam's deflection, or of a result that follows from it. "default" is that of `qqgp demo`."""
    count = run.large_n if kind in ("large", "vecchia") else run.n
    X = (qq.designs.maximin_lhd if count == run.n else qq.designs.lhd)(_BEAM.space, count, seed=0)
    y, generator = pd.Series(_BEAM(X), name="deflection"), np.random.default_rng(run.seed)
    if kind in _CURVES:
        return _fitted_curves(kind, X, np.sqrt(y.to_numpy()[:, None]), generator)
    costly, sheared = np.arange(count) % 4 == 0, y * (1 + 30 * (X.depth / X.span) ** 2)
    if kind == "fidelities":
        model = qq.Emulator(fidelity={"mesh": ["coarse", "fine"]})
        return model.fit(X.assign(mesh=np.where(costly, "fine", "coarse")), y.mask(costly, sheared))
    chance = y / (y + y.median())
    results: dict[str, tuple[Any, dict[str, Any]]] = {
        "several": (pd.DataFrame({"deflection": y, "volume": X.span * X.area}), {}),
        "related": (pd.DataFrame({"deflection": y, "with shear": sheared.where(costly)}), {}),
        "binary": (chance > generator.random(count), {}),
        "binomial": (generator.binomial(20, chance), {"trials": 20}),
        "count": (generator.poisson(10 * chance), {}),
        "censored": (y.clip(lower=y.quantile(0.2)), {"censored": -1 * (y < y.quantile(0.2))}),
    }
    given, arguments = results.get(kind, (y, {}))
    return qq.Emulator(space=_BEAM.space, **_OPTIONS.get(kind, {})).fit(X, given, **arguments)


def _fitted_curves(kind: str, X: pd.DataFrame, sizes: np.ndarray, generator: np.random.Generator) -> Any:
    """Made-up curves with these sizes (n, 1), whose pace follows the span."""
    model, spans = qq.CurveEmulator(space=_BEAM.space, effort="quick"), X[["span"]].to_numpy()
    times = np.linspace(0, 10, 100)
    if kind == "aligned curves":
        return model.fit(X, sizes * np.exp(-np.square((times - spans) / 0.4)), times)
    if kind == "curves":
        return model.fit(X, sizes * (1 - np.exp(-times / 3) * np.cos(12 * times / spans)), times)
    own = np.sort(generator.uniform(0, 10, (len(X), 30)))
    curves = {"rise": list(sizes * -np.expm1(-own / spans)), "decay": list(np.exp(-own / spans))}
    return model.fit(X, curves, list(own))


def _gaps(reader: Reader, model: Any, X: pd.DataFrame) -> np.ndarray:
    """(3,) the largest gap in the mean and in the two ends, as a share of the standard deviation of the runs."""
    if isinstance(model, qq.CurveEmulator):
        return _curve_gaps(reader, model, X)
    observed, function = (model.predict_distribution(X, include_noise=noise) for noise in (True, False))
    table, gaps = reader.answers(X), []
    for k, (name, likelihood) in enumerate(model.likelihoods_.items()):
        ends = (observed if likelihood == "gaussian" else function).interval()
        expected = np.reshape([model.predict(X), *ends], (3, len(X), -1))[..., k]
        found = table[[f"{name}_{column}" for column in ("mean", "lower", "upper")]].to_numpy().T
        gaps.append(np.abs(found - expected).max(1) / np.nanstd(model.y_[:, k]))
    return np.max(gaps, axis=0)


def _curve_gaps(reader: Reader, model: Any, X: pd.DataFrame) -> np.ndarray:
    predictions, gaps = model.predict_distribution(X), []
    for k, prediction in enumerate(predictions.values() if isinstance(predictions, dict) else [predictions]):
        found = reader.answers(X, f".curve button >> nth={k}").iloc[:, 1:].to_numpy().T
        expected = np.reshape([prediction.mean, *prediction.interval()], (3, -1))
        gaps.append(np.abs(found - expected).max(1) / model.curves_.iloc[:, k].std())
    return np.max(gaps, axis=0)


def measure(run: Run) -> dict[str, Any]:
    if reason := missing_browser():
        raise Skip(reason)
    with warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):
        model = _fitted(run.kind, run)
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        start = time.perf_counter()
        path = qq.analysis.explorer(model, Path(folder) / "model.html")
        row = {"write_seconds": time.perf_counter() - start, "megabytes": path.stat().st_size / 1e6}
        reader = Reader(browser, path, model.space_)
        gaps = _gaps(reader, model, _BEAM.sample(run.rows, seed=run.seed + 1)[0])
        levels = np.resize(_BEAM.space.factors["material"].levels, run.moves)
        # A factor is on neither axis of the contour, so a new level makes the page work out everything again.
        redraws = reader.redraw_milliseconds("material", levels)
        row |= {"stand_in": reader.page.locator(".stand-in").count(), "redraw_ms": float(np.median(redraws))}
    return row | {"mean_gap": gaps[0], "interval_gap": gaps[1:].max()}


STUDY = Study(
    title="The explorer page in a browser: its gap to predict, its size and its redraw time",
    settings={
        "kind": Profiles(["ezgp"], _KINDS, _KINDS),
        "n": Profiles(20, 80, 80),
        "large_n": Profiles(1_500, 1_500, 10_000),
        "rows": Profiles(2, 20, 200),
        "moves": Profiles(1, 3, 40),
    },
    over=("kind",),
    measure=measure,
    timed=True,
)
