"""Fits take nothing from the process's settings, leave them alone, and keep to the device that they are given."""

import random
import warnings
from contextlib import ExitStack

import gpytorch
import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import qqgp_torch as qq
from qqgp_torch.gp.recipe import KERNELS
from tests.emulators.tables import METHODS, OFFSETS, table
from tests.kernels.cases import BUILDERS

X, Y = table(20, noise=0.1)
NEW = table(6, seed=1)[0]
SPACE = qq.Space({"span": (2.0, 12.0), "material": [*OFFSETS, "clay"], "load": (0.0, 1.0)})
SETTINGS = {name: item for name, item in vars(gpytorch.settings).items() if isinstance(item, type)}

CASES = {
    **{name: {"kernel": lambda space, build=build: build(2, [4])} for name, build in BUILDERS.items()},
    **{name: {"kernel": name} for name in KERNELS},
    **{name: {"kernel": "sezgp", "method": method} for name, method in METHODS.items()},
    "auto": {},
    "power": {"kernel": "ezgp", "correlation": "power", "trend": "linear", "noise": 0.01, "transform": "log"},
    "gpytorch": {"kernel": lambda space: gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())},
}


def everything(case, directory, device="cpu"):
    """The numbers that each verb gives, joined."""
    options = CASES[case]
    model = qq.Emulator(**options, space=SPACE, device=device, inference=qq.MAP(starts=2, steps=2))
    model.fit(X[:-2], Y[:-2]).update(X[-2:], Y[-2:]).save(directory / "m.qqgp")
    loaded = qq.load(directory / "m.qqgp", device=device, kernel=options["kernel"] if case == "gpytorch" else None)
    results = [*loaded.predict(NEW, True), model.sample_y(NEW)[:, 0], model.loo().std, model.summary().inputs["share"]]
    return np.concatenate(results)


def process_state():
    return {
        "torch": (torch.get_default_dtype(), torch.get_default_device(), torch.is_grad_enabled()),
        "threads": (torch.get_num_threads(), {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}),
        "generators": (torch.get_rng_state().tolist(), repr(np.random.get_state()), random.getstate()),
        "warnings": (list(warnings.filters), np.geterr()),
        "gpytorch": {
            name: {k: repr(v) for k, v in vars(item).items() if k[1] != "_"} for name, item in SETTINGS.items()
        },
    }


@pytest.mark.parametrize("case", CASES)
def test_no_tensor_is_made_on_the_default_device(case, tmp_path):
    with torch.device("meta"):  # one that is would fail here, as it would beside CUDA tensors
        assert np.isfinite(everything(case, tmp_path)).all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("case", CASES)
def test_cuda_agrees_with_the_cpu(case, tmp_path):
    np.testing.assert_allclose(everything(case, tmp_path, "cuda"), everything(case, tmp_path), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", [*METHODS, "auto", "uc", "power"])
def test_process_wide_state_is_neither_changed_nor_consulted(case, tmp_path):
    expected = everything(case, tmp_path)  # also does the first imports, which register warning filters
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng())
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(np.random.set_state, np.random.get_state())
        torch.set_default_dtype(torch.float64)
        torch.manual_seed(123)
        np.random.seed(123)
        for setting in (
            torch.inference_mode(),
            gpytorch.settings.max_cholesky_size(0),
            gpytorch.settings.max_cg_iterations(1),
            gpytorch.settings.terminate_cg_by_size(),
            gpytorch.settings.cholesky_jitter(double_value=1.0),
            gpytorch.settings.min_variance(double_value=1.0),
            gpytorch.settings.fast_pred_var(),
        ):
            stack.enter_context(setting)
        before = process_state()
        np.testing.assert_allclose(everything(case, tmp_path), expected, rtol=1e-10)
        assert process_state() == before
