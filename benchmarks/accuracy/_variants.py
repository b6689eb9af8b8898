"""The default with one part switched off, and how its scores compare."""

import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.auto import averaging, choosing, weights
from qqgp_torch.likelihoods.noise import ConstantNoise
from qqgp_torch.outputs import process
from qqgp_torch.transforms.distribution import Tails
from qqgp_torch.tuning import BUDGETS
from qqgp_torch.validation import calibration, engine
from qqgp_torch.validation.design import Design

from ..data import Split
from ..measures import distribution_scores


def variants() -> dict[str, tuple[dict[str, Any], list[Any]]]:
    """The options and the patches of each."""
    budget = BUDGETS["normal"]

    def calibrated(**fixed: Any) -> Any:
        return patch.object(process, "calibrate", lambda *given, **rest: calibration.calibrate(*given, **rest | fixed))

    def uncalibrated(held: Any, *_: Any, **__: Any) -> calibration.FittedWidth:
        return calibration.FittedWidth(calibration.VarianceModel(), Tails(), held)

    no_floors = [
        patch.object(Design, "column_folds", []),
        patch.object(Design, "extrapolation", lambda _, x: x[..., 0] * 0),
    ]
    patches: dict[str, list[Any]] = {
        "the input warps": [patch.object(choosing, "first_warps", lambda *_: ())],
        "the smooth pilot": [patch.object(choosing, "PRECISE", 0.0)],
        "softplus": [patch.object(choosing, "piled_family", lambda *_: None)],
        "the latent recipe": [patch.dict(BUDGETS, normal=replace(budget, rich_recipes=()))],
        "varying noise": [patch.object(choosing._PilotTable, "noise_profile", lambda *_: ConstantNoise())],
        "pooled replicates": [patch.object(process, "pool", lambda rows, *_: process.Replicates.unpooled(rows))],
        "the correction for optimism": [patch.object(engine, "MOST_LEVERAGE", 0.0)],
        "calibration": [patch.object(process, "calibrate", uncalibrated)],
        "widths by row": [calibrated(by_row=False)],
        "heavy tails": [calibrated(tails=Tails())],
        "floors": no_floors,
        "held-out weights": [patch.object(averaging, "stacking_weights", _evenly)],
        "averaging": [patch.object(averaging, "stacking_weights", _best_alone)],
    }
    for name in budget.recipes:
        others = tuple(other for other in budget.recipes if other != name)
        patches[f"the {name} recipe"] = [patch.dict(BUDGETS, normal=replace(budget, recipes=others))]
    return {
        "default": ({}, []),
        "without the response's scale": ({"transform": "identity"}, []),
        "without outliers": ({"outliers": False}, []),
        **{f"without {part}": ({}, changes) for part, changes in patches.items()},
    }


def _evenly(errors: np.ndarray, most: int | None = None, *_: float) -> np.ndarray:
    return weights.stacking_weights(errors, most, evenness=1e9)


def _best_alone(errors: np.ndarray, *_: float | None) -> np.ndarray:
    return weights.stacking_weights(errors, most=1)


def compared(split: Split, names: Iterable[str]) -> list[dict[str, object]]:
    """The scores of these variants. RMSE and pinball loss are ratios to the default's."""
    X, y, X_new, y_new = split
    emulator = qq.Emulator if np.ndim(y) == 1 else qq.CurveEmulator
    scores = {}
    for name in dict.fromkeys(["default", *names]):
        options, patches = variants()[name]
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for change in patches:
                stack.enter_context(change)
            scores[name] = distribution_scores(emulator(**options).fit(X, y).predict_distribution(X_new), y_new)
    usual = scores["default"]
    return [
        {"variant": name, **found, **{score: found[score] / usual[score] for score in ("rmse", "pinball")}}
        for name, found in scores.items()
    ]


def ratios(rows: pd.DataFrame, by: tuple[str, ...] = ("variant",)) -> pd.DataFrame:
    """Geometric means of the ratios to the default's scores, with the standard errors of their logarithms."""
    groups = rows.assign(rmse=np.log(rows.rmse), pinball=np.log(rows.pinball)).groupby(list(by), sort=False)
    return pd.DataFrame(
        {
            "rmse ratio": np.exp(groups.rmse.mean()),
            "rmse error": groups.rmse.sem(),
            "pinball ratio": np.exp(groups.pinball.mean()),
            "pinball error": groups.pinball.sem(),
            "share covering under 0.88": groups.coverage.agg(lambda coverage: (coverage < 0.88).mean()),
        }
    )
