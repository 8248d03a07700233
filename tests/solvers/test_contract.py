"""What holds for every solver that the user names: its abilities, its limits, and the meaning of its endings.

A solver that is not installed is skipped, unless PYRSM_TEST_SOLVERS names it.
"""

import copy
import itertools
import os
import subprocess
from dataclasses import replace
from functools import cache

import casadi as ca
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import never
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import SolverResults
from scipy import sparse
from test_time_limit import LONG, market_split
from twins import Twins, curved_plants, disc, plants

import pyrsm
from pyrsm.methods import LShaped
from pyrsm.report import advice
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Deadline, LinearProgram, NonlinearProgram, Status

GUROBI = ["gurobi", "gurobi_direct", "gurobi_persistent", "appsi_gurobi", "gurobi_persistent_v2", "gurobi_direct_minlp"]
QUADRATIC = [*GUROBI, "cplex_direct", "cplex_persistent", "appsi_cplex"]
MIXED = ["glpk", "cbc", "appsi_cbc", "highs", "new highs", "appsi_highs", "scip_direct", "gurobi_direct_v2", *QUADRATIC]
IPOPT = ["ipopt", "ipopt_v2", "appsi_ipopt"]
# An option that limits the time, and one that sets the relative gap.
OPTIONS = {
    "glpk": ("tmlim", "mipgap"),
    "cbc": ("sec", "ratio"),
    "highs": ("time_limit", "mip_rel_gap"),
    "scip": ("limits/time", "limits/gap"),
    "gurobi": ("timelimit", "mipgap"),
    "cplex": ("timelimit", "mip_tolerances_mipgap"),
}


def made(name):
    return NewFactory(name.removeprefix("new ")) if name.startswith("new ") else pyo.SolverFactory(name)


@cache
def installed(name):
    """None if it is not. It is kept, since Gurobi prints a line when its last model is freed."""
    try:
        return Solvers.named(made(name))
    except ValueError:
        return None


def options_of(solver):
    return solver.options if hasattr(solver, "options") else solver.config.solver_options


def named(name, **options):
    if not installed(name):
        assert name not in os.environ.get("PYRSM_TEST_SOLVERS", "").split(), f"{name} is not installed"
        pytest.skip(f"{name} is not installed")
    solver = made(name)
    for option, value in options.items():
        options_of(solver)[option] = value
    return solver


def with_own(name, which, value):
    return named(name, **{next(pair for word, pair in OPTIONS.items() if word in name)[which]: value})


def solve(solver, program, seconds=np.inf, **keywords):
    return replace(Solvers.named(solver), clock=Deadline(seconds)).solve(program, **keywords)


def linear(cost, matrix, low, high, upper=np.inf, integer=False, offset=0.0):
    size, rows = len(cost), (np.array(low, float), np.array(high, float))
    bounds = np.zeros(size), np.full(size, float(upper)), np.full(size, integer)
    return LinearProgram(np.array(cost, float), offset, sparse.csr_array(np.array(matrix, float)), *rows, *bounds)


WEIGHTS = np.random.default_rng(0).integers(20, 100, (3, 14))
WORTH, ROOM = WEIGHTS.sum(axis=0) + np.arange(14), WEIGHTS.sum(axis=1) // 2
PACKINGS = np.array(list(itertools.product([0, 1], repeat=14)))
KNAPSACK = linear(-WORTH, WEIGHTS, [0] * 3, ROOM, upper=1, integer=True, offset=2000.0)
BEST = 2000 - (PACKINGS @ WORTH)[np.all(PACKINGS @ WEIGHTS.T <= ROOM, axis=1)].max()
CONTRADICTION = linear([1, 1], [[1, 1], [1, 2]], [3, -np.inf], [np.inf, 2])
RAY = linear([-1, -1], [[1, -1], [1, -2]], [-np.inf] * 2, [1, 1])


