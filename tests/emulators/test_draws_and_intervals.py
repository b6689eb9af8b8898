"""On every path, intervals are the quantiles of the model's own draws."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.tables import METHODS, QUICK, table

X, Y = table(45, noise=0.2)
NEW = table(4, seed=1)[0]
CURVES = pd.DataFrame({t: np.exp(Y * (0.3 + 0.1 * t)) + t * X.load for t in range(5)})
SAMPLER = qq.NUTS(chains=2, warmup=8, draws=8, max_depth=3)
NAMED = {"kernel": "ec", "inference": QUICK}
PATHS = {
    "decades": (qq.Emulator(effort="quick"), np.exp(2 * Y)),
    "zeros": (qq.Emulator(effort="quick"), np.maximum(Y - Y.median(), 0)),
    "bounds": (qq.Emulator(effort="quick", bounds=(0, 1)), 1 / (1 + np.exp(4 * (5 - Y)))),
    "heavy tails": (qq.Emulator(effort="quick", outliers=False), Y + np.random.default_rng(0).standard_t(2, 45)),
    "known noise": (qq.Emulator(transform="log", noise=0.04, **NAMED), Y),
    "varying noise": (qq.Emulator(noise="varying", **NAMED), Y),
    "nuts": (qq.Emulator(kernel="ec", inference=SAMPLER, transform="softplus"), Y),
    **{name: (qq.Emulator(method=method, transform="power", **NAMED), np.exp(Y)) for name, method in METHODS.items()},
    **{
        name: (qq.CurveEmulator(model=name, transform="log", inference=QUICK), CURVES)
        for name in ("auto", "svd_adgp", "dlm_adgp", "separable", "pointwise", "time_input")
    },
}


@pytest.mark.filterwarnings("ignore:The sampler may not")
@pytest.mark.parametrize(("model", "y"), PATHS.values(), ids=PATHS)
def test_draws_fill_the_intervals(model, y):
    model.fit(X, y)
    for include_noise in (True, False):
        prediction = model.predict_distribution(NEW, include_noise=include_noise)
        draws = model.sample_y(NEW, 8_000, include_noise=include_noise)
        for share in (0.01, 0.3, 0.9):
            quantile, slack = prediction.quantile(share)[..., None], 4.5 * np.sqrt(share * (1 - share) / 8_000)
            margin = 1e-9 * prediction.std[..., None] + 1e-12  # a bound holds mass of its own
            assert (draws < quantile - margin).mean(-1).max() < share + slack
            assert (draws <= quantile + margin).mean(-1).min() > share - slack
        assert (np.abs(draws.mean(-1) - prediction.mean) < 0.06 * prediction.std + 1e-3 * np.std(np.array(y))).all()
