"""The page of the papers' results, its rules, and a user's kernel in the papers' studies."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks import studies
from benchmarks.__main__ import main
from benchmarks.papers.reproduction.command import PAPERS
from benchmarks.papers.reproduction.rules import by_replication, close, leads, no_worse, printed
from benchmarks.runner import finished, run_jobs
from benchmarks.settings import read_overrides, resolve

# A built-in kernel under another name, so that its results are known.
KERNEL = "from qqgp_torch.kernels import {} as Base\n\n\nclass Mine(Base):\n    pass\n"


def values(*numbers):
    return pd.Series(numbers, dtype=float)


@pytest.mark.parametrize(
    ("paper", "ours", "verdict"),
    [("115.94", 115.0, "Yes"), ("115.94", 114.0, "No"), ("-0.002", -0.0024, "Yes"), ("-0.002", -0.0026, "No")],
)
def test_a_printed_number_must_be_met_to_a_hundredth_or_to_its_last_digit(paper, ours, verdict):
    assert printed(paper, values(ours)).verdict == verdict


def test_a_random_number_may_not_be_far_off_in_either_direction():
    verdicts = [close(1.0, values(0.01, median, 9)).verdict for median in (0.79, 0.81, 1.24, 1.26)]
    assert verdicts == ["No: ours is lower", "Yes", "Yes", "No: ours is higher"]


@pytest.mark.parametrize(
    ("wins", "count", "verdict"),
    # Of ten fair coins, nine or more are heads with a chance of 0.011, and eight or more with 0.055.
    [(3, 3, "Yes"), (2, 3, "Unclear"), (0, 3, "No"), (9, 10, "Yes"), (8, 10, "Unclear"), (1, 10, "No")],
)
def test_a_lead_must_hold_in_all_replications_or_pass_a_sign_test(wins, count, verdict):
    ours = values(*[0.9] * wins, *[0.995] * (count - wins))  # the others are ties
    comparison = leads("A leads", {"A": ours}, {"B": values(*[1] * count)})
    assert comparison.verdict == verdict
    assert comparison.ours.endswith(f"holds in {wins} of {count}")


def test_a_group_is_judged_by_its_worst_member_against_the_best_rival_on_shared_replications():
    models, rivals = {"A": values(1, 1, 1), "B": values(3, 3, 0.1)}, {"C": values(2, 2), "D": values(9, 9, 9)}
    assert leads("", models, rivals) == ("", "3 for B against 2 for C; holds in 0 of 2", "No")
    assert no_worse("", models, rivals).verdict == "No"
    assert no_worse("", {"B": values(2.4, 2.4)}, rivals).verdict == "Yes"
    assert leads("", models, rivals | {"E": values()}).verdict == "Not run"


def test_several_cases_of_a_replication_give_their_geometric_mean():
    rows = pd.DataFrame({"replication": [1, 1, 1, 2], "case": list("abca"), "rmse": [1.0, 100.0, 7.0, 3.0]})
    assert by_replication(rows, "rmse", case=["a", "b"]).to_dict() == pytest.approx({1: 10, 2: 3})


def test_the_page_is_put_together_from_separate_runs(tmp_path, capsys):
    words = ["profile=smoke", f"out={tmp_path}"]
    assert main(["qian", "model=independent,integrated", *words]) == 0
    assert main(["papers", "study=huang_designs", *words]) == 0
    page = (tmp_path / "papers/smoke/results.md").read_text("utf-8")
    assert "| Table 2 | φ at z1 = 2 | 25.65 | 25.65 | Yes |" in page
    assert "| Table 3 | φ | 27.48 | 23.1 | No |" in page
    assert "| Table 3 | σ² at the printed φ and θ | 16.76 |  | Not run |" in page
    assert "| `qian` | 1 | 1 | 2 |" in page
    assert "![Figure 2](figures/huang_2.png)" in page and "xiao_2.png" not in page
    assert (tmp_path / "papers/smoke/figures/huang_2.png").exists()
    seconds = sum(
        pd.read_csv(path).drop_duplicates("job").job_cpu_seconds.sum() for path in tmp_path.rglob("results.csv")
    )
    assert seconds > 0 and f"The jobs took {seconds:,.0f} CPU seconds" in page


def test_the_manuals_page_has_every_claim_and_nothing_left_undone():
    page = (Path(__file__).parents[2] / "docs/papers/results.md").read_text("utf-8")
    for paper in PAPERS:
        for where, what, comparison in paper.findings({name: pd.DataFrame() for name in paper.studies}):
            assert f"| {where} | {what} | {comparison.paper} |" in page
    assert page.count("Not run") == 1  # the heading of its column


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("papers study=xaio", "Did you mean 'xiao'"),
        ("papers model=EC", "Unknown setting"),
        ("papers page=results", "must name a Markdown file"),
        ("xiao model=EzGP,absent.py:Mine", "Cannot read the kernel's file"),
        ("huang_4 model=XY", "Unknown model"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_fitted(words, message, tmp_path, capsys):
    assert main([*words.split(), f"out={tmp_path}"]) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.rglob("results.csv"))


def smoke(name, folder, words):
    study = studies.load(name)
    return name, study, resolve(study, read_overrides(["profile=smoke", f"out={folder}", *words.split()]))


@pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
@pytest.mark.parametrize(
    ("name", "base", "words"),
    [
        ("qian", "ProductKernel", "model=integrated,{}"),
        ("xiao", "EzGPKernel", "example=41 model=EzGP,{}"),
        ("huang_4", "ProductKernel", "model=EC,{}"),
        ("shahrokhian", "SEzGPKernel", "case=trig3 method=SVA kernel=sezgp,{}"),
        ("thesis", "AdditiveKernel", "example=mixed_holder model=svd_0.9,dlm kernel=ad_ec,{}"),
    ],
)
def test_a_users_copy_of_a_kernel_gives_that_kernels_results(name, base, words, tmp_path):
    (tmp_path / "mine.py").write_text(KERNEL.format(base))
    path = f"{tmp_path / 'mine.py'}:Mine"
    _, study, settings = job = smoke(name, tmp_path, words.format(path))
    rows = run_jobs(*job).rows
    own = rows["kernel" if "kernel=" in words else "model"] == path
    assert own.any() and rows.rmse[own].tolist() == pytest.approx(rows.rmse[~own].tolist(), rel=1e-6)
    assert any(draw(rows, settings) for draw in study.figures.values())


def test_an_edit_to_a_users_kernel_is_noticed(tmp_path):
    source = tmp_path / "mine.py"
    source.write_text(KERNEL.format("EzGPKernel"))
    job = smoke("xiao", tmp_path, f"example=41 model=EzGP,{source}:Mine")
    run_jobs(*job)
    source.write_text(KERNEL.format("SEzGPKernel"))
    assert list(finished(*job).rows.model) == ["EzGP"]
    assert run_jobs(*job).rows.rmse.nunique() == 2
