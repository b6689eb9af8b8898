"""One HTML page about a fitted emulator: how far to trust it, what matters, and how."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...context import progress_bar
from ...files import write_atomically
from ...linalg.memory import verb
from ...validation.verdict import percent
from ..drawing import distinct_numbers, number
from ..explain.diagnostics import Diagnostics, diagnostics_of
from ..explain.effects import Effect, effect_of
from ..explain.levels import correlations_of, map_of
from ..explain.sensitivity import Sensitivity, sensitivity_of
from ..views import View, view_of, views_of
from . import page
from .cautions import cautions, error_sentence

_MOST_EFFECTS = 12
_MOST_INTERACTIONS = 3
_LEAST_SHARE = 0.01
_SHOWN_INPUTS = 8
_CHECKED_RUNS = 3000
_SOBOL_ROWS, _EFFECT_ROWS = 2048, 128  # enough for whole percentages and for a picture
_SCORES = {
    "log loss": "The log loss is minus the mean logarithm of the probability that was given to what happened.",
    "Brier score": "The Brier score is the mean squared gap between a probability and the outcome, 0 or 1.",
    "deviance": "The deviance is twice the mean log likelihood that a perfect prediction of each count would gain.",
    "censored log score": (
        "The censored log score is minus the mean log density of the values, and takes the probability of lying "
        "beyond the limit where only that is known."
    ),
}


@verb
def report(model: Any, path: str | os.PathLike[str], *, title: str | None = None, seed: int = 0) -> Path:
    """Write one self-contained HTML page on how far a model can be trusted, and on what matters.

    The page holds no script and fetches nothing. It shows the responses of the runs, and the inputs of a few.
    If writing fails, a file already at `path` is left as it was.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        path: The HTML file to write.
        title: The heading of the page.
        seed: For the samples behind the effects and the indices.

    Returns:
        The path of the file.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec").fit(X, y)
        >>> qq.analysis.report(model, "report.html", title="Two cosines").name
        'report.html'
    """
    views = views_of(model)
    several = len(views) > 1
    space = views[0].space
    counts = f"{len(model.x_):,} runs; {len(space.ranges)} quantitative and {len(space.factors)} qualitative inputs"
    body = [page.tag("p", counts, "note"), page.tag("h2", "How far it can be trusted")]
    with progress_bar(model.progress, "Reporting", 2 * len(views), "part") as bar:
        checks = []
        for view in views:
            checks.append(diagnostics_of(view, most=_CHECKED_RUNS // (10 if view.costly else 1)))
            verdict = checks[-1].verdict
            headline = f"{view.label}: {verdict.headline}" if several else verdict.headline
            body.append(page.verdict(verdict.grade, headline, f"{verdict.details} {error_sentence(view)}"))
            body.append(page.bullets(view.choices()))
            bar.update()
        body.append(
            page.bullets([*dict.fromkeys(text for view in views for text in cautions(view)), *model._inferred()])
        )
        scores = dict.fromkeys(score for check in checks for score in check.scores)
        if meanings := [meaning for score, meaning in _SCORES.items() if score in scores]:
            body.append(page.tag("p", " ".join(["Lower scores are better.", *meanings]), "note"))
        for view, check in zip(views, checks, strict=True):
            body += _validation(view, check, several)
        for view in views:
            body += _findings(model, view, f": {view.label}" if several else "", seed)
            bar.update()
    body += _about(views)
    labels = [view.label for view in views]
    title = title or f"Emulator of {', '.join(labels) if len(labels) <= 4 else f'{len(labels)} responses'}"
    write_atomically(path, page.document(title, body).encode(errors="replace"))
    return Path(path)


def _validation(view: View, checks: Diagnostics, several: bool) -> Iterator[str]:
    if several:
        yield page.tag("h3", view.label)
    censored = "censored" in checks.table
    good = (
        "Good predictions lie on the line."
        if view.output.discrete is None
        else "Chance scatters single runs about the line."
    )
    beyond = " A triangle stands at a limit, and points to where the value lies." * censored
    plots: list[Any] = [(checks.plot, f"{good} Orange values fall outside their 95% interval.{beyond}")]
    if view.output.discrete is None:
        unseen = " Runs that are rightly predicted to lie beyond their limit are left out." * censored
        caption = f"If the intervals hold, 19 in 20 errors lie in the grey band.{unseen}"
        plots.append((partial(checks.plot, kind="residuals"), caption))
    else:
        caption = (
            "Held-out runs, in groups of like predictions. If those are right, 19 in 20 points lie on their grey bars."
        )
        plots = plots * view.output.discrete.may_disperse + [(partial(checks.plot, kind="calibration"), caption)]
    yield page.figures(plots)
    table = checks.table
    worst = table.iloc[np.argsort(-table["z"].abs().to_numpy(), kind="stable")].reset_index().drop_duplicates("run")
    worst = worst[worst["z"].abs() > 3].head(5)
    if len(worst):
        yield page.tag("p", "These runs are the most surprising. Check them for mistakes; the first run is number 1.")
        inputs = view.space.decode(view.x[view.rows.searchsorted(worst["run"])])
        inputs = inputs if inputs.shape[1] <= _SHOWN_INPUTS else inputs.iloc[:, :0]
        shown = worst[[*(["time"] if "time" in worst else []), "observed", "mean"]].rename(
            columns={"mean": "predicted"}
        )
        if censored:
            signs = worst["censored"].map({-1: "<", 0: "", 1: ">"})
            shown = shown.assign(observed=signs + shown["observed"].map(number))
        cells = zip(worst["run"] + 1, shown.to_numpy(), inputs.to_numpy(object), strict=True)
        yield page.table(["run", *shown, *inputs], ([run, *values, *row] for run, values, row in cells))


def _findings(model: Any, view: View, suffix: str, seed: int) -> Iterator[str]:
    indices = sensitivity_of(view, seed=seed, most=_SOBOL_ROWS)
    ranked = indices.table.sort_values("total", ascending=False, kind="stable")
    yield page.tag("h2", f"What matters{suffix}")
    if ranked["total"].max() < _LEAST_SHARE / 10:
        yield page.tag("p", "The prediction is the same for all inputs.")
        return
    yield page.tag("p", f"{_ranking(indices)} {indices.note}".strip())
    plots = [(indices.plot, "Sobol' indices, with every allowed value and level taken as equally likely.")]
    if indices.by_time is not None:
        plots.append((indices.plot_over_time, "How the shares change along the curve."))
    yield page.figures(plots)

    yield page.tag("h2", f"How it matters{suffix}")
    leading = ranked.index[ranked["total"] >= _LEAST_SHARE / 10]
    shown = [name for group in leading for name in indices.groups[group]][:_MOST_EFFECTS]
    text = "Each plot varies one input and averages over the others. Bands are 95% intervals for that average."
    if view.output.discrete is not None:
        text += f" They are for the {view.quantity}. Single results vary more."
    yield page.tag("p", text + (" Inputs that matter less are left out." if len(shown) < len(view.space.names) else ""))
    effects = [effect_of(view, [str(name)], seed=seed, most=_EFFECT_ROWS) for name in shown]
    ends = np.array([(effect.table["lower"].min(), effect.table["upper"].max()) for effect in effects])
    limits = np.array([ends.min(), ends.max()]) + np.ptp(ends) * np.array([-0.04, 0.04])
    yield page.figures((partial(_on_scale, effect, limits), _describe(effect)) for effect in effects)
    single = np.array([set(pair) <= set(view.space.names) for pair in indices.pairs.index], bool)
    pairs = indices.pairs[single & (indices.pairs >= _LEAST_SHARE)].head(1 if view.costly else _MOST_INTERACTIONS)
    if len(pairs):
        averaged = view if view.times is None else view_of(model, view.label, scalar=True)
        yield page.tag("h3", "Inputs that act together")
        yield page.tag("p", "Where the pattern differs between colours, the effect of one input depends on the other.")
        joint = [effect_of(averaged, list(pair), seed=seed, most=_EFFECT_ROWS) for pair in pairs.index]
        yield page.figures(
            (effect.plot, f"{percent(share)} of the variance involves both {pair[0]} and {pair[1]}.")
            for effect, pair, share in zip(joint, pairs.index, pairs, strict=True)
        )
    yield from _alike(view, [str(name) for name in shown if name in view.space.factors])


def _on_scale(effect: Effect, limits: np.ndarray) -> Any:
    """Main effects share one scale, or a tiny one would look as large as the rest."""
    ax = effect.plot()
    (ax.set_xlim if effect.qualitative == (True,) else ax.set_ylim)(*limits)
    return ax


def _ranking(indices: Sensitivity) -> str:
    ranked = indices.table["total"].sort_values(ascending=False, kind="stable")
    leaders = [f"{name} ({percent(share)})" for name, share in ranked[ranked >= 0.05].head(5).items()]
    sentences = []
    if leaders:
        sentences.append(f"The largest shares of the variance, counting interactions, belong to {', '.join(leaders)}.")
    first_order = min(indices.table["first"].sum(), 1)
    alone = "nearly all" if first_order > 0.99 else f"about {percent(first_order)}"
    sentences.append(f"Inputs acting alone account for {alone} of it.")
    idle = [str(name) for name in ranked.index[ranked < _LEAST_SHARE]]
    if idle:
        named = ", ".join(idle) if len(idle) <= 10 else f"{len(idle)} inputs"
        sentences.append(f"Under 1% each: {named}.")
    return " ".join(sentences)


def _describe(effect: Effect) -> str:
    mean = effect.table["mean"].dropna()
    when = ""
    if mean.index.nlevels > 1:
        time = mean.groupby(level=1).agg(np.ptp).idxmax()
        mean = mean.xs(time, level=1)
        when = f"At time {time:.6g}, where it matters most: "
    where: list[Any] = [mean.idxmin(), mean.idxmax()]
    low, high = where if effect.qualitative[0] else distinct_numbers(where)
    least, most = distinct_numbers([mean.min(), mean.max()])
    lowest = f"{mean.index.name} = {low} gives the lowest average ({least})"
    return f"{when}{lowest}, and {high} the highest ({most})."


def _alike(view: View, factors: list[str]) -> Iterator[str]:
    plots: list[Any] = []
    for name in factors:
        correlations = correlations_of(view, name)
        matrix = correlations.table.to_numpy()
        levels = correlations.table.index
        rows, columns = np.triu_indices(len(levels), 1)
        between = matrix[rows, columns]
        if len(between) < 2 or np.ptp(between) < 0.02:
            continue
        nearest = f"{levels[rows[between.argmax()]]} and {levels[columns[between.argmax()]]}"
        plots.append((correlations.plot, f"Correlation of runs that differ in {name} alone. Most alike: {nearest}."))
        if len(levels) > 3 and (latent := map_of(correlations)).explained >= 0.8:
            caption = f"Near means alike. The plane shows {percent(latent.explained)} of the differences in {name}."
            plots.append((latent.plot, caption))
    if plots:
        yield page.tag("h3", "Levels that behave alike")
        yield page.figures(plots)


def _about(views: list[View]) -> Iterator[str]:
    space = views[0].space
    yield page.tag("h2", "Where it applies")
    yield page.tag("p", "Outside these ranges the emulator extrapolates, and the checks above say nothing.")
    spans = {name: f"{low:.6g} to {high:.6g}" for name, (low, high) in space.ranges.items()}
    for name, factor in space.factors.items():
        more = f"; and {len(factor.levels) - 40} more" if len(factor.levels) > 40 else ""
        spans[name] = "; ".join(map(str, factor.levels[:40])) + more
    yield page.table(["input", "range or levels"], ([name, spans[name]] for name in space.names))
    rules = [f"{name} applies only where {condition}" for name, condition in space.conditions.items()]
    if rules := [*rules, *space.constraints, *(f"No run in which {ban}" for ban in space.banned)]:
        yield page.bullets(rules)
    yield page.tag("h2", "The model")
    facts = [view.facts() for view in views]
    yield page.table(
        ["response", *facts[0]], ([view.label, *row.values()] for view, row in zip(views, facts, strict=True))
    )
    yield page.tag(
        "p",
        f"A Gaussian process emulator, made with qqgp-torch {__version__}. With a named kernel, the plots of runs "
        "that were left out keep the parameters that were fitted to all runs, so they are optimistic. Shares and "
        "effects describe the emulator, and are no better than it is.",
        "note",
    )
