"""The verbs that emulators of numbers and of curves share."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

from ..context import progress_bar
from ..errors import InputError, check_count, check_share
from ..files import write_atomically
from ..inference.program import PyroProgram
from ..likelihoods.new_results import with_trials
from ..linalg.memory import verb
from ..outputs.output import Output
from ..persistence.model_file import Tensors, write_model
from ..space.inferred import inferred_sentences
from ..tables.result_cells import check_trials
from ..transforms.distribution import Distribution
from .bayesian import pyro_program, sampler_statistics
from .input_rows import encode_rows
from .joint_errors import JointErrors
from .level_rows import LevelRows
from .options import resolve_seed
from .prediction import LeaveOneOut, Prediction
from .predictor import Predictor, with_numbers
from .responses import noise_table
from .result_forms import by_response
from .saving import SavedState
from .updating import UpdatedState

_Part = TypeVar("_Part")
_ROWS_AT_ONCE, _VALUES_AT_ONCE = 20_000, 2**21
_GRADIENTS_AT_ONCE = 500  # rows, whose covariances with the runs stay in memory until the backward pass


class BaseEmulator(UpdatedState, SavedState, JointErrors):
    """In the shapes below, m counts the rows of `X`, and k the responses or the times. One response has no axis k."""

    @verb
    def predict(self, X: Any, return_std: bool = False, *, include_noise: bool = True) -> Any:
        """Predict the mean at new rows, in the units of y.

        Args:
            X: The rows. Columns are matched by name, or by position in an array.
            return_std: Whether to give the standard deviation too.
            include_noise: Whether that is of a new observation, or of the function.

        Returns:
            The mean (m,) or (m, k), or with `return_std` the mean and the standard deviation.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> mean, std = qq.Emulator(kernel="ec").fit(X, y).predict(X[:3], return_std=True)
            >>> mean.shape, std.shape
            ((3,), (3,))
        """
        if rows := self._by_level(X):
            return rows.moments(return_std, include_noise)
        x = self._encode(X)
        if not return_std:
            return self._shaped(self._mean(x))

        def moments(part: np.ndarray) -> np.ndarray:
            pairs = [torch.stack(model.distribution(part, include_noise).moments()) for model in self.models_]
            return np.concatenate([pair.cpu().numpy().reshape(2, len(part), -1) for pair in pairs], axis=-1)

        mean, std = self._shaped(np.concatenate(self._in_parts(x, moments), axis=1))
        return mean, std

    @verb
    def predict_distribution(
        self, X: Any, *, include_noise: bool = True, noise_var: Any = None, trials: Any = None
    ) -> Prediction:
        """Predict the whole distribution at new rows.

        Args:
            X: The rows.
            include_noise: Whether it is that of a new observation, or of the function. For a binary, binomial or count
                response, the function is the probability or the rate, and an observation is a whole-number result.
            noise_var: The noise variance of the new observations, in place of the one that the model expects.
            trials: (m,) or one number: the trials of new binomial results. By default, the median of the runs'.

        Returns:
            A `Prediction` with arrays (m,) or (m, k), which gives intervals and probabilities and flags unusual rows.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> lower, upper = qq.Emulator(kernel="ec").fit(X, y).predict_distribution(X[:3]).interval(0.9)
            >>> bool((lower < upper).all())
            True
        """
        if rows := self._by_level(X):
            return rows.prediction(include_noise=include_noise, noise_var=noise_var, trials=trials)
        x = self._encode(X)
        if noise_var is not None and not include_noise:
            message = "noise_var describes new observations, so it cannot go with include_noise=False."
            raise InputError(message, option="noise_var")
        if noise_var is not None and any(model.discrete is not None for model in self.models_):
            raise InputError("noise_var is for plain numbers, and this model has other results.", option="noise_var")
        new_trials = self._new_trials(trials, len(x), include_noise)
        own_noise = include_noise and noise_var is None
        chunks = self._in_parts(x, lambda part: [model.distribution(part, own_noise) for model in self.models_])
        parts = [Distribution.joined(list(pieces)) for pieces in zip(*chunks, strict=True)]
        parts = [with_trials(part, own) for part, own in zip(parts, new_trials, strict=True)]
        if noise_var is not None:
            shaped = pd.DataFrame(np.zeros((len(x), self.y_.shape[1])), columns=self.response_names_)
            stds = parts[0].centre.new_tensor(noise_table(noise_var, None, shaped)).sqrt().chunk(len(parts), dim=1)
            parts = [
                part.with_added_noise(std.reshape(part.centre.shape)) for part, std in zip(parts, stds, strict=True)
            ]
        return Prediction.of(parts, self._outside(x), self._flat)

    @verb
    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True, trials: Any = None
    ) -> np.ndarray:
        """Draw from the joint predictive distribution at new rows.

        Args:
            X: The rows.
            n_samples: How many draws.
            random_state: Their seed.
            include_noise: Whether they are of new observations, or of the function.
            trials: As for `predict_distribution`.

        Returns:
            (m, n_samples) or (m, k, n_samples), in the units of y.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).sample_y(X[:3], n_samples=50).shape
            (3, 50)
        """
        if rows := self._by_level(X):
            return rows.only("sample_y").sample_y(
                rows.inputs, n_samples, random_state, include_noise=include_noise, trials=trials
            )
        parts = self._sampled(self.models_, X, n_samples, random_state, include_noise, trials)
        draws = np.concatenate([part.reshape(len(part), -1, n_samples) for part in parts], axis=1)
        return draws[:, 0] if self._flat else draws

    @verb
    def loo(self) -> LeaveOneOut:
        """Predict each training run from the others.

        A named kernel keeps its fitted parameters, as the papers do. The default corrects for their optimism.

        Returns:
            A `Prediction` with arrays (n,) or (n, k), which also has `observed`, `rmse`, `r2` and `coverage()`.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).loo().observed.shape
            (16,)
        """
        self._check_fitted()
        parts = [self._each_left_out(index) for index in range(len(self.models_))]
        observed, censored = self._shaped(self.y_).copy(), np.zeros(self.y_.shape)
        for index, model in enumerate(self.models_):
            censored[self._measured(index), index] = model.rows.censored
        return LeaveOneOut.of(
            parts, np.zeros(len(observed), bool), self._flat, observed=observed, censored=self._shaped(censored)
        )

    def as_module(self) -> Predictor:
        """Give the fitted model as a torch module, with gradients for the rows.

        Returns:
            A `Predictor`, from encoded rows (m, d) to their distribution.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> import torch
            >>> model = qq.Emulator(kernel="ec").fit(X, y)
            >>> model.as_module().mean(torch.tensor(model.space_.encode(X[:3]))).shape
            torch.Size([3, 1])
        """
        self._check_fitted()
        return Predictor(self.space_, self.models_)

    @verb
    def pyro_model(self, response: str | None = None) -> PyroProgram:
        """Give the model of the training runs as a Pyro program, for Pyro's own samplers, guides and handlers.

        Each parameter is a sample site with the prior that NUTS uses, and the factor "likelihood" holds the runs. The
        default model mixes several recipes, and gives the program of the one with the most weight.

        Args:
            response: Which of several responses.

        Returns:
            A function with no arguments. Its `initial_values` are the fitted value of each site.

        Example:
            >>> import pyro
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> program = qq.Emulator(kernel="ec").fit(X, y).pyro_model()
            >>> pyro.poutine.trace(program).get_trace().stochastic_nodes
            ['relative_variance', 'theta', 'levels_0', 'noise_ratio']
        """
        return pyro_program(self, response)

    @verb
    def sample_stats(self, response: str | None = None) -> dict[str, np.ndarray]:
        """Give the sampler's record of each draw, after inference="nuts".

        Args:
            response: Which of several responses.

        Returns:
            Arrays (chains, draws) as `arviz.from_dict` takes them: `diverging`, `step_size` and the log density `lp`.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> sampler = qq.NUTS(chains=2, warmup=10, draws=10, max_depth=3)
            >>> qq.Emulator(kernel="ec", inference=sampler).fit(X, y).sample_stats()["diverging"].shape
            (2, 10)
        """
        return sampler_statistics(self, response)

    @verb
    def gradient(self, X: Any) -> pd.DataFrame:
        """Differentiate `predict`, in the user's units. An input that does not apply has a derivative of 0.

        Args:
            X: The rows.

        Returns:
            A table with a column for each quantitative input, and m or m * k rows.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).gradient(X[:3]).shape
            (3, 1)
        """
        if levels := self._by_level(X):
            return levels.only("gradient").gradient(levels.inputs)
        module, space = self.as_module(), self.space_
        if not space.n_quantitative:
            raise InputError("This model has only factors, so there is no input to take a derivative for.")
        values, tensor = with_numbers(space, self._encode(X)), self.models_[0].tensor
        parts = np.array_split(values, -(-len(values) // _GRADIENTS_AT_ONCE))
        slopes = np.concatenate([module.jacobian(tensor(part)).cpu().numpy() for part in parts])
        rows = space.select(X).index
        if not self._flat:
            columns = self._columns.to_frame(index=False)
            rows = pd.MultiIndex.from_frame(pd.DataFrame({"row": rows.to_flat_index()}).merge(columns, how="cross"))
        return pd.DataFrame(slopes.reshape(len(rows), -1), rows, list(space.quantitative))

    @verb
    def export(self, path: str | os.PathLike[str], *, level: float = 0.95) -> None:
        """Write an ONNX file that predicts with no Python. It needs the `onnx` extra and the exact solver.

        The graph takes one 1-D array for each input, under its name: float64, or strings for a factor. It gives `mean`,
        `std`, and the ends `lower` and `upper` of an interval, for a new observation. For a binary, binomial or count
        response, the interval is that of the probability or the rate. All four are NaN in a row with an unknown label
        or a missing number. The file is written only if it agrees with the model.

        Args:
            path: The file to write.
            level: The probability in the interval.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).export("model.onnx")
        """
        from .export import exported  # so that no prediction depends on the tracer

        check_share("level", level)
        write_atomically(path, exported(self.as_module(), self.x_, self.y_, self.response_names_, self._flat, level))

    @property
    def _columns(self) -> pd.Index:
        """What the columns of y stand for."""
        return pd.Index(self.response_names_, name="response")

    @property
    def _values_in_a_row(self) -> int:
        """How many the prediction of one row works out."""
        return self.y_.shape[1]

    def _inferred(self) -> tuple[str, ...]:
        """Sentences on why the loop stopped, on the failed runs, and on the rules that were read off the runs."""
        sentences = list(inferred_sentences(self.space_, np.concatenate([self.x_, self.failed_])))
        if count := len(self.failed_):
            kept = f"{count:,} failed run{'s are' if count > 1 else ' is'} kept, so that suggestions avoid failures."
            sentences.insert(0, kept)
        loop = self.metadata_.get("loop")  # the user's own metadata may have that key, and an update outdates it
        if isinstance(loop, dict) and "message" in loop and loop.get("runs") == len(self._encoded_runs()):
            sentences.insert(0, str(loop["message"]))
        return tuple(sentences)

    def _by_level(self, X: Any) -> LevelRows | None:
        """The rows by their levels of fidelity, if they may name any."""
        return None

    def _each_left_out(self, index: int) -> Distribution:
        """One output at each of the n runs, given the others. Those that it lacks had no part in its fit."""
        output, measured = self.models_[index], self._measured(index)
        if measured.all():
            return output.left_out()
        joined = Distribution.joined([output.left_out(), output.distribution(self.x_[~measured], include_noise=True)])
        return joined.map(itemgetter(np.argsort(~measured, kind="stable").argsort()))

    def _sampled(
        self, outputs: Sequence[Output], X: Any, count: int, random_state: Any, include_noise: bool, trials: Any
    ) -> list[np.ndarray]:
        """What `sample_y` draws for each of its own `outputs`, which may be at other times."""
        x = self._encode(X)
        check_count("n_samples", count)
        generator = np.random.default_rng(resolve_seed(random_state))
        new_trials = self._new_trials(trials, len(x), include_noise)
        each = zip(outputs, new_trials, self._joint_normals(x, count, include_noise, generator), strict=True)
        return [output.sample(x, count, include_noise, generator, own, normals) for output, own, normals in each]

    def _new_trials(self, trials: Any, count: int, include_noise: bool) -> list[np.ndarray | None]:
        """For each output, the trials (count,) of new rows, or None for the usual."""
        if trials is None:
            return [None] * len(self.models_)
        forms = dict(zip(self.response_names_, self.forms_, strict=False))
        shares = [name for name, form in forms.items() if form.likelihood in ("binary", "binomial")]
        like = pd.DataFrame(index=pd.RangeIndex(count), columns=self.response_names_)
        given = by_response("trials", trials, like, shares) if shares and include_noise else {}
        if not given or not set(given) <= set(shares):
            message = "trials describes new results of a binomial response, and needs include_noise=True."
            raise InputError(message, option="trials")
        for own in given.values():
            check_trials(own, like.index)
        return [given.get(name) for name in forms]

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """(..., k) -> the shape that y had."""
        return values[..., 0] if self._flat else values

    def _mean(self, x: np.ndarray) -> np.ndarray:
        """(m, k) at encoded rows."""
        return np.concatenate(self._in_parts(x, lambda part: np.column_stack([m.mean(part) for m in self.models_])))

    def _in_parts(self, x: np.ndarray, function: Callable[[np.ndarray], _Part]) -> list[_Part]:
        """`function` of each part of the rows x, so that memory stays bounded."""
        parts, size = [], max(1, min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // self._values_in_a_row))
        if len(x) <= size:
            return [function(x)]
        with progress_bar(self.progress, "Predicting", len(x), "row") as bar:
            for start in range(0, len(x), size):
                parts.append(function(x[start : start + size]))
                bar.update(min(size, len(x) - start))
        return parts

    def save(self, path: str | os.PathLike[str], *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write a self-contained model file, which `qq.load` opens. It holds the training runs.

        Args:
            path: The file to write. An earlier one stays whole if writing fails.
            metadata: Any JSON values, which come back as `metadata_`.

        Example:
            >>> import qqgp_torch as qq
            >>> X, y = qq.simulators.qian().sample(16)
            >>> qq.Emulator(kernel="ec").fit(X, y).save("model.qqgp", metadata={"study": "cosines"})
        """
        self._check_fitted()
        tensors = Tensors()
        state = self._state(tensors)
        write_model(path, type(self), state, tensors, dict(self.metadata_ if metadata is None else metadata))

    @cached_property
    def _lost(self) -> tuple[KDTree, KDTree] | None:
        """The runs that failed or that a fit left out, and the others, if there are any of the first."""
        dropped = np.concatenate([model.rows.x[model.rows.dropped] for model in self.models_])
        if not len(dropped) + len(self.failed_):
            return None
        kept = self.x_[KDTree(dropped).query(self.x_)[0] > 0]
        return KDTree(np.concatenate([self.failed_, dropped])), KDTree(kept)

    def _encode(self, X: Any) -> np.ndarray:
        self._check_fitted()
        return encode_rows(self.space_, X)

    def _outside(self, x: np.ndarray) -> np.ndarray:
        """(m,) whether each encoded row is unlike every run, is nearest to one that was lost, or breaks a rule."""
        flags = [model.design.outside(x) for model in self.models_]
        ranged = x[:, : self.space_.n_quantitative]
        if self.space_.restricted or (ranged < self.space_.box[0]).any() or (ranged > self.space_.box[1]).any():
            flags.append(~self.space_.allows(x))
        if self._lost is not None:
            flags.append(self._lost[0].query(x)[0] < self._lost[1].query(x)[0])
        return np.any(flags, axis=0)
