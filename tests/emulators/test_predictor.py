"""Gradients, the ONNX file and the recorded program for one row, each against the model's own predictions."""

import json
import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.gp.recipe import KERNELS
from tests.emulators.curves import cases
from tests.emulators.tables import METHODS, quick, table, truth

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")

UNTIDY = qq.Space(
    {
        "dose": qq.Range(1e-3, 10, log=True),
        "filler": ["none", "talc", "mica"],
        "amount": qq.Range(1, 5, when={"filler": ["talc", "mica"]}),
        "plies": qq.Range(2, 10, step=2),
        "time": (0.0, 1000.0),
    }
)
RUNTIME = """
import json, sys
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
table = json.load(sys.stdin)
feed = {own.name: np.array(table[own.name], object if "string" in own.type else float) for own in session.get_inputs()}
results = session.run(["mean", "std", "lower", "upper"], feed)
assert "torch" not in sys.modules and all(own.dtype == np.float64 for own in results)
json.dump([own.tolist() for own in results], sys.stdout)
"""


def untidy(n, seed):
    X = qq.designs.lhd(UNTIDY, n, seed=seed)
    noise = np.random.default_rng(seed).normal(0, 0.03, n)
    return X, np.exp(np.log10(X.dose) + X.amount.fillna(0) / 4 + np.log1p(X.time) / 2 + np.sqrt(X.plies) + noise)


@cache
def case(name):
    """A fitted model and some new rows."""
    (X, y), new = table(30, noise=0.02), table(6, seed=1)[0]
    if name == "default":
        return qq.Emulator(space=UNTIDY).fit(*untidy(50, 0)), untidy(6, 1)[0]
    if name in cases.MODELS or name == "exact curves":
        model = qq.CurveEmulator(effort="quick") if name == "auto" else cases.quick("svd_adgp", noise=0)
        return (model if name in ("auto", "exact curves") else cases.quick(name)).fit(*cases.curves(), cases.TIMES), new
    if name == "crossed":
        X = X[["span", "load"]][:10].merge(X[["material"]][:3], how="cross")
        return qq.Emulator(effort="quick").fit(X, truth(X)), new
    if name == "cross array":
        X = X[["span", "load"]].merge(pd.DataFrame({"material": list(X.material[:3])}), how="cross")
        X = pd.concat([X.assign(load=X.load * share) for share in (1, 0.8, 0.6, 0.4)])
        return quick().fit(X, truth(X)), new
    if name == "two responses":
        return quick().fit(X, pd.DataFrame({"sag": y, "cost": X.span * X.load})), new
    if name == "known noise":
        return quick(transform="power").fit(X, y, noise_var=1e-3 * (1 + 5 * X.load)), new
    options = {
        "log": {"transform": "log", "correlation": "matern32", "trend": "linear"},
        "softplus": {"transform": "softplus", "correlation": "power"},
        "bounds": {"kernel": "auto", "effort": "quick", "bounds": (2, 7.5)},
        "vecchia": {"method": qq.Vecchia(m_predict=12), "transform": "log"},
        "nuts": {"inference": qq.NUTS(chains=1, warmup=5, draws=4, max_depth=2)},
    }
    return quick(**options.get(name, {"kernel": name})).fit(X, y), new


SHAPES = ["default", "crossed", "cross array", "two responses", "known noise", "log", "softplus", "bounds", "nuts"]


@pytest.mark.parametrize("name", [*SHAPES, "ezgp", "vecchia", *cases.MODELS, "exact curves"])
def test_gradients_equal_finite_differences(name):
    model, X = case(name)
    found = model.gradient(X)
    assert list(found) == list(model.space_.quantitative)
    for column in found:
        step = 1e-4 * X[column].abs().fillna(1).clip(lower=0.05 * (column != "dose")).to_numpy()
        up, down = (model.predict(X.assign(**{column: X[column] + side * step})) for side in (1, -1))
        expected = ((up - down).T / (2 * step)).T.ravel()
        np.testing.assert_allclose(found[column], expected, rtol=2e-3, atol=2e-3 * np.abs(expected).mean())


def test_gradients_keep_the_labels_of_rows_and_times():
    model, X = case("svd_adgp")
    index = model.gradient(X.set_axis(list("uvwxyz"))).index
    assert index.names == ["row", "time"] and index[len(cases.TIMES) + 1] == ("v", 0.3)


