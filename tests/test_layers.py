"""Imports point only downward, and importing the package stays light."""

import ast
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import momentsip

LAYERS = [
    {"errors"},
    {"budget", "memory", "options", "threads"},
    {"algebra"},
    {"model"},
    {"verify"},
    {"conic"},
    {"reductions"},
    {"relax"},
    {"local"},
    {"certify"},
    {"methods"},
    {"problem", "result", "moment_problem", "relaxation", "plotting", "batch"},
    {"applications"},
    {"__init__", "__main__", "_stored"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
ROOT = Path(momentsip.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_downward():
    checked = 0
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imported(path):
            if name.startswith("momentsip."):
                target = LEVEL.get(name.split(".")[1], LEVEL["__init__"])
                assert target <= LEVEL[own], f"{path.relative_to(ROOT)} imports {name}"
                checked += 1
    assert checked > 100


def test_the_verifier_imports_no_search():
    names = {name for path in (ROOT / "verify").glob("*.py") for name in imported(path)}
    layers = {name.split(".")[1] for name in names if name.startswith("momentsip.")}
    assert layers == {"verify", "model", "algebra", "errors"}


def test_modules_import_in_no_cycle():
    paths = {
        ".".join(("momentsip", *p.relative_to(ROOT).with_suffix("").parts)): p
        for p in ROOT.rglob("*.py")
    }
    graph = {
        name: {n.rpartition(".")[0] for n in imported(path)} & paths.keys()
        for name, path in paths.items()
    }
    assert "momentsip.plotting" in graph["momentsip.result"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_conic_layer_knows_no_sympy():
    names = {name for path in (ROOT / "conic").glob("*.py") for name in imported(path)}
    assert names and not any(name.startswith("sympy") for name in names)


def test_import_loads_neither_picos_nor_matplotlib():
    code = "import sys, momentsip; print(*sorted({m.split('.')[0] for m in sys.modules}))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "momentsip" in loaded
    assert not loaded & {"picos", "cvxopt", "matplotlib", "mosek", "qics"}


def test_only_one_module_sets_the_global_precision():
    """It holds the lock."""
    setting = re.compile(r"workprec|extraprec|workdps|ctx\.(prec|dps|cap)(, ctx\.\w+)? = ")
    found = {p.name for p in ROOT.rglob("*.py") if setting.search(p.read_text(encoding="utf-8"))}
    assert found == {"balls.py"}


def test_the_version_is_the_installed_one():
    assert momentsip.__version__ == importlib.metadata.version("momentsip")
