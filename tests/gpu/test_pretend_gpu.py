import subprocess
import sys
from pathlib import Path

import torch

from qqgp_torch.emulators.devices import resolve_device


def test_everything_on_the_pretend_device():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "on_the_card.py"]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]


def test_small_work_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert [resolve_device("auto", runs).type for runs in (80, 5_000)] == ["cpu", "cuda"]
