"""The start, early plans and bounds, time limits, and solvers that round."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import load
from programs import DEMANDS, Plan, capacity, imported
from scipy import stats

import pyrsm
from pyrsm.methods import LShaped
from pyrsm.solvers import highs
from pyrsm.solvers.choice import Solvers
from pyrsm.twostage.requests import ExtensiveForm, ScenarioBatch


@pytest.mark.parametrize("risk", [0, 0.5])
def test_a_short_solve_returns_nothing_worse_than_its_start(risk):
    m = Plan.random(2, scenarios=30, size=8).model()
    program = pyrsm.sample(m, 30, seed=1).with_cvar(0.8, risk)
    best = pyrsm.solve(program, seed=1).fun
    for budget in (40, 70):
        short = pyrsm.solve(program, seed=1, budget=budget)
        assert short.fun == pytest.approx(best) == pyrsm.evaluate(program).mean
        assert short.nfev <= budget
        assert math.isfinite(short.gap)


def test_a_sampled_solve_keeps_a_start_that_it_cannot_beat():
    m = capacity(pyrsm.RandomParam(distribution=lambda rng: rng.uniform(0, 200)))
    kept = [pyrsm.solve(m, start=[150], budget=400, seed=seed) for seed in range(8)]
    assert sum(result.x[0] == 150 and "is the start" in result.message for result in kept) >= 4
    assert all(result.success and math.isfinite(result.gap) for result in kept)
    assert pyrsm.solve(m, start=[10], budget=2000, seed=1).x[0] == pytest.approx(150, abs=30)


def test_a_start_is_checked_and_leaves_the_model_alone():
    assert pyrsm.solve(imported(), start={"x": 200}, budget=10).fun == pytest.approx(216)
    m = capacity()
    with pytest.raises(ValueError, match=r"start cannot be used.*outside the bounds of 'x'"):
        pyrsm.solve(m, start={"x": 500})
    with pytest.raises(ValueError, match="too small"):
        pyrsm.solve(m, start={"x": 100}, budget=1)
    assert m.x.value is None
    m.room = pyo.Constraint(expr=m.x <= 100)
    result = pyrsm.solve(m, start={"x": 150})
    assert result.x == pytest.approx([100])
    assert "start was not used, because it is infeasible in 'room'" in result.message


def test_a_simulation_takes_a_start():
    m, seen = pyo.ConcreteModel(), []
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.sim = pyrsm.Simulation(lambda x, rng: seen.append(x) or (x - 3) ** 2, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.sim.mean)
    pyrsm.solve(m, start={"x": 7}, budget=40, method="nelder-mead", seed=1)
    assert seen[0] == 7


def must_serve(domain, rate=1):
    """Whole units of 50 must cover the demand, so only the plan for the highest demand suits all."""
    m = capacity(pyrsm.RandomParam(data=np.roll(DEMANDS, 4)))
    m.x.domain, m.later.short.domain = pyo.Integers, domain
    m.later.short.setub(5)
    m.later.rate = pyrsm.RandomParam(data=np.unique([1, rate]))
    m.later.meet.set_value(50 * m.x + m.later.rate * m.later.short >= m.later.demand)
    return m


def stop(entry):
    raise StopIteration


@pytest.mark.parametrize("rate", [1, 0.5], ids=["bound from the mean", "bound from each scenario"])
@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_there_is_a_plan_and_a_gap_when_the_solver_gets_nowhere(domain, rate, monkeypatch):
    """The extensive form is given no time, as if it were too hard."""
    solve, incumbents = highs.solve, []

    def without_time(program, tolerance, clock, most_nodes, incumbent=None, **options):
        if program.cost.size < len(DEMANDS):
            return solve(program, tolerance, clock, most_nodes, incumbent, **options)
        incumbents.append(incumbent)
        return highs.Solution(highs.Status.STOPPED)

    monkeypatch.setattr(highs, "solve", without_time)
    result = pyrsm.solve(must_serve(domain, rate), method="extensive", time_limit=1000)
    assert (result.status, *result.x, result.fun) == ("time_limit", 5, 5)
    assert 0 < result.gap < 3
    assert incumbents[0][0] == 5


def test_cuts_begin_from_a_plan():
    plan = Plan.random(2, 9.0, 6, size=6, integer=(True, True), binary=True)
    result = pyrsm.solve(m := plan.model(), method="l-shaped", callback=stop)
    assert result.nfev == 6
    assert result.fun - result.gap <= plan.optimum() <= result.fun + 1e-6 < 1.2 * plan.optimum()
    assert pyrsm.evaluate(m).mean == pytest.approx(result.fun)


def test_the_mean_gives_no_bound_where_it_would_be_false():
    """The shortage's mean is 1, but at the mean of the data it is 2."""
    m = capacity(pyrsm.RandomParam(data=[-1, 1]))
    m.later.meet.set_value(m.later.short >= 2 - m.later.demand**2)
    assert pyrsm.solve(m, start=[3], budget=2).gap == pytest.approx(3)


