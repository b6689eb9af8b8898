"""`compare`: cross-validation of several models on the same folds, with paired standard errors."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone

from ...context import Context
from ...emulators.base import BaseEmulator
from ...emulators.curves.emulator import CurveEmulator
from ...emulators.curves.reading import has_own_times
from ...emulators.emulator import Emulator
from ...emulators.options import fit_options
from ...emulators.responses import group_labels, noise_table, response_table
from ...emulators.result_forms import GivenResults, read_results
from ...errors import InputError, QQGPWarning, check_choice, check_count
from ...parallel.cluster import map_parts
from ...space.fidelity import Fidelity
from ...tables.result_cells import written_cells
from ...tuning import CLEAR_WIN
from ...validation.held_out import clear_winner
from ..drawing import BLUE, GREY, ORANGE, Result, name_axes, row_axes
from .estimators import as_estimator, label_of
from .losses import SCORES, Losses
from .runs import Dataset, shared_folds
from .trials import Outcome, attempt, held_out_losses

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCORE_NAMES = {
    "rmse": "RMSE",
    "pinball": "Pinball loss",
    "log_loss": "Log loss",
    "brier": "Brier score",
    "deviance": "Deviance",
    "log_score": "Censored log score",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The held-out scores of several models.

    Attributes:
        table: A row for each model. `rmse` and `pinball` are in the units of y, and `rmse_se` and `pinball_se` are the
            standard errors of the difference from the best model in that score. `coverage` is that of 95% intervals,
            and `seconds` the median time to fit and predict a fold. `worse` says whether the RMSE is clearly above the
            best, and `error` why a model failed. A model that gives no intervals has NaN for the scores of those.
            Other kinds of result have their own scores, of which the first decides `worse`: `log_loss` and `brier` for
            a binary or binomial response, `deviance` and `rmse` for counts, and `log_score`, `rmse` and `coverage` for
            censored numbers.
        folds: For each run, the fold that held it out.
        held_out: What was held out whole: "runs", "settings" or "groups".
        warnings: Those that each model gave in any fold.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> qq.compare(X, y, ["ec", "uc"], folds=2).folds.value_counts().tolist()
        [8, 8]
    """

    folds: pd.Series
    held_out: str
    warnings: dict[str, tuple[str, ...]]

    def plot(self, ax: Axes | None = None, *, score: str | None = None) -> Axes:
        """Draw each model's score. A bar that does not reach the best model's line marks a clear difference.

        Args:
            ax: Where to draw, if not on a new figure.
            score: One that has a standard error in the table. By default, the first.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.compare(X, y, ["ec", "uc"], folds=2).plot().figure.savefig("comparison.png")
        """
        scores = [name for name in self.table if name in _SCORE_NAMES]
        score = scores[0] if score is None else score
        check_choice("score", score, scores)
        table = self.table.sort_values(score, kind="stable")
        ax = row_axes(
            ax, [re.sub(r"(?<=\w)(?=\((?!\)))|(?<=\w:)(?=\w)", " ", label) for label in table.index]
        )  # to wrap
        best = table[score].min()
        for row, (value, error, failure) in enumerate(table[[score, f"{score}_se", "error"]].to_numpy()):
            if np.isnan(value):
                words = "failed" if failure else "gives no intervals"
                ax.text(0.5, row, words, transform=ax.get_yaxis_transform(), ha="center", va="center", color=GREY)
            else:
                reach = CLEAR_WIN * error
                ax.errorbar(value, row, xerr=reach, fmt="o", color=ORANGE if value - reach > best else BLUE)
        ax.axvline(best, color=GREY, linewidth=0.8, linestyle=":")
        name_axes(ax, f"{_SCORE_NAMES[score]} of held-out {self.held_out}, ± {CLEAR_WIN:g} paired standard errors")
        return ax


