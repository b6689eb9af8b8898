import pytest
from click.testing import CliRunner

from qqgp_torch.cli import main


@pytest.fixture
def qqgp(tmp_path, monkeypatch):
    """Run a command line in a temporary folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, stdin=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run
