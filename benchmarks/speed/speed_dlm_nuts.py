"""DLM-ADGP by NUTS on the Holder case: its time, its accuracy, and whether the chains agree on the predictions."""

import warnings
from typing import Any

import numpy as np

import qqgp_torch as qq

from .. import Profiles, Run, Study, data, score

_ROWS, _TIMES = 50, 10  # test runs, and times of each, at which R-hat is taken


def measure(run: Run) -> dict[str, Any]:
    import torch

    from qqgp_torch.inference.nuts.convergence import r_hat

    split = data.head(data.load(run, "holder", 1), run.rows)
    nuts = qq.NUTS(**run.nuts)
    model = qq.CurveEmulator(model="dlm_adgp", inference=nuts, device=run.device, random_state=run.seed)
    with warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):  # the row holds the diagnostics
        scores = score(model, *split)
    fit: Any = model.fit_
    x = fit.curves.x.new_tensor(model.space_.encode(split.X_new[:_ROWS]))
    times = np.linspace(0, len(model.times_) - 1, _TIMES).astype(int)
    with torch.no_grad():
        draws = (fit.model.condition(fit.process.at(vector), fit.curves) for vector in fit.process.vector)
        means = np.stack([draw.kriged(x).cpu().numpy()[:, times] for draw in draws])
    return scores | {
        "r_hat_predictions": r_hat(means.reshape(nuts.chains, nuts.draws, -1)).max(),
        "r_hat_parameters": fit.notes["r_hat"],
        "divergences": fit.notes["divergences"],
        "gradients": fit.notes["gradients"],
    }


STUDY = Study(
    title="DLM-ADGP by NUTS on the Holder case",
    settings={
        "nuts": Profiles({"chains": 2, "warmup": 2, "draws": 4, "max_depth": 1}, {}, {}),
        "rows": Profiles(12, None, None),
    },
    measure=measure,
    timed=True,
)
