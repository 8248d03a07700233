"""Two-stage programs, against known optima and their extensive forms."""

import gc
import pickle
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import ROOT, load
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyrsm
from pyrsm.methods import LShaped
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.twostage.box import Chunk, box_in

DEMAND = stats.uniform(0, 100)


def newsvendor(distribution=DEMAND, sells=pyo.NonNegativeReals, orders=pyo.NonNegativeReals, **data):
    """Buy at 1 and sell at 4, so the best order is the upper quartile of the demand."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(within=orders)
    m.later = pyrsm.Recourse()
    m.later.demand = pyrsm.RandomParam(**(data or {"distribution": distribution}))
    m.later.sold = pyo.Var(within=sells)
    m.later.stock = pyo.Constraint(expr=m.later.sold <= m.order)
    m.later.market = pyo.Constraint(expr=m.later.sold <= m.later.demand)
    m.later.cost = pyo.Objective(expr=-4 * m.later.sold)
    m.total = pyo.Objective(expr=m.order + m.later.mean)
    return m


def newsvendor_cost(order):
    return order - 4 * (order - order**2 / 200)


def by_highs(program):
    model = pyrsm.extensive_form(program)
    results = pyo.SolverFactory("appsi_highs").solve(model, load_solutions=False)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return pyo.value(model.objective)


def test_the_farmer():
    m = load("farmer")["model"]
    result = pyrsm.solve(m)
    assert result.success
    assert result.fun == pytest.approx(-108390, rel=1e-9) == pyo.value(m.total)
    assert_allclose([v.value for v in m.acres.values()], [170, 80, 250], atol=1e-6)
    assert (result.stderr, result.gap < 0.2) == (0, True)
    assert "exact" in str(result)
    worth = pyrsm.information_value(m)
    assert (worth.vss, worth.evpi) == pytest.approx((1150, 7015.5556))
    assert pyrsm.evaluate(m, [120, 80, 300]).mean == pytest.approx(-107240)
    assert by_highs(m) == pytest.approx(-108390)


@pytest.mark.parametrize("first", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("second", [pyo.minimize, pyo.maximize])
def test_either_stage_may_maximize(first, second):
    m = newsvendor(data=[10, 20, 30, 40, 50])
    m.later.cost.expr, m.later.cost.sense = int(second) * m.later.cost.expr, second
    m.total.expr, m.total.sense = int(first) * (m.order + int(second) * m.later.mean), first
    result = pyrsm.solve(m)
    assert (result.x[0], result.fun) == pytest.approx((40, -72 * int(first)))
    assert pyo.value(m.later.mean) == pytest.approx(-112 * int(second))
    assert by_highs(m) == pytest.approx(result.fun)
    assert pyrsm.information_value(m).evpi == pytest.approx(18)


def test_stages_that_pull_against_each_other_are_refused():
    m = newsvendor()
    m.total.expr = m.order - m.later.mean
    with pytest.raises(ValueError, match="pull against each other"):
        pyrsm.solve(m)


def random_program(seed):
    """Random data in every place, and some programs in which a decision can leave the second stage infeasible."""
    rng, now, then, rows = np.random.default_rng(seed), range(3), range(4), range(3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(now, bounds=(-5, 10), within=pyo.Integers if seed % 3 == 0 else pyo.Reals)
    m.limit = pyo.Constraint(expr=sum(m.x.values()) <= 20)
    m.later = b = pyrsm.Recourse()
    b.u = pyrsm.RandomParam(range(6), data=rng.uniform(0.5, 1.5, (int(rng.integers(1, 150)), 6)))
    u = [b.u[k] if k == 0 or rng.random() < 0.5 else 1.0 for k in range(6)]
    b.y = pyo.Var(then, bounds=lambda _, j: (0, 6 * u[1] if j else None))
    b.short = pyo.Var(rows, bounds=(0, None if seed % 2 else 2))
    T, W, h = rng.normal(size=(3, 3)), rng.normal(size=(3, 4)), rng.normal(0, 4, 3)
    b.rows = pyo.ConstraintList()
    for i in rows:
        body = sum(T[i, j] * (u[2] if j == i else 1) * m.x[j] for j in now) + b.short[i]
        body += sum(W[i, j] * (u[3] if j == i else 1) * b.y[j] for j in then)
        b.rows.add(body == h[i] * u[0] if i == 0 else body >= h[i] * u[0])
    prices = rng.uniform(0.1, 2, 4)
    b.cost = pyo.Objective(
        expr=sum(prices[j] * u[4] * b.y[j] for j in then) + 9 * sum(b.short.values()) + u[5] * m.x[0]
    )
    m.total = pyo.Objective(expr=sum(c * m.x[j] for j, c in enumerate(rng.normal(size=3))) + 2 * b.mean + 7)
    return m


@pytest.mark.parametrize("seed", range(30))
def test_random_programs_agree_with_their_extensive_form(seed):
    m, method = random_program(seed), LShaped(cut_groups=[None, 1, 1000, None, 3][seed % 5])
    if (best := by_highs(m)) is None:
        with pytest.raises(ValueError, match="infeasible"):
            pyrsm.solve(m, method=method, seed=seed)
        return
    result = pyrsm.solve(m, method=method, seed=seed)
    assert result.success
    assert result.fun == pytest.approx(best, rel=2e-4 if seed % 3 == 0 else 2e-6, abs=1e-6)
    assert result.fun - result.gap <= best + 1e-7
    assert pyrsm.evaluate(m).mean == pytest.approx(result.fun, abs=1e-6)


def test_a_sampled_solve_nears_the_optimum_and_keeps_its_budget():
    m = newsvendor()
    result = pyrsm.solve(m, budget=20_000, seed=1)
    assert result.success
    assert 10_000 < result.nfev <= 20_000
    assert newsvendor_cost(result.x[0]) - newsvendor_cost(75) < 0.1
    assert abs(result.fun - newsvendor_cost(result.x[0])) < 5 * result.stderr
    assert "95% bound" in result.message
    assert pyrsm.solve(newsvendor(), budget=20_000, seed=1).x == result.x


@pytest.mark.slow
def test_without_a_budget_sampling_ends_at_the_tolerance():
    for tolerance in (None, 1e-3):
        result = pyrsm.solve(newsvendor(lambda rng: rng.uniform(0, 100)), seed=1, tolerance=tolerance)
        assert result.gap <= (tolerance or 0.01) * abs(result.fun)
        assert result.nfev < 1_000_000


@pytest.mark.slow
def test_the_gap_covers_the_true_gap_and_shrinks():
    def draws(rng):  # not stratified, so that the decisions are visibly off
        return rng.uniform(0, 100)

    small = [pyrsm.solve(newsvendor(draws), budget=1500, seed=seed) for seed in range(20)]
    assert np.mean([newsvendor_cost(r.x[0]) - newsvendor_cost(75) <= r.gap for r in small]) >= 0.8
    assert np.mean([r.interval[0] <= newsvendor_cost(r.x[0]) <= r.interval[1] for r in small]) >= 0.75
    large = [pyrsm.solve(newsvendor(draws), budget=30_000, seed=seed) for seed in range(3)]
    assert np.median([r.gap for r in large]) < np.median([r.gap for r in small]) / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("declared", "means", "covariance"),
    [
        ({"distribution": stats.norm(3, 2)}, [3, 3], 0),
        ({"distribution": stats.norm([1, 5], 1)}, [1, 5], 0),
        ({"distribution": {"b": stats.poisson(4), "a": stats.binom(4, 0.5)}}, [2, 4], 0),
        ({"distribution": stats.rv_discrete(values=([0, 10], [0.7, 0.3]))}, [3, 3], 0),
        ({"distribution": stats.multivariate_normal([1, 2], [[2, 1.5], [1.5, 2]])}, [1, 2], 1.5),
        ({"distribution": stats.dirichlet([1, 1])}, [0.5, 0.5], -1 / 12),
        ({"distribution": lambda rng: rng.normal() + np.array([1, 2])}, [1, 2], 1),
        ({"distribution": lambda rng: {"b": 2, "a": rng.normal(1)}}, [1, 2], 0),
        ({"distribution": lambda rng: pd.Series({"b": 2, "a": 1})}, [1, 2], 0),
        ({"data": [[0, 0], [2, 4]]}, [1, 2], 2),
        ({"data": pd.DataFrame({"day": [1, 2], "b": [0, 4], "a": [0, 2]})}, [1, 2], 2),
        ({"data": {"b": [0, 4], "a": [0, 2]}}, [1, 2], 2),
    ],
)
def test_the_ways_to_state_random_data(declared, means, covariance):
    for expression, truth in ((lambda d: d["a"], means[0]), (lambda d: d["a"] * d["b"], np.prod(means) + covariance)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=0)
        m.later = pyrsm.Recourse()
        m.later.d = pyrsm.RandomParam(["a", "b"], **declared)
        m.later.y = pyo.Var(bounds=(expression(m.later.d), None))
        m.later.cost = pyo.Objective(expr=m.later.y + m.x)
        m.total = pyo.Objective(expr=m.later.mean)
        found = pyrsm.evaluate(m, replications=500, seed=1)
        assert abs(found.mean - truth) <= 5 * found.stderr + 1e-9


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"distribution": stats.gamma}, "all its parameters"),
        ({"distribution": stats.norm(0, -1)}, "invalid parameters"),
        ({"distribution": "normal"}, "Give a SciPy distribution"),
        ({"distribution": {"a": DEMAND}}, "no entry for the index 'b'"),
        ({"distribution": lambda rng: [1, 2, 3]}, "rows of 2 numbers"),
        ({"data": [[1, 2], [3, np.nan]]}, "NaN or infinity in row 1"),
        ({"distribution": stats.norm(pd.Series({"b": 2, "a": 1}))}, "Order them as 'a', 'b'"),
        ({"data": []}, "rows of 2 numbers"),
        ({}, "either distribution= or data="),
    ],
)
def test_bad_random_data_is_refused(declared, message):
    m = pyo.ConcreteModel()
    with pytest.raises(ValueError, match=message):
        m.demand = pyrsm.RandomParam(["a", "b"], **declared)


def must_meet_demand(distribution, capacity=None):
    m = newsvendor(distribution)
    m.later.market.set_value(m.later.sold == m.later.demand)
    m.order.setub(capacity)
    return m


@pytest.mark.parametrize(("distribution", "most"), [(stats.randint(0, 30), 29), (DEMAND, 100)])
def test_feasibility_cuts_cover_the_worst_scenario(distribution, most):
    result = pyrsm.solve(must_meet_demand(distribution), seed=1)
    assert result.success
    assert result.x[0] == pytest.approx(most)


def test_what_no_decision_can_make_feasible_is_named():
    with pytest.raises(ValueError, match=r"infeasible for the decision \(order = .*scenario \(later.demand = 29\)"):
        pyrsm.solve(must_meet_demand(stats.randint(0, 30), capacity=20))
    with pytest.raises(ValueError, match=r"infeasible for the decision \(order = 5\) in the scenario \(later.demand"):
        pyrsm.evaluate(must_meet_demand(DEMAND), [5])
    with pytest.raises(ValueError, match=r"infeasible for the decision .* Use the method 'auto'"):
        pyrsm.solve(must_meet_demand(DEMAND), method="strong")


def test_an_answer_that_a_rare_scenario_breaks_is_not_passed_off_as_safe():
    result = pyrsm.solve(must_meet_demand(stats.expon()), budget=5000, seed=1)
    assert result.x[0] > 4
    assert result.success == ("infeasible" not in result.message)


@pytest.mark.parametrize("sells", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_an_unbounded_second_stage_is_named(sells):
    m = newsvendor(sells=sells, data=[1, -1, 2])
    m.later.market.deactivate()
    m.later.extra = pyo.Var(within=pyo.NonNegativeReals)
    m.later.cost.expr += m.later.demand * m.later.extra
    with pytest.raises(ValueError, match=r"unbounded for the decision \(order = .*scenario \(later.demand = -1\)"):
        pyrsm.solve(m)


def test_an_unbounded_first_stage_is_named():
    m = newsvendor(data=[1, 2])
    m.total.expr = -m.order + m.later.mean
    with pytest.raises(ValueError, match=r"unbounded.*'order'"):
        pyrsm.solve(m)


@pytest.mark.slow
def test_a_small_sample_that_is_unbounded_is_not_taken_for_the_program():
    for seed in range(4):
        m = newsvendor(stats.expon(scale=0.9))
        m.later.market.deactivate()
        m.later.cost.expr = -m.later.demand * m.later.sold
        assert pyrsm.solve(m, seed=seed, time_limit=20, budget=6000).x[0] == pytest.approx(0)


@pytest.mark.slow
def test_samples_that_all_missed_a_rare_event_do_not_end_the_solve():
    def protection(seed):
        m = newsvendor(lambda rng: float(rng.random() < 0.004))
        m.later.cost.expr = 1000 * (m.later.demand - m.later.sold) + 1
        return pyrsm.solve(m, seed=seed).x[0]

    assert [protection(seed) for seed in range(4)] == pytest.approx([1] * 4)


def test_a_stage_with_no_free_variable():
    m = newsvendor(data=[2, 3, 9])
    m.later.sold.fix(2)
    assert (pyrsm.solve(m).x[0], pyo.value(m.total)) == pytest.approx((2, -6))
    m.order.fix(5)
    assert pyrsm.solve(m).fun == pytest.approx(-3)
    m.later.sold.unfix()
    assert pyrsm.solve(m).fun == pytest.approx(5 - 40 / 3)


def test_warm_solves_agree_with_cold_ones():
    m = load("assembly")["build"](parts=12, products=6)
    compiled, rng = compile_model(m), np.random.default_rng(1)
    scenarios = compiled.problem.second_stage.distribution.draw(40, rng)
    needs = compiled.problem.second_stage.linear
    for x in rng.uniform(0, 4, (3, 12)):
        warm = box_in(compiled.simulator.boxes).solve(Chunk(x, scenarios, sample=1))
        entries = needs.entries(scenarios)
        for at in range(0, 40, 4):
            matrix = needs.matrix(entries.coefficients[at]).toarray()
            bounds = np.column_stack([entries.lower[at], entries.upper[at]])
            cold = optimize.linprog(entries.cost[at, 12:], A_eq=matrix[:, 12:], b_eq=-matrix[:, :12] @ x, bounds=bounds)
            assert warm.values[at] == pytest.approx(cold.fun, rel=1e-9)
        other = rng.uniform(0, 4, 12)
        elsewhere = box_in(compiled.simulator.boxes).solve(Chunk(other, scenarios))
        assert np.all(elsewhere.values >= warm.values + warm.slopes @ (other - x) - 1e-7)


@pytest.mark.slow
def test_solves_leave_nothing_behind():
    compiled, rng = compile_model(load("assembly")["build"](parts=12, products=6)), np.random.default_rng(1)

    def objects_after(rounds):
        for _ in range(rounds):
            scenarios = compiled.problem.second_stage.distribution.draw(500, rng)
            box_in(compiled.simulator.boxes).solve(Chunk(rng.uniform(0, 4, 12), scenarios, int(rng.integers(2**60))))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = objects_after(4), objects_after(36)
    finally:
        tracemalloc.stop()
    assert late - early < 300_000  # bytes: less than two floats for each of the solves between


def test_an_integer_first_stage():
    result = pyrsm.solve(newsvendor(orders=pyo.NonNegativeIntegers, data=[1.5, 2.5, 7.6, 8.5]))
    assert (result.x[0], result.fun) == pytest.approx((8, -11.6))


def test_an_integer_second_stage_goes_to_the_extensive_form():
    m = newsvendor(sells=pyo.NonNegativeIntegers, data=[1.5, 2.5, 3.2, 7.6, 9])
    with pytest.raises(ValueError, match=r"'order', which is not binary\. Use 'auto'"):
        pyrsm.solve(m, method="l-shaped")
    result = pyrsm.solve(m)
    assert (result.x[0], result.fun) == pytest.approx((7, -9))
    assert "extensive form" in result.message
    sampled = pyrsm.solve(newsvendor(stats.uniform(0, 10), sells=pyo.NonNegativeIntegers), seed=1, budget=400)
    assert sampled.x[0] == pytest.approx(7)
    assert "95% bound" in sampled.message


def tracking(domain=pyo.Reals, **data):
    """The later correction costs as much as the miss that it leaves, so half the miss is corrected."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.later = pyrsm.Recourse()
    m.later.target = pyrsm.RandomParam(**data)
    m.later.y = pyo.Var(within=domain, bounds=(-20, 20))
    m.later.cost = pyo.Objective(expr=(m.x + m.later.y - m.later.target) ** 2 + m.later.y**2)
    m.total = pyo.Objective(expr=m.later.mean)
    return m


