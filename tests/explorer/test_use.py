"""What a reader does with the page: by keyboard, by pointer and on a phone, with rules and with awkward labels."""

import io
import re
from functools import cache
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import qqgp_torch as qq
from qqgp_torch.cli import main
from qqgp_torch.export.html_file import packed
from qqgp_torch.export.program import OPERATIONS, Builder
from tests.emulators.tables import quick, table

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")

BLEND = qq.Space(
    {
        **dict.fromkeys(["resin", "sand", "water"], (0.0, 1.0)),
        "dose": qq.Range(1e-3, 10, log=True),
        "plies": qq.Range(2, 10, step=2),
        "filler": ["none", "talc", "mica"],
        "amount": qq.Range(1, 5, when={"filler": ["talc", "mica"]}),
    },
    constraints=["resin + sand + water = 1", "plies - amount >= 0"],
    forbidden=[{"filler": "mica", "plies": 10}],
)
LABELS = [
    "</script><script>alert(1)</script>",
    '<img src=x onerror="alert(2)">',
    "=1+1",
    'a "b", c;\nd',
    "<!-- $title ${model} \\ \u2028 钢 " + "long" * 40,
]


@cache
def plain():
    return quick().fit(*table(30, noise=0.02))


@cache
def blend():
    X = qq.designs.lhd(BLEND, 50, seed=0)
    y = 3 * X.resin + X.sand**2 + np.log10(X.dose) / 4 + X.amount.fillna(0) / 4 + np.sqrt(X.plies)
    return quick(space=BLEND).fit(X, y.rename("strength"))


def drawn_values(plot, path):
    """The points of a line in a plot, in the units of its axes, as its ticks give those."""
    pixels = np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", plot.locator(path).get_attribute("d")), float)
    lines = plot.locator("line.grid").evaluate_all(
        "all => all.map(e => ['x1', 'y1', 'x2'].map(k => +e.getAttribute(k)))"
    )
    lines, ticks = (
        np.array(lines),
        np.array([text.replace("−", "-") for text in plot.locator(".tick").all_text_contents()], float),
    )
    upright = lines[:, 0] == lines[:, 2]
    across, up = np.polyfit(lines[upright, 0], ticks[upright], 1), np.polyfit(lines[~upright, 1], ticks[~upright], 1)
    return np.polyval(across, pixels[:, 0]), np.polyval(up, pixels[:, 1])


def test_the_interpreter_does_every_operation_as_numpy_does(browser):
    vector = np.random.default_rng(0).uniform(0.1, 2, 24)
    builder = Builder([vector])
    step, constant = builder.step, builder.constant
    cube = step("Reshape", 0, option=(2, 3, 4))
    column = step("ReduceSum", cube, option=(0, 2))
    large, small = step("Less", constant([1.0]), cube), step("LessOrEqual", cube, constant([0.5, 1.0, 1.5, 2.0]))
    least = step("ArgMin", cube, option=1)
    matrix = step("Reshape", 0, option=(6, 4))
    results = [step(name, cube, column) for name in ("Add", "Sub", "Mul", "Div", "Pow", "Max", "Min")]
    results += [step(name, cube) for name in ("Neg", "Abs", "Exp", "Log", "Log1p", "Expm1", "Sqrt", "Sigmoid")]
    results += [step("And", large, small), step("Or", large, small), step("Not", large), least]
    results += [step("Equal", least, constant([1])), step("Where", large, column, constant([7.0]))]
    results += [step("Gather", cube, step("Cast", 0, option=np.dtype(np.int64)), option=1)]
    results += [step("Gather", cube, constant([[-1, 0]]), option=2), step("Concat", 0, constant([5.0]), 0)]
    results += [step("MatMul", matrix, constant(np.triu(np.ones((4, 5)), 1)))]
    results += [step("MatMul", constant(np.arange(6.0)), matrix)]
    program = builder.program(results)
    assert {step.operation for step in program.steps} == {*OPERATIONS, "Input", "Constant"}

    source = (resources.files("qqgp_torch.export") / "page" / "interpreter.js").read_text("utf-8")
    run = f"""async ([packed, vector]) => {{
        {source.replace("export class", "class")}
        const program = await Program.load(packed);
        return program.computing([...packed.outputs.keys()])(vector).map((values) => [...values]);
    }}"""
    other = vector[::-1].copy()
    with browser.new_page() as page:
        found = page.evaluate(run, [packed(program, vector), other.tolist()])
    for own, expected in zip(found, program(other), strict=True):
        np.testing.assert_allclose(own, expected.ravel(), rtol=1e-13)


