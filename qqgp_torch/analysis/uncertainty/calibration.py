"""The inputs that explain some measurements (Kennedy and O'Hagan 2001), with the emulator held as it is."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ...emulators.predictor import with_numbers
from ...errors import InputError, QQGPWarning, check_count, check_share, mention
from ...inference.nuts.convergence import r_hat
from ...linalg.memory import verb
from .. import drawing
from ..input_laws import warn_if_outside
from ..sampling import generator
from ..views import views_of
from .observations import cutoff
from .problem import Problem, read_problem
from .tempering import Population, temper

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(drawing.Result):
    """The posterior of the unknown inputs, in the user's units.

    Attributes:
        table: For each unknown number, its `mean`, `std`, `lower` and `upper`. For each level of an unknown factor, a
            row "factor=level" with its `probability`.
        probabilities: The same probabilities, as a series by level for each factor.
        draws: Each input's draws (chains, draws), as `arviz.from_dict` takes them. Levels are numbered from 0.
        samples: The same draws as a table of labels, which `propagate` takes.
        not_ruled_out: The share of the prior that history matching keeps: every value is within about three standard
            deviations of its prediction there.
        explained: Whether any setting explains the observations.

    Example:
        >>> import pandas as pd
        >>> import qqgp_torch as qq
        >>> x = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
        >>> model = qq.Emulator(kernel="ec").fit(pd.DataFrame({"x": x}), pd.Series(x, name="y") ** 2)
        >>> result = qq.analysis.calibrate(model, pd.DataFrame({"y": [0.25]}), noise_std=0.02, draws=200)
        >>> result.explained, result.draws["x"].shape
        (True, (2, 200))
    """

    probabilities: dict[str, pd.Series]
    draws: dict[str, np.ndarray]
    samples: pd.DataFrame
    not_ruled_out: float
    explained: bool
    _problem: Problem

    def __repr__(self) -> str:
        table = self.table.to_string(float_format=drawing.number, na_rep="")
        return f"{table}\n\n{self.history_matching()}"

    def history_matching(self) -> str:
        """`not_ruled_out` as a sentence.

        Returns:
            The sentence.

        Example:
            >>> import pandas as pd
            >>> import qqgp_torch as qq
            >>> x = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
            >>> model = qq.Emulator(kernel="ec").fit(pd.DataFrame({"x": x}), pd.Series(x, name="y") ** 2)
            >>> result = qq.analysis.calibrate(model, pd.DataFrame({"y": [0.25]}), noise_std=0.02, draws=200)
            >>> result.history_matching()
            'History matching does not rule out ...% of the prior.'
        """
        return f"History matching does not rule out {100 * self.not_ruled_out:.3g}% of the prior."

    def pyro_model(self) -> None:
        """This posterior as a Pyro model with enumerated levels, for `pyro.infer.NUTS`, `SVI` or a larger model.

        Returns:
            None. The draws are at the sample sites of the model.

        Example:
            >>> import pandas as pd
            >>> import pyro
            >>> import qqgp_torch as qq
            >>> x = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
            >>> model = qq.Emulator(kernel="ec").fit(pd.DataFrame({"x": x}), pd.Series(x, name="y") ** 2)
            >>> result = qq.analysis.calibrate(model, pd.DataFrame({"y": [0.25]}), noise_std=0.02, draws=200)
            >>> trace = pyro.poutine.trace(result.pyro_model).get_trace()
            >>> trace.log_prob_sum().shape
            torch.Size([])
        """
        self._problem.pyro_model()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each input's posterior in a row of its own, from the least to the greatest value of its range.

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import pandas as pd
            >>> import qqgp_torch as qq
            >>> x = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
            >>> model = qq.Emulator(kernel="ec").fit(pd.DataFrame({"x": x}), pd.Series(x, name="y") ** 2)
            >>> result = qq.analysis.calibrate(model, pd.DataFrame({"y": [0.25]}), noise_std=0.02, draws=200)
            >>> result.plot().figure.savefig("posterior.png")
        """
        space = self._problem.laws.space
        names = list(self.draws)[: drawing.MOST_ROWS]
        ax = drawing.row_axes(ax, names, 5.5, rows=3.0)
        for row, name in enumerate(names):
            if name in space.factors:
                heights = self.probabilities[name].to_numpy()
                labels = space.factors[name].levels
                edges = np.linspace(0, 1, len(labels) + 1)
                places = (edges[:-1] + edges[1:]) / 2
                width = 0.8 / len(labels)
            else:
                values = space.scales[name].encode(self.samples[name].dropna().to_numpy(float))
                heights, edges = np.histogram(values, 50, (values.min(initial=0), values.max(initial=1)))
                places = np.array([0.0, 1.0])
                width = edges[1] - edges[0]
                labels = tuple(map(drawing.number, space.scales[name].unit_ends))
            heights = -0.6 * heights / (heights.max() or 1)
            ax.bar((edges[:-1] + edges[1:]) / 2, heights, width, row + 0.25, color=drawing.BLUE, linewidth=0)
            ax.hlines(row + 0.25, 0, 1, color=drawing.GREY, linewidth=0.8)
            for place, label in zip(places, labels if len(labels) <= 12 else (), strict=False):
                text = drawing.wrapped(label, 60 // len(labels), 1)
                ax.text(place, row + 0.29, text, ha="center", va="top", size="small", **drawing.PLAIN)
        ax.set_xticks([])
        ax.spines[["left", "bottom"]].set_visible(False)
        return ax


@verb
def calibrate(
    model: Any,
    observed: Any,
    *,
    unknown: Iterable[str] | None = None,
    noise_std: Any = None,
    distributions: Any = None,
    discrepancy: Any = False,
    chains: int = 2,
    draws: int = 1_000,
    level: float = 0.95,
    seed: int = 0,
) -> Calibration:
    """The posterior of inputs that are unknown, and that are the same in all the observations.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        observed: A table with the known inputs, and some of the responses or of the times of a curve.
        unknown: The inputs to find, numbers and factors alike. By default, those that the table lacks.
        noise_std: The standard deviation of measurement noise, beyond any noise that the runs have: one number, a dict
            by response, or one for each time.
        distributions: The priors of some unknown inputs, as a dict for `propagate`. The others are uniform.
        discrepancy: Whether reality may differ smoothly from the simulator. True learns by how much, and a number or a
            dict states that as a standard deviation.
        chains, draws: How many populations to sample, and their size.
        level: The probability between `lower` and `upper`.
        seed: For the sampler.

    Returns:
        A `Calibration`, whose `table` has a row for each unknown number and each level of an unknown factor, and whose
        `samples` are a table (chains * draws, unknown inputs).

    Example:
        >>> import pandas as pd
        >>> import qqgp_torch as qq
        >>> x = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
        >>> model = qq.Emulator(kernel="ec").fit(pd.DataFrame({"x": x}), pd.Series(x, name="y") ** 2)
        >>> result = qq.analysis.calibrate(model, pd.DataFrame({"y": [0.25]}), noise_std=0.02, draws=200)
        >>> print(result.table.loc["x", "mean"].round(1))
        0.5
    """
    views = views_of(model)
    rng = generator(seed)
    check_count("chains", chains)
    check_count("draws", draws, least=50)
    check_share("level", level)
    problem = read_problem(model, observed, unknown, noise_std, distributions, discrepancy)
    count = sum(part.values.numel() for part in problem.observed)
    points = special.ndtri(stats.qmc.LatinHypercube(max(problem.size, 1), rng=rng).random(chains * draws))
    points = points[:, : problem.size]
    loss, _, worst = problem.judged(points)
    start = Population(points.reshape(chains, draws, -1), -loss.reshape(chains, draws, -1))
    if not np.isfinite(start.logs).any((1, 2)).all():
        raise InputError("Hardly any value of the unknown inputs keeps the space's rules beside the known inputs.")
    kept = float(((worst <= cutoff(count)) @ problem.weights).sum() / (np.isfinite(worst) @ problem.weights).sum())
    end = temper(problem.log_likelihood, start, problem.weights, rng)
    points = end.points.reshape(len(points), -1)
    chances = special.softmax(end.logs + np.log(problem.weights), -1)
    chances = chances.reshape(len(points), -1)
    case = (rng.random((len(points), 1)) > chances.cumsum(1)).sum(1).clip(max=len(problem.cases) - 1)
    rows = problem.settings(points)[0][np.arange(len(points)), case]
    rows = model.space_.blank(np.where(np.isnan(problem.known[0]), rows, problem.known[0]))
    _, squares, worst = problem.judged(points[:: max(1, len(points) // 200)])
    most = stats.chi2.isf(1e-4, sum(len(part.rows) * part.telling.shape[1] for part in problem.observed))
    result = _described(problem, rows, chances.mean(0), chains, level)
    result = replace(
        result, not_ruled_out=kept, explained=bool(((squares <= most) & (worst <= 1.5 * cutoff(count))).any())
    )
    _review(result, problem, rows, views[0].design, float(worst.min()))
    return result


def _described(problem: Problem, rows: np.ndarray, chances: np.ndarray, chains: int, level: float) -> Calibration:
    """From draws of whole encoded rows (m, d), and the probabilities (C,) of the cases."""
    space = problem.laws.space
    columns = {*problem.sampled, *problem.summed}
    names = [name for name in space.names if space.columns.index(name) in columns]
    values = with_numbers(space, rows)
    samples = space.decode(rows)[names]
    entries: dict[str, Any] = {}
    probabilities = {}
    draws = {}
    for name in names:
        k = space.columns.index(name)
        draws[name] = values[:, k].reshape(chains, -1)
        if name in space.factors:
            levels = space.factors[name].levels
            codes, weights = (
                (problem.cases[:, problem.summed.index(k)], chances) if k in problem.summed else (rows[:, k], None)
            )
            shares = np.bincount(codes.astype(int), weights, len(levels))
            probabilities[name] = pd.Series(shares / shares.sum(), pd.Index(levels, dtype=object), name="probability")
            entries |= {f"{name}={label}": {"probability": share} for label, share in probabilities[name].items()}
            draws[name] = draws[name].astype(int)
        else:
            sampled = samples[name].astype(float)
            lower, upper = sampled.quantile([(1 - level) / 2, (1 + level) / 2])
            entries[name] = {"mean": sampled.mean(), "std": sampled.std(), "lower": lower, "upper": upper}
    table = pd.DataFrame(list(entries.values()), pd.Index(list(entries), name="input"))
    headings = ["mean", "std", "lower", "upper"]
    if probabilities:
        headings.append("probability")
    table = table.reindex(columns=headings)
    return Calibration(table, probabilities, draws, samples, 0.0, True, problem)


def _review(result: Calibration, problem: Problem, rows: np.ndarray, design: Any, worst: float) -> None:
    messages = []
    if not result.explained:
        messages.append(
            f"No setting explains the observations: the best still misses one by {worst:.1f} standard deviations, so "
            f"this posterior is not to be trusted. Check the units, the ranges and {mention('noise_std')}, "
            f"or set {mention('discrepancy', True)}."
        )
    chains = [
        draws
        for draws in result.draws.values()
        if len(draws) > 1 and draws.dtype.kind == "f" and np.ptp(draws, 1).all()
    ]
    if chains and (agreement := float(r_hat(np.stack(chains, -1)).max())) > 1.1:
        messages.append(f"The chains disagree (R-hat {agreement:.2f}). Raise {mention('draws')}.")
    for message in messages:
        warnings.warn(message, QQGPWarning, stacklevel=4)
    whole = np.where(np.isnan(problem.known), rows[:: max(1, len(rows) // 200), None], problem.known)
    warn_if_outside(
        "the posterior", problem.laws.space, whole.reshape(-1, rows.shape[1]), range(rows.shape[1]), design, 4
    )
