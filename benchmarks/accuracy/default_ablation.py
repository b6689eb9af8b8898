"""What each part of the default earns on the real tables that shaped it. Each variant switches one part off."""

import numpy as np

from .. import Profiles, Run, Study, data
from ._untidy import UNTIDY
from ._variants import compared, ratios, variants

_TABLES = """airfoil_noise cleavers_dose concrete_strength cotton_factorial dialyser_rate ethanol_nox famous_forest
fpga_dct fuel_temperature hybrid_resistance lime_foliage optical_network pallet_footprint power_amplifier rice_nitrogen
room_daylight soybean_growth weka_accuracy""".split()  # noqa: SIM905


def _split(run: Run) -> data.Split:
    if run.case in UNTIDY:
        return data.head(UNTIDY[run.case](np.random.default_rng(run.seed)), run.runs)
    return data.load_wide(run, run.case, run.runs, seed=run.runs + run.replication - 1)


def measure(run: Run) -> list[dict[str, object]]:
    return compared(_split(run), [name for name in variants() if name != "without the latent recipe"])


STUDY = Study(
    title="What each part of the default earns",
    settings={
        "case": Profiles(["typos"], _TABLES, _TABLES),
        "runs": Profiles([14], [50, 200], [50, 200]),
        "replications": Profiles(1, 1, 5),
    },
    over=("case", "runs"),
    measure=measure,
    table=ratios,
)
