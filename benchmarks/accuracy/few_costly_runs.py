"""What each rival of an informed response earns where the costly runs are few."""

import warnings

import numpy as np
import pandas as pd
import torch

import qqgp_torch as qq
from qqgp_torch.outputs.related.blend import BlendedModel
from qqgp_torch.outputs.related.informing import InformedOutput
from qqgp_torch.outputs.related.rivals import ALONE, LINE, PLAIN_FACTOR, weighed

from .. import Profiles, Run, Study
from ._cheap_relatives import relatives

_NEW_ROWS = 300
_NAMES = list(relatives(np.random.default_rng(0)))
_NEGLIGIBLE = 0.01  # of the spread. It is added to each error, so that ratios of tiny errors do not count.
#: Whether each variant keeps the rival of a given name.
_VARIANTS = {
    "without the line": lambda name: name != LINE,
    "without the plain factor": lambda name: name != PLAIN_FACTOR,
    "without the informed process": lambda name: name in (ALONE, LINE, PLAIN_FACTOR),
    "the line alone": lambda name: name == LINE,
    "the costly runs alone": lambda name: name == ALONE,
}


def measure(run: Run) -> dict[str, float]:
    """Every other replication has a nested design. A variant's figure is its error over that of all the rivals."""
    generator = np.random.default_rng([run.seed, _NAMES.index(run.problem)])
    problem = relatives(generator)[run.problem]
    cheap, costly, new = (problem.rows(count, generator) for count in (problem.runs[0], run.costly, _NEW_ROWS))
    if run.replication % 2:
        cheap = np.concatenate([cheap[run.costly :], costly])
    X = problem.table(np.concatenate([cheap, costly])).assign(level=np.repeat([0, 1], [len(cheap), len(costly)]))
    y, truth = np.r_[problem.functions[0](cheap), problem.functions[1](costly)], problem.functions[1](new)
    with warnings.catch_warnings(action="ignore"):
        model = qq.Emulator(fidelity={"level": [0, 1]}, progress=False).fit(X, y)
        prediction, rows = model.predict_distribution(problem.table(new)), model.space_.encode(problem.table(new))

    def error(mean: np.ndarray) -> float:
        return np.sqrt(np.square(mean - truth).mean()) / truth.std() + _NEGLIGIBLE

    (lower, upper), output = prediction.interval(), model.models_[0]
    assert isinstance(output, InformedOutput)
    found = {"error": error(prediction.mean), "coverage": ((lower <= truth) & (truth <= upper)).mean()}
    for variant, keeps in _VARIANTS.items():
        found[variant] = (
            error(_mean_of(output, [keeps(own.name) for own in output.blend.rivals], rows)) / found["error"]
        )
    return found


@torch.no_grad()
def _mean_of(output: InformedOutput, kept: list[bool], rows: np.ndarray) -> np.ndarray:
    """(m,) at encoded rows (m, d), if only the rivals that are `kept` were weighed."""
    rivals = weighed([rival for rival, keep in zip(output.blend.rivals, kept, strict=True) if keep], output.design)
    blend = BlendedModel(rivals).calibrated(output.design)
    reduced = InformedOutput.of(output.alone, output.offers, blend, output.informed_at)
    return reduced.distribution(rows, True).moments()[0].numpy()


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Errors and their ratios are geometric means over the problems."""
    errors = np.exp(np.log(rows[["error", *_VARIANTS]]).groupby(rows.costly).mean())
    coverage = rows.groupby("costly").coverage.agg(["mean", lambda own: (own < 0.8).mean()])
    return errors.join(coverage.set_axis(["coverage", "covering under 0.8"], axis=1)).reset_index()


STUDY = Study(
    title="The rivals of a costly level that has few runs",
    settings={
        "problem": Profiles(["pendulum"], _NAMES, _NAMES),
        "costly": Profiles([4], [4, 6, 12], [3, 4, 6, 8, 12]),
        "replications": Profiles(1, 2, 10),
    },
    over=("problem", "costly"),
    measure=measure,
    table=table,
)
