"""A message names an option in the spelling of the interface that its reader used."""

import pickle
from pathlib import Path

import pytest

import qqgp_torch as qq
from qqgp_torch.cli.keys import as_typed
from qqgp_torch.errors import mention, spelling_options

FIT = ("fit", "runs.csv", "-t", "y", "-o", "m.qqgp", "model.kernel=ec")
RUNS = "x,y\n0.5,1\n1.5,2\n2.5,3.1\n3.5,4\n4.5,5.2\n5.5,6\n"


@pytest.mark.parametrize(
    ("arguments", "python", "typed"),
    [
        (("level",), "`level`", "--level"),
        (("method", "vecchia"), "method='vecchia'", "model.method=vecchia"),
        (("model", "dlm_adgp"), "model='dlm_adgp'", "model.curve=dlm_adgp"),
        (("outliers", False), "outliers=False", "model.outliers=false"),
        (("bounds", (0, None)), "bounds=(0, None)", "model.bounds=[0,null]"),
        (("repeats", True), "repeats=True", "--repeats"),
        (("ignore", "run id"), "ignore='run id'", "--ignore 'run id'"),
        (("names", ["a", "b"]), "names=['a', 'b']", "--names a,b"),
        (("pairing", "order"), "pairing='order'", "pairing='order'"),
    ],
)
def test_an_option_has_a_spelling_for_each_interface(arguments, python, typed):
    with spelling_options(as_typed):
        assert mention(*arguments) == typed
    assert mention(*arguments) == python


def test_a_remedy_from_the_library_works_when_typed(qqgp):
    Path("runs.csv").write_text(RUNS + "0.5,1.1\n")
    remedy = qqgp(*FIT, "model.noise=0", code=2).stderr.split()[-1].rstrip(".")
    assert remedy == "model.noise=auto"
    qqgp(*FIT, remedy)


def test_a_remedy_with_a_flag_works_when_typed(qqgp):
    Path("runs.csv").write_text("x,z,y\n0.5,Co,1\n1.5,CO,2\n2.5,Co,3.1\n3.5,CO,4\n4.5,Co,5.2\n5.5,CO,6\n")
    remedy = qqgp(*FIT, code=2).stderr.partition("Give ")[2].split()[:2]
    assert remedy == ["--level-case", "keep"]
    qqgp(*FIT, *remedy)


@pytest.mark.parametrize("name", ["method='exact'", "`level`"])
def test_data_that_looks_like_an_option_is_left_alone(qqgp, name):
    Path("runs.csv").write_text(RUNS.replace("x,y", f"{name},y"))
    result = qqgp(*FIT)
    assert name in result.stderr
    assert name in qqgp("summary", "m.qqgp", "--details").stdout


def test_an_option_of_a_section_is_named_by_its_whole_key(qqgp):
    Path("runs.csv").write_text(RUNS)
    assert "model.inference_options.starts" in qqgp(*FIT, "model.inference_options.starts=0", code=2).stderr


def test_one_option_can_have_another_flag_in_another_command(qqgp):
    Path("runs.csv").write_text(RUNS)
    qqgp(*FIT)
    assert "--coverage must lie between" in qqgp("propagate", "m.qqgp", "--coverage", 2, code=2).stderr
    assert "--level must" in qqgp("predict", "m.qqgp", "runs.csv", "--level", 2, code=2).stderr


def test_python_keeps_its_spelling_after_a_command(qqgp):
    Path("runs.csv").write_text(RUNS)
    assert "--sheet was given" in qqgp(*FIT, "--sheet", "a", code=2).stderr
    with pytest.raises(qq.InputError, match="`sheet` was given"):
        qq.read_runs("runs.csv", "y", sheet="a")


@pytest.mark.parametrize(
    ("mistake", "option"),
    [
        (lambda path: qq.read_runs(path, "y", sheet="a"), "sheet"),
        (lambda path: qq.read_runs(path, "y", decimal="dash"), "decimal"),
        (lambda path: qq.NUTS(chains=0), "chains"),
        (lambda path: qq.Range(0, 1, step=-1), "step"),
        (lambda path: qq.Space({"x": (0, 1)}, constraints=["w <= 1"]), None),
    ],
)
def test_an_error_carries_the_option_that_it_concerns(tmp_path, mistake, option):
    path = tmp_path / "runs.csv"
    path.write_text(RUNS)
    with pytest.raises(qq.InputError) as caught:
        mistake(path)
    assert caught.value.option == option
    assert pickle.loads(pickle.dumps(caught.value)).option == option
