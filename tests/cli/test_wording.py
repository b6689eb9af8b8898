import pytest
from click.testing import CliRunner

from qqgp_torch.cli import main
from qqgp_torch.cli.wording import reworded


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ("Use method='vecchia', or inference='map'.", "Use model.method=vecchia, or model.inference=map."),
        ("Use model='dlm_adgp'.", "Use model.curve=dlm_adgp."),
        ("goal='contour' needs `level`", "--goal contour needs --level"),
        ("Raise `draws` in qq.NUTS(...).", "Raise `draws` in model.inference_options."),
        ("such as {'theta': qq.Prior('gamma', 2, 1)}", "such as {'theta': [gamma, 2, 1]}"),
        ("Column 'method' has the level 'noise'.", "Column 'method' has the level 'noise'."),
    ],
)
def test_options_are_spelt_as_they_are_typed(python, typed):
    assert reworded(python) == typed


def test_a_remedy_from_the_library_works_when_typed(tmp_path):
    runs = tmp_path / "runs.csv"
    runs.write_text("x,y\n0.5,1\n0.5,1.1\n1.5,2\n2.5,3\n3.5,4\n4.5,5\n")
    fit = ["fit", str(runs), "-t", "y", "-o", str(tmp_path / "m.qqgp"), "model.kernel=ec", "model.noise=0"]
    refused = CliRunner().invoke(main, fit)
    assert refused.exit_code == 2
    remedy = refused.stderr.split()[-1].rstrip(".")
    assert remedy == "model.noise=auto"
    assert CliRunner().invoke(main, [*fit, remedy]).exit_code == 0
