"""Run by test_botorch.py in a process of its own, because importing BoTorch changes GPyTorch's settings."""

import sys

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from tests.analysis.helpers import fitted, runs, truth, two_responses
from tests.emulators.default.test_scales import yields

assert qq.analysis.as_botorch and "botorch" not in sys.modules and "matplotlib.pyplot" not in sys.modules
new = runs(4, seed=1)
for emulator in (fitted(14, 0.4), fitted(14, 0.4, transform="log"), two_responses()):
    model = qq.analysis.as_botorch(emulator)
    for noise in (False, True):
        posterior = model.posterior(model.encode(new).expand(2, 4, 3), observation_noise=noise)
        mean, std = emulator.predict(new, return_std=True, include_noise=noise)
        np.testing.assert_allclose(posterior.mean[1], mean.reshape(4, -1), rtol=1e-7)
        np.testing.assert_allclose(posterior.variance[1].sqrt(), std.reshape(4, -1), rtol=1e-2)
emulator, rows = qq.Emulator(effort="quick").fit(*yields(60)), yields(5, seed=1)[0]
model = qq.analysis.as_botorch(emulator)
for noise in (False, True):
    posterior = model.posterior(model.encode(rows), observation_noise=noise)
    expected = emulator.predict(rows, return_std=True, include_noise=noise)
    np.testing.assert_allclose([posterior.mean[:, 0], posterior.variance[:, 0].sqrt()], expected, atol=1e-4)
assert emulator.summary().transform is not None
with pytest.raises(qq.InputError, match="level codes within"):
    model.posterior(torch.full((1, 3), 3.0))

from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement  # noqa: E402
from botorch.optim import optimize_acqf_mixed, optimize_acqf_mixed_alternating  # noqa: E402
from botorch.sampling import SobolQMCNormalSampler  # noqa: E402

torch.manual_seed(0)
search = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 30}}
model = qq.analysis.as_botorch(fitted(18, 0.02, kernel="auto", effort="quick"))
improvement = LogExpectedImprovement(model, best_f=model.train_Y.max())
x, _ = optimize_acqf_mixed(improvement, model.bounds, q=1, fixed_features_list=model.fixed_features_list, **search)
assert truth(model.decode(x))[0] > 7.9 > model.train_Y.max()

model = qq.analysis.as_botorch(fitted(transform="log"))
improvement = qLogExpectedImprovement(model, model.train_Y.max(), SobolQMCNormalSampler(torch.Size([32])))
search["options"] = {"maxiter_alternating": 2}
x, _ = optimize_acqf_mixed_alternating(improvement, model.bounds, cat_dims=model.cat_dims, q=2, **search)
assert truth(model.decode(x)).max() > 7.9 and not torch.allclose(x[0], x[1]), x
print("improved")
