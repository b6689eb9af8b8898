"""SMT's mixed-integer kriging with its default kernel for factors, which has a parameter for each level."""

import contextlib
import io

import numpy as np
import pandas as pd
from smt.applications.mixed_integer import MixedIntegerKrigingModel
from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
from smt.surrogate_models import KRG, MixIntKernelType

from .encoding import Moments, coded, factors


def predict(X: pd.DataFrame, y: np.ndarray, X_new: pd.DataFrame, device: str) -> Moments:
    x, x_new = coded(X, X), coded(X, X_new)
    # SMT clips new rows to the design space, so the space has to hold them.
    low, high = np.vstack([x, x_new]).min(0), np.vstack([x, x_new]).max(0)
    variables = [
        CategoricalVariable(list(X[name].cat.categories)) if name in factors(X) else FloatVariable(low[k], high[k])
        for k, name in enumerate(X)
    ]
    kriging = KRG(
        design_space=DesignSpace(variables),
        categorical_kernel=MixIntKernelType.CONT_RELAX,
        hyper_opt="Cobyla",
        eval_noise=True,
        print_global=False,
    )
    model = MixedIntegerKrigingModel(surrogate=kriging)
    with contextlib.redirect_stdout(io.StringIO()):
        model.set_training_values(x, y)
        model.train()
        return model.predict_values(x_new).ravel(), np.sqrt(model.predict_variances(x_new).ravel())
