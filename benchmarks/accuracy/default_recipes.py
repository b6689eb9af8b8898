"""What the parts earn that small real tables cannot judge: on simulators, curves and larger tables."""

from functools import partial

import numpy as np

import qqgp_torch as qq

from .. import Profiles, Run, Study, data
from ._unseen import PROBLEMS
from ._variants import compared, ratios

_SIMULATORS = "beam borehole robot_arm trig six_factor huang_4 huang_5 xiao_41 xiao_42".split()  # noqa: SIM905
_FUNCTIONS = [*_SIMULATORS, "piston", "unbalanced", "30 levels", "3 of 30 inputs", "kinked"]
_LONG_TABLES = """airfoil_noise concrete_strength optical_network pallet_footprint power_amplifier room_daylight
weka_accuracy""".split()  # noqa: SIM905
_CURVES = "langermann mccormick spill mixed_holder mixed_mccormick mixed_additive".split()  # noqa: SIM905
_MANY_LEVELS = ["robot_arm:6", "robot_arm:10", "robot_arm:15", "borehole:6", "borehole:10", "borehole:15", "30 levels"]
_PILED_SHARE = 0.3

#: Each kind of table: its cases, its number of runs, and the parts that it judges.
_KINDS = {
    "simulators": (_FUNCTIONS, 100, ["the plain recipe", "the smooth recipe", "the additive recipe"]),
    "piled": (_FUNCTIONS, 100, ["softplus"]),
    "curves": (_CURVES, 120, ["the additive recipe"]),
    "larger": (_LONG_TABLES, 600, ["the latent recipe"]),
    "many levels": (_MANY_LEVELS, 2_000, ["the latent recipe"]),
}
_CASES = list(dict.fromkeys(case for cases, _, _ in _KINDS.values() for case in cases))


def _split(run: Run, runs: int) -> data.Split:
    if run.case in _LONG_TABLES:
        return data.load_wide(run, run.case, runs, seed=run.seed)
    if run.case in PROBLEMS:
        return PROBLEMS[run.case].split(run.seed, runs)
    name, *levels = run.case.split(":")
    simulator = getattr(qq.simulators, name)(*map(int, levels))
    return data.Split(*simulator.sample(runs, run.seed), *simulator.sample(1000, run.seed + 1))


def measure(run: Run) -> list[dict[str, object]]:
    _, runs, parts = _KINDS[run.kind]
    X, y, X_new, y_new = _split(run, run.rows or runs)
    if run.kind == "piled":
        least = np.quantile(y_new, _PILED_SHARE)
        y, y_new = np.maximum(y, least), np.maximum(y_new, least)
    return compared(data.Split(X, y, X_new, y_new), [f"without {part}" for part in parts])


STUDY = Study(
    title="What the default's recipes earn on simulators, curves and larger tables",
    settings={
        "kind": Profiles(["piled"], list(_KINDS), list(_KINDS)),
        "case": Profiles(["kinked"], _CASES, _CASES),
        "rows": Profiles(14, None, None),
        "replications": Profiles(1, 2, 5),
    },
    over=("kind", "case"),
    only=lambda run: run.case in _KINDS[run.kind][0],
    measure=measure,
    table=partial(ratios, by=("kind", "variant")),
)
