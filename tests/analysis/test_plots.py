from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import qqgp_torch as qq
from qqgp_torch import analysis
from qqgp_torch.analysis.drawing import distinct_numbers, wrapped
from tests.analysis.helpers import curves, runs

LEVELS = [f"intermediate-modulus carbon fibre in toughened epoxy, grade {k}" for k in range(14)] + ["$\\frac$", "_x"]
FACTOR, RANGE, RESPONSE = "fibre $\\bad$", "cure $\\worse$", "strength $\\worst$"
PLOTS = {
    "factor": lambda m: analysis.main_effect(m, FACTOR, samples=4).plot,
    "lines": lambda m: analysis.interaction(m, FACTOR, RANGE, points=2).plot,
    "indices": lambda m: analysis.sobol_indices(m, samples=32).plot,
    "heat map": lambda m: analysis.level_correlations(m, FACTOR).plot,
    "latent map": lambda m: analysis.latent_map(m, FACTOR).plot,
    "leave-one-out": lambda m: analysis.leave_one_out(m).plot,
    "parts": lambda m: analysis.decompose(m, {RANGE: 0.5, FACTOR: "_x"}).plot,
    "curve parts": lambda _: analysis.decompose(curves(), runs(2)).plot,
}


@pytest.fixture(scope="module")
def model():
    X = qq.designs.lhd(qq.Space({RANGE: (0, 1), FACTOR: LEVELS}), 48)
    y = pd.Series(X[RANGE] * np.sin(X[FACTOR].cat.codes.astype(float)), name=RESPONSE)
    return qq.Emulator(kernel="lvgp", inference=qq.MAP(starts=1, steps=30)).fit(X, y)


@pytest.mark.parametrize("name", PLOTS)
def test_labels_stay_text_inside_the_figure_and_apart(model, name):
    ax = PLOTS[name](model)()
    FigureCanvasAgg(ax.figure).draw()  # a label read as a formula would fail here
    key = ax.get_legend()
    named = [text for text in ax.get_yticklabels() if not text.get_parse_math()]
    texts = [*named, *ax.texts, ax.xaxis.label, ax.yaxis.label, *([*key.get_texts(), key.get_title()] if key else [])]
    boxes = [Text.get_window_extent(text) for text in texts if text.get_text()]
    assert all(ax.figure.bbox.contains(*box.min) and ax.figure.bbox.contains(*box.max) for box in boxes)
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    if name in ("factor", "lines", "heat map", "latent map"):
        written = " ".join(" ".join(text.get_text() for text in texts).split())
        assert all(label in written for label in [*LEVELS, FACTOR])


@pytest.mark.parametrize("name", PLOTS)
def test_given_axes_are_used(model, name):
    ax = Figure().add_subplot()
    assert PLOTS[name](model)(ax) is ax and ax.has_data()


def test_the_band_that_is_drawn_is_the_table(model):
    effect = analysis.main_effect(model, RANGE, points=3, samples=8)
    ax = effect.plot()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), effect.table["mean"].reset_index())
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*effect.table["lower"], *effect.table["upper"]}


def test_labels_keep_what_tells_them_apart():
    assert wrapped("start" + "x" * 500 + "end").replace("\n", "")[::83] == "sd"
    assert distinct_numbers([1000.01, 1000.02]) == ["1000.01", "1000.02"]
    assert distinct_numbers([123456.0, 1e-7]) == ["123,500", "1e-07"]
