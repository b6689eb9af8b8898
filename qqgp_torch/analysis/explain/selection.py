"""Forward selection of the slices that help to predict a target slice (Huang et al. 2016, Algorithm 3)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from ...auto.choosing import Choices
from ...context import progress_bar
from ...emulators.emulator import Emulator
from ...emulators.options import fit_options
from ...emulators.responses import check_repeats
from ...errors import InputError, listing
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...outputs.output import ModelledRows
from ...outputs.process import LatentProcess
from ...space.labels import Matcher
from ...space.space import Space
from ...transforms.distribution import Distribution
from ...validation.folds import Folds
from .. import drawing
from .levels import Correlations
from .slices import Slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Pool:
    """One process for the normalised runs of some slices. It knows only their levels.

    Attributes:
        signs: For each of those slices, -1 if it enters upside down, else 1.
        score: The mean squared leave-one-out error over all their runs, the paper's equation (6).
    """

    def __init__(self, slices: Slices, signs: Mapping[int, int], options: FitOptions) -> None:
        self.p, self.signs, codes = slices.space.n_quantitative, signs, slices.codes[list(signs)]
        self.levels = {k: np.unique(column) for k, column in enumerate(codes.T) if np.ptp(column)}
        inputs: dict[str, Any] = dict(slices.space.ranges)
        for k, kept in self.levels.items():
            name = slices.space.qualitative[k]
            inputs[name] = [slices.space.factors[name].levels[code] for code in kept]
        rows = np.isin(slices.member, list(signs))
        member = slices.member[rows]
        y = pd.Series(slices.normalized[rows] * [signs[k] for k in member], slices.y.index[rows], name=slices.y.name)
        units = np.array([slices.scales[k].unit for k in member])
        noise = None if options.noise is None else np.square(options.noise**0.5 / units)
        x = self.recode(slices.x[rows])
        check_repeats(x, y.to_frame(), noise)
        arrays = [x, y.to_numpy()] if noise is None else [x, y.to_numpy(), noise]
        runs = ModelledRows(Runs(*(torch.tensor(array, device=options.device) for array in arrays)), np.zeros(0, int))
        space, self.noise_var = Space(inputs), options.noise or 0.0
        self.model = LatentProcess.fit(runs.modelled, runs.design(space, options), space, options, Choices())
        errors = self.model.held_out(Folds.single(len(runs.kept)), corrected=False).errors
        self.score = float(np.square(errors.cpu().numpy()[runs.source]).mean())

    def recode(self, x: np.ndarray) -> np.ndarray:
        """Rows (m, p + q) of the whole space, in this pool's levels."""
        return np.column_stack(
            [x[:, : self.p], *(kept.searchsorted(x[:, self.p + k]) for k, kept in self.levels.items())]
        )


@dataclass(frozen=True, eq=False, repr=False)
class Selection(drawing.Result):
    """The slices chosen for each target, and the models that predict from them.

    Attributes:
        table: One row for each step: the `target`, the `slice` that was tried (first the target alone), their
            `similarity`, the leave-one-out `score` in normalised units, and whether the slice was `kept`.
        similarity: Between all the slices, with a `table` and a `plot`.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> list(qq.analysis.select_slices(X, y, kernel="ec").table)
        ['target', 'slice', 'similarity', 'score', 'kept']
    """

    similarity: Correlations
    _slices: Slices
    _pools: dict[int, _Pool]

    @property
    def selected(self) -> dict[Any, list[Any]]:
        """For each target, the other slices that help it, in the order in which they entered."""
        kept = self.table[self.table["kept"]]
        return {target: list(rows["slice"])[1:] for target, rows in kept.groupby("target", sort=False)}

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict each row from the model of its slice, in the units of y; with `return_std`, also the deviation.

        Args:
            X: The m rows.
            return_std: Whether to give the standard deviation too.

        Returns:
            The mean (m,), or the mean and the standard deviation.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.analysis.select_slices(X, y, kernel="ec").predict(X[:3]).shape
            (3,)
        """
        slices = self._slices
        x = slices.space.encode(X)
        moments = np.full((2, len(x)), np.nan)
        for target, pool in self._pools.items():
            rows = (x[:, pool.p :] == slices.codes[target]).all(1)
            if rows.any():
                with torch.no_grad():
                    mean, variance, noise = pool.model.predict(
                        pool.model.ensemble.runs.x.new_tensor(pool.recode(x[rows]))
                    )
                scale = slices.scales[target]
                noise = noise + pool.noise_var / scale.unit**2
                distribution = Distribution.of(scale, pool.signs[target] * mean, variance, noise, observed=True)
                moments[:, rows] = torch.stack(distribution.moments()).cpu().numpy()
        if np.isnan(moments[0]).any():
            row = slices.space.select(X).index[np.isnan(moments[0]).argmax()]
            raise InputError(f"Row {row} is not in a target slice. The targets are {listing(self.selected)}.")
        return tuple(moments) if return_std else moments[0]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the score at each step. An open circle is the slice that was turned down.

        Args:
            ax: Where to draw, or None for a new figure.

        Returns:
            The axes.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> ax = qq.analysis.select_slices(X, y, kernel="ec").plot()
        """
        steps = self.table.head(drawing.MOST_ROWS)
        first = (steps["target"] != steps["target"].shift()).to_numpy()
        labels = [f"{name} alone" if alone else f"+ {name}" for name, alone in zip(steps["slice"], first, strict=True)]
        ax = drawing.row_axes(ax, labels)
        for rows in np.split(np.arange(len(steps)), np.flatnonzero(first)[1:]):
            ax.plot(steps["score"].iloc[rows], rows, color=drawing.BLUE, linewidth=1)
        faces = np.where(steps["kept"], drawing.BLUE, "white")
        ax.scatter(steps["score"], np.arange(len(steps)), c=faces, edgecolors=drawing.BLUE, zorder=3)
        ax.set_xscale("log" if steps["score"].max() > 10 * steps["score"].min() > 0 else "linear")
        drawing.name_axes(ax, "leave-one-out score", self._slices.names.name)
        return ax


