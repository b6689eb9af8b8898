"""Saving and loading, and files that were cut short, altered, foreign or newer."""

import errno
import json
import os
import pickle
import subprocess
import sys

import gpytorch
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

import qqgp_torch as qq
from qqgp_torch.persistence import model_file
from tests.emulators.tables import METHODS, OFFSETS, quick, table
from tests.kernels.cases import BUILDERS

X, Y = table(15, noise=0.05)
NEW = table(4, seed=1)[0]
BRIEF = qq.MAP(starts=1, steps=2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A model, its file, and a place for a changed copy."""
    folder = tmp_path_factory.mktemp("saved")
    model = quick(kernel="lvgp", trend="linear").fit(X, Y, noise_var=np.linspace(0.001, 0.01, len(Y)))
    model.save(folder / "m.qqgp", metadata={"note": "pont à mousson"})
    return model, folder / "m.qqgp", folder / "changed.qqgp"


def assert_same(loaded, model):
    np.testing.assert_array_equal(loaded.predict(NEW, return_std=True), model.predict(NEW, return_std=True))


def rewrite(source, target, change):
    """Write what another program might: a changed document, with a checksum that fits it."""
    content, tensors = model_file.read_model(source)
    change(content)
    document = json.dumps(content)
    header = {"qqgp": document, "sha256": model_file._digest(document, tensors)}
    target.write_bytes(safetensors.numpy.save(dict(tensors), metadata=header))


@pytest.mark.parametrize("name", BUILDERS)
def test_every_kernel_of_ours_loads_without_its_function(name, tmp_path):
    space = qq.Space({"span": (2, 12), "material": [*OFFSETS, "clay"], "load": (0, 1)})
    model = quick(kernel=lambda _: BUILDERS[name](2, [4], correlation="power"), inference=BRIEF, space=space).fit(X, Y)
    model.save(tmp_path / "m")
    loaded = qq.load(tmp_path / "m")
    assert_same(loaded, model)
    assert type(loaded.kernel(space)) is type(model.kernel(space))  # so it can be fitted again


@pytest.mark.parametrize("method", METHODS)
def test_every_solver_loads_and_pickles(method, tmp_path):
    model = quick(method=METHODS[method], inference=BRIEF, transform="log").fit(X, pd.DataFrame({"a": Y, "b": Y**2}))
    model.save(tmp_path / "m")
    loaded = qq.load(tmp_path / "m")
    assert loaded.get_params() == model.get_params()
    assert_same(loaded, model)
    assert_same(pickle.loads(pickle.dumps(model)), model)


def test_everything_else_comes_back(saved):
    model, path, copy = saved
    loaded = qq.load(path)
    assert str(loaded.summary()) == str(model.summary())
    assert (loaded.space_, loaded.metadata_) == (model.space_, {"note": "pont à mousson"})
    assert list(loaded.feature_names_in_) == list(X.columns)
    np.testing.assert_array_equal(loaded.sample_y(NEW), model.sample_y(NEW))
    loaded.update(NEW, np.full(4, 5.0), noise_var=0.1).save(copy)
    assert (len(qq.load(copy).loo().mean), qq.load(copy).metadata_) == (19, loaded.metadata_)


def test_a_new_process_predicts_the_same_and_prints_nothing_else(saved):
    model, path, _ = saved
    code = "import json, sys, qqgp_torch as qq; print(qq.load(sys.argv[1]).predict(json.load(sys.stdin)).tolist())"
    rows = json.dumps(NEW.to_dict("list"))
    child = subprocess.run(
        [sys.executable, "-W", "error", "-c", code, path], input=rows, capture_output=True, text=True
    )
    assert (child.returncode, child.stderr) == (0, "")
    np.testing.assert_allclose(json.loads(child.stdout), model.predict(NEW), rtol=1e-12)


def test_a_foreign_kernel_must_be_given_again(saved, tmp_path):
    def kernel(space):
        return gpytorch.kernels.RBFKernel(ard_num_dims=3)

    model = quick(kernel=kernel, inference=BRIEF).fit(X, Y)
    model.save(tmp_path / "m")
    assert_same(qq.load(tmp_path / "m", kernel=kernel), model)
    with pytest.raises(qq.ModelFileError, match=r"holds no code.*qq.load\(path, kernel="):
        qq.load(tmp_path / "m")
    with pytest.raises(qq.ModelFileError, match="not those of this kernel"):
        qq.load(tmp_path / "m", kernel=lambda space: gpytorch.kernels.RBFKernel())
    with pytest.raises(qq.ModelFileError, match="`kernel` is not needed"):
        qq.load(saved[1], kernel=kernel)


@settings(max_examples=80)
@given(place=st.floats(0, 1, exclude_max=True), cut=st.integers(0, 40), added=st.binary(max_size=40))
def test_damaged_bytes_are_refused_or_harmless(saved, place, cut, added):
    model, path, copy = saved
    whole = path.read_bytes()
    start = int(place * len(whole))
    for damaged in (whole[:start] + added + whole[start + cut :], whole[:start] + added + whole[start + len(added) :]):
        copy.write_bytes(damaged)
        try:
            loaded = qq.load(copy)
        except qq.ModelFileError as error:
            assert str(copy) in str(error)
        else:
            assert damaged.split() == whole.split()  # no change, or one in the header's padding
            assert_same(loaded, model)


def test_every_flipped_bit_and_every_cut_is_refused(saved):
    _, path, copy = saved
    whole, generator = path.read_bytes(), np.random.default_rng(0)
    for place in [*range(8), len(whole) - 1, *generator.integers(len(whole), size=150)]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << generator.integers(8)
        for damaged in (flipped, whole[:place]):
            copy.write_bytes(damaged)
            with pytest.raises(qq.ModelFileError, match=r"changed\.qqgp"):
                qq.load(copy)


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


def test_a_wrong_entry_anywhere_gets_a_named_error_or_does_no_harm(saved):
    _, path, copy = saved
    generator, refused = np.random.default_rng(0), 0
    everywhere = list(places(model_file.read_model(path)[0]))
    for *route, key in everywhere:
        for wrong in generator.choice(np.array([None, "text", -1, 0.5, [], {}], dtype=object), 2, replace=False):

            def change(content, route=route, key=key, wrong=wrong):
                for step in route:
                    content = content[step]
                content[key] = wrong

            rewrite(path, copy, change)
            try:
                loaded = qq.load(copy)
                rows = loaded.space_.decode(loaded.x_[:2])
                assert np.isfinite(loaded.predict(rows, return_std=True)).all(), (route, key, wrong)
            except (qq.ModelFileError, qq.FitError):
                refused += 1
    assert refused > len(everywhere)


def test_a_newer_format_says_to_upgrade(saved):
    _, path, copy = saved
    rewrite(path, copy, lambda content: content.update(format=99, version="9.0", state=None))
    with pytest.raises(qq.ModelFileError, match=r"format 99, from qqgp-torch 9.0.* Upgrade"):
        qq.load(copy)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a qqgp model file"),
        (X.to_csv().encode(), "not a qqgp model file"),
        (pickle.dumps(qq.Emulator()), "not a qqgp model file"),
        (safetensors.numpy.save({"weight": np.ones(3)}), "a safetensors file, but not a qqgp model"),
    ],
    ids=["empty", "table", "pickle", "safetensors"],
)
def test_other_files_are_refused(content, message, tmp_path):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(qq.ModelFileError, match=message):
        qq.load(tmp_path / "m")


def test_a_missing_or_oversized_file_is_refused(saved, tmp_path, monkeypatch):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(qq.ModelFileError, match="There is no model file at"):
            qq.load(path)
    monkeypatch.setattr(model_file, "MAX_BYTES", 100)
    with pytest.raises(qq.ModelFileError, match="larger than the limit"):
        qq.load(saved[1])


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    model, path = quick(inference=BRIEF).fit(X, Y), tmp_path / "m.qqgp"
    path.write_bytes(b"old")
    with pytest.raises(qq.ModelFileError, match="must be JSON values"):
        model.save(path, metadata={"when": object()})
    with monkeypatch.context() as patch, pytest.raises(qq.InputError, match="No space left"):
        patch.setattr(os, "fsync", full)
        model.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


def test_options_set_after_the_fit_reach_neither_the_file_nor_an_update(tmp_path):
    more = table(3, seed=2, noise=0.05)
    expected = quick(inference=BRIEF).fit(X, Y).update(*more).predict(NEW)
    model = quick(inference=BRIEF).fit(X, Y).set_params(trend="cubic", noise=0, transform="log")
    model.save(tmp_path / "m.qqgp")
    assert qq.load(tmp_path / "m.qqgp").get_params() == quick(inference=BRIEF).get_params()
    np.testing.assert_array_equal(model.update(*more).predict(NEW), expected)