@pytest.mark.parametrize("name", MIXED + IPOPT)
def test_a_linear_program_is_optimal_infeasible_or_unbounded(name, capfd):
    solver = named(name)
    found = solve(solver, linear([-3, -5], [[1, 0], [0, 2], [3, 2]], [-np.inf] * 3, [4, 12, 18], offset=7.0))
    assert found.status is Status.SOLVED
    assert [*found.point, found.value, found.bound] == pytest.approx([2, 6, -29, -29], rel=1e-6)
    assert solve(solver, CONTRADICTION).status is Status.INFEASIBLE
    assert solve(solver, RAY).status is Status.UNBOUNDED
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", MIXED)
def test_an_integer_program_is_optimal_infeasible_or_unbounded(name):
    solver, whole = named(name), np.ones(2, bool)
    found = solve(solver, KNAPSACK)
    assert found.status is Status.SOLVED
    assert [found.value, found.bound] == pytest.approx([BEST, BEST], rel=2e-6)
    assert solve(solver, replace(CONTRADICTION, integer=whole)).status is Status.INFEASIBLE
    assert solve(solver, linear([1, 1], [[2, 4]], [3], [3], upper=9, integer=True)).status is Status.INFEASIBLE
    assert solve(solver, replace(RAY, integer=whole)).status is Status.UNBOUNDED


@pytest.mark.parametrize("name", MIXED)
def test_the_tolerance_reaches_the_solver_and_the_bound_stays_true(name):
    """Without the tolerance, the market split would take hours."""
    found = solve(named(name), replace(market_split(), offset=1e4), LONG, tolerance=0.2)
    assert found.status is Status.SOLVED
    assert 0.799 * found.value <= found.bound < found.value
    found = solve(named(name), KNAPSACK, tolerance=0.5)
    assert found.bound <= BEST + 1e-6
    assert found.value >= BEST - 1e-6


@pytest.mark.parametrize("name", MIXED)
def test_the_user_s_own_gap_wins_and_is_called_a_limit(name):
    found = solve(with_own(name, 1, 0.2), replace(market_split(), offset=1e4), LONG)
    assert (found.status, found.reason) == (Status.LIMITED, "it was within its own gap")
    assert found.bound < found.value


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXED)
def test_our_time_limit_holds_and_the_solver_is_left_as_it_was(name):
    solver = with_own(name, 0, 5 * LONG)
    state = [dict(options_of(solver)), copy.copy(getattr(getattr(solver, "config", None), "time_limit", None))]
    clock = Deadline(0.3)
    assert replace(Solvers.named(solver), clock=clock).solve(market_split()).status is Status.STOPPED
    assert clock.seconds_left() > -LONG
    assert [dict(options_of(solver)), getattr(getattr(solver, "config", None), "time_limit", None)] == state


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MIXED if name != "appsi_cbc"])  # which gives only optimal points
def test_the_user_s_own_time_limit_is_not_taken_for_ours(name):
    found = solve(with_own(name, 0, 1 if name == "glpk" else 0.3), market_split(), 5 * LONG)
    assert found.status is Status.LIMITED
    assert found.reason.startswith("maxTimeLimit")
    assert found.bound < found.value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_earlier_solves_do_not_count_against_a_time_limit(name):
    program = market_split()
    model = Solvers.named(with_own(name, 0, 0.3)).linear(program, np.ones(program.cost.size))
    assert model.solve(program).status is Status.LIMITED
    assert model.solve(program.relaxed()).status is Status.SOLVED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scip_direct", "gurobi_direct"])
def test_ctrl_c_that_the_solver_swallows_is_passed_on(name):
    solvers = replace(Solvers.named(named(name)), clock=Deadline(LONG))
    # Another process sends it, since a solver may hold Python's lock.
    with subprocess.Popen(["sh", "-c", f"sleep 0.5; kill -INT {os.getpid()}"]), pytest.raises(KeyboardInterrupt):
        solvers.solve(market_split())


@pytest.mark.parametrize("name", [*QUADRATIC, "scip_direct", *IPOPT])
def test_a_quadratic_row(name):
    solver, x, free = named(name), ca.SX.sym("x", 2), np.full(2, 9.0)
    program = NonlinearProgram(
        x, 7 - x[0] - x[1], ca.sumsqr(x), -free[:1] * np.inf, free[:1] - 1, -free, free, free < 0
    )
    found = solve(solver, program)
    assert found.status is Status.SOLVED
    assert [found.value, found.bound] == pytest.approx([3, 3], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*QUADRATIC, "ipopt"])
