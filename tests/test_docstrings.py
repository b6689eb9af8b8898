"""Every public name has a reference docstring, and its example runs."""

import doctest
import inspect
import re
import subprocess
import sys
import warnings
from importlib import import_module
from importlib.util import find_spec

import pytest

import qqgp_torch as qq
from qqgp_torch.analysis.drawing import Result

PACKAGES = ["", ".kernels", ".likelihoods", ".transforms", ".designs", ".simulators", ".analysis"]
OPTIONS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def exported_names():
    """The classes and functions in each `__all__`."""
    names = {}
    for package in PACKAGES:
        module = import_module(f"qqgp_torch{package}")
        for name in module.__all__:
            if callable(getattr(module, name)):
                names[f"qq{package}.{name}"] = getattr(module, name)
    return names


def public_methods(classes):
    """The methods that this package gives the classes, each once, under the class that defines it."""
    methods = {}
    for cls in classes:
        for name, method in inspect.getmembers(cls, inspect.isroutine):
            if not name.startswith("_") and (getattr(method, "__module__", None) or "").startswith("qqgp_torch"):
                methods[method.__qualname__] = method
    return methods


EXPORTED = exported_names()
RESULTS = {cls.__name__: cls for cls in Result.__subclasses__()}
CLASSES = [*filter(inspect.isclass, EXPORTED.values()), *RESULTS.values()]
#: What must have a whole reference entry. The methods of other classes need none, but any example of theirs is run.
REFERENCE = EXPORTED | RESULTS | public_methods([qq.Space, *RESULTS.values()])
WITH_EXAMPLES = {
    name: item for name, item in (REFERENCE | public_methods(CLASSES)).items() if ">>>" in (item.__doc__ or "")
}


def has_section(item, title):
    return re.search(rf"^ *{title}:$", item.__doc__ or "", re.MULTILINE) is not None


@pytest.mark.parametrize("name", REFERENCE)
def test_a_public_name_has_an_example(name):
    assert has_section(REFERENCE[name], "Example")
    assert name in WITH_EXAMPLES


@pytest.mark.parametrize("name", [name for name, item in REFERENCE.items() if not inspect.isclass(item)])
def test_a_public_function_says_what_it_returns(name):
    assert has_section(REFERENCE[name], "Returns")


@pytest.mark.parametrize("name", [name for name in WITH_EXAMPLES if name != "qq.analysis.as_botorch"])
def test_an_example_runs_as_it_stands(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {"__name__": "example"}, name, None, 0)
    report = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qq.QQGPWarning)  # tiny tables and short chains earn them
        outcome = doctest.DocTestRunner(verbose=False, optionflags=OPTIONS).run(example, out=report.append)
    assert not outcome.failed, "".join(report)


def test_the_botorch_example_runs_in_a_process_of_its_own(tmp_path):
    # Importing BoTorch changes GPyTorch's settings for every later test.
    if find_spec("botorch") is None:
        pytest.skip("needs the botorch extra")
    example = tmp_path / "example.txt"
    example.write_text(qq.analysis.as_botorch.__doc__, "utf-8")
    outcome = subprocess.run([sys.executable, "-m", "doctest", example], capture_output=True, text=True, cwd=tmp_path)
    assert outcome.returncode == 0, outcome.stdout
