"""The command as a process: what it imports, and how it ends."""

import os
import signal
import subprocess
import sys

import pytest

import qqgp_torch

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /dev/full")

# A command whose work is replaced, so that the test knows when it is under way.
BUSY = """
import hashlib, signal, sys, time
from qqgp_torch.cli import main

signal.signal(signal.SIGINT, signal.default_int_handler)

@main.command()
def busy():
    print("ready", flush=True)
    {work}

main(["busy"])
"""


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "--help"], ["predict", "-h"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "qqgp_torch", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"torch", "pandas", "numpy"}
    assert done.stdout.startswith(("Usage: qqgp", f"qqgp, version {qqgp_torch.__version__}"))


@posix
@pytest.mark.parametrize("work", ["time.sleep(60)", "hashlib.pbkdf2_hmac('sha256', b'a', b'b', 2**31 - 1)"])
def test_ctrl_c_ends_with_130_even_inside_compiled_code(work):
    command = [sys.executable, "-c", BUSY.format(work=work)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.3)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
            assert process.stderr.read().strip() == "Interrupted."
        finally:
            process.kill()


@posix
def test_a_closed_pipe_is_quiet_and_a_full_disk_is_not():
    command = [sys.executable, "-c", BUSY.format(work="")]
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed, open("/dev/full", "wb") as full:
        assert subprocess.run(command, stdout=closed, stderr=subprocess.PIPE).stderr == b""
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (2, b"Error: Cannot write the output: No space left on device.\n")
