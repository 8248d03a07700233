"""Weights, expected values, an added cvar, and what happens in each scenario."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from programs import DEMANDS, capacity, imported
from scipy import stats

import pyrsm
from pyrsm.methods.adaptive.options import Adaptive

TABLE = pd.DataFrame({"a": [10, 20, 200], "b": [0, 5, 100], "chance": [0.5, 0.49, 0.01]}, ["low", "mid", "high"])


def from_table(data, **more):
    return capacity(pyrsm.RandomParam(["a", "b"], data=data, **more))


@pytest.mark.parametrize(
    ("data", "probabilities"),
    [
        (TABLE, "chance"),
        (TABLE.to_dict("list"), "chance"),
        (TABLE.to_dict("records"), "chance"),
        (TABLE, TABLE.chance[::-1]),
        (TABLE[["a", "b"]].to_numpy(), [0.5, 0.49, 0.01]),
    ],
)
def test_the_ways_to_give_probabilities(data, probabilities):
    assert pyrsm.solve(from_table(data, probabilities=probabilities)).fun == pytest.approx(25 + 0.01 * 4 * 275)


@pytest.mark.parametrize(
    ("data", "probabilities", "message"),
    [
        (TABLE, None, "column 'chance', which seems to hold"),
        ([row for _, row in TABLE.iterrows()], None, "column 'chance', which seems to hold"),
        (TABLE[["a", "b"]].assign(Prob=[50, 49, 1]), None, "column 'Prob', which seems to hold"),
        (TABLE, "weight", "no column 'weight'"),
        (TABLE, [0.5, 0.5], "3 rows"),
        (TABLE, [5, 4, 1], "'later.demand' sum to 10"),
        (TABLE, [1.5, -0.5, 0], "include -0.5"),
        (TABLE, {"low": 0.5, "mid": 0.4, "top": 0.1}, "Label them alike"),
    ],
)
def test_probabilities_are_not_dropped_or_misread(data, probabilities, message):
    with pytest.raises(ValueError, match=message):
        from_table(data, probabilities=probabilities)


def test_a_column_that_may_hold_weights_gets_a_warning():
    with pytest.warns(UserWarning, match="equally likely, though it has the column 'weight'"):
        from_table(TABLE[["a", "b"]].assign(weight=[200, 160, 5]))


def test_a_table_s_index_names_its_scenarios():
    m = from_table(TABLE, probabilities=[0.5, 0.5, 0])
    m.later.short.setub(100)
    assert pyrsm.solve(m).x == pytest.approx([200])  # a scenario of probability 0 must still be feasible
    table = pyrsm.scenario_results(m, [20], duals=True)
    assert list(table.columns) == ["probability", "cost", "later.short", "later.meet"]
    assert table.loc["mid"].tolist() == pytest.approx([0.5, 20, 5, 4])
    assert table.loc["high"].tolist() == pytest.approx([0, np.inf, np.nan, np.nan], nan_ok=True)
    own = pyrsm.scenario_model(m, "mid", [20])
    assert [pyo.value(part) for part in (own.x, own.later.demand["b"], own.later.cost)] == pytest.approx([20, 5, 20])
    assert (m.x.value, m.later.short.value) == (pytest.approx(200), None)
    with pytest.raises(ValueError, match=r"infeasible for the decision \(x = 20\) in the scenario 'high'"):
        pyrsm.scenario_model(m, "high", [20])
    with pytest.raises(ValueError, match="Pass one of 'low', 'mid', 'high'"):
        pyrsm.scenario_model(m, "top")


def reliable(risk=0.1, **data):
    m = capacity(pyrsm.RandomParam(**data or {"data": DEMANDS}))
    m.later.fails = pyo.Var(within=pyo.Binary)
    m.later.flag = pyo.Constraint(expr=m.later.short <= 400 * m.later.fails)
    m.reliable = pyo.Constraint(expr=m.later.expected(m.later.fails) <= risk)
    return m


def test_a_chance_constraint_beside_a_cost(tmp_path):
    m = pickle.loads(pickle.dumps(reliable().clone()))
    first, again = (pyrsm.solve(m, journal=tmp_path / "journal") for _ in range(2))
    assert (*first.x, first.fun, first.gap) == pytest.approx((180, 204, 0), abs=1e-4)
    assert again.reused == again.nfev > 0
    assert pyo.value(m.reliable.body) == pytest.approx(0.1) == first.constraints["reliable"].mean
    assert pyrsm.scenario_results(m)["later.fails"].tolist() == [0] * 9 + [1]
    with pytest.raises(ValueError, match=r"infeasible for the decision \(x = 150\).* under 'reliable'"):
        pyrsm.evaluate(m, [150])
    m.reliable.deactivate()
    assert pyrsm.solve(m, method="auto").x == pytest.approx([150])


def test_an_expected_value_in_an_equality_a_definition_and_the_objective():
    m = capacity()
    m.unserved, short = pyo.Var(), m.later.expected(m.later.short)
    m.define, m.target = pyo.Constraint(expr=m.unserved == short), pyo.Constraint(expr=short == 3)
    assert pyrsm.solve(m).values == pytest.approx({"x": 210, "unserved": 3})
    m.target.deactivate()
    m.cost.expr += 3 * m.unserved  # a shortage now costs 7
    assert pyrsm.solve(m).values == pytest.approx({"x": 180, "unserved": 6})


def test_an_expected_value_of_a_nonlinear_expression():
    m = capacity()
    m.calm = pyo.Constraint(expr=m.later.expected(m.later.short**2) <= 40)
    assert pyrsm.solve(m).x == pytest.approx([220], abs=1e-3)


def test_an_expected_value_survives_scaling():
    m = capacity()
    m.served, m.scaling_factor = pyo.Constraint(expr=m.later.expected(m.later.short) <= 3), pyo.Suffix(direction=1)
    m.scaling_factor[m.later.short] = 0.01
    assert pyrsm.solve(
        pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    ).fun == pytest.approx(222)


def test_continuous_data_needs_a_sample():
    m = reliable(distribution=stats.uniform(0, 100))
    for call in (
        pyrsm.solve,
        pyrsm.extensive_form,
        lambda m: pyrsm.evaluate(m, [90]),
        lambda m: pyrsm.scenario_results(m, [90]),
    ):
        with pytest.raises(ValueError, match=r"pyrsm\.sample"):
            call(m)
    assert 85 <= pyrsm.solve(pyrsm.sample(m, 20, seed=1)).x[0] <= 90


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: pyrsm.solve(m, method="l-shaped"), "ties them together"),
        (lambda m: pyrsm.solve(m, method=Adaptive()), "chosen together"),
        (lambda m: pyrsm.solve(m, budget=12), "at least 20"),
        (lambda m: m.later.expected(m.later.short >= 1), "pass a binary variable"),
        (lambda m: pyrsm.solve(reliable(risk=-0.1)), "no decision meets 'reliable'"),
        (pyrsm.information_value, "without a cvar or an expected value"),
        (lambda m: pyrsm.sample(m, 3).with_cvar(95), "level must be a number between 0 and 1"),
        (lambda m: pyrsm.sample(m, 3).with_cvar(0.9, -1), "weight must be a number"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(reliable())


def test_a_limit_on_the_mean_of_a_binary_is_exact():
    m = reliable()
    m.later.cost.expr, m.cost.expr = m.later.fails, m.x
    m.reliable.set_value(m.later.mean <= 0.25)
    result = pyrsm.solve(m, budget=300)
    assert (*result.x, result.gap, result.stderr) == pytest.approx((150, 0, 0), abs=1e-4)
    assert result.constraints["reliable"].mean == pytest.approx(0.2)


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("sense", [1, -1])
def test_an_imported_program_with_a_cvar_and_its_scenarios(sense, is_curved):
    program = imported(sense, is_curved).with_cvar(0.8, weight=0.25)
    result = pyrsm.solve(program)
    assert (*result.x, sense * result.fun) == pytest.approx((180, 180 + 4 * 6 + 0.25 * 4 * 30), abs=1e-3)
    table = pyrsm.scenario_results(program, result, duals=True)
    found = table.loc["year9", ["probability", "cost", "short[town]", "meet"]]
    assert found.tolist() == pytest.approx([0.1, sense * 240, 60, sense * 4], abs=1e-3)
    own = pyrsm.scenario_model(program, "year9", result)
    assert (own.name, pyo.value(own.cost), own.dual[own.meet]) == (
        "year9",
        *(pytest.approx(sense * v) for v in (420, 4)),
    )


def test_a_multiple_of_the_whole_cost_is_still_split_into_its_stages():
    m = pyo.ConcreteModel()
    m.demand, m.x, m.short = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 400)), pyo.Var(bounds=(0, None))
    m.meet, m.cost = pyo.Constraint(expr=m.x + m.short >= m.demand), pyo.Objective(expr=(m.x + 4 * m.short) / 10)
    program = pyrsm.two_stage(m, [m.x], [(m.demand, DEMANDS)]).with_cvar(0.8, 0.25)
    assert pyrsm.solve(program).fun == pytest.approx(23.4)
    assert pyrsm.scenario_results(program).cost.tolist() == pytest.approx([0] * 9 + [24])


def test_cvars_add_up_also_beside_an_expected_value():
    m = capacity()
    m.served = pyo.Constraint(expr=m.later.expected(m.later.short) <= 8)
    program = pyrsm.sample(m, 10, seed=1).with_cvar(0.8, 0.125).with_cvar(0.8, 0.125)
    assert pyrsm.solve(program).fun == pytest.approx(234)
    assert (pyo.value(m.served.body), pyo.value(m.later.mean)) == pytest.approx((6, 24))


def test_a_sample_s_scenario_is_created_again_but_not_by_a_creator_that_has_changed():
    program = pyrsm.sample(imported(demands=(demands := list(DEMANDS))), 3, seed=1)
    shortages = pyrsm.scenario_results(program, [0])["short[town]"]
    assert [pyrsm.scenario_model(program, at, [0]).short["town"].value for at in range(3)] == shortages.tolist()
    demands.reverse()
    with pytest.raises(ValueError, match="seed them by the scenario's name"):
        pyrsm.scenario_model(program, 0, [0])


def test_independent_tables_and_a_variable_called_cost():
    m = pyo.ConcreteModel()
    m.x, m.cost, m.feed, m.price = pyo.Var(bounds=(0, 0)), pyo.Var(within=pyo.Integers), pyo.Var(), pyo.Var()
    m.bill, m.total = pyo.Constraint(expr=m.cost >= m.feed * m.price + m.x), pyo.Objective(expr=2 * m.cost)
    random = [(m.feed, pd.Series({"dry": 1.0, "wet": 2.0}), [0.25, 0.75]), (m.price, [1.2, 2.4])]
    with pytest.raises(ValueError, match="'feed' cannot be random, because it is not fixed"):
        pyrsm.two_stage(m, [m.x], random)
    m.feed.fix(9)
    m.price.fix(9)
    table = pyrsm.scenario_results(program := pyrsm.two_stage(m, [m.x], random), [0], duals=True)
    assert list(table.index) == list(itertools.product(["dry", "wet"], [0, 1]))
    assert table.probability.tolist() == [0.125, 0.125, 0.375, 0.375]
    assert (table.cost / 2).tolist() == table["cost (second stage)"].tolist() == [2, 3, 3, 5]
    assert table.bill.tolist() == [0] * 4  # the integer is held
    own = pyrsm.scenario_model(program, ("wet", 1), [0])
    assert (own.feed.value, own.price.value, own.cost.value, m.feed.value) == (2, 2.4, 5, 9)


def test_second_stage_variables_start_where_the_user_put_them():
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(0, 0.1))
    m.y, m.heat = pyo.Var(bounds=(0, None), initialize=3), pyo.Var(bounds=(0, None), initialize=302)
    m.roots = pyo.Constraint(expr=(m.y - 1) * (m.y - 2) * (m.y - 3) == m.x + m.d)
    m.law, m.gain = pyo.Constraint(expr=pyo.log(m.heat - 300) == m.d), pyo.Objective(expr=m.y - m.x, sense=pyo.maximize)
    program = pyrsm.two_stage(m, [m.x], [(m.d, [-0.01, 0.01])])
    assert pyrsm.solve(program).fun == pytest.approx(3, abs=1e-3) == pyrsm.evaluate(program).mean
    assert pyrsm.scenario_results(program).heat.tolist() == pytest.approx(300 + np.exp([-0.01, 0.01]))
    assert pyrsm.information_value(program).evpi == pytest.approx(0, abs=1e-6)
    assert pyrsm.extensive_form(program).scenario[1].second["y"].value == 3


@pytest.mark.parametrize("how", ["l-shaped", "extensive", "curved"])
def test_duals_at_a_kink(how):
    """A limit of 200 on both is met at x = 110, where the expected cost has a kink. The rest goes to `other`."""
    m = capacity()
    m.other, m.idle = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint(expr=m.x + m.other + m.idle <= 200)
    m.cost.expr += 2 * m.idle - 0.8 * m.other + (m.idle**2 if how == "curved" else 0)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert pyrsm.solve(m, method=how.replace("curved", "auto")).x == pytest.approx([110, 90, 0], abs=1e-4)
    assert (m.dual[m.room], m.rc[m.idle], m.rc[m.x]) == pytest.approx((-0.8, 2.8, 0), abs=1e-5)


def test_duals_of_a_sampled_solve_and_beside_integers():
    m = capacity(pyrsm.RandomParam(distribution=stats.uniform(0, 200)))
    m.built, m.dual = pyo.Var(within=pyo.Binary), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.room = pyo.Constraint(expr=m.x <= 100 * m.built)
    for domain in (pyo.Binary, pyo.UnitInterval):
        m.built.domain = domain
        pyrsm.solve(m, budget=3000, seed=1, method=pyrsm.methods.LShaped(cut_groups=2))
        assert m.dual[m.room] == pytest.approx(1 - 4 * 0.5, abs=0.1)


@pytest.mark.slow
def test_the_report_shows_the_scenarios_costs():
    for program in imported(), imported().with_cvar(0.8, 0.01):
        page = pickle.loads(pickle.dumps(pyrsm.solve(program))).to_html()
        assert "distribution of the second stage's cost" in page
        assert "<th>mean</th><td>48</td>" in page
        assert "<th>highest</th><td>360</td>" in page


@pytest.mark.slow
def test_scenarios_on_workers():
    program = imported()
    with ThreadPoolExecutor(2) as threads:
        table = pyrsm.scenario_results(program, [100], executor=threads)
    assert table.cost.tolist() == [4 * max(demand - 100, 0) for demand in DEMANDS]
    worth = pyrsm.information_value(program, workers=2, solver="appsi_highs", time_limit=1000)
    assert (worth.vss, worth.evpi, worth.warnings) == (
        pytest.approx(111 + 4 * 25.6 - 198),
        pytest.approx(198 - 111),
        (),
    )


def test_columns_whose_names_match_nothing_go_by_position_with_a_warning():
    m = pyo.ConcreteModel()
    m.d, m.q = (pyo.Param(initialize=1, mutable=True) for _ in range(2))
    m.order, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, m.d))
    m.stock = pyo.Constraint(expr=m.sold <= m.order)
    m.cost = pyo.Objective(expr=m.order - m.q * m.sold)
    table = pd.DataFrame({"demand": [10, 20], "price": [3, 5]})
    with pytest.warns(UserWarning, match="'demand'.*'price' in this order, as 'd'.*'q'"):
        program = pyrsm.two_stage(m, [m.order], [([m.d, m.q], table)])
    assert pyrsm.solve(program).fun == pytest.approx(20 - (30 + 100) / 2)
