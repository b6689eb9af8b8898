"""`qqgp run`: templates, failures, and processes that are killed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

import qqgp_torch as qq
from qqgp_torch.loop.command import CommandCall

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
PYTHON = [sys.executable, "-S"]
FILES = ["space.yaml", "--record", "runs.csv", "-o", "m.qqgp", "model.kernel=ec"]
SPACE = """
x: {range: [0, 1]}
wood: {levels: ["red oak", "$(touch hit); {x}"]}
"""
FROM_A_FILE = """
import sys
x, wood, rest = open(sys.argv[1]).read().splitlines()
assert rest == "{other} {}"
if float(x) > 0.8:
    sys.exit("too long")
open("out.txt", "w").write("*****" if float(x) < 0.15 else f"sag = {float(x) + len(wood)} mm\\ndone")
"""
# Until the file `free` exists, every run after the 11th hangs, with a child in a group of its own.
HANGING = """
import os, subprocess, sys
number = int(os.path.basename(os.getcwd())[4:])
if number > 11 and not os.path.exists("../../free"):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(300)"], start_new_session=True)
    print(os.getpid(), child.pid, file=open("../../hanging", "a"), flush=True)
    child.wait()
    sys.exit(1)
print(sys.argv[1], file=open("../../finished", "a"), flush=True)
print(float(sys.argv[1]) ** 2 + len(sys.argv[2]))
"""
INTERRUPTING = """
import os, signal, time
print(os.getpid(), file=open("../../hanging", "a"), flush=True)
if os.getcwd().endswith("0002"):
    os.kill(os.getppid(), signal.SIGINT)
time.sleep(300)
"""


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def words(name):
    return Path(name).read_text().split() if Path(name).exists() else []


def has_ended(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(autouse=True)
def study(qqgp):
    Path("space.yaml").write_text(SPACE)
    Path("hanging.py").write_text(HANGING)


def test_a_template_is_filled_in_a_folder_for_each_run_and_fit_reads_the_record(qqgp):
    Path("solve.py").write_text(FROM_A_FILE)
    Path("job.inp.template").write_text("{x}\n{wood}\n{other} {}\n")
    options = ["--budget", 20, "--batch", 5, "--goal", "maximize", "--jobs", 2, "-t", "sag", "--result", "out.txt"]
    done = qqgp("run", *FILES, *options, "--template", "job.inp.template", "--", *PYTHON, "solve.py", "job.inp")
    runs = pd.read_csv("runs.csv").set_index("run_number")
    worked = runs.dropna(subset="sag")
    assert worked.sag.tolist() == pytest.approx((worked.x + worked.wood.str.len()).tolist())
    assert set(runs.failure_message[runs.x > 0.8]) == {"Exit code 1: too long"}
    assert set(runs.failure_message[runs.x < 0.15]) == {"The result for 'sag' is '*****', which is no finite number."}
    assert Path("runs/run-0003/job.inp").read_text().splitlines()[1] == runs.wood[3] and not list(Path().rglob("hit"))
    assert "\n15 runs, " in done.stderr and ", error " in done.stderr and ", best " in done.stderr
    assert f"The best is run {worked.sag.idxmax()}," in done.stderr and "The loop stopped" in done.stdout
    qqgp("fit", "runs.csv", "-t", "sag", "-o", "again.qqgp", "model.kernel=ec")
    again = qq.load("again.qqgp")
    assert again.space_.names == ("x", "wood") and len(again.failed_) == len(runs) - len(worked)
    qqgp("update", "m.qqgp", "runs.csv")
    assert len(qq.load("m.qqgp").x_) == len(worked)


def test_a_fidelity_and_json_reach_the_command(qqgp):
    script = "import json, sys; run = json.load(sys.stdin); print(run['x'] + (run['mesh'] == 'fine'))"
    model = ["model.kernel=auto", "model.effort=quick", "model.fidelity.mesh={coarse: 0.5, fine: 10}"]
    done = qqgp("run", *FILES, *model, "--budget", 45.5, "--", *PYTHON, "-c", script)
    runs = pd.read_csv("runs.csv")
    assert (runs.y - runs.x).round().tolist() == (runs.mesh == "fine").tolist() and set(runs.mesh) == {"coarse", "fine"}
    assert f"cost {runs.mesh.map({'coarse': 0.5, 'fine': 10}).sum():g}, because the budget" in done.stderr


@posix
def test_a_run_that_is_killed_halfway_goes_on_with_no_run_lost_or_repeated(qqgp):
    arguments = ["run", *FILES, "--budget", "22", "--jobs", "2", "--folder", "work", "--"]
    arguments += [*PYTHON, "hanging.py", "{x}", "{wood}"]
    paths = os.pathsep.join([str(Path(qq.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    with subprocess.Popen(
        [sys.executable, "-m", "qqgp_torch", *arguments], env=os.environ | {"PYTHONPATH": paths}
    ) as loop:
        try:
            wait_for(lambda: len(words("hanging")) == 4 and len(pd.read_csv("runs.csv")) == 11)
            assert "Another process" in qqgp(*arguments, code=2).stderr
        finally:
            loop.send_signal(signal.SIGKILL)
    wait_for(lambda: all(map(has_ended, words("hanging"))))
    before = Path("runs.csv").read_text()

    Path("free").touch()
    assert "Going on from the 11 runs" in qqgp(*arguments).stderr
    runs = pd.read_csv("runs.csv", dtype={"x": str})
    assert Path("runs.csv").read_text().startswith(before) and sorted(runs.run_number) == list(range(1, 23))
    assert sorted(words("finished")) == sorted(runs.x) and runs.x.is_unique and runs.y.notna().all()
    assert Path("work/run-0012.earlier-1/inputs.json").read_text() == Path("work/run-0012/inputs.json").read_text()


@posix
def test_a_time_limit_ends_the_run_and_its_children():
    with CommandCall([*PYTHON, "hanging.py"], ["x"], folder=Path("work"), timeout=3) as simulator:
        assert simulator(12, {"x": 0.5}).failure == "No result within the time limit of 3 s."
        assert len(words("hanging")) == 2
        wait_for(lambda: all(map(has_ended, words("hanging"))))


@posix
def test_an_interrupt_ends_the_runs_and_records_no_failure(qqgp):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        qqgp("run", *FILES, "--jobs", 2, "--folder", "work", "--", *PYTHON, "-c", INTERRUPTING, code=130)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert words("hanging") and all(map(has_ended, words("hanging"))) and not Path("runs.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "after --"),
        (["--", "python sim.py"], "No shell"),
        (["--", *PYTHON, "{x}", "{wod}"], "'{wood}'"),
        (["--error", "small", "--", *PYTHON], "--error must be a number"),
        (["--template", "absent.inp", "--", *PYTHON], "Cannot read absent.inp"),
        (["--result", "../out.txt", "--", *PYTHON], "within a run's folder"),
        (["model.effort=hard", "--", *PYTHON], "model.effort"),
    ],
)
def test_mistakes_are_named_before_any_run(qqgp, arguments, message):
    assert message in qqgp("run", *FILES, *arguments, code=2).stderr and not Path("runs.csv").exists()
