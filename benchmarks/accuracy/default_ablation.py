"""What each ingredient of the default earns on small tables. Each variant switches one off, and shares the rest."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.auto import assessment, contest, fitting, preparation
from qqgp_torch.auto.weights import weigh
from qqgp_torch.emulators import response_fit
from qqgp_torch.likelihoods.noise import ConstantNoise
from qqgp_torch.transforms.distribution import Shape
from qqgp_torch.validation import calibration
from qqgp_torch.validation.results import Readings

from .. import Profiles, Run, Study, data
from ..measures import distribution_scores
from ._unseen import PROBLEMS
from ._untidy import UNTIDY

_SIMULATED = ["few runs", "unbalanced", "30 levels", "3 of 30 inputs", "overflow"]
_CASES = ["ex41", "ex42", "suzuki", "hoip", "servo", "sevenzip", "wafer_current", *_SIMULATED, *UNTIDY, "unlike levels"]
_CANDIDATES = ("smooth", "additive", "rough", "latent", "scaled", "independent")


def _split(run: Run) -> data.Split:
    if run.case == "unlike levels":
        simulator = qq.simulators.huang_4(run.seed)
        return data.Split(*simulator.sample(64, seed=run.seed), *simulator.sample(1000, seed=run.seed + 1))
    if run.case in UNTIDY:
        return UNTIDY[run.case](np.random.default_rng(run.seed))
    return PROBLEMS[run.case].split(run.seed) if run.case in PROBLEMS else data.load(run, run.case)


def _remembering(owner: Any, name: str, key: Callable[..., Any]) -> Any:
    """A patch under which a method works once for each key."""
    method, known = getattr(owner, name), dict[Any, Any]()

    def remembered(*arguments: Any) -> Any:
        if (own := key(*arguments)) not in known:
            known[own] = method(*arguments)
        return known[own]

    return patch.object(owner, name, remembered)


def _variants(usual: preparation.Preparation, names: list[str]) -> dict[str, tuple[dict[str, Any], list[Any]]]:
    """The options and the patches of each. One that comes after the scales is given the `usual` ones."""

    def after(*patches: Any, **changes: Any) -> tuple[dict[str, Any], list[Any]]:
        return {}, [patch.object(preparation.Preparer, "prepare", lambda _: replace(usual, **changes)), *patches]

    def weighed(rule: Callable[[list[Any]], np.ndarray]) -> tuple[dict[str, Any], list[Any]]:
        return after(patch.object(fitting, "weigh", rule))

    def without(name: str) -> Callable[[list[Any]], np.ndarray]:
        kept = np.array(names) != name
        return lambda held: np.bincount(np.flatnonzero(kept), weigh([held[k] for k in np.flatnonzero(kept)]), len(held))

    def plainly(posterior: Any, *_: Any) -> Any:
        return posterior.held_out(posterior.runs, posterior.runs.y.argsort().sort().values)

    def calibrated(**options: Any) -> Any:
        return patch.object(
            assessment, "calibrate", lambda *given, **own: calibration.calibrate(*given, **own | options)
        )

    unscaled = patch.object(assessment, "calibrate", lambda held, *_, **__: (_as_claimed(held), Shape()))
    unpooled = patch.object(response_fit, "pool", lambda rows, scale, *_: (rows, Readings.of(rows, scale), None))
    unwarped = [patch.object(preparation, "first_warps", lambda *_: ())]
    return {
        "default": after(),
        "without a learned response scale": after()
        if usual.scale.transform.linear
        else ({"transform": "identity"}, []),
        "without learned input scales": ({}, unwarped) if usual.inputs.warps else after(),
        "without outliers": ({"outliers": False}, []) if len(usual.outliers) else after(),
        "without varying noise": after(noise=ConstantNoise()),
        "without pooled replicates": after(unpooled),
        "without calibration": after(unscaled),
        "without widths by row": after(calibrated(by_row=False)),
        "without heavy tails": after(calibrated(shape=Shape())),
        "without floors in gaps": after(patch.object(assessment, "find_gaps", lambda *_: iter(()))),
        "plain leave-one-out": after(patch.object(contest, "honest_loo", plainly), flattery=1.0),
        "equal weights": weighed(lambda held: np.full(len(held), 1 / len(held))),
        "best candidate alone": weighed(lambda held: np.eye(len(held))[weigh(held).argmax()]),
        **{f"without {name}": weighed(without(name)) for name in _CANDIDATES},
    }


def _as_claimed(held: Any) -> calibration.Calibrated:
    return calibration.Calibrated(calibration.VarianceModel(), held.variances)


def measure(run: Run) -> list[dict[str, object]]:
    (X, y, X_new, y_new), prepare, found = data.head(_split(run), run.rows), preparation.Preparer.prepare, []

    def key(own: contest.Contest, processes: dict[str, Any]) -> Any:
        noises = tuple(process.noise for process in processes.values())
        return own.runs.x.cpu().numpy().tobytes(), own.runs.y.cpu().numpy().tobytes(), noises, contest.honest_loo

    def watched(own: preparation.Preparer) -> preparation.Preparation:
        found.append(prepare(own))
        return found[-1]

    scores = {}
    with _remembering(contest.Contest, "small", key), warnings.catch_warnings(action="ignore"):
        with patch.object(preparation.Preparer, "prepare", watched):
            members = qq.Emulator().fit(X, y).models_[0].ensemble.members
        for name, (options, patches) in _variants(found[0], [member.name for member in members]).items():
            with ExitStack() as stack:
                for own in patches:
                    stack.enter_context(own)
                scores[name] = distribution_scores(qq.Emulator(**options).fit(X, y).predict_distribution(X_new), y_new)
    usual = scores["default"]
    return [
        {"variant": name, **own, **{score: own[score] / usual[score] for score in ("rmse", "pinball")}}
        for name, own in scores.items()
    ]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    logs = rows.assign(rmse=np.log(rows.rmse), pinball=np.log(rows.pinball))
    by_case = logs.groupby(["variant", "case"], sort=False)[["rmse", "pinball", "coverage"]].mean()
    variants = by_case.groupby("variant", sort=False)
    return pd.DataFrame(
        {
            "rmse ratio": np.exp(variants.rmse.mean()),
            "pinball ratio": np.exp(variants.pinball.mean()),
            "worst pinball ratio": np.exp(variants.pinball.max()),
            "worst case": variants.pinball.idxmax().str[1],
            "lowest coverage": variants.coverage.min(),
        }
    )


STUDY = Study(
    title="What each ingredient of the default earns",
    settings={
        "case": Profiles(["typos"], _CASES, _CASES),
        "replications": Profiles(1, 2, 10),
        "rows": Profiles(20, None, None),
    },
    over=("case",),
    only=lambda run: run.case not in data.TABLES or data.has_split(run),
    measure=measure,
    table=table,
)
