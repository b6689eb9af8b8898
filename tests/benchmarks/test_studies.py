from pathlib import Path

import pytest

from benchmarks import Skip, studies
from benchmarks.runner import run_study
from benchmarks.settings import resolve


@pytest.mark.parametrize("name", studies.names())
def test_smoke_profile_gives_numbers_a_table_and_figures(name, tmp_path, capsys):
    study = studies.load(name)
    try:
        rows = run_study(name, study, resolve(study, {"profile": "smoke", "out": str(tmp_path)}))
    except Skip as reason:
        pytest.skip(str(reason))
    measured = rows.drop(columns=["replication", *study.over]).select_dtypes("number")
    assert measured.notna().any(axis=1).all()
    assert study.title in capsys.readouterr().out
    assert any(tmp_path.rglob("*.png")) == bool(study.figures)


def test_every_study_is_found_under_a_name_of_its_own():
    modules = Path(studies.__file__).parent.rglob("*.py")
    defined = [module.stem for module in modules if "\nSTUDY = " in module.read_text("utf-8")]
    assert sorted(defined) == studies.names()
