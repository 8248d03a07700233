"""What real models hold: ordered sets, balances, units, transformations and Suffixes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import on_most_seeds
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from twins import Twins, blending, disc, plants

import pyrsm


def one_of_three(m, term):
    """Alone, each is best at 2, 3 or -4, and gains the square of that."""
    m.x = pyo.Var(range(3), bounds=(-5, 5), initialize={0: 1, 1: 0, 2: 0})
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.goal = pyo.Objective(expr=term(lambda a, b, c: (a - 2) ** 2 + (b - 3) ** 2 + (c + 4) ** 2, *m.x.values()))


def test_sos1_holds_at_every_run_and_the_best_member_is_found():
    twins = Twins(one_of_three)
    assert twins.gap(13, budget=300) < 0.02
    assert (np.abs(twins.points) > 1e-7).sum(axis=1).max() == 1
    assert list(twins.result.values) == ["x[0]", "x[1]", "x[2]"]


def test_sos2_keeps_to_neighbours_in_the_order_of_the_weights():
    def build(m, term):
        m.share, m.buy = pyo.Var("abcd", within=pyo.NonNegativeReals), pyo.Var(initialize=5)
        amounts, bills = {"c": 0, "a": 10, "d": 20, "b": 40}, {"c": 0, "a": 80, "d": 120, "b": 160}
        m.near = pyo.SOSConstraint(var=m.share, sos=2, weights={key: 1 + at for key, at in amounts.items()})
        m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
        m.bought = pyo.Constraint(expr=m.buy == sum(amounts[key] * m.share[key] for key in amounts))
        bill = sum(bills[key] * m.share[key] for key in bills)
        m.goal = pyo.Objective(expr=bill + term(lambda buy: 0.5 * (buy - 30) ** 2, m.buy))

    twins = Twins(build)
    assert twins.gap(138) < 0.01  # at 28. Mixing the two ends would give 112.
    assert twins.model.share["a"].value == twins.model.share["c"].value == 0


def test_a_default_piecewise_is_searched_beyond_its_first_piece():
    def build(m, term):
        """The first piece's best is 100, at 20. The discount gives 250 at 50."""
        m.order, m.price = pyo.Var(bounds=(0, 80), initialize=10), pyo.Var()
        m.discount = pyo.Piecewise(m.price, m.order, pw_pts=[0, 25, 80], f_rule=[0, 500, 775], pw_constr_type="EQ")
        m.goal = pyo.Objective(expr=term(lambda q: 30 * q - 0.25 * q**2, m.order) - m.price, sense=pyo.maximize)

    assert Twins(build, noise=0.01).gap(250) < 0.02


def chain(m, term):
    """The profit is 7 * made - 3 * feed, which is highest at a feed of 400 / 7."""
    m.feed, m.made, m.dried, m.income = pyo.Var(bounds=(0, 120)), pyo.Var(), pyo.Var(), pyo.Var()
    m.selling = pyo.Constraint(expr=m.income == 10 * m.dried)
    m.drying = pyo.Constraint(expr=2 * m.dried == 1.4 * m.made)
    m.making = pyo.Constraint(expr=m.made == term(lambda feed: feed - 0.005 * feed**2, m.feed))
    m.goal = pyo.Objective(expr=m.income - 3 * m.feed, sense=pyo.maximize)


def test_equalities_define_variables_in_a_chain():
    m = Twins(chain, noise=0.02).model
    result = pyrsm.solve(m, budget=300, seed=1)
    assert m.feed.value == pytest.approx(400 / 7, rel=0.05)
    assert m.made.value == pytest.approx(pyo.value(m.sim.mean))
    assert m.income.value == pytest.approx(10 * m.dried.value) == pytest.approx(7 * m.made.value)
    assert result.fun == pytest.approx(pyo.value(m.goal))


@pytest.mark.slow
def test_a_bound_on_a_defined_variable_is_a_simulated_constraint():
    m = Twins(chain, noise=0.02).model
    m.dried.setub(21)
    result = pyrsm.solve(m, budget=300, seed=1)
    assert result.constraints["bounds of dried"].is_met
    assert 20.3 < 0.7 * (m.feed.value - 0.005 * m.feed.value**2) <= 21


def test_units_are_checked_and_do_not_change_the_answer():
    pytest.importorskip("pint")
    from pyomo.core.base.units_container import InconsistentUnitsError
    from pyomo.util.check_units import assert_units_consistent

    m, units = pyo.ConcreteModel(), pyo.units
    m.length = pyo.Var(bounds=(0, 5), units=units.km)
    metres = units.convert(m.length, units.m)
    m.sim = pyrsm.Simulation(lambda x, rng: (x - 2000) ** 2 / 1e4 + rng.normal(), inputs=[metres], units=units.kg)
    m.goal = pyo.Objective(expr=m.sim.mean + 100 * units.kg / units.km * m.length)
    assert_units_consistent(m)
    assert pyrsm.solve(m, budget=80, seed=1).x == pytest.approx([1.5], abs=0.01)
    assert_units_consistent(m)
    m.wrong = pyo.Constraint(expr=m.sim.mean <= m.length)
    with pytest.raises(InconsistentUnitsError):
        assert_units_consistent(m)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_is_solved_after_its_transformation(name):
    def build(m, term):
        m.speed, m.wear = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 20))
        m.goal = pyo.Objective(expr=term(lambda speed: 5 + (speed - 6) ** 2, m.speed) + m.wear)
        m.gear = Disjunction(expr=[[m.speed <= 2], [m.speed >= 7, m.wear >= m.speed - 3]])
        pyo.TransformationFactory(name).apply_to(m)

    assert Twins(build).gap(10, budget=100) < 0.01