def test_the_plots_show_the_predictions_and_a_pointer_sets_the_inputs(explore):
    model, setting = plain(), {"span": 5.0, "material": "wood", "load": 0.3}
    reader = explore(model, units={"span": "m", "sag": "mm"})
    reader.enter(setting, high_0=6.5)
    assert reader.text("label[for=input-0]") == "span (m)" and reader.text(".reading .unit") == "mm"
    assert float(reader.text(".prediction")) == pytest.approx(model.predict(setting)[0], abs=1e-3)
    assert model.summary().verdict.headline in reader.text(".verdict")

    profile, contour = reader.page.locator(".profile .plot").first, reader.page.locator("#contour .plot")
    spans, sags = drawn_values(profile, ".mean")
    np.testing.assert_allclose(sags, model.predict(pd.DataFrame(setting | {"span": spans})), atol=1e-3)
    reader.enter({}, contour_across=0, contour_up=2)
    reader.settle()
    spans, loads = drawn_values(contour, ".limit")
    np.testing.assert_allclose(model.predict(pd.DataFrame(setting | {"span": spans, "load": loads})), 6.5, atol=2e-3)
    assert [contour.locator(runs).get_attribute("d").count("M") for runs in (".run:not(.other)", ".other")] == [10, 20]

    contour.scroll_into_view_if_needed()
    area = contour.locator(".paper").bounding_box()
    reader.page.mouse.click(area["x"] + 0.75 * area["width"], area["y"] + 0.25 * area["height"])
    np.testing.assert_allclose(model.space_.encode(reader.table())[0], [0.75, 0.75, 2], atol=0.01)


def test_the_keyboard_alone_sets_pins_and_copies(explore):
    model = plain()
    reader = explore(model)
    keyboard, start = reader.page.keyboard, reader.table()

    def press(*keys):
        for key in keys:
            keyboard.press(key)

    press("Tab", "Tab", "ArrowRight", "Tab", "ArrowDown", "Tab")
    keyboard.type("0,4375")
    press("Tab", "Tab", "Enter", "Tab", "Tab", "Enter", "Shift+Tab", "Enter")  # pin, reset and copy
    assert reader.page.evaluate("() => navigator.clipboard.readText()") == reader.copied()
    found = reader.table()
    pd.testing.assert_frame_equal(found[:1], start)
    assert 0 < found.span[1] - start.span[0] < 0.1 and found.load[1] == 0.4375 and found.material.nunique() == 2
    np.testing.assert_allclose(found.sag_mean, model.predict(found), rtol=1e-8)

    reader.page.get_by_role("button", name="Use pin 1").press("Enter")
    reader.page.get_by_role("button", name="Remove pin 1").press("Enter")
    pd.testing.assert_frame_equal(reader.table(), found[1:].reset_index(drop=True))


def test_what_is_no_number_changes_nothing(explore):
    reader = explore(blend())
    before = reader.copied()
    for name, text in [("resin", "1,500"), ("resin", "0x1"), ("resin", ""), ("plies", "1e999"), ("dose", "0")]:
        box = reader.page.locator(f"#{reader.field(name)}")
        box.fill(text)
        box.press("Enter")
        assert box.get_attribute("aria-invalid") == "true" and reader.copied() == before


