"""Bad input gets an error that names the column, row or option, and leaves a fitted model as it was."""

import gpytorch
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

import qqgp_torch as qq
from tests.emulators.tables import quick, table

X, Y = table(12)


def changed(values, place, value):
    values = values.astype(object) if isinstance(value, str) else values.copy()
    values.loc[place] = value
    return values


@pytest.fixture(scope="module")
def model():
    return quick().fit(X, Y)


BAD_ROWS = [
    (changed(X, (3, "span"), np.nan), r"'span' has a missing value \(NaN\) in row 3"),
    (changed(X, (4, "load"), -np.inf), "'load' has infinity in row 4"),
    (changed(X, (5, "material"), None), "'material' has a missing level .* row 5"),
    (changed(X, (6, "span"), "#DIV/0!"), "'span' .*(row 6 has '#DIV/0!'|'#DIV/0!' in row 6)"),
    (X[:0], "no rows"),
    (X["span"].to_numpy(), "one row for each run"),
]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(((rows, Y), message) for rows, message in BAD_ROWS),
        ((X, changed(Y, 7, np.nan)), r"'sag' has a missing value \(NaN\) in row 7"),
        ((X, changed(Y, 8, np.inf)), "'sag' has infinity in row 8"),
        ((X, changed(Y, 2, "failed")), "row 2 has 'failed'"),
        ((X, Y[:-1]), "X has 12 rows but y has 11"),
        ((X, np.zeros((12, 2, 2))), r"y must have shape .* not \(12, 2, 2\)"),
        ((X[:1], Y[:1]), "at least 2 runs"),
        ((X.iloc[[0, 0]], Y.iloc[[0, 0]]), "at least 2 different runs"),
        ((X, Y, np.ones(5)), "X has 12 rows but noise_var has 5"),
        ((X, Y, changed(Y, 9, -1.0)), "noise_var is negative in row 9"),
        ((X, Y, changed(Y, 9, np.nan)), "'noise_var' has a missing value .* row 9"),
        ((X, Y, np.ones((12, 2))), "noise_var has 2 columns but y has 1"),
    ],
)
def test_bad_runs(model, arguments, message):
    before = model.predict(X)
    with pytest.raises(qq.InputError, match=message):
        model.fit(*arguments)
    assert np.array_equal(model.predict(X), before)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        *BAD_ROWS,
        (X.drop(columns="load"), "column 'load' is missing. The table has 'span', 'material'"),
        (
            changed(X, (2, "material"), "oak"),
            "unknown level 'oak' in row 2. The known levels are 'glass', 'steel', 'wo",
        ),
        (X.to_numpy()[:, :2], "X has 2 features, but Emulator is expecting 3"),
        (changed(X, (1, "load"), 1.7e308), r"'load' has 1.7e\+308 in row 1"),
    ],
)
def test_bad_new_rows(model, rows, message):
    for verb in (model.predict, model.predict_distribution, model.sample_y, lambda rows: model.update(rows, Y)):
        with pytest.raises(qq.InputError, match=message):
            verb(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "ezpg"}, "Unknown kernel 'ezpg'.* Did you mean 'ezgp'"),
        ({"kernel": qq.kernels.EzGPKernel}, "a function of the Space"),
        ({"kernel": gpytorch.kernels.RBFKernel()}, "a function of the Space"),
        ({"kernel": lambda space: "ec"}, "must return a GPyTorch kernel, not str"),
        ({"kernel": lambda space: qq.kernels.EzGPKernel(1, [3])}, "is for 1 quantitative inputs"),
        ({"kernel": lambda space: qq.kernels.EzGPKernel(2, [3], batch_shape=[2])}, "no batch"),
        ({"kernel": lambda space: None, "correlation": "power"}, "`correlation` has no effect"),
        ({"method": "cholesky"}, "Unknown method 'cholesky'. Choose from 'auto', 'exact'"),
        ({"method": qq.MAP()}, "Unknown method"),
        ({"inference": "bayes"}, "Unknown inference 'bayes'"),
        ({"correlation": "rbf"}, "Unknown correlation 'rbf'"),
        ({"trend": "quadratic"}, "Unknown trend 'quadratic'"),
        ({"effort": "low"}, "Unknown effort 'low'"),
        ({"transform": "sqrt"}, "Unknown transform 'sqrt'"),
        ({"progress": "yes"}, "Unknown progress"),
        *(
            ({"noise": noise}, "noise must be 'auto', .* or a variance")
            for noise in (-1, np.nan, True, None, np.ones(12))
        ),
        ({"qualitative": ["colour"]}, "qualitative column 'colour' is missing"),
        ({"qualitative": [3]}, "no qualitative column at position 3"),
        ({"space": {"span": (0, 1)}}, "space must be a qq.Space"),
        ({"space": qq.Space({"depth": (0, 1)})}, "column 'depth' is missing"),
        ({"space": qq.Space({"span": (0, 1)}), "qualitative": [1]}, "not both"),
        ({"device": "tpu"}, "device must be"),
        ({"device": "cuda:99"}, "'cuda:99' is not available"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qq.InputError, match=message):
        quick(**options).fit(X, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: quick(transform="log").fit(X, changed(Y, 4, 0.0)), "'sag' is 0 in row 4"),
        (lambda model: quick(noise=0.1).fit(X, Y, noise_var=0.1), "noise=0.1 or noise_var, not both"),
        (lambda model: quick(trend="linear").fit(X[:5], Y[:5]), "5 coefficients here, so it needs more than 5 runs"),
        (lambda model: model.predict_distribution(X).interval(95), "between 0 and 1, such as 0.95, not 95"),
        (lambda model: model.sample_y(X, 0), "n_samples must be"),
        (lambda model: model.update(X, np.c_[Y, Y]), "y has 2 responses, but the model has 'sag'"),
        (lambda model: model.update(X, Y, noise_var=0.1), "if, and only if"),
        (lambda model: qq.MAP(starts=0), "starts must be"),
        (lambda model: qq.MLE(steps=1.5), "steps must be"),
        (lambda model: qq.MLE(tolerance=-1), "tolerance must be"),
    ],
)
def test_bad_arguments(model, call, message):
    with pytest.raises(qq.InputError, match=message):
        call(model)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="kernal"):
        qq.Emulator(kernal="ec")
    with pytest.raises(ValueError, match="kernal"):
        qq.Emulator().set_params(kernal="ec")


def test_every_verb_asks_for_a_fit_first(tmp_path):
    verbs = {"predict": [X], "predict_distribution": [X], "sample_y": [X], "update": [X, Y], "loo": [], "summary": []}
    for verb, arguments in (verbs | {"save": [tmp_path / "m.qqgp"]}).items():
        with pytest.raises(NotFittedError, match=r"Call fit\(X, y\) first"):
            getattr(qq.Emulator(), verb)(*arguments)
    assert not list(tmp_path.iterdir())