def test_a_simulation_beside_a_quadratic_row(name, capfd):
    assert (twins := Twins(disc)).gap(budget=40, solver=named(name)) < 0.01
    assert not twins.result.warnings
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_step_that_is_not_convex_is_kept_from_cplex():
    def hill(m, term):
        m.x, m.y = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(bounds=(0, 4), initialize=1)
        m.inside = pyo.Constraint(expr=m.x**2 + m.y**2 <= 8)
        m.goal = pyo.Objective(expr=term(lambda x: 12 - x**2, m.x) + 0.1 * m.y)

    assert (twins := Twins(hill)).gap(4, budget=60, solver=named("cplex_direct")) < 0.01
    assert not twins.result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("name", "build"), [("glpk", plants), ("cplex_direct", plants), ("gurobi", curved_plants)])
def test_a_simulation_beside_integers(name, build):
    assert Twins(build).gap(budget=80, solver=named(name)) < 0.01


def crews(extra=pyo.Reals):
    """With whole crews the optimum is 2, at a cost of 28. Relaxed, it is 2.5 and 25. With whole extras, it is 3."""
    m = pyo.ConcreteModel()
    m.crews, m.later = pyo.Var(within=pyo.Integers, bounds=(0, 9)), pyrsm.Recourse()
    later = m.later
    later.need, later.extra = pyrsm.RandomParam(data=[1.5, 2.5]), pyo.Var(within=extra, bounds=(0, 1))
    later.meet = pyo.Constraint(expr=m.crews + later.extra >= later.need)
    later.cost, m.cost = pyo.Objective(expr=32 * later.extra), pyo.Objective(expr=10 * m.crews + later.mean)
    return m


@pytest.mark.parametrize("name", ["glpk", "cbc", "highs", "gurobi_direct", "cplex_direct"])
@pytest.mark.parametrize(("extra", "cost"), [(pyo.Reals, 28), (pyo.Integers, 30)], ids=["cuts", "extensive"])
def test_a_two_stage_program(name, extra, cost, monkeypatch):
    solver, calls = named(name), []
    original = type(solver).solve
    monkeypatch.setattr(type(solver), "solve", lambda *given, **more: calls.append(1) or original(*given, **more))
    result = pyrsm.solve(crews(extra), solver=solver)
    assert (result.status, result.fun, result.warnings) == ("converged", pytest.approx(cost), ())
    assert calls


@pytest.mark.parametrize("name", IPOPT)
def test_a_solver_that_ignores_integers_is_refused_before_a_run(name):
    with pytest.raises(ValueError, match=r"ignores integers.*'crews'"):
        pyrsm.solve(crews(), solver=named(name))
    with pytest.raises(ValueError, match=r"ignores integers.*'on\[0\]'"):
        (twins := Twins(plants)).gap(solver=named(name))
    assert not twins.points


@pytest.mark.parametrize(
    ("name", "words"), [("gurobi_direct_v2", "linear algebra"), ("gurobi_direct", "linear or quadratic algebra")]
)
def test_algebra_beyond_a_solver_is_refused_by_name(name, words):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    m.sim, m.steep = pyrsm.Simulation(never, inputs=[m.x]), pyo.Constraint(expr=pyo.exp(m.x) <= m.y)
    m.goal = pyo.Objective(expr=m.sim.mean + m.y)
    with pytest.raises(ValueError, match=f"needs {words}, but 'steep'"):
        pyrsm.solve(m, solver=named(name))