def compare(
    X: Any,
    y: Any,
    models: Iterable[Any] | Mapping[str, Any],
    *,
    folds: int = 5,
    base: BaseEmulator | None = None,
    t: Any = None,
    noise_var: Any = None,
    groups: Any = None,
    trials: Any = None,
    censored: Any = None,
    seed: int = 0,
    cluster: Any = None,
    progress: bool | str = "auto",
) -> Comparison:
    """Cross-validate several models on the same folds. Each is fitted afresh for each fold.

    Replicates, runs that share a setting of the quantitative inputs, and `groups` are held out together. If one
    of the models has a `fidelity`, only the runs of its last level are held out and scored.

    Args:
        X: The runs, as for `Emulator.fit`.
        y: (n,) one response of any kind, or (n, T) curves, or a list of values for each run.
        models: A list, or a dict by label, of kernel names, kernel functions, import paths and estimators. An estimator
            that is not an emulator gets the quantitative inputs on [0, 1] and a column of 0 and 1 for each level, or
            the table itself if it has a `ColumnTransformer`. For curves, a name may also be that of a curve model.
            Classifiers can stand beside emulators of a binary or binomial response.
        folds: How many times each model is fitted.
        base: An emulator whose other options the named kernels take. Its `space`, `qualitative` and `likelihood`
            serve all models.
        t: (T,) the times, if y holds curves, or a list of times for each run. With those, an estimator that is not an
            emulator gets a row for each value, with its time as one more input. A run is always held out whole.
        noise_var, groups, trials, censored: As for `Emulator.fit`.
        seed: For the folds, for the named kernels unless there is a `base`, and for estimators that have no seed.
        cluster: A Dask client or scheduler address to spread the fits over.
        progress: True, False, or "auto" for a bar during long work on a terminal.

    Returns:
        A `Comparison`, with a `table` and a `plot`. A model that fails gets a warning, and a row that says why.

    Example:
        >>> from sklearn.linear_model import Ridge
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(24)
        >>> qq.compare(X, y, ["ec", Ridge()], folds=3).table.worse.to_dict()
        {'ec': False, 'Ridge()': True}
    """
    check_count("seed", seed, least=0)
    labelled = _labelled(models)
    if base is None:
        base = (Emulator if t is None else CurveEmulator)(random_state=seed, progress=False)
    runs = _read_runs(base, X, GivenResults(y, trials, censored), t, noise_var, groups)
    scored = _at_last_fidelity(runs, [base, *labelled.values()])
    design_folds, held_out_in = shared_folds(runs.at(scored), folds, seed)
    fold_of = np.full(len(scored), -1)
    fold_of[scored] = held_out_in
    count = int(held_out_in.max()) + 1

    estimators, errors = {}, {}
    for label, model in labelled.items():
        with attempt() as outcome:
            estimators[label] = _with_own_factors(as_estimator(model, base, seed), X)
        errors[label] = outcome.error
    fits = [(estimator, fold_of == fold) for estimator in estimators.values() for fold in range(count)]
    attempts = map_parts(_trial, runs, fits, Context(seed, progress, cluster), "Comparing")

    columns = [name + end for name in SCORES[runs.kinds[0]] for end in ("", "_se") if name + end != "coverage_se"]
    table = pd.DataFrame(np.nan, pd.Index(labelled, name="model"), [*columns, "seconds", "worse", "error"])
    losses, cautions = {}, {}
    for position, label in enumerate(estimators):
        parts, outcomes = zip(*attempts[position * count : (position + 1) * count], strict=True)
        cautions[label] = tuple(dict.fromkeys(message for outcome in outcomes for message in outcome.warnings))
        errors[label] = next((outcome.error for outcome in outcomes if outcome.error), "")
        if not errors[label]:
            losses[label] = Losses.joined(parts, held_out_in)
            scores = losses[label].scores() | {"seconds": np.median([outcome.seconds for outcome in outcomes])}
            table.loc[label, list(scores)] = list(scores.values())
    for label, error in errors.items():
        if error:
            warnings.warn(f"{label} could not be scored. {error}", QQGPWarning, stacklevel=2)
    table = _with_paired_errors(table.assign(error=pd.Series(errors)), losses, design_folds.blocks)
    return Comparison(table, pd.Series(held_out_in, runs.X.index[scored], name="fold"), design_folds.scheme, cautions)


