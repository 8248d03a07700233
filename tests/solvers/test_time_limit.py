"""The time limit and SIGTERM reach inside a solver's call."""

import os
import signal
import subprocess
import threading
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from twins import Twins

import pyrsm
from pyrsm.run.interrupt import Interrupts, Termination
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.named import NamedSolver
from pyrsm.solvers.programs import Deadline, Effort, LinearProgram, Status

# A market split (Cornuejols and Dawande, 1999): at this size, branch and bound needs hours to prove its optimum.
WEIGHTS = np.random.default_rng(0).integers(0, 100, (7, 60))
HALVES, (ROWS, ITEMS) = WEIGHTS.sum(axis=1) // 2, WEIGHTS.shape
LONG = 20  # seconds; many times any limit here


def market_split():
    """The items, and then each row's excess and shortfall."""
    is_item = np.arange(ITEMS + 2 * ROWS) < ITEMS
    matrix = sparse.csr_array(np.hstack([WEIGHTS, np.eye(ROWS), -np.eye(ROWS)]))
    return LinearProgram(1.0 * ~is_item, 0.0, matrix, HALVES, HALVES, 0.0 * is_item, np.where(is_item, 1, 1e4), is_item)


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct"])
def test_a_milp_is_cut_short(name):
    program = market_split()
    solvers = Solvers(name, Solvers.named(name).pyomo, clock := Deadline(0.3))
    found = solvers.linear(program, np.ones(program.cost.size)).solve(program, Effort(most_nodes=10**9))
    assert found.status is Status.STOPPED
    assert clock.seconds_left() > -LONG


def test_a_minlp_is_cut_short(monkeypatch):
    monkeypatch.setattr("pyrsm.solvers.bonmin.MOST_NODES", 10**9)
    x, none = ca.MX.sym("x", ITEMS), ca.MX.sym("none", 0)
    model = {"x": x, "p": none, "f": ca.sumsqr((WEIGHTS @ x - HALVES) / 100), "g": ca.sum1(x)}
    solver = Solvers(clock=(clock := Deadline(0.3))).nonlinear(model, np.ones(ITEMS, bool), {})
    bounds = np.array([np.zeros(ITEMS), np.ones(ITEMS)])
    assert solver.solve(bounds[0], np.zeros(0), bounds, np.array([[0], [ITEMS]])).status is not Status.SOLVED
    assert clock.seconds_left() > -LONG


@pytest.mark.slow
def test_a_solve_that_a_milp_holds_up_still_has_its_whole_final_estimate():
    def build(m, term):
        m.take, m.miss = pyo.Var(range(ITEMS), within=pyo.Binary, initialize=0), pyo.Var(range(ROWS), initialize=1e4)
        m.rows, m.speed = pyo.ConstraintList(), pyo.Var(bounds=(0, 9), initialize=1)
        for row, miss in enumerate(m.miss.values()):
            excess = sum(int(weight) * m.take[at] for at, weight in enumerate(WEIGHTS[row])) - int(HALVES[row])
            m.rows.add(excess <= miss)
            m.rows.add(-excess <= miss)
        m.goal = pyo.Objective(expr=sum(m.miss.values()) + term(lambda speed: 9 + (speed - 4) ** 2, m.speed))

    twins, began = Twins(build), time.monotonic()
    result = pyrsm.solve(twins.model, budget=400, seed=1, time_limit=1.5, solver="scip_direct")
    assert time.monotonic() - began < LONG
    assert "time limit" in result.message
    assert abs(result.fun - twins.true_value()) < 5 * result.stderr
    assert np.all(np.array(twins.points[-20:]) == twins.model.speed.value)


class Outside:
    """A Pyomo solver that waits for a program, which sends the signal."""

    def solve(self, model, **keywords):
        subprocess.run(["sh", "-c", f"sleep 0.3; kill -TERM {os.getpid()}; exec sleep {5 * LONG}"])


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "outside"])
def test_sigterm_reaches_inside_a_solver(name):
    class Signalled(Deadline):
        def must_stop(self):
            return interrupts.pending

    program, clock = market_split(), Signalled(5 * LONG)
    solvers = Solvers(name, NamedSolver(Outside(), name) if name == "outside" else Solvers.named(name).pyomo, clock)
    model = solvers.linear(program, np.ones(program.cost.size))
    with Termination(), Interrupts() as interrupts:
        if name != "outside":
            threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGTERM]).start()
        assert model.solve(program, Effort(most_nodes=10**9)).status is Status.STOPPED
    assert interrupts.pending
    assert clock.seconds_left() > 0
