"""Imports go one way."""

import ast
import subprocess
import sys

from helpers import ROOT

import pyrsm

# Each part may import those in earlier rows.
LAYERS = [
    {"arrays", "errors"},
    {"symbolic", "risk", "estimates", "surfaces", "command", "text"},
    {"problem"},
    {"twostage"},
    {"subproblems"},
    {"methods"},
    {"report"},
    {"result"},
    {"run"},
    {"modeling", "analysis"},
    {"api", "programs", "optimizer", "screening", "designs", "plugin"},
    {"information"},
    {"cli"},
    {"__init__", "__main__"},
]


def imports():
    """Each module's part, and a module that it imports at run time."""
    for path in (ROOT / "pyrsm").rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [
            node
            for node in tree.body
            if not ast.unparse(node).startswith(("if TYPE_CHECKING", "if _typing.TYPE_CHECKING"))
        ]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(ROOT / "pyrsm").with_suffix(""), (prefix + alias.name).split(".")


def test_no_part_imports_one_above_or_beside_it():
    height = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    upward = [
        f"{module} imports {'.'.join(name)}"
        for module, name in imports()
        if name[0] == "pyrsm" and name[1] != module.parts[0] and height[name[1]] >= height[module.parts[0]]
    ]
    assert not upward


def test_neither_a_method_nor_the_loop_sees_pyomo():
    assert not [module for module, name in imports() if name[0] == "pyomo" and module.parts[0] in ("methods", "run")]


def test_every_public_name_is_found():
    assert {getattr(pyrsm, name).__name__.split(".")[-1] for name in pyrsm.__all__} == set(pyrsm.__all__)
    assert set(pyrsm.__all__) <= set(dir(pyrsm))
    assert not hasattr(pyrsm, "maximize")


def test_a_worker_starts_without_the_solvers():
    code = """
import sys, pyrsm.run.parallel.executors, pyrsm.run.parallel.worker
assert not {"casadi", "pandas", "scipy", "pyomo.environ"} & set(sys.modules)
from pyomo.opt import SolverFactory
assert SolverFactory("pyrsm").available()
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
