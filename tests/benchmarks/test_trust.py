from collections import Counter

import numpy as np
import pandas as pd
import pytest

from benchmarks.accuracy._trust_problems import DESIGNS, PROBLEMS
from benchmarks.accuracy.trust import table


def test_every_design_meets_every_function_at_every_noise():
    assert len(PROBLEMS) >= 200
    assert len({(p.design, p.function, p.noise) for p in PROBLEMS}) == 6 * 9 * 3
    assert set(Counter((p.design, p.noise) for p in PROBLEMS).values()) == {12}


def test_a_seed_fixes_a_problem():
    first, again, other = (PROBLEMS[0].split(seed)[1] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("design", DESIGNS)
def test_runs_follow_their_design_and_new_rows_stay_within_them(design):
    for problem in (p for p in PROBLEMS if p.design == design):
        X, y, X_new, y_new = problem.split(1)
        x, x_new, z = X.filter(like="x"), X_new.filter(like="x"), X.filter(like="z")
        assert 12 <= len(y) <= 500
        assert np.isfinite(np.r_[y, y_new]).all()
        assert ((x.min() <= x_new.min()) & (x_new.max() <= x.max())).all()
        assert all(set(X_new[name]) == set(z[name]) for name in z)
        assert X.duplicated(keep=False).all() if design == "replicated" else not X.duplicated().any()
        if design == "space-filling":
            assert (x.nunique() == len(x)).all()
        elif design == "factorial":
            assert x.nunique().between(3, 5).all() and X.nunique().prod() == len(X)
        elif design == "crossed":
            assert len(x.drop_duplicates()) * z.nunique().prod() == len(X)
        elif design == "one at a time":
            assert (x != x.iloc[0]).sum(axis=1).max() == 1
        elif design == "blends":
            assert np.allclose(pd.concat([x, x_new]).sum(axis=1), 1)


def test_table_takes_each_share_of_the_right_problems():
    rows = pd.DataFrame(
        {
            "design": ["space-filling"] * 3 + ["factorial"] * 2,
            "coverage": [1.0, 0.9, 0.8, 0.6, 0.7],
            "width": [1, 2, 9, 3, 5],
            "r2": [0.999, 0.995, 0.95, 0.5, 0.999],
            "accurate": [1, 0, 1, 1, 1],
            "outlier_warning": [0, 0, 1, 0, 0],
        }
    )
    assert list(table(rows).value) == pytest.approx([0.9, 1 / 3, 2, 0.65, 1, 4, 1 / 4, 1 / 2, 1 / 5])
