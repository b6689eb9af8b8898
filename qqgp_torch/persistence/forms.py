"""What kind of result each response is, as the JSON values and arrays of a model file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import check_known
from ..tables.result_cells import LIKELIHOODS, ResultForm
from .model_file import Tensors
from .model_state import finite


def write_form(form: ResultForm, tensors: Tensors) -> dict[str, Any]:
    """That of one response."""
    arrays = {"trials": form.trials, "censored": form.censored}
    keys = {name: None if array is None else tensors.put(array) for name, array in arrays.items()}
    return {"likelihood": form.likelihood, "words": list(form.words)} | keys


def read_form(record: Mapping[str, Any], tensors: Tensors, runs: int) -> ResultForm:
    """Undo `write_form`, for that many runs."""
    check_known("likelihood", record["likelihood"], LIKELIHOODS[1:])
    trials, censored = (record[name] and finite(tensors[record[name]]) for name in ("trials", "censored"))
    false, true = (None if word is None else str(word) for word in record["words"])
    if any(array is not None and array.shape != (runs,) for array in (trials, censored)):
        raise ValueError("the trials or the censoring do not match the runs")
    if (trials is not None and trials.min() < 1) or (censored is not None and not np.isin(censored, (-1, 0, 1)).all()):
        raise ValueError("the trials or the censoring are out of range")
    return ResultForm(record["likelihood"], (false, true), trials, censored)


def read_noise_var(array: np.ndarray) -> np.ndarray:
    """Known variances (n, outputs), checked. An output that has none has a column of NaN."""
    finite(array[..., ~np.isnan(array).all(0)])
    return array
