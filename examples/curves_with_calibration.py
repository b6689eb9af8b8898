"""Curves with calibration: find the properties of an object, and what it is made of, from one noisy cooling curve."""

import numpy as np
import pandas as pd

import qqgp_torch as qq

space = qq.Space(
    {"start": (60.0, 95.0), "transfer": (5.0, 40.0), "coat": (0.0, 3.0), "metal": ["copper", "steel", "zinc"]}
)
minutes = np.linspace(0, 30, 31)


def cool(runs: pd.DataFrame) -> pd.DataFrame:
    """The temperature of each object's surface, which drops quickly under a thick coat and then follows the core."""
    start, transfer, coat = runs[["start", "transfer", "coat"]].to_numpy().T[..., None]
    capacity = runs.metal.map({"copper": 340, "steel": 380, "zinc": 275}).to_numpy(float)[:, None]
    share = 1 / (1 + transfer * coat / 60)
    core = (start - 20) * np.exp(-minutes * transfer * share / capacity)
    return pd.DataFrame(20 + core * (share + (1 - share) * np.exp(-minutes / 2)), runs.index, minutes)


X = qq.designs.maximin_lhd(space, 60)
model = qq.CurveEmulator(space=space, effort="quick").fit(X, cool(X))
print(model.summary())

truth = pd.DataFrame([{"start": 80.0, "transfer": 22.0, "coat": 1.2, "metal": "zinc"}])
measured = cool(truth) + np.random.default_rng(0).normal(0, 0.3, len(minutes))
posterior = qq.analysis.calibrate(model, measured.assign(start=80.0), noise_std=0.3, draws=500)
print(f"\n{posterior}\n\nThe truth:\n{truth}")
posterior.plot().figure.savefig("curves_with_calibration.png", dpi=110)
