"""Run by test_botorch.py in a process of its own, because importing BoTorch changes GPyTorch's settings."""

import sys

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from tests.analysis.helpers import SPACE, fitted, runs, truth, two_responses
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
from botorch.acquisition.objective import ExpectationPosteriorTransform, ScalarizedPosteriorTransform  # noqa: E402
from botorch.optim import optimize_acqf_mixed, optimize_acqf_mixed_alternating  # noqa: E402
from botorch.sampling import SobolQMCNormalSampler  # noqa: E402

torch.manual_seed(0)

# Responses in tiny units, alone and weighted, on both scales. One row is there twice, so the covariance is singular.
X, rows = runs(10), new.iloc[[0, 1, 2, 2]]
Y = 1e-9 * np.column_stack([truth(X), 20 - truth(X) + X["a"]])
sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
for transform in ("identity", "log"):
    emulator = qq.Emulator(kernel="ec", transform=transform, space=SPACE).fit(X, Y)
    model = qq.analysis.as_botorch(emulator)
    mean, std = emulator.predict(rows, return_std=True, include_noise=False)
    weighted = ScalarizedPosteriorTransform(torch.tensor([-1.0, 0.5], dtype=torch.float64), offset=1e-9)
    negated = ScalarizedPosteriorTransform(torch.tensor([-1.0], dtype=torch.float64))
    sums = 1e-9 + mean @ [[-1], [0.5]], np.sqrt(std**2 @ [[1], [0.25]])
    for count, options, (expected_mean, expected_std) in (
        (4, {}, (mean, std)),
        (4, {"posterior_transform": weighted}, sums),
        (1, {"posterior_transform": weighted}, (sums[0][:1], sums[1][:1])),
        (4, {"posterior_transform": negated, "output_indices": [0]}, (-mean[:, :1], std[:, :1])),
    ):
        posterior = model.posterior(model.encode(rows[:count])[None], **options)
        np.testing.assert_allclose(posterior.mean[0], expected_mean, rtol=1e-7)
        np.testing.assert_allclose(posterior.variance[0].sqrt(), expected_std, rtol=1e-4)
        for draws in (sampler(posterior), posterior.rsample(torch.Size([4096]))):
            assert draws.shape == posterior._extended_shape(torch.Size([4096]))
            np.testing.assert_allclose(draws.std(0)[0], expected_std, rtol=0.06)
            np.testing.assert_allclose((draws.mean(0)[0].numpy() - expected_mean) / expected_std, 0, atol=0.07)
    posterior = model.posterior(model.encode(rows[2:]), posterior_transform=ExpectationPosteriorTransform(2))
    np.testing.assert_allclose(posterior.variance.sqrt(), std[2:3], rtol=1e-4)  # the average of a row and itself
    np.testing.assert_allclose(sampler(posterior).std(0), std[2:3], rtol=0.02)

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

improvement = qLogExpectedImprovement(model, -model.train_Y.min(), posterior_transform=negated)
search["options"] = {"maxiter": 30}
x, _ = optimize_acqf_mixed(improvement, model.bounds, q=1, fixed_features_list=model.fixed_features_list, **search)
assert truth(model.decode(x))[0] < 3.05 < model.train_Y.min()  # the least possible is 3
print("improved")