class Faulty:
    """A solver that pyrsm does not know. It is HiGHS, with a `fault` from the given call on."""

    def __init__(self, fault, from_call=0):
        self.fault, self.calls = fault, itertools.count(-from_call)

    def available(self):
        return True

    def solve(self, model, **keywords):
        is_faulty = next(self.calls) >= 0
        if is_faulty and self.fault == "raises":
            raise RuntimeError("The licence has expired")
        if is_faulty and self.fault == "relaxes":
            for variable in model.x.values():
                variable.domain = pyo.Reals
        if is_faulty and self.fault == "drops a row":
            model.rows[2].deactivate()
        if is_faulty and self.fault in ("error", "other", "unknown", "licensingProblems", "unbounded"):
            (results := SolverResults()).solver.termination_condition = self.fault
            return results
        return pyo.SolverFactory("highs").solve(model, **keywords)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raises", "licence has expired"),
        ("relaxes", "not integer"),
        ("drops a row", "breaks a constraint"),
        *((ending, ending) for ending in ("error", "other", "unknown", "licensingProblems", "unbounded")),
    ],
)
def test_a_failure_is_neither_an_answer_nor_a_time_limit(fault, words):
    with pytest.raises(pyrsm.SolverError, match=words):
        solve(Faulty(fault), linear([-1, -1], [[1, 0], [2, 2]], [-np.inf] * 2, [1, 5], upper=9, integer=True))


def test_a_failure_is_not_called_infeasibility():
    with pytest.raises(pyrsm.SolverError, match="gave no answer"):
        Twins(plants).gap(solver=Faulty("error"))
    with pytest.raises(pyrsm.SolverError, match="gave no answer"):
        pyrsm.solve(crews(), solver=Faulty("error", from_call=1))


def test_a_late_failure_costs_steps_but_not_the_runs():
    (twins := Twins(plants)).gap(1, budget=40, solver=Faulty("raises", from_call=6))
    assert any("lost to the solver" in warning for warning in twins.result.warnings)


def test_highs_takes_any_number_of_threads_before_and_after_ours():
    def run_own(threads):
        own = highspy.Highs()
        own.setOptionValue("output_flag", False)
        own.setOptionValue("threads", threads)
        own.addVar(0, 1)
        return own.run()

    for program in (KNAPSACK, KNAPSACK.relaxed()):
        assert run_own(3) == highspy.HighsStatus.kOk
        assert Solvers().solve(program).status is Status.SOLVED
        assert run_own(5) == highspy.HighsStatus.kOk
        assert solve(named("appsi_highs", threads=7), program).status is Status.SOLVED


def hard_to_prove(misses):
    """A market split in the second stage. With whole misses, it takes the extensive form."""
    shares, m = np.random.default_rng(0).integers(0, 100, (5, 40)).tolist(), pyo.ConcreteModel()
    m.take, m.later = pyo.Var(range(40), within=pyo.Binary), pyrsm.Recourse()
    m.trim, later = pyo.Var(bounds=(0, 0.1)), m.later
    later.shift, later.rows = pyrsm.RandomParam(data=[0, 0.25]), pyo.ConstraintList()
    later.miss = pyo.Var(range(5), within=misses, bounds=(0, None))
    for row, miss in zip(shares, later.miss.values(), strict=True):
        excess = sum(share * m.take[at] for at, share in enumerate(row)) - sum(row) // 2 - later.shift + m.trim
        later.rows.add(miss >= excess)
        later.rows.add(miss >= -excess)
    later.cost, m.cost = pyo.Objective(expr=sum(later.miss.values())), pyo.Objective(expr=later.mean + 1000)
    return m


@pytest.mark.slow
def test_each_limit_is_reported_as_itself(monkeypatch):
    def ending(misses=pyo.Integers, **keywords):
        result = pyrsm.solve(hard_to_prove(misses), **keywords)
        assert result.gap > 0
        return result.status, " ".join(result.warnings)

    monkeypatch.setattr("pyrsm.twostage.extensive_solver.MOST_NODES", 5)
    assert ending() == ("solver_limit", advice.NODE_LIMIT.about(5).warning)
    assert ending(time_limit=0.7) == ("time_limit", "")
    own_gap = "solver_limit", advice.SOLVER_LIMIT.about("it was within its own gap").warning
    assert ending(solver=named("highs", mip_rel_gap=0.2)) == own_gap
    assert ending(pyo.Reals, method=LShaped(cut_groups=2), solver=named("highs", mip_rel_gap=0.2)) == own_gap
