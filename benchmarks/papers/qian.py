"""Section 6 of Qian, Wu and Wu (2008): Figure 1 and Tables 2 and 3. The runs are printed, so nothing is random."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.kernels import ProductKernel

from .. import Run, Study, figures, score
from ..own_kernels import check_model, kernel_of, short_name

_SIMULATOR = qq.simulators.qian()
_TABLE_3 = {"phi": 27.48, "theta": 20.0}
_MODELS = ["independent", "at Table 3", "integrated", "default"]


def _grid(points: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"x1": np.tile(points, 2), "z1": np.repeat([1, 2], len(points))})


def _table_3_kernel(space: qq.Space) -> ProductKernel:
    kernel = ProductKernel(space.n_quantitative, space.level_counts)
    raw = kernel.raw_values()
    values = {"theta": _TABLE_3["phi"], "levels_0": _TABLE_3["theta"]}
    return kernel.bind(raw | {name: raw[name].new_tensor([value]).log() for name, value in values.items()})


def _emulator(model: str, run: Run) -> qq.Emulator:
    paper = {"inference": qq.MLE(starts=8, tolerance=1e-8), "noise": 0}
    options: dict[str, dict[str, Any]] = {
        "independent": paper | {"kernel": "independent"},
        "integrated": paper | {"kernel": "ec"},
        "at Table 3": paper | {"kernel": _table_3_kernel, "inference": qq.MLE(starts=1, steps=0)},
        "default": {},
    }
    chosen = options[model] if model in options else paper | {"kernel": kernel_of(model)}
    return qq.Emulator(space=_SIMULATOR.space, device=run.device, **chosen)


def measure(run: Run) -> list[dict[str, Any]]:
    X, y = qq.simulators.qian_runs()
    X_new = _grid(np.linspace(0.025, 0.975, 20))
    model = _emulator(run.model, run)
    result = score(model, X, y, X_new, _SIMULATOR(X_new))
    scores = {"rmse": result["rmse"], "coverage": result["coverage"]}
    if run.model == "default" or run.model not in _MODELS:
        return [{"levels": "both", **scores}]
    # Far from every run, a prediction is the process's mean.
    means, summary = model.predict(_grid(np.array([100.0]))), model.summary()
    assert not isinstance(summary, dict)
    if run.model != "independent":
        phi = 0.5 / summary.inputs.length_scale["x1"] ** 2
        between = summary.level_correlations["z1"].iloc[0, 1]
        fitted = {"phi": phi, "level_correlation": between, "variance": summary.terms.variance.sum()}
        return [{"levels": "both", **scores, **fitted, "mean": means[0], "deviance": _deviance(X, y, phi, between)}]
    phis = 0.5 / summary.length_scales.x1.to_numpy() ** 2
    ensemble = model.models_[0].ensemble
    variances = ensemble.members[0].process.kernel.variance * ensemble.posterior(0).scale
    variances = variances.cpu().numpy() * model.models_[0].scale.unit ** 2
    return [
        {"levels": f"z1 = {k + 1}", **scores, "phi": phis[k], "variance": variances[k], "mean": means[k]}
        for k in (0, 1)
    ]


def _wanted(run: Run) -> bool:
    check_model("model", run.model, _MODELS)
    return run.replication == 1


def _deviance(X: pd.DataFrame, y: np.ndarray, phi: float, between: float) -> float:
    """n log s² + log |R|, which the paper minimises, worked out apart from the package."""
    x, z = X.x1.to_numpy(), X.z1.to_numpy()
    R = np.exp(-phi * np.subtract.outer(x, x) ** 2) * np.where(z[:, None] == z, 1, between)
    weights = np.linalg.solve(R, np.ones(len(y)))
    residual = y - weights @ y / weights.sum()
    return len(y) * np.log(residual @ np.linalg.solve(R, residual) / len(y)) + np.linalg.slogdet(R)[1]


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    X, y = qq.simulators.qian_runs()
    grid, models = _grid(np.linspace(0, 1, 200)), [name for name in run.model if name != "at Table 3"]
    truth = _SIMULATOR(grid)
    drawing, panels = figures.panels(1 + len(models), columns=2, size=(4.2, 2.7))
    for axes, name in zip(panels, [None, *models], strict=True):
        prediction = _emulator(name, run).fit(X, y).predict_distribution(grid) if name else None
        for level, line in ((1, "-"), (2, "--")):
            on, colour = (grid.z1 == level).to_numpy(), f"C{level - 1}"
            axes.plot(grid.x1[on], truth[on], line, color="0.5" if name else colour, lw=1, label=f"z1 = {level}")
            axes.plot(X.x1[X.z1 == level], y[X.z1 == level], "o", color=colour, markersize=4)
            if prediction is not None:
                lower, upper = prediction.interval(0.95)
                axes.plot(grid.x1[on], prediction.mean[on], line, color=colour)
                axes.fill_between(grid.x1[on], lower[on], upper[on], color=colour, alpha=0.15, lw=0)
        axes.set(
            title=short_name(name) if name else "Figure 1: the function, and the runs",
            xlabel="x1",
            ylabel="y",
            ylim=(-16, 10),
        )
    panels[0].legend()
    return drawing


STUDY = Study(
    title="Qian et al.: independent against integrated analysis (Figure 1, Tables 2 and 3)",
    settings={"model": _MODELS},
    over=("model",),
    only=_wanted,
    measure=measure,
    figures={"qian_1": figure},
)
