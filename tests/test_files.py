"""A file is replaced whole or not at all."""

import os
import signal
import stat
import subprocess
import sys

import pytest

from qqgp_torch.errors import InputError
from qqgp_torch.files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs file size limits, links and pipes")

# Past its size limit a write fails as on a full disk, or with the default handler the process is killed.
LIMITED = """
import resource, signal, sys
from qqgp_torch.files import write_atomically

signal.signal(signal.SIGXFSZ, signal.{handler})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
write_atomically(sys.argv[1], b"new" * 100_000)
"""


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    return path


def write_limited(path, handler):
    command = [sys.executable, "-B", "-c", LIMITED.format(handler=handler), path]
    return subprocess.run(command, capture_output=True, text=True)


@posix
def test_a_full_disk_leaves_only_the_old_file(old):
    assert f"InputError: Cannot write {old}: File too large" in write_limited(old, "SIG_IGN").stderr
    assert old.read_bytes() == b"old" and list(old.parent.iterdir()) == [old]


@posix
def test_a_kill_in_mid_write_leaves_the_old_file(old):
    assert write_limited(old, "SIG_DFL").returncode == -signal.SIGXFSZ
    assert old.read_bytes() == b"old"
    assert [draft.stat().st_size for draft in old.parent.glob(".*.part")] == [1000]


def test_ctrl_c_leaves_only_the_old_file(old, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(old, b"new")
    assert old.read_bytes() == b"old" and list(old.parent.iterdir()) == [old]


@posix
def test_links_and_permissions_survive(old):
    old.chmod(0o640)
    link = old.with_name("link")
    link.symlink_to(old)
    write_atomically(link, b"new")
    assert link.is_symlink() and old.read_bytes() == b"new" and stat.S_IMODE(old.stat().st_mode) == 0o640


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(tmp_path / "pipe", b"new")
        assert reader.read() == b"new"
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("name", ["missing/model", "model/below", ".", "x" * 300])
def test_a_path_that_cannot_be_written_is_named(old, name):
    with pytest.raises(InputError, match="Cannot write"):
        write_atomically(old.parent / name, b"new")
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("path", ["", "/", "a\0b"])
def test_a_path_that_names_no_file_is_refused(path):
    with pytest.raises(InputError, match="Cannot write"):
        write_atomically(path, b"new")


def test_a_long_name_in_any_script_can_be_written(tmp_path):
    path = tmp_path / ("钢" * 83)
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"