def test_a_nonlinear_second_stage():
    m = tracking(data=[0, 2, 7])
    result = pyrsm.solve(m)
    assert (result.x[0], result.fun) == pytest.approx((3, 13 / 3))
    assert "only if the program is convex" in result.message
    whole = pyrsm.extensive_form(m)
    whole.first["x"].value = 3
    for block, correction in zip(whole.scenario.values(), [-1.5, -0.5, 2], strict=True):
        block.second["later.y"].value = correction
    assert pyo.value(whole.objective) == pytest.approx(13 / 3)
    sampled = pyrsm.solve(tracking(distribution=stats.norm(3, 1)), budget=300, seed=1)
    assert sampled.x[0] == pytest.approx(3, abs=0.1)
    assert pyrsm.solve(tracking(pyo.Integers, data=[0, 4])).fun == pytest.approx(2, abs=1e-5)


def test_a_black_box_method_runs_on_the_second_stage(method):
    def cost(order):
        return order - 4 * (order - np.clip(order - 70, 0, 4) ** 2 / 8 - max(order - 74, 0))

    m = newsvendor(stats.uniform(70, 4))
    m.order.value, m.order.bounds = 40, (0, 100)
    result = pyrsm.solve(m, method=method, budget=400, seed=1)
    assert cost(40) - cost(result.x[0]) > 0.85 * (cost(40) - cost(73))
    assert abs(result.fun - cost(result.x[0])) < 5 * result.stderr + 0.1


