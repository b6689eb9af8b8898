"""A user's kernel is named by its import path, and a model file never names one."""

import pickle
import sys

import numpy as np
import pytest

import qqgp_torch as qq
from qqgp_torch.gp.user_kernels import is_kernel_path

SOURCE = """
import gpytorch
from qqgp_torch.kernels import MixedKernel, Parameter

class Rational(MixedKernel):
    def __init__(self, n_quantitative, level_counts):
        super().__init__(n_quantitative, level_counts)
        self.declare("theta", Parameter((n_quantitative,)))
        self.declare("mismatch", Parameter((len(level_counts),), centre=-1.0))

    def formula(self, pairs):
        return (pairs.dot(self.theta, pairs.squares) + pairs.dot(self.mismatch, pairs.mismatches) + 1.0) ** -1

class OfSpace(Rational):
    def __init__(self, space):
        super().__init__(space.n_quantitative, space.level_counts)

def rational(space):
    return OfSpace(space)

def broken(space):
    return 1 / 0

made = gpytorch.kernels.RBFKernel()
"""
SPACE = qq.simulators.qian().space


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "my_kernels.py").write_text(SOURCE)
    (tmp_path / "faulty.py").write_text("\nimport not_installed_anywhere\n")
    monkeypatch.chdir(tmp_path)
    before = list(sys.path)
    yield tmp_path
    sys.modules.pop("my_kernels", None)
    assert sys.path == before


def test_paths_are_told_from_names():
    assert all(map(is_kernel_path, ["a.b:c", "a/b.py:c", r"C:\a\b.py:c", "b.py"]))
    assert not any(map(is_kernel_path, ["ezgp", "auto", None, len]))


@pytest.mark.parametrize("source", ["my_kernels.py", "my_kernels"])
@pytest.mark.parametrize("name", ["Rational", "OfSpace", "rational"])
def test_every_form_gives_the_kernel(source, name):
    kernel = pickle.loads(pickle.dumps(qq.kernel_from_path(f"{source}:{name}")))(SPACE)
    assert set(kernel.declared) == {"theta", "mismatch"} and kernel.level_counts == SPACE.level_counts


def test_an_edit_to_the_file_takes_effect(folder):
    qq.kernel_from_path("my_kernels.py:Rational")
    (folder / "my_kernels.py").write_text(SOURCE.replace('"mismatch"', '"apart"'))
    assert "apart" in qq.kernel_from_path("my_kernels.py:Rational")(SPACE).declared


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my_kernels.py", "which class or function"),
        (r"C:\my_kernels.py", "which class or function"),
        ("missing.py:Rational", "Cannot read the kernel's file"),
        ("missing.module:Rational", "There is no module 'missing.module'"),
        ("some/folder:Rational", "neither a module's name nor a .py file"),
        ("my_kernels.py:Rationale", "It defines OfSpace, Rational, broken, rational"),
        ("faulty.py:x", r"not_installed_anywhere' \(faulty.py, line 2\)"),
        ("faulty:x", r"not_installed_anywhere' \(faulty.py, line 2\)"),
        ("my_kernels.py:made", "is a RBFKernel object"),
        ("gpytorch.kernels:RBFKernel", "knows nothing of the inputs"),
        ("my_kernels.py:broken", r"ZeroDivisionError.*my_kernels.py, line 22"),
    ],
)
def test_a_bad_path_is_explained(text, message):
    with pytest.raises(qq.InputError, match=message):
        qq.kernel_from_path(text)(SPACE)


def test_a_saved_model_needs_its_kernel_named_again(folder):
    X, y = qq.simulators.qian().sample(16)
    model = qq.Emulator(kernel=qq.kernel_from_path("my_kernels.py:Rational")).fit(X, y)
    model.save("model.qqgp")
    assert b"my_kernels" not in (folder / "model.qqgp").read_bytes()
    with pytest.raises(qq.ModelFileError, match="holds no code"):
        qq.load("model.qqgp")
    loaded = qq.load("model.qqgp", kernel=qq.kernel_from_path("my_kernels.py:Rational"))
    np.testing.assert_allclose(loaded.predict(X), model.predict(X))