def test_a_differential_equation_is_solved_after_its_transformation():
    def build(m, term):
        m.time = ContinuousSet(bounds=(0, 1))
        m.level, m.drain = pyo.Var(m.time, initialize=1), pyo.Var(bounds=(0, 5))
        m.change = DerivativeVar(m.level)
        m.flow = pyo.Constraint(m.time, rule=lambda m, t: m.change[t] == -m.drain * m.level[t])
        m.level[0].fix(1)
        m.goal = pyo.Objective(expr=m.drain + term(lambda left: 8 * left, m.level[1]))
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)

    assert Twins(build).gap(1 + np.log(8), budget=100) < 0.01


def aliased():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var(bounds=(0, 9), initialize=1)
    m.alias, m.most = pyo.Constraint(expr=m.a == m.b), pyo.Constraint(expr=m.b <= 4)
    m.sim = pyrsm.Simulation(lambda a, rng: (a - 7) ** 2 + rng.normal(0, 0.01), inputs=[m.a])
    m.goal, m.scaling_factor = pyo.Objective(expr=m.sim.mean), pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.a] = 100
    return m


@pytest.mark.parametrize("name", ["contrib.aggregate_vars", "core.scale_model", "contrib.constraints_to_var_bounds"])
def test_a_transformation_reaches_the_inputs(name):
    m = pyo.TransformationFactory(name).create_using(aliased())
    assert pyrsm.solve(m, budget=60, seed=1).fun == pytest.approx(9, abs=0.05)


def with_suffixes(build, maximize=False, noise=0.005):
    m = Twins(build, noise=noise).model
    m.dual, m.rc, m.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    m.dual[m.goal] = m.rc[m.goal] = m.slack[m.goal] = 99
    if maximize:
        m.goal.expr, m.goal.sense = -m.goal.expr, pyo.maximize
    return m


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_and_reduced_costs_have_the_signs_of_an_lp_solver(sign):
    m = with_suffixes(blending, maximize=sign < 0)
    pyrsm.solve(m, budget=100, seed=1)
    assert {row.name: dual for row, dual in m.dual.items()} == pytest.approx({"need": 6 * sign, "clean": 0})
    assert (m.rc[m.pure], m.rc[m.scrap], m.rc[m.ore]) == pytest.approx((3 * sign, 0, 0))
    assert not m.slack


def test_the_dual_of_a_nonlinear_row():
    m = with_suffixes(disc)
    pyrsm.solve(m, budget=150, seed=1)
    assert m.dual[m.inside] == pytest.approx(-0.5, rel=0.03)  # at (2, 2)


def test_duals_are_those_with_the_integers_held():
    m = with_suffixes(plants)
    pyrsm.solve(m, budget=100, seed=1)
    assert (m.dual[m.need], m.dual[m.room[1]]) == pytest.approx((5, -2))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@on_most_seeds
def test_the_dual_of_a_simulated_constraint(sign, seed):
    def build(m, term):
        m.x = pyo.Var(bounds=(0, 10), initialize=8)
        m.enough = pyo.Constraint(expr=term(lambda x: x**2, m.x) >= 16)
        m.goal = pyo.Objective(expr=4 * m.x)

    m = with_suffixes(build, maximize=sign < 0)
    pyrsm.solve(m, budget=200, seed=seed)
    assert m.dual[m.enough] == pytest.approx(0.5 * sign, rel=0.05)


def test_the_dual_of_a_defining_equality():
    m = with_suffixes(chain)
    pyrsm.solve(m, budget=100, seed=1)
    assert [m.dual[row] for row in (m.selling, m.drying, m.making)] == pytest.approx([1, 5, 7])


def test_a_defined_variable_at_its_bound_has_a_reduced_cost():
    """One more of dried takes 1 / 0.7 of made, and each of that 1 / 0.632 of feed, at 3."""
    m = with_suffixes(chain, noise=0)
    m.dried.setub(21)
    pyrsm.solve(m, budget=100, seed=1)
    assert m.dual[m.making] == pytest.approx(3 / 0.632, rel=0.03)
    assert m.rc[m.dried] == pytest.approx(10 - m.dual[m.making] / 0.7)


def test_a_method_that_has_no_duals_leaves_none_from_before():
    m = with_suffixes(blending)
    pyrsm.solve(m, budget=30, seed=1, method="spsa")
    assert not m.dual
    assert not m.rc
