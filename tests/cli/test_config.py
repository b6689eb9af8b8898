"""Settings: their layers, their types and their mistakes."""

import dataclasses
import inspect
from pathlib import Path

import pytest

from qqgp_torch import DLMADGP, MAP, Emulator, Factor, InputError, Prior, Space
from qqgp_torch.cli.config import ModelConfig, resolve, typed
from qqgp_torch.cli.spaces import parse_space, read_space
from qqgp_torch.inference.named import INFERENCES
from qqgp_torch.outputs.curves.named import CURVE_MODELS
from qqgp_torch.solvers.named import SOLVERS


@pytest.fixture
def yaml(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "c.yaml").write_text(text, encoding)
        return str(tmp_path / "c.yaml")

    return write


def test_overrides_beat_flags_which_beat_the_file(yaml):
    path = yaml("data: {target: a, ignore: [b, no]}\nmodel:\n  kernel: ec\n  noise: 1e-3\n  transform: log\n", "utf-16")
    flags = {"data.target": ("c", "d"), "data.ignore": (), "table.decimal": "comma"}
    config = resolve(path, flags, ["model.kernel=uc", "model.transform=null", "table.decimal=.", "data.times=1,2.5"])
    assert (config.data.target, config.data.ignore, config.data.times) == (["c", "d"], ["b", "no"], [1, 2.5])
    assert (config.model, config.table.decimal) == (ModelConfig(kernel="uc", noise=0.001), ".")
    assert resolve(None, {}, ["model.progress=off", "model.noise=auto"]).model == ModelConfig(progress=False)


def test_the_defaults_are_the_emulators():
    defaults = {name: item.default for name, item in inspect.signature(Emulator).parameters.items()}
    ours = {key: value for key, value in dataclasses.asdict(ModelConfig()).items() if not key.endswith("_options")}
    of_curves = {"curve": "auto", "align": "auto"}
    assert ours | {"qualitative": None, "space": None, "cluster": None} == defaults | {"trend": None} | of_curves


@pytest.mark.parametrize("options", [*SOLVERS.values(), *INFERENCES.values(), *CURVE_MODELS.values()])
def test_every_option_can_be_set_from_text(options):
    def as_text(value):
        if isinstance(value, dict):
            return {key: as_text(item) for key, item in value.items()}
        return list(map(as_text, value)) if isinstance(value, tuple) else None if value is None else str(value)

    text = as_text(dataclasses.asdict(options()))
    assert typed(options, text) == options()


def test_nested_options_are_built():
    def built(options, *overrides):
        return typed(options, resolve(None, {}, overrides).model.curve_options)

    prior = "model.curve_options.priors.theta={family: gamma, a: 2, b: 1}"
    assert built(MAP, prior) == MAP(priors={"theta": Prior("gamma", 2, 1)})
    assert built(DLMADGP, "model.curve_options.m0=[1, 0.5]") == DLMADGP(m0=(1, 0.5))
    with pytest.raises(InputError, match=r"priors\.theta\.family is missing"):
        built(MAP, "model.curve_options.priors.theta.a=2")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.kernal=ec", "Unknown setting 'model.kernal'.*Did you mean 'model.kernel'"),
        ("kernel=ec", "Did you mean 'model.kernel'"),
        ("model=ec", "model is a section"),
        ("model.random_state=1.5", "model.random_state must be a whole number, not '1.5'"),
        ("model.noise=lots", "model.noise must be a number or 'auto', 'constant', 'varying' or .*, not 'lots'"),
        ("model.kernel=[a,b]", "model.kernel must be a word"),
        ("model.kernel.x=1", "model.kernel must be a word"),
        ("model.kernel=", "model.kernel must be a word, not empty"),
        ("model.kernel=???", "model.kernel must be a word"),
        ("model.kernel=${oc.env:HOME}", "cannot refer to other values"),
        ("data.times=[1,", "value of data.times: The YAML is not valid"),
        ("table.header_row=0", "`header_row` must be a whole number of at least 1"),
        ("more.csv", "not a setting of the form key=value"),
    ],
)
def test_a_bad_override_is_named(override, message):
    with pytest.raises(InputError, match=message):
        resolve(None, {}, [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model:\n\tkernel: ec", "line 2.*spaces, not tabs"),
        ("model: {kernel: ec}\nmodel: {noise: 0}", "'model' appears twice, the second time in line 2"),
        ("- a\n- b", "key: value"),
        ("model: *nowhere", "not valid"),
    ],
)
def test_a_bad_file_is_named(yaml, text, message):
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        resolve(yaml(text), {}, [])


def test_a_tag_runs_no_code(yaml, tmp_path):
    path = yaml(f"data:\n  ignore: !!python/object/apply:os.mkdir ['{tmp_path}/made']")
    assert resolve(path, {}, []).data.ignore == [f"{tmp_path}/made"]
    assert not Path(tmp_path, "made").exists()


def test_levels_stay_as_typed(yaml):
    text = """
    span: {range: [2, 1e3]}
    depth: (0.1, 0.5)
    on: &levels [no, on, 1e3, 01, 1.10, null, ~, 12:30, '${x}']
    again: *levels
    size: {levels: [s, m, l], ordered: yes, groups: [[s, m]]}
    """
    levels = ["no", "on", "1e3", "01", "1.10", "null", "~", "12:30", "${x}"]
    size = Factor(["s", "m", "l"], ordered=True, groups=[["s", "m"]])
    expected = Space({"span": (2, 1000), "depth": (0.1, 0.5), "on": levels, "again": levels, "size": size})
    assert read_space(yaml(text)) == expected
    assert read_space(yaml("model: {kernel: ec}\nspace:" + text)) == expected
    assert parse_space(resolve(yaml("space:" + text), {}, []).space) == expected
    assert parse_space(resolve(None, {}, ["space.m=[no, on]"]).space) == Space({"m": ["no", "on"]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("span: [2, 12]", r"'span' could be a range or two levels. Write \{range: \[2, 12\]\}"),
        ("span: {rnage: [2, 12]}", "Did you mean 'range'"),
        ("span: {range: [12, 2]}", "low <= high"),
        ("span: {range: [a, b]}", "'span'"),
        ("m: [a, {b: c}]", "Each level of 'm'"),
        ("m: {levels: [a, b], ordered: maybe}", "true or false"),
        ("m: {levels: [a, b], groups: 3}", "'m'"),
        ("m: steel", "'m' needs 'range"),
        ("", "a line for each input"),
    ],
)
def test_a_bad_space_is_named(yaml, text, message):
    with pytest.raises(InputError, match=message):
        read_space(yaml(text))