def test_the_rules_of_a_space(explore):
    model = blend()
    reader = explore(model)
    assert reader.text("#support-headline") == "The runs support this setting."
    setting = {"resin": 0.5, "sand": 0.3, "water": 0.2, "dose": 0.1, "plies": 6, "filler": "talc", "amount": 3}
    cases = {
        "": {},
        "It breaks the rule resin + sand + water = 1.": {"resin": 0.6},
        "It breaks the rule plies - amount >= 0.": {"plies": 2},
        "No run is allowed where filler is 'mica'": {"filler": "mica", "plies": 10},
        "plies cannot be 5.": {"plies": 5},
        "No run has dose above": {"dose": 30},
    }
    for reason, changes in cases.items():
        found = reader.answers(pd.DataFrame([setting | changes]))
        assert found.strength_mean[0] == pytest.approx(model.predict(found)[0], rel=1e-7)
        assert found.outside[0] == model.predict_distribution(found).outside[0] == bool(reason)
        reader.page.wait_for_selector(f"#support:has-text({reason or 'The runs support'!r})")
    reader.settle()
    assert reader.page.locator(".profile .unsupported").count() and reader.page.locator(".profile .ruled-out").count()

    reader.enter(setting | {"filler": "none"})
    sliders = {name: reader.page.get_by_role("slider", name=name) for name in ("resin", "dose", "plies", "amount")}
    sliders["resin"].fill("150")
    sliders["dose"].fill("50")
    sliders["plies"].press("ArrowRight")
    found = reader.table()
    np.testing.assert_allclose(found.iloc[0, :5].astype(float), [0.75, 0.15, 0.1, 0.01, 8], rtol=1e-6)
    assert found.amount.isna()[0] and sliders["amount"].is_disabled()
    assert found.strength_mean[0] == pytest.approx(model.predict(found)[0], rel=1e-7)


def test_labels_stay_text_and_fit_a_phone(explore, tmp_path):
    X, y = table(30)
    X = pd.DataFrame({LABELS[0]: X.span, LABELS[1]: np.resize(LABELS, len(X)), "@load [kN]": X.load})
    model = quick().fit(X, y.rename(LABELS[4]))
    reader = explore(model, width=360, title=LABELS[0] + LABELS[1], units={LABELS[0]: LABELS[1]})
    page = reader.page
    for level in LABELS[1:]:
        reader.enter({LABELS[1]: level})
        page.click("#pin")
    reader.enter({LABELS[1]: LABELS[0]}, contour_up=1)
    assert reader.text("h1") == page.title() == LABELS[0] + LABELS[1]
    assert reader.text("h2#response-0") == LABELS[4] and reader.text("label[for=input-1]") == "@load (kN)"
    assert sorted(page.locator("#input-2 option").all_text_contents()) == sorted(LABELS)
    assert page.locator("script").count() == 2 and page.locator("img").count() == 0
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360 and page.is_visible("#strip")

    (tmp_path / "copied.csv").write_text(reader.copied(), "utf-8")
    cells = pd.read_csv(tmp_path / "copied.csv")
    assert list(cells)[:3] == [*LABELS[:2], "'@load [kN]"]
    assert cells[LABELS[1]].tolist() == [label.replace("=1", "'=1") for label in LABELS]
    model.save(tmp_path / "m.qqgp")
    read_back = CliRunner().invoke(main, ["predict", str(tmp_path / "m.qqgp"), str(tmp_path / "copied.csv")])
    np.testing.assert_allclose(pd.read_csv(io.StringIO(read_back.stdout))["mean"], cells.iloc[:, 3], rtol=1e-5)


def test_without_the_clipboard_the_text_is_shown(explore):
    reader = explore(plain())
    expected = reader.copied()
    reader.page.evaluate("() => { navigator.clipboard.writeText = () => Promise.reject(new Error('denied')); }")
    reader.page.click("#copy")
    assert reader.page.input_value("#copy-text") == expected and reader.page.is_visible("#copy-text")