@pytest.mark.parametrize("seed", range(3))
def test_cuts_from_the_means_of_groups_keep_the_optimum(seed):
    plan = Plan.random(seed, None if seed else 9.0, scenarios=40, size=5, integer=(True, False))
    result = pyrsm.solve(plan.model(), method=LShaped(cut_groups=7))
    assert result.fun == pytest.approx(plan.optimum(), rel=2e-6)
    assert all(entry.bound <= result.fun + 1e-6 for entry in result.history)


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each second-stage solve takes a millisecond, and nothing else takes any time."""
    now = [0.0]
    for name in ("monotonic", "time", "perf_counter"):
        monkeypatch.setattr(f"time.{name}", lambda: now[0])

    def timed(work):
        def slowly(request, *arguments):
            now[0] += 1e-3 * len(request)
            return work(request, *arguments)

        return slowly

    monkeypatch.setattr(ScenarioBatch, "solve", timed(ScenarioBatch.solve))
    monkeypatch.setattr(ExtensiveForm, "answer", timed(ExtensiveForm.answer))
    return now


@pytest.mark.parametrize("seconds", [0.6, 2.5])
def test_a_sampled_solve_keeps_time_for_its_bound(seconds, ticking, monkeypatch):
    monkeypatch.setattr(highs.Highs, "limit_time", lambda *_: None)  # its own clock is the real one
    m = load("assembly")["build"](parts=12, products=6)
    result = pyrsm.solve(m, seed=1, time_limit=seconds, tolerance=1e-6)
    assert ticking[0] <= 1.1 * seconds
    assert result.status == "time_limit"
    assert math.isfinite(result.gap)
    assert math.isfinite(result.stderr)


def many_newsvendors(size=150):
    """Too many for cuts. At the optimum, each orders 0.75 and costs 0.875."""
    m, each = pyo.ConcreteModel(), range(size)
    m.x, m.later = pyo.Var(each, bounds=(0, None)), (b := pyrsm.Recourse())
    b.demand, b.short = pyrsm.RandomParam(each, distribution=stats.uniform()), pyo.Var(each, bounds=(0, None))
    b.meet = pyo.Constraint(each, rule=lambda b, at: m.x[at] + b.short[at] >= b.demand[at])
    b.cost = pyo.Objective(expr=4 * sum(b.short.values()) - sum(m.x.values()))
    m.cost = pyo.Objective(expr=2 * sum(m.x.values()) + b.mean)
    return m


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
def test_the_mean_of_small_samples_optima_has_a_true_gap(seed):
    result = pyrsm.solve(many_newsvendors(), budget=400, seed=seed)
    assert "mean of the best for 8 samples" in result.message
    assert result.nfev <= 400
    assert np.sum(result.x + 2 * (1 - result.x) ** 2 - 0.875) <= result.gap < 0.01 * result.fun


def thirds():
    """The optimum is on two feasibility cuts, at numbers that 8 digits round down."""
    m = pyo.ConcreteModel()
    m.x, m.later = pyo.Var(range(2), bounds=(0, None)), (b := pyrsm.Recourse())
    b.demand, b.made = pyrsm.RandomParam(data=[40, 100, 1000]), pyo.Var(range(2), bounds=(0, None))
    b.meet = pyo.Constraint(range(2), rule=lambda b, at: b.made[at] >= (1 + 9 * at) * b.demand)
    b.room = pyo.Constraint(range(2), rule=lambda b, at: b.made[at] <= 3 * m.x[at])
    b.cost, m.cost = pyo.Objective(expr=sum(b.made.values())), pyo.Objective(expr=sum(m.x.values()) + b.mean)
    return m


@pytest.mark.parametrize("solver", ["cbc", "rounding"])
@pytest.mark.parametrize("method", [LShaped(cut_groups=1), "extensive"])
def test_a_solver_with_eight_digits_meets_feasibility_cuts(solver, method, monkeypatch):
    if solver == "rounding":
        solve, solver = Solvers.solve, "appsi_highs"

        def rounded(*arguments, **keywords):
            if (found := solve(*arguments, **keywords)).point is not None:
                found.point[:] = [float(f"{value:.8g}") for value in found.point]
            return found

        monkeypatch.setattr(Solvers, "solve", rounded)
    elif not pyo.SolverFactory(solver).available(exception_flag=False):
        pytest.skip("CBC is not installed")
    result = pyrsm.solve(m := thirds(), solver=solver, method=method, budget=150)
    assert result.status == "converged"
    assert result.fun == pytest.approx(11 * (1000 / 3 + 380)) == pyrsm.evaluate(m).mean
    with pytest.raises(ValueError, match="infeasible"):
        pyrsm.evaluate(m, result.x * (1 - 1e-5))


def test_a_highs_object_solves_the_programs(monkeypatch, capfd):
    solver, calls = pyo.SolverFactory("highs"), []
    solve = type(solver).solve
    monkeypatch.setattr(type(solver), "solve", lambda *given, **more: calls.append(1) or solve(*given, **more))
    for method, domain in itertools.product([LShaped(cut_groups=1), "extensive"], [pyo.Reals, pyo.Integers]):
        m, before = capacity(), len(calls)
        m.x.domain = domain
        assert pyrsm.solve(m, solver=solver, method=method).fun == pytest.approx(198)
        assert len(calls) > before + isinstance(method, LShaped)
    assert capfd.readouterr() == ("", "")


def test_information_value_says_what_the_time_limit_left_open(ticking, monkeypatch):
    monkeypatch.setattr(highs.Highs, "limit_time", lambda *_: None)
    solve = highs.solve
    monkeypatch.setattr(highs, "solve", lambda *given: ticking.__setitem__(0, ticking[0] + 1) or solve(*given))
    worth = pyrsm.information_value(capacity(), time_limit=10)
    assert worth.vss == pytest.approx(111 + 4 * 25.6 - 198)
    assert math.isnan(worth.evpi)
    assert "no time to solve every scenario" in worth.warnings[0]


def test_a_start_without_a_margin_to_a_sampled_limit_is_not_kept():
    m = capacity(pyrsm.RandomParam(distribution=stats.uniform(0, 200)))
    m.limit = pyo.Constraint(expr=m.later.mean <= 10)  # it is 9 at the start
    assert pyrsm.solve(m, start=[170], method="l-shaped", budget=1500, seed=1).x[0] > 171
