"""`solver=`: each solver gets the steps, and finds the optimum."""

import json
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import bowl_model, never
from numpy.testing import assert_allclose
from pyomo.contrib.appsi import solvers as appsi
from pyomo.contrib.solver.solvers.highs import Highs
from twins import Twins, blending, curved_plants, disc, plants

import pyrsm
from pyrsm.cli import main
from pyrsm.solvers.ipopt import Ipopt
from pyrsm.subproblems.trust_region import TrustRegion

CBC = pytest.param("cbc", plants, marks=pytest.mark.skipif(not shutil.which("cbc"), reason="CBC is not installed"))


def counted(monkeypatch, owner, name):
    """A list that grows by one with each call."""
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(1) or original(*given, **named))
    return calls


@pytest.mark.parametrize(
    ("solver", "build"),
    [(None, plants), ("highs", blending), ("ipopt", plants), ("appsi_highs", blending), ("scip_direct", plants), CBC],
)
def test_linear_algebra_is_solved_in_silence(solver, build, capfd):
    twins = Twins(build)
    optimum = twins.optimum()
    assert twins.gap(optimum, budget=80, solver=solver) < 0.01
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("build", [disc, curved_plants])
@pytest.mark.parametrize("solver", [None, "scip_direct"])
def test_nonlinear_algebra_is_solved_in_silence(solver, build, capfd):
    twins = Twins(build)
    optimum = twins.optimum()
    assert twins.gap(optimum, budget=80, solver=solver) < 0.01
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "make",
    [Highs, lambda: pyo.SolverFactory("highs"), lambda: pyo.SolverFactory("scip_direct")],
    ids=["new", "legacy", "scip"],
)
def test_a_solver_object_takes_the_steps(make, monkeypatch):
    solver, twins = make(), Twins(blending)
    calls, by_ipopt = counted(monkeypatch, type(solver), "solve"), counted(monkeypatch, Ipopt, "solve")
    assert twins.gap(345, budget=80, solver=solver) < 0.01
    assert len(calls) >= twins.result.nit > 0
    assert not by_ipopt


@pytest.mark.slow
def test_ipopt_takes_every_step_and_agrees_with_the_closed_form(method, monkeypatch):
    calls = counted(monkeypatch, Ipopt, "solve")
    closed = pyrsm.solve(bowl_model(), method=method, budget=120, seed=1)
    assert not calls
    steps = counted(monkeypatch, TrustRegion, "exact_step")
    found = pyrsm.solve(bowl_model(), method=method, budget=120, seed=1, solver="ipopt")
    assert_allclose(found.x, closed.x, atol=1e-3)
    assert len(calls) >= len(steps)
    assert calls


def test_the_pyomo_solver_passes_it_on(monkeypatch):
    calls, twins = counted(monkeypatch, Ipopt, "solve"), Twins(blending)
    pyo.SolverFactory("pyrsm").solve(twins.model, budget=80, seed=1, options={"solver": "ipopt"})
    assert calls
    assert twins.true_value() == pytest.approx(345, rel=0.01)


def test_the_command_line_passes_it_on(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "blend.py").write_text("import twins\nmodel = twins.Twins(twins.blending).model\n")
    calls = counted(monkeypatch, Ipopt, "solve")
    assert main(["solve", str(path), "--budget", "80", "--seed", "1", "--solver", "ipopt", "--json"]) == 0
    assert calls
    assert json.loads(capsys.readouterr().out)["values"]["ore"] == pytest.approx(30, abs=5)
    assert main(["solve", str(path), "--solver", "no_such_solver"]) == 2
    assert "'no_such_solver' is not available" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("no_such_solver", "'no_such_solver' is not available"),
        (3, "must be"),
        (Highs, "must be"),
        ("pyrsm", "must be"),
        (appsi.Highs(), "appsi_highs"),
    ],
)
def test_what_is_no_solver_is_refused_before_a_run(solver, words, capfd):
    with pytest.raises(ValueError, match=words):
        pyrsm.solve(bowl_model(never), solver=solver)
    assert capfd.readouterr() == ("", "")


def test_a_linear_solver_refuses_a_nonlinear_row_by_name():
    twins = Twins(disc)
    with pytest.raises(ValueError, match=r"'highs' needs linear algebra, but 'inside'"):
        twins.gap(solver="highs")
    assert not twins.points


def test_minimize_takes_a_solver(monkeypatch):
    calls = counted(monkeypatch, Ipopt, "solve")
    result = pyrsm.minimize(lambda x: np.sum((x - 1) ** 2), [3, 4], budget=60, seed=1, solver="ipopt")
    assert calls
    assert_allclose(result.x, 1, atol=1e-3)
