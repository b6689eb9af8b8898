"""The local methods: against the exact solver, against the papers' definitions, and as a user meets them."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.gp.runs import Runs
from qqgp_torch.likelihoods.noise import NoNoise
from qqgp_torch.solvers.exact.solver import ExactObjective, ExactPosterior
from qqgp_torch.solvers.local.lezgp import KeySubsets
from qqgp_torch.solvers.local.subsets import PooledObjective
from qqgp_torch.solvers.local.twin_gp import twinning
from tests.solvers.tables import encoded, frame, process_for, scored

SMALL = {
    "nn": qq.NN(neighbours=12, steps=8),
    "lagp": qq.LaGP(neighbours=8, added=4, candidates=20, steps=8),
    "twin": qq.Twin(global_runs=10, neighbours=6),
    "lezgp": qq.LEzGP(matches=2, steps=8),
}
each_method = pytest.mark.parametrize("solver", SMALL.values(), ids=SMALL)


def plain(solver, process, runs):
    """The local posterior at the given parameters, with no refit and no calibration."""
    return replace(solver, refit=False, calibrate=False).posterior(process, runs, None, Context())


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    "solver",
    [qq.NN(neighbours=40), qq.LaGP(neighbours=30), qq.Twin(global_runs=15, neighbours=25), qq.LEzGP(matches=0)],
    ids=SMALL,
)
def test_with_all_runs_each_equals_exact(solver, known):
    runs, new = encoded(40, known=known), encoded(6, seed=1).x
    process = process_for(runs)
    exact = ExactPosterior(process, runs)
    # Both the short cut that a user gets, and the local algebra that it spares.
    pooled = PooledObjective(process, runs, solver.subsets(process, runs, Context(), new))
    for objective in (solver.objective(process, runs, Context()), pooled):
        torch.testing.assert_close(scored(objective, process), scored(ExactObjective(process, runs), process))
    for ours in (solver.condition(process, runs, None, Context()), plain(solver, process, runs)):
        for ask in (lambda p: p.moments(new), lambda p: p.moments(new[:1]), lambda p: (p.joint(new), p.noise)):
            torch.testing.assert_close(ask(ours), ask(exact), rtol=1e-6, atol=1e-9)


@each_method
@pytest.mark.parametrize("trend", ["constant", "zero"])
def test_a_prediction_is_kriging_on_its_subset(solver, trend):
    runs, new = encoded(90), encoded(4, seed=1).x
    process = process_for(runs, "ezgp", trend=trend)
    ours = plain(solver, process, runs)
    expected = [ExactPosterior(process, runs[k]).moments(x[None]) for x, k in zip(new, ours.subsets(new), strict=True)]
    torch.testing.assert_close(ours.moments(new), tuple(map(torch.cat, zip(*expected, strict=True))))


@each_method
def test_leaving_out_never_sees_the_run(solver):
    runs = encoded(60)
    runs = Runs(torch.cat([runs.x, runs.x[:20]]), torch.cat([runs.y, runs.y[:20] + 0.01]))  # with repeats
    ours = plain(solver, process_for(runs), runs)
    mean, variance = ours.loo()
    torch.testing.assert_close(ours.loo_at(torch.tensor([70, 3])), (mean[[70, 3]], variance[[70, 3]]))
    rows = [0, 65, *([int(ours.rule.chosen[0])] if solver.name == "twin" else [])]
    for row in rows:
        runs.y[row] += 100  # in place, so that Twin keeps its global runs
        if solver.name == "twin":
            ours.rule = type(ours.rule)(ours.model, ours.rule.chosen)
        changed = ours.loo()[0]
        runs.y[row] -= 100
        assert changed[row].item() == pytest.approx(mean[row].item(), abs=1e-7)
        assert (changed - mean).abs().max() > 1


def test_nn_takes_the_nearest_in_one_hot_coordinates():
    runs, new = encoded(200), encoded(3, seed=1).x
    for x, subset in zip(new, plain(qq.NN(), process_for(runs), runs).subsets(new), strict=True):
        squares = (runs.x[:, :2] - x[:2]).square().sum(-1) + 2 * (runs.x[:, 2:] != x[2:]).sum(-1)
        assert subset.tolist() == squares.argsort()[:35].tolist()


def test_alc_adds_the_run_that_most_reduces_the_variance():
    runs, new = encoded(50), encoded(3, seed=1).x
    process = process_for(runs)
    ours = plain(qq.LaGP(neighbours=6, added=5), process, runs)
    noise = (process.raw["noise_ratio"].exp() * process.kernel.diagonal(new[:1])).item()
    for x, subset in zip(new, ours.subsets(new), strict=True):
        matrix = process.kernel.dense(*[torch.cat([runs.x, x[None]])] * 2).numpy()

        def explained(index, matrix=matrix):
            cross = matrix[index, -1]
            return cross @ np.linalg.solve(matrix[np.ix_(index, index)] + noise * np.eye(len(index)), cross)

        chosen = subset[:6].tolist()
        for _ in range(5):
            chosen = max(([*chosen, run] for run in range(50) if run not in chosen), key=explained)
        assert subset.tolist() == chosen


def test_twinning_is_closer_to_the_table_than_chance():
    rng = np.random.default_rng(0)
    table = torch.tensor(rng.standard_normal((600, 3)))

    def energy(index):
        return 2 * torch.cdist(table[index], table).mean() - torch.pdist(table[index]).sum() * 2 / len(index) ** 2

    chosen = twinning(table, 47)
    assert len(chosen.unique()) == 47
    assert energy(chosen) < min(energy(rng.permutation(600)[:47]) for _ in range(20))


def test_default_sizes_are_those_of_the_papers_table_1():
    robot, trig = encoded(5400, 5, (3, 3, 3)), encoded(5400, 3, (3, 3, 3))
    assert (qq.Twin().sizes(robot), qq.Twin().sizes(trig), qq.NN().size(robot)) == ((80, 25), (73, 25), 35)


def test_example_3_8_of_xiao():
    levels = np.array([[1, 3, 3, 1], [1, 2, 1, 3], [2, 2, 3, 1], [2, 2, 3, 2], [1, 2, 3, 1]]) - 1
    runs = Runs(torch.tensor(np.c_[[0.1, 0.3, 0.2, 0.9, 0.5], levels]), torch.zeros(5, dtype=torch.float64))
    assert KeySubsets(process_for(runs, "eezgp", (3,) * 4), runs, 3).subset((0, 1, 2, 0)).tolist() == [0, 2, 4]


def factorial(p, counts, repeats):
    levels = np.tile(list(itertools.product(*map(range, counts))), (repeats, 1))
    x = np.c_[np.random.default_rng(0).random((len(levels), p)), levels]
    return Runs(torch.tensor(x), torch.tensor(x[:, 0]))


def test_the_key_subsets_of_example_4_3_of_xiao():
    runs = factorial(9, (3,) * 9, 1)
    process = process_for(runs, "eezgp", (3,) * 9)
    sizes = [len(KeySubsets(process, runs, matches).subset((1,) * 9)) for matches in (None, 5, 6, 7, 8, 9)]
    assert sizes == [163, 2851, 835, 163, 19, 19]  # the one run with n_s = 9 is too few to fit


@pytest.mark.parametrize(
    ("p", "counts", "repeats", "size"), [(4, (3,) * 3, 200, 200), (4, (10,) * 3, 5, 140), (1, (3,) * 6, 5, 65)]
)
def test_the_rule_for_n_s_gives_the_large_scale_papers_subsets(p, counts, repeats, size):
    runs = factorial(p, counts, repeats)
    assert len(KeySubsets(process_for(runs, "sezgp", counts), runs, None).subset((0,) * len(counts))) == size


@pytest.fixture(scope="module", params=SMALL)
def fitted(request):
    X, y = frame(300, noise=0.02)
    with torch.device("meta"):
        model = qq.Emulator(kernel="ec", method=SMALL[request.param], inference=qq.MAP(starts=1), device="cpu")
        model.fit(X, y).sample_y(X[:2], n_samples=1)
        model.loo()
    return model


def test_accurate_with_honest_intervals(fitted):
    new, y = frame(200, seed=1, noise=0.02)
    mean, std = fitted.predict(new, return_std=True)
    assert np.sqrt(np.mean((mean - y) ** 2)) < 0.04
    assert 0.9 <= np.mean(np.abs(mean - y) < 1.96 * std) < 1
    assert fitted.summary().loo["rmse"] < 0.04


def test_a_row_does_not_depend_on_the_others_or_on_saving(fitted, tmp_path):
    new = frame(30, seed=2)[0]
    together = np.array(fitted.predict(new, return_std=True))
    fitted.save(tmp_path / "model.qqgp")
    for model, rows in ((qq.load(tmp_path / "model.qqgp"), [7]), (pickle.loads(pickle.dumps(fitted)), [20, 3, 3])):
        np.testing.assert_allclose(model.predict(new.iloc[rows], return_std=True), together[:, rows], rtol=1e-8)


def test_samples_have_the_marginals_and_move_together(fitted):
    new = frame(3, seed=3)[0].iloc[[0, 0, 1, 2]].reset_index(drop=True)
    new.loc[1, "x1"] += 1e-6
    draws = fitted.sample_y(new, n_samples=4000, include_noise=False, random_state=0)
    mean, std = fitted.predict(new, return_std=True, include_noise=False)
    np.testing.assert_allclose((draws.mean(1) - mean) / std, 0, atol=0.07)
    np.testing.assert_allclose(draws.std(1), std, rtol=0.05)
    assert np.corrcoef(draws)[0, 1] > 0.999


def test_calibration_widens_intervals_that_are_too_narrow():
    runs, new = encoded(400, noise=0), encoded(300, seed=1, noise=0)
    runs, new = (Runs(r.x, r.y + (r.x[:, 1] - 0.5).abs()) for r in (runs, new))  # a kink, which the kernel denies
    process = replace(process_for(runs, "ec"), noise=NoNoise())
    process = process.at(process.vector[:-1] - 2)
    covered = []
    for calibrate in (False, True):
        ours = qq.NN(refit=False, calibrate=calibrate).condition(process, runs, None, Context())
        mean, variance = ours.moments(new.x)
        covered.append(((mean - new.y).abs() < 1.96 * variance.sqrt()).double().mean())
    assert covered[0] < 0.9 <= covered[1]


def test_each_combination_gets_the_maximum_likelihood_fit_of_its_key_subset():
    runs = encoded(120, p=1, counts=(2,))
    runs = Runs(runs.x, runs.y + runs.x[:, 1] * torch.sin(25 * runs.x[:, 0]))  # level 1 is much rougher
    process, search = process_for(runs, "ec", (2,)), qq.MLE().search(Context())
    ours = qq.LEzGP().condition(process, runs, search, Context())
    ours.mean(runs.x[:10])
    for level in (0, 1):
        objective = ExactObjective(process, runs[(runs.x[:, 1] == level).nonzero().flatten()])
        best = scored(objective, search.best(process, objective, runs=60))[0]
        assert scored(objective, process)[0] + 0.3 < best < scored(objective, process.at(ours.fitted[level,]))[0] + 0.05


@pytest.mark.parametrize(("name", "solver"), list(zip(KERNELS, itertools.cycle(SMALL.values()))), ids=KERNELS)
def test_every_kernel_with_a_linear_trend(name, solver):
    runs, new = encoded(150, noise=0.01), encoded(10, seed=1, noise=0)
    process = replace(process_for(runs, name, trend="linear"), restricted=True)
    ours = replace(solver, calibrate=False).condition(process, runs, qq.MAP().search(Context()), Context())
    mean, variance = ours.moments(new.x)
    assert (mean - new.y).abs().mean() < 0.1
    assert (variance > 0).all()


@pytest.mark.parametrize("solver", [*SMALL.values(), qq.NN(scaled=True), replace(SMALL["twin"], refit=True, steps=3)])
def test_one_input_with_ties_and_repeats(solver):
    x = np.tile(np.arange(30.0), 2)[:, None]
    y = np.sin(x[:, 0] / 4) + 0.01 * np.random.default_rng(0).standard_normal(60)
    solver = qq.LEzGP() if solver.name == "lezgp" else solver
    model = qq.Emulator(kernel="sezgp", method=solver, inference=qq.MAP(starts=1)).fit(x, y)
    mean, std = model.predict([[14.5]], return_std=True)
    assert abs(mean[0] - np.sin(14.5 / 4)) < 3 * std[0] < 0.1


@pytest.mark.parametrize(
    ("kind", "option", "value"),
    [("NN", "neighbours", 1), ("NN", "refit", "no"), ("LaGP", "candidates", 3), ("Twin", "global_runs", 0)],
)
def test_bad_options(kind, option, value):
    with pytest.raises(qq.InputError, match=option):
        getattr(qq, kind)(**{option: value})


def test_workers_give_the_same_answer():
    distributed = pytest.importorskip("distributed")
    (X, y), new = frame(80, noise=0.02), frame(5, seed=1)[0]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp", **loopback}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for solver in SMALL.values():
            model = qq.Emulator(kernel="ec", method=solver, inference=qq.MAP(starts=1, steps=10))
            alone = model.fit(X, y).predict(new, return_std=True)
            before = cluster.scheduler.n_tasks
            spread = model.set_params(cluster=client).fit(X, y).predict(new, return_std=True)
            assert cluster.scheduler.n_tasks > before
            np.testing.assert_allclose(spread, alone, rtol=1e-8)


def test_too_many_matches():
    with pytest.raises(qq.InputError, match="more than the 2 qualitative inputs"):
        qq.Emulator(kernel="ec", method=qq.LEzGP(matches=3)).fit(*frame(30))


def test_a_free_refit_escapes_pooled_values_that_are_stuck_at_bounds():
    runs = encoded(60)
    runs = replace(runs, y=(3 * runs.x[:, 0]).sin() + runs.x[:, 1] ** 2)
    process = process_for(runs, "ec")
    stuck = process.at(process.vector.new_tensor(process.table("low")))
    new = encoded(5, seed=1).x
    mean = qq.NN(neighbours=50).posterior(stuck, runs, qq.MLE().search(Context()), Context()).mean(new)
    torch.testing.assert_close(mean, (3 * new[:, 0]).sin() + new[:, 1] ** 2, atol=0.02, rtol=0)