def test_a_sample_is_fixed():
    program = pyrsm.sample(newsvendor(), 40, seed=1)
    assert pyrsm.solve(program).fun == pytest.approx(by_highs(program))
    assert pyrsm.solve(program).x[0] == pytest.approx(75, abs=2.5)


def test_sizes_are_checked_before_they_are_expanded():
    m = newsvendor()
    with pytest.raises(ValueError, match="infinitely many"):
        pyrsm.extensive_form(m)
    m.later.digits = pyrsm.RandomParam(range(70), distribution=stats.randint(0, 10))
    m.later.market.set_value(m.later.sold <= sum(m.later.digits.values()))
    with pytest.raises(ValueError, match=r"10\^70 scenarios is too large"):
        pyrsm.extensive_form(m)


@pytest.mark.slow
def test_sampled_information_values():
    worth = pyrsm.information_value(newsvendor(), seed=1)
    assert abs(worth.vss - (newsvendor_cost(50) - newsvendor_cost(75))) < 5 * worth.vss_stderr + 0.1
    assert abs(worth.evpi - (newsvendor_cost(75) + 150)) < 5 * worth.evpi_stderr + 0.1


def third_stage(m):
    m.later.then = pyrsm.Recourse()


def foresight(m):
    m.early = pyo.Constraint(expr=m.order >= m.later.demand)


