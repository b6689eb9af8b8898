"""`Emulator` among scikit-learn's tools, copied, and shared between threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import qqgp_torch as qq
from tests.emulators.tables import quick, table

X, Y = table(30, noise=0.05)
NEW = table(50, seed=1)[0]


def foreign(space):
    return gpytorch.kernels.RBFKernel(active_dims=[0, 1]) + qq.kernels.SEzGPKernel(2, [3])


@pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")  # many of its tables are pure noise
def test_scikit_learns_estimator_checks():
    results = check_estimator(quick(inference=qq.MAP(starts=1, steps=2)), on_skip=None, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert {"check_regressors_train", "check_estimators_pickle"} <= {
        r["check_name"] for r in results if r["status"] == "passed"
    }


def test_transform_is_an_option_and_not_a_method():
    model = qq.Emulator()
    assert not hasattr(model, "transform") and model.get_params()["transform"] is None
    logged = clone(model.set_params(transform="log"))
    assert logged.transform == logged.get_params()["transform"] == "log"
    assert repr(logged) == "Emulator(transform='log')"


@pytest.mark.parametrize("kernel", ["uc", foreign])
def test_copies_and_threads_predict_the_same(kernel):
    model = quick(kernel=kernel, inference=qq.MAP(starts=1, steps=5), transform="log").fit(X, Y)
    expected = model.predict(NEW, return_std=True)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), clone(model).fit(X, Y)):
        np.testing.assert_array_equal(other.predict(NEW, return_std=True), expected)
    fresh = copy.deepcopy(model)  # not yet factorised, so the threads race to do that too
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda k: fresh.predict(NEW[k : k + 5], return_std=True), range(0, 50, 5)))
    np.testing.assert_allclose(np.concatenate(parts, axis=1), expected)


def test_fits_in_threads_do_not_disturb_each_other():
    def predictions(kernel):
        return quick(kernel=kernel).fit(X, Y).predict(NEW)

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(predictions, ["ec", "ezgp", "ec"]))
    np.testing.assert_allclose(together, [predictions(kernel) for kernel in ("ec", "ezgp", "ec")])


def test_a_pipeline_in_a_grid_search_over_two_processes():
    pipeline = make_pipeline(FunctionTransformer(), quick())
    grid = {"emulator__noise": [10.0, "auto"], "emulator__transform": [None, "log"]}
    try:
        search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, Y)
    finally:
        get_reusable_executor(reuse=True).shutdown()
    assert search.best_params_["emulator__noise"] == "auto" and search.best_score_ > 0.9
    direct = quick(transform=search.best_params_["emulator__transform"]).fit(X, Y)
    np.testing.assert_array_equal(search.best_estimator_.predict(NEW, return_std=True), direct.predict(NEW, True))