def select_slices(
    X: Any,
    y: Any,
    *,
    target: object = None,
    kernel: str = "uc",
    inference: Any = "mle",
    noise: str | float = 0.0,
    flip: bool = True,
    pairing: str = "nearest",
    qualitative: Iterable[str | int] | None = None,
    space: Space | None = None,
    device: Any = "auto",
    random_state: Any = 0,
    progress: bool | str = "auto",
) -> Selection:
    """Add slices to a target, the most similar first, until the leave-one-out score gets worse.

    Args:
        target: A level, a tuple or dict with a level of each factor, or None for each slice in turn.
        flip: Whether a slice that mirrors the target enters upside down, so that any kernel can use it.
            The paper does not do this.
        pairing: As for `slice_similarity`.

    The other options are those of `Emulator`. Their defaults are the paper's; for noisy runs, set `noise="auto"`.

    Returns:
        A `Selection`, with a row for each step.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> len(qq.analysis.select_slices(X, y, kernel="ec").selected)
        2
    """
    options = {"inference": inference, "noise": noise, "device": device, "random_state": random_state}
    checked = fit_options(Emulator(kernel=kernel, progress=False, **options).get_params(deep=False))
    slices = Slices.read(X, y, qualitative, space)
    similarity, names = slices.similarity(pairing), slices.names
    targets = range(len(names)) if target is None else [_position(slices, target)]
    fitted: dict[tuple[tuple[int, int], ...], _Pool] = {}  # targets that are alike try the same sets
    steps, pools = [], {}
    with progress_bar(progress, "Selecting", len(targets), "slice") as bar:
        for own in targets:
            others = [int(k) for k in np.argsort(-np.abs(similarity[own]), kind="stable") if k != own]
            signs, best = dict[int, int](), np.inf
            for tried in [own, *others]:
                signs[tried] = -1 if flip and similarity[own, tried] < 0 else 1
                key = tuple((k, signs[k] * signs[min(signs)]) for k in sorted(signs))
                pool = fitted[key] = fitted.get(key) or _Pool(slices, dict(key), checked)
                steps.append((names[own], names[tried], similarity[own, tried], pool.score, pool.score <= best))
                if pool.score > best:
                    break
                pools[own], best = pool, pool.score
            bar.update()
    table = pd.DataFrame(steps, columns=["target", "slice", "similarity", "score", "kept"])
    return Selection(table, Correlations(pd.DataFrame(similarity, names, names)), slices, pools)


def _position(slices: Slices, target: Any) -> int:
    """The slice that `target` names."""
    factors, found = slices.space.factors, None
    if isinstance(target, Mapping) and set(target) == set(factors):
        target = [target[name] for name in factors]
    if not isinstance(target, tuple | list):
        found = Matcher(slices.names).find(target)
    elif len(target) == len(factors):
        codes = [Matcher(factor.levels).find(level) for factor, level in zip(factors.values(), target, strict=True)]
        found = next((k for k, row in enumerate(slices.codes.tolist()) if row == codes), None)
    if found is None:
        raise InputError(
            f"No run has the target {target!r}. The slices of {slices.names.name} are {listing(slices.names)}."
        )
    return found
