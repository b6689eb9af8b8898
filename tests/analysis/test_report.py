import os
import warnings
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.analysis import leave_one_out, report
from qqgp_torch.analysis.explain.diagnostics import diagnostics_of
from qqgp_torch.analysis.report.cautions import cautions
from qqgp_torch.analysis.views import view_of
from qqgp_torch.validation.scores import Check, Validation
from qqgp_torch.validation.verdict import judge
from tests.analysis.helpers import SPACE, curves, fitted, runs, truth


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self.tags[-1], []).append(data)


@pytest.fixture(scope="module")
def constant():
    return qq.Emulator(kernel="ec").fit(runs(6), np.ones(6))


def test_names_stay_text_and_nothing_global_changes(tmp_path):
    levels = ["<b>", "$x$", "</svg><script>", "炭素"]
    X = qq.designs.lhd(qq.Space({"<i>&amp;": levels}), 12)
    codes = X.iloc[:, 0].cat.codes.to_numpy(float)
    model = qq.Emulator(kernel="ec").fit(X, pd.DataFrame({"<u>$y$": codes, "flat": 1.0}))
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(dict.items(matplotlib.rcParams)), list(warnings.filters)
        page = Page(report(model, tmp_path / "report.html"))
        assert (dict(dict.items(matplotlib.rcParams)), warnings.filters) == before
    assert not {"b", "i", "u", "script", "link"} & set(page.tags)
    assert {*levels, "<i>&amp;", "<u>$y$"} <= set(page.texts["text"])
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.texts["h2"][:3] == ["How far it can be trusted", "What matters: <u>$y$", "How it matters: <u>$y$"]
    assert page.texts["strong"][1] == "flat: Nothing to learn"


def test_curves(tmp_path):
    page = Page(report(curves(), tmp_path / "report.html"))
    assert page.texts["h1"] == ["Emulator of depth"]
    assert any("involves both metal and a" in caption for caption in page.texts["figcaption"])


def test_a_failed_write_keeps_the_old_page(constant, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(qq.InputError, match="No space left"):
        report(constant, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("main", "between", "dropped", "grade", "words"),
    [
        ((0.99, 0.0, 0.95), None, 0, "good", "Accurate"),
        ((0.99, 0.0, 0.6), None, 0, "fair", "too narrow"),
        ((0.99, 0.0, 0.95), 0.5, 0, "fair", "rough guide"),
        ((0.99, 0.0, 0.95), None, 2, "fair", "apart from 2 outlying runs"),
        ((0.965, 0.03, 0.95), 0.955, 0, "fair", "Good for trends within"),
        ((-0.3, 0.0, 0.95), None, 0, "poor", "Do not rely"),
    ],
)
def test_the_verdict_follows_the_worst_evidence(main, between, dropped, grade, words):
    checks = [Check("runs", 36, *main, main[2]), *[Check("values", 9, between, 0.0, 0.9, 0.9, 0)] * bool(between)]
    found = judge(Validation(tuple(checks), 36, "leave-one-out"), view_of(fitted()).design, SPACE, dropped=dropped)
    assert found.grade == grade and words in found.headline


def test_a_large_table_is_checked_on_a_sample():
    view = view_of(fitted())
    some = diagnostics_of(view, most=10)
    pd.testing.assert_frame_equal(some.table, leave_one_out(fitted()).table.loc[some.table.index], atol=1e-6)


def test_cautions_name_what_was_not_run():
    assert cautions(view_of(fitted())) == []
    X = runs(90).query("metal != 'zinc' and a < 3").assign(b=lambda rows: 2 * rows["a"] - 5)
    found = cautions(view_of(qq.Emulator(kernel="ec", space=SPACE).fit(X, truth(X))))
    assert len(found) == 3
    assert "no run: zinc" in found[0] and "cover a only" in found[1] and "tie 'a', 'b'" in found[2]