def nothing_random(m):
    m.later.market.set_value(m.later.sold <= pyo.value(m.later.demand))


def fixed_under_a_random_bound(m):
    m.later.sold.setub(m.later.demand)
    m.later.sold.fix(1)


def no_later_objective(m):
    m.later.cost.deactivate()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (third_stage, "'later.then' makes a third stage"),
        (foresight, "Constraint 'early' is in the first stage, but uses 'later.demand'"),
        (nothing_random, "'later.demand' appears nowhere"),
        (fixed_under_a_random_bound, "'later.sold' has a random bound"),
        (no_later_objective, "Recourse 'later' has no active objective"),
    ],
)
def test_a_misplaced_part_is_refused_by_name(spoil, message):
    m = newsvendor()
    spoil(m)
    with pytest.raises(ValueError, match=message):
        pyrsm.solve(m)


def test_an_ordinary_solver_refuses_a_recourse(tmp_path):
    m = newsvendor()
    for ending in ("lp", "nl"):
        with pytest.raises(ValueError, match="pyrsm"):
            m.write(str(tmp_path / f"model.{ending}"))


def test_the_model_clones_pickles_and_solves_again():
    m = newsvendor(data=[10, 20, 30, 40, 50])
    m.price = pyo.Param(initialize=1, mutable=True)
    m.total.expr = m.price * m.order + m.later.mean
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyrsm").solve(m))
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert pyo.value(copy.total) == pytest.approx(-72)
        copy.price = 3
        assert pyrsm.solve(copy).x[0] == pytest.approx(20)
    assert m.order.value == pytest.approx(40)


