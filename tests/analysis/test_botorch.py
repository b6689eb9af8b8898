import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import qqgp_torch as qq
from tests.analysis.helpers import curves, fitted


@pytest.mark.skipif(find_spec("botorch") is None, reason="needs the botorch extra")
def test_botorch_optimises_a_fitted_emulator():
    command = [sys.executable, "-m", "tests.analysis.botorch_steps"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.strip() == "improved", done.stderr


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "botorch", None)
    with pytest.raises(ImportError, match=r"qqgp-torch\[botorch\]"):
        qq.analysis.as_botorch(fitted())


def test_curves_are_refused():
    with pytest.raises(qq.InputError, match="not CurveEmulator"):
        qq.analysis.as_botorch(curves())
