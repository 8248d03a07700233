"""Imports go one way."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

import pyrsm

# Each part may import those in earlier rows.
LAYERS = [
    {"arrays", "errors", "_moved"},
    {"solvers"},
    {"surfaces"},
    {"problem"},
    {"subproblems", "report"},
    {"run"},
    {"twostage"},
    {"methods"},
    {"modeling"},
    {"analysis"},
    {"api", "designs"},
    {"cli"},
    {"__init__", "__main__"},
]
SAME_PART = {"result": "report"}  # a Result prints and draws itself


def imports():
    """Each module, and a name that it imports: at the top, inside a function, or only for typing."""
    for path in (ROOT / "pyrsm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(ROOT / "pyrsm").with_suffix(""), (prefix + alias.name).split(".")


@pytest.mark.slow
def test_no_part_imports_one_above_or_beside_it():
    height = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    for module, name in imports():
        if name[0] == "pyrsm":
            own, other = (SAME_PART.get(part, part) for part in (module.parts[0], name[1]))
            assert own == other or height[other] < height[own], f"{module} imports {'.'.join(name)}"


def test_only_its_wrapper_reaches_an_outside_solver():
    ways = {"highspy", "linprog", "milp", "pyscipopt", "appsi", "solver"}
    assert {module.parts[0] for module, name in imports() if ways & set(name)} == {"solvers"}
    users = {path.parent.name for path in (ROOT / "pyrsm").rglob("*.py") if "nlpsol(" in path.read_text("utf-8")}
    assert users == {"solvers"}


@pytest.mark.slow
def test_every_class_has_a_docstring():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "pyrsm").rglob("*.py")]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []


def test_neither_a_method_nor_the_loop_sees_pyomo():
    assert not [module for module, name in imports() if name[0] == "pyomo" and module.parts[0] in ("methods", "run")]


def test_every_public_name_is_found():
    assert {getattr(pyrsm, name).__name__.split(".")[-1] for name in pyrsm.__all__} == set(pyrsm.__all__)
    assert set(pyrsm.__all__) <= set(dir(pyrsm))
    assert not hasattr(pyrsm, "maximize")


@pytest.mark.slow
def test_a_worker_starts_without_the_solvers():
    code = """
import sys, pyrsm.run.parallel.executors, pyrsm.run.parallel.worker
assert not {"casadi", "pandas", "scipy", "pyomo.environ"} & set(sys.modules)
from pyomo.opt import SolverFactory
assert SolverFactory("pyrsm").available()
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
