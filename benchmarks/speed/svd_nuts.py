"""SVD-ADGP by NUTS on the thesis's Holder simulator: its cost, and whether the chains agree on the predictions."""

import warnings

import numpy as np
import torch

import qqgp_torch as qq
from qqgp_torch.inference.nuts.convergence import effective_size, r_hat
from qqgp_torch.outputs.curves.components import ComponentFit
from qqgp_torch.solvers.exact.solver import ExactPosterior

from .. import Profiles, Run, Study
from ..measures import stopwatch
from ..papers._thesis import fitted, scores, split

_ROWS, _TIMES, _DRAWS_AT_ONCE = 50, 10, 20


def predictions_by_draw(model: qq.CurveEmulator, x: np.ndarray) -> np.ndarray:
    """(draws, rows, some times) the predictive mean at each draw of the parameters, less its constant part."""
    assert isinstance(model.fit_, ComponentFit)
    loadings, means = model.fit_.basis.loadings, []
    for component in model.fit_.components:
        process, runs = component.members[0].process, component.runs
        parts = (ExactPosterior(process.at(part), runs) for part in process.vector.split(_DRAWS_AT_ONCE))
        means.append(torch.cat([part.mean(runs.x.new_tensor(x)) for part in parts]))
    return (torch.stack(means, dim=-1) @ loadings[:, :: max(1, loadings.shape[1] // _TIMES)]).cpu().numpy()


def measure(run: Run) -> dict[str, float]:
    data = split("mixed_holder", run.seed, run.runs, run.tests)
    options = {"model": qq.SVDADGP(**run.model), "inference": qq.NUTS(**run.nuts), "noise": 0, "device": run.device}
    with stopwatch() as times, warnings.catch_warnings():
        warnings.simplefilter("ignore", qq.QQGPWarning)  # the row reports what the sampler would warn of
        model = fitted("mixed_holder", data, **options)
        measured = scores(model, data.X_new, data.y_new)
    draws = predictions_by_draw(model, model.space_.encode(data.X_new[:_ROWS]))
    draws = draws.reshape(options["inference"].chains, -1, draws[0].size)
    table = model.summary().tables["Components"]
    return {
        "components": len(table),
        "prediction_r_hat": float(r_hat(draws).max()),
        "prediction_ess": float(effective_size(draws).min()),
        "parameter_r_hat": table["r_hat"].max(),
        "divergences": table["divergences"].sum(),
        **measured,
        **times,
    }


STUDY = Study(
    title="SVD-ADGP by NUTS on the Holder curves: time, accuracy and the worst R-hat of the predictions",
    settings={
        "model": Profiles({"gamma": 0.9}, {}, {}),
        "nuts": Profiles({"chains": 2, "warmup": 4, "draws": 8, "max_depth": 2}, {}, {}),
        "runs": Profiles(15, None, None),
        "tests": Profiles(10, 500, None),
        "replications": Profiles(1, 1, 5),
    },
    measure=measure,
    timed=True,
)
