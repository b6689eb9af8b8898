"""What emulators of numbers and of curves share: their inputs, their verbs' plumbing and their file."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError as SklearnNotFittedError

from ..auto.settings import Settings
from ..errors import InputError, QQGPError
from ..persistence.model_file import Tensors, write_model
from ..space.columns import as_frame
from ..space.space import Space
from .prediction import Prediction

_FURTHEST = 1e100  # ranges away; squared distances overflow not far beyond


def encode_rows(space: Space, X: Any) -> np.ndarray:
    """`space.encode`, refusing a value so far from its range that it can only be a mistake or a marker."""
    with np.errstate(over="ignore"):
        x = space.encode(X)
    if (far := np.abs(x) > _FURTHEST).any():
        row, column = np.argwhere(far)[0]
        cells = space.select(X)[space.quantitative[column]]
        raise InputError(
            f"Column {cells.name!r} has {cells.iloc[row]} in row {cells.index[row]}, which is too far from its range "
            f"{space.ranges[space.quantitative[column]]} to compute with."
        )
    return x


def has_names(X: Any) -> bool:
    """Whether scikit-learn would take the columns of `X` for feature names."""
    return isinstance(X, pd.DataFrame) and all(isinstance(column, str) for column in X.columns)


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
    _options: dict[str, Any]

    def predict_distribution(self, X: Any, *, include_noise: bool = True) -> Prediction:
        """The predictive distribution of a new observation at each row, or of the function if not `include_noise`."""
        raise NotImplementedError

    def _mean(self, x: np.ndarray) -> np.ndarray:
        """The predictive mean at encoded rows."""
        raise NotImplementedError

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        """The options and what `fit` learned, as JSON values. Arrays go into `tensors`."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        """Undo `_state`, with the options in `overrides` (device, kernel, cluster) in place of the saved ones."""
        raise NotImplementedError

    def predict(self, X: Any, return_std: bool = False, *, include_noise: bool = True) -> Any:
        """The mean at each row of `X` in the units of y, and with `return_std` also the standard deviation."""
        if not return_std:
            return self._mean(self._encode(X))
        prediction = self.predict_distribution(X, include_noise=include_noise)
        return prediction.mean, prediction.std

    def save(self, path: str | os.PathLike[str], *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write a self-contained model file, with any JSON `metadata`. It holds the training runs."""
        self._check_fitted()
        tensors = Tensors()
        state = self._state(tensors)
        write_model(path, type(self), state, tensors, dict(self.metadata_ if metadata is None else metadata))

    def _read_inputs(self, X: Any) -> tuple[Space, np.ndarray, pd.Index]:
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
        return space, encode_rows(space, frame), frame.index

    def _keep_inputs(self, space: Space, x: np.ndarray, named: bool) -> None:
        self.space_, self.x_, self.n_features_in_, self.metadata_ = space, x, len(space.names), {}
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(space.names, dtype=object)

    def _keep_options(self, settings: Settings) -> None:
        """Remember the options of the fit, which a later `set_params` must not alter."""
        self._options = self.get_params(deep=False) | {"random_state": settings.context.seed, "cluster": None}

    @property
    def _fitted_options(self) -> dict[str, Any]:
        """Those of the fit, but for where further work runs and whether it shows."""
        return self._options | {"cluster": self.cluster, "progress": self.progress}

    def _check_fitted(self) -> None:
        if not hasattr(self, "space_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(X, y) first.")

    def _encode(self, X: Any) -> np.ndarray:
        self._check_fitted()
        return encode_rows(self.space_, X)

    def _outside(self, x: np.ndarray) -> np.ndarray:
        """(m,) whether each encoded row leaves the training ranges or has a level that was never run."""
        p, known = self.space_.n_quantitative, self.x_
        outside = ((x[:, :p] < known[:, :p].min(0) - 1e-9) | (x[:, :p] > known[:, :p].max(0) + 1e-9)).any(1)
        for column, count in enumerate(self.space_.level_counts, start=p):
            outside |= np.bincount(known[:, column].astype(int), minlength=count)[x[:, column].astype(int)] == 0
        return outside

    # scikit-learn takes whatever has an attribute `transform` for a transformer, so that option hides while None.

    @property
    def transform(self) -> str | None:
        """The option of that name, if it is set."""
        if self.__dict__.get("transform") is None:
            raise AttributeError("No transform is set. get_params()['transform'] reads the option in every case.")
        return self.__dict__["transform"]

    @transform.setter
    def transform(self, value: str | None) -> None:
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