@pytest.mark.parametrize("method", ["lazy", "nn", "lagp", "twin", "lezgp"])
def test_other_solvers_say_what_they_cannot_do(method, tmp_path):
    X, y = table()
    model = quick(method=METHODS[method], inference=qq.MAP(starts=1, steps=1)).fit(X, y)
    with pytest.raises(qq.InputError, match=f"method='{method}' gives no gradients"):
        model.gradient(X)
    pytest.importorskip("onnxruntime")
    with pytest.raises(qq.InputError, match=f"method='{method}' cannot be exported, because"):
        model.export(tmp_path / "m.onnx")


@pytest.mark.parametrize("name", [*SHAPES, *KERNELS, "auto", "exact curves"])
def test_one_row_is_predicted_as_it_is_among_others(name):
    model, X = case(name)
    together, alone = model.predict_distribution(X), model.predict_distribution(X[2:3])
    for own, expected in zip(
        (alone.mean, alone.std, alone.quantile(0.1), pickle.loads(pickle.dumps(model)).predict(X[2:3])),
        (together.mean, together.std, together.quantile(0.1), together.mean),
        strict=True,
    ):
        np.testing.assert_allclose(own, expected[2:3], rtol=1e-7, atol=1e-6 * model.y_.std())


def in_the_runtime(path, X):
    table = {name: column.astype(object).tolist() for name, column in X.items()}
    done = subprocess.run(
        [sys.executable, "-c", RUNTIME, path], input=json.dumps(table), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return np.array(json.loads(done.stdout))


@pytest.mark.parametrize("name", [*SHAPES, *KERNELS, "auto", "exact curves", "separable"])
def test_onnx_runtime_agrees_with_the_model(name, tmp_path):
    pytest.importorskip("onnxruntime")
    model, X = case(name)
    model.export(tmp_path / "m.onnx", level=0.8)
    pytest.importorskip("onnx").checker.check_model(tmp_path / "m.onnx", full_check=True)
    expected = model.predict_distribution(X)
    expected = np.array([expected.mean, expected.std, *expected.interval(0.8)])
    found = in_the_runtime(tmp_path / "m.onnx", X)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * model.y_.std())


def test_an_unknown_label_or_a_missing_number_gives_nan(tmp_path):
    pytest.importorskip("onnxruntime")
    model, X = case("default")
    X = X.assign(filler=["Talc", "talc", "talc", "talc", "none", "mica"], amount=[2, np.nan, 2, 2, np.nan, 2])
    model.export(tmp_path / "m.onnx")
    found = in_the_runtime(tmp_path / "m.onnx", X.assign(dose=[1, 1, 0, -1, 1, 1]))
    assert np.isnan(found[:, :4]).all() and np.isfinite(found[:, 4:]).all()


def test_a_graph_that_differs_from_the_model_replaces_no_file(tmp_path):
    class ByNumPy(qq.transforms.Transform):
        def forward(self, y):
            return y.log()

        def inverse(self, z):
            return torch.from_numpy(np.exp(z.numpy()))

    pytest.importorskip("onnxruntime")
    model, path = quick(transform=ByNumPy()).fit(*table()), tmp_path / "m.onnx"
    path.write_text("the last export")
    with pytest.raises(qq.InputError, match="differs from the model"):
        model.export(path)
    assert path.read_text() == "the last export"
    X = table(2, seed=1)[0]
    np.testing.assert_allclose(model.predict(X[:1]), model.predict(X)[:1])


def test_an_input_with_the_name_of_an_output_is_refused(tmp_path):
    pytest.importorskip("onnxruntime")
    X, y = table()
    with pytest.raises(qq.InputError, match="'lower' has the name of one of the graph's outputs"):
        quick().fit(X.rename(columns={"load": "lower"}), y).export(tmp_path / "m.onnx")


def test_a_few_more_runs_extend_the_factor_and_equal_a_new_one(tmp_path):
    (X, y), new = table(480, noise=0.1), table(5, seed=1)[0]
    model = quick(inference=qq.MAP(starts=1, steps=3), trend="linear").fit(X[:474], y[:474])
    first = model.models_[0].ensemble.posterior(0)
    model.update(X[474:477], y[474:477], refit=False).update(X[477:], y[477:], refit=False).save(tmp_path / "m")
    assert model.models_[0].ensemble.posterior(0).base is first
    afresh = qq.load(tmp_path / "m")
    np.testing.assert_allclose(model.predict(new, return_std=True), afresh.predict(new, return_std=True), rtol=1e-8)
    np.testing.assert_allclose(model.loo().mean, afresh.loo().mean, rtol=1e-8)