def _labelled(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        pairs = [(str(label), model) for label, model in models.items()]
    elif isinstance(models, Iterable) and not isinstance(models, str) and not hasattr(models, "fit"):
        pairs = [(label_of(model), model) for model in models]
    else:
        pairs = []
    if not pairs:
        raise InputError(f"models must be a list such as ['ec', 'ezgp'], not {models!r}.", option="models")
    labelled: dict[str, Any] = {}
    for position, (label, model) in enumerate(pairs, start=1):
        labelled[f"{label} ({position})" if label in labelled else label] = model
    return labelled


def _read_runs(base: BaseEmulator, X: Any, given: GivenResults, t: Any, noise_var: Any, groups: Any) -> Dataset:
    wanted = Emulator if t is None else CurveEmulator
    if not isinstance(base, wanted):
        having = "without" if t is None else "with"
        raise InputError(f"base must be a qq.{wanted.__name__} {having} the times t, not {base!r}.", option="base")
    if getattr(base, "fidelity", None) is not None:  # to the other models, its column is a factor
        base = clone(base).set_params(fidelity=None)
    space, _, rows = base._read_inputs(X)
    forms = {}
    if t is None:
        options = fit_options(base.get_params(deep=False) | {"device": "cpu"})
        Y, found, _ = read_results(given, rows, options, has_noise_var=noise_var is not None)
        forms = dict(zip(Y, found, strict=True))
    elif given.trials is not None or given.censored is not None:
        raise InputError("trials and censored do not apply to curves.")
    elif isinstance(given.y, Mapping):
        raise InputError("Compare one variable of curves at a time.")
    elif has_own_times(t):
        curves = Dataset.with_own_times(space, space.select(X).set_axis(rows), given.y, t)
        Y = curves.Y
    else:
        Y = response_table(given.y, rows, gaps=True)[0]
    if t is None and Y.shape[1] > 1:
        raise InputError(f"y has {Y.shape[1]} columns. Compare one response at a time, or give the times t of curves.")
    variances = None if noise_var is None else noise_table(noise_var, None, Y.iloc[:, :1])
    labels = None if groups is None else np.array(group_labels(groups, rows), dtype=object)
    known = None if variances is None else variances[:, 0]
    if has_own_times(t):
        return replace(curves, noise_var=known, groups=labels)
    for name, form in forms.items():
        Y[name] = written_cells(Y[name] if form.trials is None else Y[name] * form.trials, form)
    return Dataset(space, space.select(X), Y, t, known, labels, forms)


def _at_last_fidelity(runs: Dataset, models: Iterable[Any]) -> np.ndarray:
    """(n,) the runs that are scored: all, unless one of the models has a `fidelity`."""
    for model in models:
        if isinstance(model, Emulator) and (fidelity := Fidelity.read(model.fidelity)):
            return fidelity.codes(runs.X, required=True) == fidelity.last
    return np.ones(len(runs.X), bool)


def _with_own_factors(estimator: Any, X: Any) -> Any:
    """An emulator that names its own factors reads them off all the runs, as the others do."""
    if isinstance(estimator, BaseEmulator) and estimator.qualitative is not None:
        estimator.set_params(space=estimator._read_inputs(X)[0], qualitative=None)
    return estimator


def _trial(runs: Dataset, fit: tuple[Any, np.ndarray]) -> tuple[Losses | None, Outcome]:
    estimator, held_out = fit
    losses = None
    with attempt() as outcome:
        losses = held_out_losses(estimator, runs, held_out)
    return losses, outcome


def _with_paired_errors(table: pd.DataFrame, losses: Mapping[str, Losses], blocks: np.ndarray) -> pd.DataFrame:
    """Add the standard errors and `worse`. The runs of one of the `blocks` (n,) err together, so they count once."""
    worse = {}
    for score in (name for name in table if name in _SCORE_NAMES):
        scored = table[score].dropna()
        for label in scored.index:
            best = str(scored.idxmin())
            own, least = (losses[name].by_block(score, blocks) for name in (label, best))
            error = (own - least).std(ddof=1) / len(own) ** 0.5
            if score == "rmse" and error:
                error /= scored[label] + scored[best]  # as a - b = (a² - b²) / (a + b)
            table.loc[label, f"{score}_se"] = error
            if score == table.columns[0]:
                worse[label] = bool(clear_winner([torch.from_numpy(own), torch.from_numpy(least)]))
    return table.assign(worse=pd.Series(worse, dtype="boolean"))