@pytest.mark.parametrize("stop", ["callback", "Ctrl-C", "time limit"])
def test_a_stopped_solve_returns_its_best_decision(stop, monkeypatch):
    seen = []

    def callback(entry):
        seen.append(entry)
        if entry.nit == 3 and stop == "callback":
            raise StopIteration
        if entry.nit == 3 and stop == "Ctrl-C":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("time.monotonic", lambda: 100.0 * (len(seen) >= 3))
    m = load("assembly")["build"](parts=12, products=6)
    result = pyrsm.solve(m, seed=1, callback=callback, time_limit=50 if stop == "time limit" else None)
    assert not result.success
    assert stop in result.message
    assert_allclose(result.x, seen[-1].x)


def test_the_assembly_problem():
    build = load("assembly")["build"]
    published = pyrsm.solve(build(published=True, parts=40, products=20), seed=1)
    assert_allclose([published.fun, *published.x], 0, atol=1e-6)
    profitable = pyrsm.sample(build(parts=30, products=15), 30, seed=1)
    assert pyrsm.solve(profitable).fun == pytest.approx(by_highs(profitable), rel=2e-6)
    assert by_highs(profitable) < 0


@pytest.mark.slow
def test_nothing_is_printed():
    script = """
from twostage.test_two_stage import *
for m in newsvendor(), tracking(data=[0, 4]), tracking(pyo.Integers, data=[0, 4]):
    pyrsm.solve(m, seed=1)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=ROOT / "tests")
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
