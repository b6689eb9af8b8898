"""Imports run one way, and the lower layers see tensors only."""

import ast
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "qqgp_torch"
TOWER = [
    *("linalg", "parallel", "kernels", "transforms", "likelihoods", "gp", "validation", "solvers", "inference"),
    *("auto", "outputs", "persistence", "export", "emulators", "analysis", "loop", "cli"),
]
BASICS = {"errors", "files", "context", "tuning"}
TABLES = {"space", "tables", "designs", "simulators"}


def allowed(part):
    """The other parts of the package that this one may import."""
    if part in TOWER:
        height = TOWER.index(part)
        return {*BASICS, *TOWER[:height], *(TABLES if height >= TOWER.index("gp") else ())}
    return BASICS | TABLES if part in TABLES else BASICS


@cache
def imports(part):
    return list(_imports(part))


def _imports(part):
    """(file, dotted name) of every import in a part, wherever in the file it stands."""
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


def test_every_part_has_its_place():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__", "__main__"} == {*TOWER, *BASICS, *TABLES}


@pytest.mark.parametrize("part", sorted({*TOWER, *BASICS, *TABLES}))
def test_imports_run_one_way(part):
    inside = {(file, name.split(".")[1]) for file, name in imports(part) if name.startswith("qqgp_torch.")}
    assert {(file, other) for file, other in inside if other not in {part, "__version__", *allowed(part)}} == set()


@pytest.mark.parametrize(
    ("parts", "barred"),
    [
        (TOWER[: TOWER.index("outputs")], {"pandas"}),
        (BASICS | TABLES, {"torch", "gpytorch"}),
        ([*TOWER, *BASICS, *TABLES], {"benchmarks"}),
    ],
    ids=["no tables below outputs", "no torch in designs", "no benchmarks in the package"],
)
def test_libraries_keep_to_their_layers(parts, barred):
    assert {(file, name) for part in parts for file, name in imports(part) if name.split(".")[0] in barred} == set()


def test_no_solver_names_a_kernel():
    formulas = ("indicator", "level_kernels", "independent", "nested")
    names = {name for _, name in imports("solvers") if name.startswith("qqgp_torch.kernels.")}
    assert {name for name in names if name.split(".")[2] in formulas or name.split(".")[2].endswith("Kernel")} == set()


def test_no_modules_import_each_other_in_a_cycle():
    files = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    needs = {}
    for module, path in files.items():
        package, needs[module] = module.rpartition(".")[0], set()
        tree = ast.parse(path.read_text("utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                needs[module] |= {source, *(f"{source}.{alias.name}" for alias in node.names)} & files.keys()
    assert len(list(TopologicalSorter(needs).static_order())) == len(files)


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_prediction_needs_nothing_of_the_export():
    code = (
        "import sys, qqgp_torch as qq; X, y = qq.simulators.qian().sample(12);"
        "qq.Emulator(effort='quick').fit(X, y).predict(X[:1], return_std=True);"
        "print([name for name in sys.modules if name.startswith('qqgp_torch.export')])"
    )
    assert subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout == "[]\n"
