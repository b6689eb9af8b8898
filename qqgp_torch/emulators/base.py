"""What emulators of numbers and of curves share: their inputs and their verbs."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from operator import itemgetter
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError as SklearnNotFittedError

from ..auto.settings import Settings, resolve_seed
from ..context import progress_bar
from ..errors import InputError, QQGPError, about, check_count, check_share, listing
from ..files import write_atomically
from ..linalg.memory import verb
from ..persistence import model_state
from ..persistence.model_file import Tensors, write_model
from ..space.columns import as_frame
from ..space.inferred import condition_sentence, inferred_sentences
from ..space.labels import Label
from ..space.space import Space
from ..transforms.distribution import Distribution
from ..validation.design import Design
from .export import exported
from .input_rows import encode_rows, is_empty, optional_rows
from .outputs import OutputModel
from .prediction import LeaveOneOut, Prediction
from .predictor import Predictor, with_numbers
from .responses import group_labels, noise_table
from .verdict import Verdict, judge, warn, warn_of

_Part = TypeVar("_Part")
_ROWS_AT_ONCE, _VALUES_AT_ONCE = 20_000, 2**21
_GRADIENTS_AT_ONCE = 500  # rows, whose covariances with the runs stay in memory until the backward pass


class NotFittedError(QQGPError, SklearnNotFittedError):
    """A verb that needs a fitted model was used before `fit`."""


class BaseEmulator(RegressorMixin, BaseEstimator):
    """A subclass has the options `qualitative`, `space` and `cluster`, and writes the methods that raise here.

    Attributes:
        space_: The inputs.
        metadata_: What was given to `save`, on a loaded model.
    """

    qualitative: Any
    space: Space | None
    cluster: Any
    progress: bool | str
    space_: Space
    metadata_: dict[str, Any]
    x_: np.ndarray  # (n, p + q) the encoded training inputs
    y_: np.ndarray  # (n, k) the training responses or curves, with NaN where a response was not measured
    failed_: np.ndarray  # (f, p + q) the encoded inputs of the runs that gave no result
    response_names_: list[str]
    groups_: list[Label] | None
    _flat = False  # whether y came with one axis
    _options: dict[str, Any]

    @property
    def _outputs(self) -> list[OutputModel]:
        """The models behind the columns of y."""
        raise NotImplementedError

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        """The options and what `fit` learned, as JSON values. Arrays go into `tensors`."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        """Undo `_state`, with the options in `overrides` (device, kernel, cluster) in place of the saved ones."""
        raise NotImplementedError

    @verb
    def predict(self, X: Any, return_std: bool = False, *, include_noise: bool = True) -> Any:
        """The mean at each row of `X` in the units of y, and with `return_std` also the standard deviation."""
        if not return_std:
            return self._shaped(self._mean(self._encode(X)))
        prediction = self.predict_distribution(X, include_noise=include_noise)
        return prediction.mean, prediction.std

    @verb
    def predict_distribution(self, X: Any, *, include_noise: bool = True, noise_var: Any = None) -> Prediction:
        """The predictive distribution of a new observation at each row, or of the function if not `include_noise`.

        `noise_var` gives the noise variance of the new observations, in place of the one that the model expects.
        """
        x = self._encode(X)
        if noise_var is not None and not include_noise:
            raise InputError("noise_var describes new observations, so it cannot go with include_noise=False.")
        own_noise = include_noise and noise_var is None
        chunks = self._in_parts(x, lambda part: [model.distribution(part, own_noise) for model in self._outputs])
        parts = [Distribution.joined(list(own)) for own in zip(*chunks, strict=True)]
        if noise_var is not None:
            shaped = pd.DataFrame(np.zeros((len(x), self.y_.shape[1])), columns=self.response_names_)
            stds = parts[0].centre.new_tensor(noise_table(noise_var, None, shaped)).sqrt().chunk(len(parts), dim=1)
            parts = [
                part.with_added_noise(std.reshape(part.centre.shape)) for part, std in zip(parts, stds, strict=True)
            ]
        return Prediction.of(parts, self._outside(x), self._flat)

    @verb
    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True) -> np.ndarray:
        """Joint draws at the rows of `X`: (rows, n_samples), or (rows, responses or times, n_samples).

        They are draws of new observations, or of the function if not `include_noise`.
        """
        x = self._encode(X)
        check_count("n_samples", n_samples)
        generator = np.random.default_rng(resolve_seed(random_state))
        parts = [model.sample(x, n_samples, include_noise, generator) for model in self._outputs]
        draws = np.concatenate([part.reshape(len(x), -1, n_samples) for part in parts], axis=1)
        return draws[:, 0] if self._flat else draws

    @verb
    def loo(self) -> LeaveOneOut:
        """Predict each training run from the others, at the fitted parameters."""
        self._check_fitted()
        parts, observed = [], self._shaped(self.y_).copy()
        for index, model in enumerate(self._outputs):
            part, measured = model.left_out(), self._measured(index)
            if not measured.all():  # the other rows had no part in this response's fit
                part = Distribution.joined([part, model.distribution(self.x_[~measured], include_noise=True)])
                part = part.map(itemgetter(np.argsort(~measured, kind="stable").argsort()))
            parts.append(part)
        return LeaveOneOut.of(parts, np.zeros(len(observed), bool), self._flat, observed=observed)

    def as_module(self) -> Predictor:
        """The fitted model as a torch module from encoded rows to their distribution, with gradients for the rows."""
        self._check_fitted()
        return Predictor(self.space_, self._outputs)

    @verb
    def gradient(self, X: Any) -> pd.DataFrame:
        """The derivatives of `predict` in the user's units, with a column for each quantitative input.

        There is a row for each row of `X`, or for each row and each of several responses or times. An input that does
        not apply has a derivative of 0.
        """
        module, space = self.as_module(), self.space_
        if not space.n_quantitative:
            raise InputError("This model has only factors, so there is no input to take a derivative for.")
        values, tensor = with_numbers(space, self._encode(X)), self._outputs[0].tensor
        parts = np.array_split(values, -(-len(values) // _GRADIENTS_AT_ONCE))
        slopes = np.concatenate([module.jacobian(tensor(part)).cpu().numpy() for part in parts])
        rows = space.select(X).index
        if not self._flat:
            rows = pd.MultiIndex.from_product([rows.to_flat_index(), self._columns], names=["row", self._columns.name])
        return pd.DataFrame(slopes.reshape(len(rows), -1), rows, list(space.quantitative))

    @verb
    def export(self, path: str | os.PathLike[str], *, level: float = 0.95) -> None:
        """Write an ONNX file that predicts with no Python. It needs the `onnx` extra and the exact solver.

        The graph takes one 1-D array for each input, under its name: float64, or strings for a factor. It gives `mean`,
        `std`, and the ends `lower` and `upper` of the interval at this `level`, for a new observation. All four are
        NaN in a row with an unknown label or a missing number. The file is written only if it agrees with the model.
        """
        check_share("level", level)
        write_atomically(path, exported(self.as_module(), self.x_, self.y_, self.response_names_, self._flat, level))

    @property
    def _columns(self) -> pd.Index:
        """What the columns of y stand for."""
        return pd.Index(self.response_names_, name="response")

    def _update(self, X: Any, failed: Any, add: Callable[[np.ndarray, pd.Index], None]) -> Self:
        """`add` takes all the encoded rows and the new ones' labels, and changes nothing unless it succeeds."""
        self._check_fitted()
        lost = np.concatenate([self.failed_, optional_rows(self.space_, failed, "failed")])
        if not is_empty(X) or len(lost) == len(self.failed_):
            frame = self.space_.select(X)
            x = np.concatenate([self.x_, encode_rows(self.space_, frame)])
            add(x, frame.index)
            self.x_ = x
        self.failed_ = lost
        self._forget()
        return self

    def _forget(self) -> None:
        """Drop what was worked out from the runs."""
        for name in ("_designs", "_lost"):
            self.__dict__.pop(name, None)

    def _measured(self, index: int) -> np.ndarray:
        """(n,) the runs that one of the `_outputs` has."""
        return ~np.isnan(self.y_[:, index])

    @cached_property
    def _designs(self) -> list[Design]:
        """That of each of the `_outputs`. Those with the same runs share one."""
        masks = [self._measured(index) for index in range(len(self._outputs))]
        designs = {mask.tobytes(): Design(self.x_[mask], self.space_.level_counts) for mask in masks}
        return [designs[mask.tobytes()] for mask in masks]

    @cached_property
    def _lost(self) -> tuple[KDTree, KDTree] | None:
        """The runs that failed or that a fit left out, and the others, if there are any of the first."""
        lost = np.concatenate([self.failed_, *(model.dropped for model in self._outputs if len(model.dropped))])
        if not len(lost):
            return None
        dropped = KDTree(lost[len(self.failed_) :]).query(self.x_)[0] == 0
        return KDTree(lost), KDTree(self.x_[~dropped])

    def _inferred(self) -> tuple[str, ...]:
        """Sentences on the failed runs, and on the rules that were read off the runs."""
        count = len(self.failed_)
        failed = [f"{count:,} failed run{'s are' if count > 1 else ' is'} kept, so that suggestions avoid failures."]
        return (*failed * bool(count), *inferred_sentences(self.space_, np.concatenate([self.x_, self.failed_])))

    def _verdict(self, index: int) -> Verdict:
        """That of one of the `_outputs`."""
        model = self._outputs[index]
        return judge(model.validation, self._designs[index], self.space_, model.noise_share, len(model.dropped))

    def _conditional(self) -> list[str]:
        """A warning for each input whose empty cells were taken for a condition, since they may be slips."""
        return [condition_sentence(self.space_, name) for name in self.space_.conditions if self.space is None]

    def _review(self, subjects: list[str], doubts: list[str]) -> None:
        """Give the warnings of a fit: of inputs that never varied, these `doubts`, and each poor verdict."""
        columns = sorted({column for design in self._designs for column in design.constant})
        if constant := [self.space_.quantitative[column] for column in columns]:
            warn(f"The runs never varied {listing(constant)}, so they say nothing about other values.")
        for doubt in doubts:
            warn(doubt)
        for index, (subject, model) in enumerate(zip(subjects, self._outputs, strict=True)):
            warn_of(subject, self._verdict(index), model.validation)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """(..., k) -> the shape that y had."""
        return values[..., 0] if self._flat else values

    def _mean(self, x: np.ndarray) -> np.ndarray:
        """(m, k) at encoded rows."""
        return np.concatenate(self._in_parts(x, lambda part: np.column_stack([m.mean(part) for m in self._outputs])))

    def _in_parts(self, x: np.ndarray, function: Callable[[np.ndarray], _Part]) -> list[_Part]:
        """`function` of each part of the rows x, so that memory stays bounded."""
        parts, size = [], max(1, min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // self.y_.shape[1]))
        if len(x) <= size:
            return [function(x)]
        with progress_bar(self.progress, "Predicting", len(x), "row") as bar:
            for start in range(0, len(x), size):
                parts.append(function(x[start : start + size]))
                bar.update(min(size, len(x) - start))
        return parts

    def save(self, path: str | os.PathLike[str], *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write a self-contained model file, with any JSON `metadata`. It holds the training runs."""
        self._check_fitted()
        tensors = Tensors()
        state = self._state(tensors)
        write_model(path, type(self), state, tensors, dict(self.metadata_ if metadata is None else metadata))

    def _read_inputs(self, X: Any, failed: Any = None) -> tuple[Space, np.ndarray, pd.Index]:
        """The space, the encoded rows and their labels. Stores nothing, so that a failed fit changes nothing."""
        if self.space is not None and not isinstance(self.space, Space):
            raise InputError(f"space must be a qq.Space, not {type(self.space).__name__}. Wrap it: qq.Space({{...}}).")
        if self.space is not None and self.qualitative is not None:
            raise InputError(
                "Give `space` or `qualitative`, not both: the space already says which inputs are factors."
            )
        frame = as_frame(X, None if self.space is None else self.space.names)
        if len(frame) < 2:
            raise InputError("An emulator needs at least 2 runs, and X has 1 sample.")
        space = self.space or Space.from_data(frame, self.qualitative)
        if not is_empty(failed):
            with about("`failed`"):
                space = space.widened(failed)
        return space, encode_rows(space, frame), frame.index

    def _inputs_state(self, tensors: Tensors) -> dict[str, Any]:
        """The part of `_state` that `_restore_inputs` reads."""
        return {
            "space": self.space_.to_dict(),
            "observed": sorted(self.space_.observed),
            "named": hasattr(self, "feature_names_in_"),
            "x": tensors.put(self.x_),
            "failed": tensors.put(self.failed_) if len(self.failed_) else None,
            "y": tensors.put(self.y_),
            "groups": self.groups_,
        }

    def _restore_inputs(self, state: dict[str, Any], tensors: Tensors) -> tuple[Space, np.ndarray]:
        space = Space.from_dict(state["space"]).observing(state["observed"])
        x = model_state.read_inputs(state["x"], tensors, space)
        failed = x[:0] if state["failed"] is None else model_state.read_inputs(state["failed"], tensors, space)
        self._keep_inputs(space, x, failed, state["named"])
        self.groups_ = None if state["groups"] is None else group_labels(state["groups"], pd.RangeIndex(len(x)))
        return space, x

    def _keep_inputs(self, space: Space, x: np.ndarray, failed: np.ndarray, named: bool) -> None:
        self.space_, self.x_, self.failed_, self.n_features_in_, self.metadata_ = space, x, failed, len(space.names), {}
        self._forget()
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(space.names, dtype=object)

    def _keep_options(self, settings: Settings) -> None:
        """Remember the options of the fit, which a later `set_params` must not alter."""
        self._options = self.get_params(deep=False) | {"random_state": settings.context.seed, "cluster": None}

    @property
    def _fitted_options(self) -> dict[str, Any]:
        """Those of the fit, but for where further work runs and whether it shows."""
        device = self._outputs[0].tensor(np.zeros(0)).device
        return self._options | {"cluster": self.cluster, "progress": self.progress, "device": device}

    def _check_fitted(self) -> None:
        if not hasattr(self, "space_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(X, y) first.")

    def _encode(self, X: Any) -> np.ndarray:
        self._check_fitted()
        return encode_rows(self.space_, X)

    def _outside(self, x: np.ndarray) -> np.ndarray:
        """(m,) whether each encoded row is unlike every run, is nearest to one that was lost, or breaks a rule."""
        flags = [design.outside(x) for design in dict.fromkeys(self._designs)]
        ranged = x[:, : self.space_.n_quantitative]
        if self.space_.restricted or (ranged < 0).any() or (ranged > self.space_.spans).any():
            flags.append(~self.space_.allows(x))
        if self._lost is not None:
            flags.append(self._lost[0].query(x)[0] < self._lost[1].query(x)[0])
        return np.any(flags, axis=0)

    # scikit-learn takes whatever has an attribute `transform` for a transformer, so that option hides while None.

    @property
    def transform(self) -> Any:
        """The option of that name, if it is set."""
        if self.__dict__.get("transform") is None:
            raise AttributeError("No transform is set. get_params()['transform'] reads the option in every case.")
        return self.__dict__["transform"]

    @transform.setter
    def transform(self, value: Any) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options. None of them is an estimator, so `deep` changes nothing."""
        names = self._get_param_names()
        return {name: self.__dict__[name] if name == "transform" else getattr(self, name) for name in names}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_clone__(self) -> Self:
        return super(BaseEmulator, copy.copy(self)).__sklearn_clone__()

    def __getstate__(self) -> dict[str, Any]:
        # A Dask client cannot be copied, but its scheduler's address leads to the same cluster.
        scheduler = getattr(self.cluster, "scheduler", None)
        return super().__getstate__() | {"cluster": getattr(scheduler, "address", self.cluster)}
