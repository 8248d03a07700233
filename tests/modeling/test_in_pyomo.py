"""What holds for every method on a Pyomo model."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import BLACK_BOX_METHODS, TARGET, Recorded, bowl, bowl_model, never
from numpy.testing import assert_allclose, assert_array_equal
from pyomo.gdp import Disjunction

import pyrsm


@pytest.mark.parametrize("ending", ["lp", "nl", "mps", "gms", "bar"])
@pytest.mark.parametrize("solved", [False, True])
def test_the_model_cannot_be_written_for_an_ordinary_solver(tmp_path, ending, solved):
    m = bowl_model()
    if solved:  # now the mean is a constant with a value, which a writer could pass on
        pyrsm.solve(m, budget=50, seed=1)
        m.x.fix()
    # The MPS writer, like the HiGHS interface, looks at no components but those it knows.
    with pytest.raises((ValueError, RuntimeError), match="nonlinear" if ending == "mps" else "pyrsm"):
        m.write(str(tmp_path / f"model.{ending}"))


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
@pytest.mark.parametrize("solved", [False, True])
def test_an_ordinary_solver_raises(solver, solved):
    m = bowl_model()
    m.y = pyo.Var(bounds=(0, 1))
    m.cost.expr += m.y
    if solved:
        pyrsm.solve(m, budget=50, seed=1)
        m.x.fix()
    assert pyo.SolverFactory(solver).available()
    with pytest.raises(Exception, match="does not support"):
        pyo.SolverFactory(solver).solve(m)


def test_fixed_variables_stay_fixed(method):
    simulator = Recorded()
    m = bowl_model(simulator)
    m.x[0].fix(3)
    result = pyrsm.solve(m, method=method, seed=1, budget=600)
    assert (m.x[0].value, m.x[0].fixed) == (3, True)
    assert {x[0] for x in simulator.points} == {3}
    assert result.values == {"x[1]": pytest.approx(2, abs=0.1)}


@pytest.mark.parametrize("bounds", [(0, 10), (0, None), (None, None), (None, 5), (-1e9, 1e9)])
def test_a_variable_without_a_value_gets_a_start(method, bounds):
    m = bowl_model(start=(None, None), bounds=bounds)
    assert_allclose(pyrsm.solve(m, method=method, seed=1).x, TARGET, atol=0.1)


def test_what_is_deactivated_is_ignored(method):
    m = bowl_model()
    m.off = pyo.Constraint(expr=m.x[0] >= 5)
    m.other_goal = pyo.Objective(expr=m.x[0])
    m.spare = pyo.Block()
    m.spare.count = pyo.Var(within=pyo.Integers, initialize=1)
    m.spare.limit = pyo.Constraint(expr=m.x[1] >= 5 + m.spare.count)
    m.spare.sim = pyrsm.Simulation(never, inputs=[m.spare.count])
    for component in (m.off, m.other_goal, m.spare):
        component.deactivate()
    assert_allclose(pyrsm.solve(m, method=method, seed=1, budget=800).x, TARGET, atol=0.1)


@pytest.mark.slow
def test_solving_again_equals_a_fresh_model(method):
    def build(shift, price, upper):
        m = pyo.ConcreteModel()
        m.shift, m.price = pyo.Param(initialize=shift, mutable=True), pyo.Param(initialize=price, mutable=True)
        m.x = pyo.Var([0, 1], bounds=(0, upper), initialize=1)
        m.sim = pyrsm.Simulation(lambda x, shift, rng: bowl(x - shift, rng), inputs=[m.x, m.shift])
        m.cost = pyo.Objective(expr=m.sim.mean + m.price * m.x[0])
        return m

    m = build(0, 0, 10)
    pyrsm.solve(m, method=method, seed=1, budget=200)
    m.shift, m.price = 2, 1
    m.x.setub(3.5)
    m.x.set_values({0: 1, 1: 1})
    again, fresh = (pyrsm.solve(model, method=method, seed=2, budget=800) for model in (m, build(2, 1, 3.5)))
    assert_array_equal(again.x, fresh.x)
    assert_allclose(again.x, [2.5, 3.5], atol=0.25)


def integer_input(m):
    m.x[1].domain = pyo.Integers


def binary_in_the_algebra(m):
    m.open = pyo.Var(within=pyo.Binary)
    m.cost.expr += m.open


def second_objective(m):
    m.risk = pyo.Objective(expr=m.x[0])


def rounding(m):
    m.cost.expr += pyo.floor(m.x[0])


def simulated_constraint(m):
    m.service = pyo.Constraint(expr=m.sim.mean <= 1)


def risk(m):
    m.cost.expr = m.sim.cvar(0.9)


def unbounded_ordered_set(m):
    m.spare = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.one_of = pyo.SOSConstraint(var=m.spare, sos=1)


def disjunction(m):
    m.either = Disjunction(expr=[[m.x[0] <= 0], [m.x[1] <= 0]])


def logical_constraint(m):
    m.flag = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=~m.flag)


def param_without_value(m):
    m.price = pyo.Param(mutable=True)
    m.cost.expr += m.price * m.x[0]


def fixed_without_value(m):
    m.x[0].fix(None)


def deactivated_simulation(m):
    m.sim.deactivate()


def chained_simulations(m):
    m.next = pyrsm.Simulation(never, inputs=[m.sim.mean])


def no_simulated_term(m):
    m.cost.expr = m.x[0]


def no_objective(m):
    m.cost.deactivate()


def unbounded_algebra(m):
    m.loan = pyo.Var(within=pyo.NonNegativeReals)
    m.cost.expr -= m.loan


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (second_objective, "2 active objectives: 'cost', 'risk'"),
        (rounding, "Objective 'cost' uses the function 'floor'"),
        (unbounded_ordered_set, r"Nothing bounds the variable 'spare\[0\]' in the SOSConstraint 'one_of'"),
        (disjunction, "'either"),
        (logical_constraint, "LogicalConstraint 'logic'"),
        (param_without_value, "Objective 'cost' uses 'price', whose value is None"),
        (fixed_without_value, r"Simulation 'sim' uses 'x\[0\]', whose value is None"),
        (deactivated_simulation, "Simulation 'sim' is deactivated"),
        (chained_simulations, "Simulation 'next' is itself a simulated mean"),
        (no_simulated_term, "Objective 'cost' has no simulated term"),
        (no_objective, "no active objective"),
        (unbounded_algebra, "unbounded.*'loan'"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(method, spoil, message):
    m = bowl_model(never)
    spoil(m)
    if (method, spoil) == ("nelder-mead", unbounded_algebra):
        message = "the variable 'loan'"
    with pytest.raises(ValueError, match=message):
        pyrsm.solve(m, method=method)


@pytest.mark.parametrize(
    ("extend", "named"),
    [
        (integer_input, r"'x\[1\]'"),
        (binary_in_the_algebra, "'open'"),
        (simulated_constraint, "'service'"),
        (risk, "cvar"),
    ],
)
def test_the_published_methods_point_to_auto_for_what_only_it_handles(extend, named):
    for method in set(BLACK_BOX_METHODS) - {"auto"}:
        m = bowl_model(never)
        extend(m)
        with pytest.raises(ValueError, match=f"{named}.*'auto'"):
            pyrsm.solve(m, method=method)


@pytest.mark.parametrize("start", [(0.25, 0.25, 0.25, 0.25), (1, 0, 0, 0), (0, 0, 0, 0), (1, 1, 1, 1)])
@pytest.mark.slow
def test_weights_sum_to_one_at_every_run(method, start):
    simulator = Recorded(lambda x, rng: bowl(x, rng, np.array([0.6, 0.4, 0.3, -0.5]), noise=0.03))
    m = bowl_model(simulator, start, bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    result = pyrsm.solve(m, method=method, seed=1)
    assert_allclose(np.sum(simulator.points, axis=1), 1, atol=1e-9)
    assert np.min(simulator.points) >= 0
    assert_allclose(result.x, [0.5, 0.3, 0.2, 0], atol=0.03)


@pytest.mark.parametrize(
    ("rows", "best"),
    [
        (lambda a, b: [b <= a], [1.5, 1.5]),
        (lambda a, b: [b <= a, a <= b], [1.5, 1.5]),
        (lambda a, b: [b <= a, a <= b + 1e-3], [1.5, 1.5]),
        (lambda a, b: [a + b == 5, 2 * a + 2 * b == 10, 3 * a + 3 * b == 15], [2, 3]),
        (lambda a, b: [a + b == 5, a - b == 1], [3, 2]),
        (lambda a, b: [a + b <= 2, b <= a], [1, 1]),
    ],
    ids=["inequality", "hidden equality", "sliver", "repeated equality", "one point", "vertex"],
)
def test_linear_constraints_hold_at_every_run(method, rows, best):
    simulator = Recorded()
    m = bowl_model(simulator)
    m.rows = pyo.ConstraintList()
    for row in rows(m.x[0], m.x[1]):
        m.rows.add(row)
    result = pyrsm.solve(m, method=method, seed=1, budget=800)
    assert_allclose(result.x, best, atol=0.1)
    assert "Ipopt" not in result.message
    for x in np.unique(simulator.points, axis=0):
        m.x.set_values(dict(enumerate(x)))
        assert min(row.slack() for row in m.rows.values()) > -1e-8


@pytest.mark.parametrize("start", [(3, 4), (0, 0)])
@pytest.mark.parametrize("equality", [False, True])
def test_a_nonlinear_constraint_from_an_infeasible_start(general_method, slack, start, equality):
    m = bowl_model(start=start)
    length = m.x[0] ** 2 + m.x[1] ** 2
    m.circle = pyo.Constraint(expr=length == 1 if equality else length <= 1)
    result = pyrsm.solve(m, method=general_method, seed=1, budget=500)
    assert result.x @ result.x == pytest.approx(1, abs=1e-7)
    assert_allclose(result.x, TARGET / np.linalg.norm(TARGET), atol=0.05 * slack)


def test_contradictions_are_reported_by_name(method):
    m = bowl_model(never)
    m.harmless = pyo.Constraint(expr=m.x[0] - m.x[1] <= 3)
    m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 5)
    m.little = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4)
    with pytest.raises(ValueError, match=r"contradict each other: no decision satisfies 'enough', 'little'\."):
        pyrsm.solve(m, method=method)
    m.little.deactivate()
    m.x.setub(2)
    with pytest.raises(ValueError, match=r"satisfies 'enough' within the bounds of 'x\[0\]', 'x\[1\]'"):
        pyrsm.solve(m, method=method)
    m.x[0].setlb(3)
    with pytest.raises(ValueError, match=r"bounds of the variable 'x\[0\]' contradict"):
        pyrsm.solve(m, method=method)


def test_a_nonlinear_contradiction_is_reported():
    m = bowl_model(never)
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 1)
    m.far = pyo.Constraint(expr=m.x[0] >= 2)
    with pytest.raises(ValueError, match=r"No feasible point.*'(disc|far)'.*contradict"):
        pyrsm.solve(m)


def test_a_constraint_on_fixed_variables_still_counts():
    m = bowl_model(never)
    m.x[0].fix(3)
    m.small = pyo.Constraint(expr=m.x[0] <= 1)
    with pytest.raises(ValueError, match="no decision satisfies 'small'"):
        pyrsm.solve(m)


@pytest.mark.slow
def test_algebraic_variables_are_solved_exactly_and_cost_no_runs(general_method):
    m = bowl_model()
    m.y = pyo.Var(range(40), initialize=0)
    m.link = pyo.Constraint(expr=sum(m.y.values()) == 40 * m.x[0])
    m.cost.expr += sum(y**2 for y in m.y.values()) / 40
    result = pyrsm.solve(m, method=general_method, seed=1, budget=800)
    assert_allclose(result.x[:2], [0.5, 2], atol=0.1)
    assert_allclose(result.x[2:], result.x[0], atol=1e-6)


@pytest.mark.slow
def test_several_simulations_in_blocks_and_a_nonlinear_use_of_their_means(method):
    calls = []

    def plant(speed, rng):
        calls.append(rng.random())
        return {"cost": (4 + speed**2) * rng.lognormal(-0.005, 0.1), "made": speed * rng.uniform(0.9, 1.1)}

    def site(block, number):
        block.speed = pyo.Var(bounds=(0.1, 10), initialize=5)
        block.sim = pyrsm.Simulation(plant, inputs=[number * block.speed], outputs=["cost", "made"])

    m = pyo.ConcreteModel()
    m.site = pyo.Block([1, 2], rule=site)
    m.unit_cost = pyo.Objective(expr=sum(b.sim.mean["cost"] / b.sim.mean["made"] for b in m.site.values()))
    result = pyrsm.solve(m, method=method, seed=1)
    assert result.values == pytest.approx({"site[1].speed": 2, "site[2].speed": 1}, rel=0.1)
    assert abs(result.fun - 8) < 4 * result.stderr + 0.02
    assert len(calls) == 2 * result.nfev
    assert calls[0] != calls[1]  # the two plants are independent
    assert pyo.value(m.unit_cost) == pytest.approx(result.fun)


def test_algebra_that_depends_on_a_mean_with_no_free_input(method):
    m = pyo.ConcreteModel()
    m.demand = pyrsm.Simulation(lambda rng: rng.normal(5, 1), inputs=[])
    m.stock = pyo.Var()
    m.miss = pyo.Objective(expr=(m.stock - m.demand.mean) ** 2)
    assert pyrsm.solve(m, method=method, seed=1).x == pytest.approx([5], abs=0.1)


def printed(m):
    stream = io.StringIO()
    m.pprint(stream)
    return stream.getvalue()


def test_a_solve_changes_nothing_but_the_values():
    m = bowl_model()
    m.idle, m.unset = pyo.Var(initialize=7, within=pyo.Integers), pyo.Var()
    m.x.set_values({0: 3, 1: 4})
    before = printed(m)
    result = pyrsm.solve(m, budget=200, seed=1)
    assert result.values == {"x[0]": m.x[0].value, "x[1]": m.x[1].value, "idle": 7}
    m.x.set_values({0: 3, 1: 4})
    assert printed(m) == before


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_solved_model_clones_pickles_and_solves_again(copy):
    m = bowl_model()
    result = pyrsm.solve(m, budget=100, seed=1)
    twin = copy(m)
    assert pyo.value(twin.cost) == pytest.approx(result.fun)
    twin.x[0].fix(5)
    assert pyrsm.solve(twin, budget=400, seed=1).values == {"x[1]": pytest.approx(2, abs=0.1)}
    assert pyo.value(twin.cost) > 15
    assert pyo.value(m.cost) == pytest.approx(result.fun)


def test_the_mean_has_a_value_only_where_it_was_estimated():
    m = bowl_model()
    m.display(ostream=io.StringIO())
    with pytest.raises(ValueError, match=r"no estimate.*pyrsm\.evaluate"):
        pyo.value(m.cost)
    pyrsm.solve(m, budget=100, seed=1)
    m.display(ostream=io.StringIO())
    m.x[0].value += 1
    with pytest.raises(ValueError, match="no estimate"):
        pyo.value(m.cost)
