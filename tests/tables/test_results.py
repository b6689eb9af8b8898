"""Responses that are not plain numbers, as files hold them."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.tables.result_cells import read_cells


@pytest.fixture
def read(tmp_path):
    """Save the columns beside an input, and read the response y."""

    def run(y, separator=";", kind="csv", beside=None, target="y", **options):
        frame = pd.DataFrame({"x": np.arange(len(y)) * 3, "y": y} | (beside or {}))
        path = tmp_path / f"runs.{kind}"
        if kind == "csv":
            frame.to_csv(path, sep=separator, index=False)
        else:
            pytest.importorskip("openpyxl" if kind == "xlsx" else "pyarrow")
            (frame.to_excel if kind == "xlsx" else frame.to_parquet)(path, index=False)
        X, cells = qq.read_runs(path, target, **options)
        assert list(X) == ["x"]
        return cells if target != "y" else read_cells(cells)

    return run


@pytest.mark.parametrize(
    ("cells", "kind", "words"),
    [
        (["pass", "FAIL", " Pass"], "csv", ("FAIL", "pass")),
        (["ja", "nein", "ja"], "csv", ("nein", "ja")),
        (["present", "none", "present"], "csv", ("none", "present")),
        (["réussi", "échec", "re\u0301ussi"], "csv", ("échec", "réussi")),
        (["pass", "FAIL", "ｐａｓｓ"], "csv", ("FAIL", "pass")),
        (["set", "not set", "set"], "csv", ("not set", "set")),
        ([True, False, True], "xlsx", ("False", "True")),
        ([True, False, True], "parquet", ("false", "true")),
    ],
)
def test_two_words(read, cells, kind, words):
    values, form = read(cells, kind=kind)
    assert (values.tolist(), form.likelihood, form.words) == ([1, 0, 1], "binary", words)


def test_the_true_word_can_be_chosen_and_is_reported(read, capsys):
    assert read(["pass", "FAIL", "pass"], verbose=True)[0].tolist() == [1, 0, 1]
    assert "'pass' counts as true, in 2 of 3 runs; true_word='FAIL' reverses that" in capsys.readouterr().err
    values, form = read(["pass", "FAIL", "pass"], true_word="fail")
    assert (values.tolist(), form.words) == ([0, 1, 0], ("pass", "fail"))
    assert read(["crash", "error"], true_word="crash")[0].tolist() == [1, 0]


def test_a_word_that_was_made_true_stays_so_when_the_other_appears(read):
    words = read(["fail", "fail"], true_word="fail")[1].words
    assert read_cells(pd.Series(["pass", "fail"]), "binary", words)[0].tolist() == [0, 1]
    with pytest.raises(qq.InputError, match="mean the same"):
        read_cells(pd.Series(["ok"]), "binary", (None, "pass"))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["<0.05", "0.5", "≥1e3"], {"separator": ","}, [0.05, 0.5, 1000]),
        (["<0,05", "0,5", "> 1.000,0"], {}, [0.05, 0.5, 1000]),
        (["<0,05", "0,5", ">=1000"], {"separator": ","}, [0.05, 0.5, 1000]),
        (["< 5%", "50%", ">99%"], {}, [0.05, 0.5, 0.99]),
        (["<0,05", 0.5, ">1000"], {"kind": "xlsx"}, [0.05, 0.5, 1000]),
        (["<0.05", "0.5", ">1000"], {"kind": "parquet"}, [0.05, 0.5, 1000]),
        (["0,05", "0,5", "1000"], {"beside": {"c": ["<", "", "yes"]}, "censored": "C"}, [0.05, 0.5, 1000]),
        ([0.05, 0.5, 1000], {"beside": {"c": [-1.0, 0.0, 1.0]}, "censored": {"Y": "c"}}, [0.05, 0.5, 1000]),
    ],
)
def test_limits(read, cells, options, expected):
    values, form = read(cells, **options)
    assert (values.tolist(), form.censored.tolist()) == (expected, [-1, 0, 1])


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["7/20", "0 / 20", "1 of 20"], {}),
        ([7, 0, 1], {"trials": 20}),
        ([7, 0, 1], {"trials": "n", "beside": {"n": [20, 20, 20]}, "ignore": "n"}),
        ([datetime(2026, 7, 20), "0/20", datetime(2026, 1, 20)], {"kind": "xlsx", "likelihood": "binomial"}),
        ([datetime(2020, 7, 1), "0/20", datetime(2020, 1, 1)], {"kind": "xlsx", "likelihood": {"y": "binomial"}}),
        (["20-Jul", "0/20", "Jan-20"], {"likelihood": "binomial"}),
    ],
)
def test_successes_out_of_trials(read, cells, options):
    values, form = read(cells, **options)
    assert (values.tolist(), form.trials.tolist()) == ([7, 0, 1], [20, 20, 20])


def test_a_date_in_january_is_not_taken_for_a_month_and_a_year(read):
    values, form = read([datetime(2026, 1, 10), "1/20/2026", "13/26"], kind="xlsx", likelihood="binomial")
    assert (values.tolist(), form.trials.tolist()) == ([1, 1, 13], [10, 20, 26])


def test_cells_that_could_be_dates_need_saying_only_once(read):
    assert read(["7/20", "3/20"], likelihood="binomial")[1].trials.tolist() == [20, 20]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["7/20", "3/20"], {}, "could be dates.*likelihood={'y': 'binomial'}"),
        ([datetime(2026, 7, 20), "0/20"], {"kind": "xlsx"}, "date '2026-07-20' in row 2.*of 7/20.*'binomial'"),
        ([datetime(2026, 7, 1), "0/20"], {"kind": "xlsx", "likelihood": "binomial"}, "row 2.*1/7 or 7/26"),
        (["21/20", "0/20"], {}, "more than its trials, but row 2 has 21 of 20"),
        (["13/20", "0", "0/20"], {}, "such as 7/20, but row 3 has '0'"),
        ([0.35, 1], {"trials": 20}, "whole number, but row 2 has 0.35"),
        ([3, 1], {"likelihood": "binomial"}, "needs each run's number of trials"),
        ([3, -1], {"likelihood": "count"}, "negative, but row 3"),
        (["3", ">300"], {"likelihood": "count"}, "censored in row 3"),
        (["pass", "fail", "pass", "fail", "pas"], {}, "'pas' is in row 6"),
        (["pass", "fail"], {"true_word": "ok"}, "must be one of 'pass', 'fail'"),
        ([1, 0], {"true_word": "1"}, "response of two words"),
        (["1.5", "failed", "2.5"], {}, "must hold numbers, but has 'failed' in row 3"),
        (["1.5", "<LOD", "2.5"], {}, "'<LOD' in row 3.*write the limit itself"),
        (["1.5", "<0,05"], {}, "mixes decimal marks"),
        ([1, 2], {"censored": "c", "beside": {"c": [0, 2]}}, "'2' in row 3, which does not say how"),
        ([1, 2], {"trials": 5, "target": ["y", "z"], "beside": {"z": [1, 2]}}, "Say which.*trials={'y': '5'}"),
        ([1, 2], {"trials": {"z": 5}}, "Unknown response in `trials`: 'z'"),
        ([1, 2], {"trials": [5, 5]}, "takes text"),
        ([1, 2], {"trials": 5, "target": "z*", "beside": {"z1": [1, 2], "z2": [1, 2]}}, "does not apply to a curve"),
    ],
)
def test_a_doubt_or_a_mistake_is_named(read, cells, options, message):
    with pytest.raises(qq.InputError, match=message):
        read(cells, **options)


def test_numbers_keep_their_meaning(read):
    with pytest.warns(qq.QQGPWarning, match="failed runs.*row 4"):
        values, form = read(["0", "1", "none", "1"])
    assert (values.tolist(), form.likelihood) == ([0, 1, 1], "gaussian")
    assert read([0, 1, 1], likelihood="binary")[1].likelihood == "binary"
    assert read_cells(pd.Series(pd.Categorical([2, 1], ordered=True)))[0].tolist() == [2, 1]


def test_each_response_has_its_own_gaps_and_columns(read):
    beside = {"k": [3, None, 4], "n": [5, None, 8], "ok": ["", "yes", "NA"]}
    Y = read(["<1", "2", ""], beside=beside, target=["y", "k", "ok"], trials="n")
    assert Y.astype(object).where(Y.notna(), None).to_dict("list") == {
        "y": ["<1", 2, None],
        "k": ["3 of 5", None, "4 of 8"],
        "ok": [None, "yes", None],
    }
