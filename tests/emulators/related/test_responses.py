"""Responses that inform each other, and their joint draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qqgp_torch as qq
from tests.emulators.related.pairs import NEW, cheap, costly, error, rows

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
X = rows(50, 0)


def with_gaps(values, kept):
    return np.where(np.isin(np.arange(len(values)), kept), values, np.nan)


def test_a_response_with_gaps_learns_from_the_one_that_moves_with_it(tmp_path):
    unrelated = np.random.default_rng(0).normal(size=50)
    Y = pd.DataFrame({"static": unrelated, "easy": cheap(X), "hard": with_gaps(costly(X), range(10))})
    model = qq.Emulator(effort="quick").fit(X, Y)
    apart = qq.Emulator(effort="quick", related=False).fit(X, Y[["easy", "hard"]])
    assert error(model.predict(NEW)[:, 2], costly(NEW)) < 0.2 * error(apart.predict(NEW)[:, 1], costly(NEW))
    np.testing.assert_array_equal(model.predict(NEW)[:, 1], apart.predict(NEW)[:, 0])
    assert model.summary()["hard"].choices[0].startswith("The 50 runs of 'easy' cut the held-out error")
    assert apart.summary()["hard"].relations.empty
    model.save(tmp_path / "model.qqgp")
    np.testing.assert_allclose(qq.load(tmp_path / "model.qqgp").predict(NEW, True), model.predict(NEW, True), rtol=1e-9)


def test_validation_does_not_lean_on_a_source_that_a_new_row_will_lack():
    """The two share all their noise, so one gives the other away at a run, and says little at a new row."""
    generator = np.random.default_rng(1)
    noisy = np.sin(3 * X.a) + generator.normal(0, 0.3, 50)
    model = qq.Emulator(effort="quick", noise={"easy": 0}).fit(
        X, pd.DataFrame({"easy": noisy, "hard": with_gaps(2 * noisy, range(25))})
    )
    fresh = 2 * (np.sin(3 * NEW.a) + generator.normal(0, 0.3, len(NEW)))
    lower, upper = model.predict_distribution(NEW).interval()
    assert model.summary()["hard"].typical_error > 0.45
    assert ((lower[:, 1] < fresh) & (fresh < upper[:, 1])).mean() > 0.88


def test_an_exact_relation_gets_no_weight_if_its_source_is_predicted_badly():
    """The response is a line in the source and an input. On logarithms it is simple, and the source is not."""
    x = pd.DataFrame(np.random.default_rng(0).random((40, 4)), columns=list("abcd"))
    growth = np.exp(x.a + 2 * np.sin(4 * x.b) - x.c + 1.5 * x.d)
    Y = pd.DataFrame({"source": growth - 10 * growth.std() * x.a, "growth": with_gaps(growth, range(36))})
    rivals = qq.Emulator(related=True, noise={"source": 0}).fit(x, Y).summary()["growth"].relations
    assert rivals.error["line"] > 10 * rivals.error["alone"] and rivals.weight["line"] == 0


def test_responses_on_different_runs_inform_each_other():
    Y = pd.DataFrame({"one": with_gaps(cheap(X), range(25)), "other": with_gaps(costly(X), range(25, 50))})
    model = qq.Emulator(kernel="ec", related=True).fit(X, Y)
    assert [len(summary.relations) for summary in model.summary().values()] == [1, 1]
    assert all(summary.relations.empty for summary in qq.Emulator(kernel="ec").fit(X, Y).summary().values())
    filled = model.update(X[:25], Y[:25].assign(other=costly(X[:25])))
    assert [len(summary.relations) for summary in filled.summary().values()] == [1, 0]


def test_the_chance_that_two_limits_hold_at_once_is_right():
    table, law = rows(150, 3), stats.multivariate_normal(cov=[[1, -0.8], [-0.8, 1]])
    noise = law.rvs(150, random_state=0)
    Y = pd.DataFrame({"gain": table.a + 0.2 * noise[:, 0], "loss": 5 * table.b + noise[:, 1]})
    chances = {}
    for related in ("auto", False):
        draws = qq.Emulator(effort="quick", related=related).fit(table, Y).sample_y(NEW[:30], 2000)
        chances[related] = (
            (draws[:, 0] < NEW.a[:30].to_numpy()[:, None]) & (draws[:, 1] < 5 * NEW.b[:30].to_numpy()[:, None])
        ).mean()
    assert chances["auto"] == pytest.approx(law.cdf([0, 0]), abs=0.03)
    assert chances[False] == pytest.approx(0.25, abs=0.06)
