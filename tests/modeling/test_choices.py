"""Choices, and domains with steps."""

import json
import pickle
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import always, on_most_seeds

import pyrsm
from pyrsm.report.page import report_page

RULES = {"fifo": (3, 1.0), "shortest": (7, 0.0), "due": (1, 0.5)}  # the best size, and the cost there


def cost(rule, size):
    return (size - RULES[rule][0]) ** 2 / 4 + RULES[rule][1]


def shop(seen=None, noise=0.05, **size):
    def simulate(rule, size, rng):
        if seen is not None:
            seen.append((rule, size))
        return cost(rule, size) + rng.normal(0, noise) * (1 + size / 10)

    m = pyo.ConcreteModel()
    m.rule, m.size = pyrsm.Choice(list(RULES)), pyo.Var(**(size or {"bounds": (0, 10)}))
    m.sim = pyrsm.Simulation(simulate, inputs=[m.rule, m.size])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "size"), [(40, {}), (150, {}), (200, {"initialize": 2})])
@on_most_seeds
def test_each_option_has_its_own_best_setting(budget, size, seed):
    result = pyrsm.solve(m := shop(**size), budget=budget, seed=seed)
    assert m.rule.value == result.values["rule"] == "shortest"
    assert m.size.value == pytest.approx(7, abs=0.4)
    always(result.nfev <= budget)
    assert pyo.value(m.cost) == pytest.approx(0, abs=0.25)


@pytest.mark.slow
@on_most_seeds
def test_the_algebra_prices_an_option_and_gives_it_a_range(seed):
    m = shop(seen := [])
    m.cost.expr += 0.8 * m.rule.chosen["due"]
    m.room = pyo.Constraint(expr=m.size <= 10 - 6 * m.rule.chosen["shortest"])
    pyrsm.solve(m, budget=40, seed=seed)
    assert (m.rule.value, m.size.value) == ("fifo", pytest.approx(3, abs=0.5))
    always(max(size for rule, size in seen if rule == "shortest") <= 4 + 1e-9)


@pytest.mark.slow
@on_most_seeds
def test_the_best_option_is_cut_short_by_a_nonlinear_constraint(seed):
    m = shop()
    m.room = pyo.Constraint(expr=m.size**2 <= 36)
    pyrsm.solve(m, budget=120, seed=seed)
    assert (m.rule.value, m.size.value) == ("shortest", pytest.approx(6, abs=0.01))


@pytest.mark.slow
@on_most_seeds
def test_an_option_that_needs_an_investment(seed):
    for price, best in (0.1, "shortest"), (2, "due"):
        m = shop()
        m.built, m.bought = pyo.Var(within=pyo.Binary, initialize=0), pyo.Var(bounds=(0, 100))
        m.needs = pyo.Constraint(expr=m.rule.chosen["shortest"] <= m.built)
        m.supply = pyo.Constraint(expr=m.bought >= m.size)
        m.cost.expr += price * m.built + 0.01 * m.bought
        pyrsm.solve(m, budget=100, seed=seed)
        assert (m.rule.value, m.built.value) == (best, best == "shortest")
        assert m.bought.value == pytest.approx(m.size.value)


@pytest.mark.slow
@on_most_seeds
def test_a_simulated_constraint_rules_out_the_cheapest_option(seed):
    def simulate(rule, size, rng):
        wait = {"fifo": 0, "shortest": 9, "due": 2 - size / 2}[rule]
        return {"cost": cost(rule, size) + rng.normal(0, 0.05), "wait": wait + rng.normal(0, 0.05)}

    m = pyo.ConcreteModel()
    m.rule, m.size = pyrsm.Choice(list(RULES)), pyo.Var(bounds=(0, 10))
    m.sim = pyrsm.Simulation(simulate, inputs=[m.rule, m.size], outputs=["cost", "wait"])
    m.cost, m.wait = pyo.Objective(expr=m.sim.mean["cost"]), pyo.Constraint(expr=m.sim.mean["wait"] <= 1.25)
    result = pyrsm.solve(m, budget=400, seed=seed)
    assert (result.success, m.rule.value) == (True, "due")
    assert 1.47 < m.size.value < 1.8


@pytest.mark.parametrize("budget", [30, 200])
@on_most_seeds
def test_options_are_any_objects(budget, seed):
    options, m = [None, (1, 2), {"a": 1}, np.arange(3), max, object(), object()], pyo.ConcreteModel()
    m.rule = pyrsm.Choice(options)
    costs = dict(zip(map(id, options), [4, 3, 1, 0, 5, 2, 6], strict=True))
    m.sim = pyrsm.Simulation(lambda rule, rng: costs[id(rule)] + rng.normal(0, 0.1), inputs=m.rule)
    m.cost = pyo.Objective(expr=m.sim.mean + 3 * m.rule.chosen[options[3]] + m.rule.chosen[1, 2])
    result = pyrsm.solve(twin := m.clone(), budget=budget, seed=seed)
    assert twin.rule.value is result.values["rule"] is options[2]
    assert json.loads(result.to_json())["values"]["rule"] == "{'a': 1}"


@pytest.mark.slow
@on_most_seeds
def test_a_combination_that_is_ruled_out_is_never_run(seed):
    m, seen = pyo.ConcreteModel(), set()
    m.a, m.b, m.c = (pyrsm.Choice(list("wxyz")) for _ in range(3))
    worth = {"w": 3, "x": 0, "y": 1, "z": 2}

    def simulate(a, b, c, rng):
        seen.add((a, b))
        return worth[a] + 2 * worth[b] + worth[c] + rng.normal(0, 0.05)

    m.sim = pyrsm.Simulation(simulate, inputs=[m.a, m.b, m.c])
    m.cost, m.apart = pyo.Objective(expr=m.sim.mean), pyo.Constraint(expr=m.a.chosen["x"] + m.b.chosen["x"] <= 1)
    pyrsm.solve(m, budget=50, seed=seed)
    assert (m.a.value, m.b.value, m.c.value) == ("y", "x", "x")
    always(("x", "x") not in seen)


@pytest.mark.slow
@on_most_seeds
def test_fixed_options_and_one_that_always_fails(seed):
    m = shop(seen := [])
    m.rule.chosen["shortest"].fix(0)
    assert pyrsm.solve(m, budget=30, seed=seed).values["rule"] == "due"
    always({rule for rule, _ in seen} == {"fifo", "due"})
    m.rule.fix("fifo")
    pyrsm.solve(m, budget=400, seed=seed, method="strong")
    assert (m.rule.value, m.size.value) == ("fifo", pytest.approx(3, abs=0.4))
    m.rule.unfix()
    m.other = pyrsm.Simulation(lambda rule: np.nan if rule == "shortest" else 0, inputs=[m.rule])
    m.cost.expr += m.other.mean
    assert pyrsm.solve(m, budget=150, seed=seed).values["rule"] == "due"


@pytest.mark.slow
def test_the_journal_the_report_and_evaluate(tmp_path):
    first = pyrsm.solve(shop(), budget=30, seed=1, journal=tmp_path / "runs")
    again = pyrsm.solve(shop(seen := []), budget=30, journal=tmp_path / "runs")
    assert (again.values, seen) == (first.values, [])
    more = pyrsm.solve(m := shop(seen), budget=60, journal=tmp_path / "runs")
    assert (more.values["rule"], len(seen)) == ("shortest", 30)
    assert pickle.loads(pickle.dumps(more)).values == more.values
    assert "shortest" in str(more)
    assert "chosen" not in str(more) + report_page(more, "shop")
    assert more.to_frame()["rule.chosen[shortest]"].iloc[-1] == 1
    assert [own.get_text() for own in more.plot_path("rule").axes[0].get_yticklabels()] == list(RULES)
    estimate = pyrsm.evaluate(m, {"rule": "due", "size": 3}, replications=50, seed=1)
    assert estimate.mean == pytest.approx(1.5, abs=0.05)
    results = pyo.SolverFactory("pyrsm").solve(m := shop(), options={"budget": 30, "seed": 1}, load_solutions=False)
    m.solutions.load_from(results)
    assert m.rule.value == "shortest"


def test_a_command_gets_the_text():
    m = pyo.ConcreteModel()
    m.rule = pyrsm.Choice(["fifo", "due"], initialize="due")
    command = pyrsm.Command([sys.executable, "-S", "-c", "import sys; print(len(sys.argv[1]))", "{0}"])
    m.sim = pyrsm.Simulation(command, inputs=[m.rule])
    m.cost = pyo.Objective(expr=m.sim.mean)
    assert pyrsm.evaluate(m, replications=2).mean == 3


@pytest.mark.parametrize(
    ("options", "words"), [("abc", "a list"), ({1, 2}, "a list"), ([], "no options"), ([[1], [1]], "more than once")]
)
def test_mistaken_options(options, words):
    with pytest.raises(ValueError, match=words):
        pyrsm.Choice(options)


def test_an_index_is_refused_but_a_list_may_be_the_start():
    with pytest.raises(ValueError, match="indexed Block"):
        pyrsm.Choice(["early", "late"], ["fifo", "due"])
    m = pyo.ConcreteModel()
    m.route = pyrsm.Choice([[1, 2], [2, 1]], [2, 1])
    assert m.route.value == [2, 1]


@pytest.mark.parametrize("method", ["strong", "rsm", "spsa", "nelder-mead"])
def test_published_methods_refuse_them_by_name(method):
    m = shop(seen := [], within=pyo.RangeSet(0, 10, 2))
    with pytest.raises(ValueError, match="Choice 'rule'"):
        pyrsm.solve(m, method=method)
    m.rule.fix("due")
    with pytest.raises(ValueError, match="'size' has steps"):
        pyrsm.solve(m, method=method)
    assert not seen


def sized(numbers, seen, **keywords):
    m = pyo.ConcreteModel()
    m.sizes = pyo.Set(initialize=numbers) if isinstance(numbers, list) else numbers
    m.size, m.rate = pyo.Var(within=m.sizes, **keywords), pyo.Var(bounds=(0, 10), initialize=1)

    def simulate(size, rate, rng):
        seen.append((size, rate))
        return (size - 7) ** 2 / 4 + (rate - 5) ** 2 + rng.normal(0, 0.02)

    m.sim = pyrsm.Simulation(simulate, inputs=[m.size, m.rate])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_a_window_among_runs_that_share_an_integer_still_tells_the_other_inputs_apart():
    for seed in range(1, 5):
        result = pyrsm.solve(sized([16, 1, 2, 4, 8, 32], []), budget=150, seed=seed)
        assert result.values == pytest.approx({"size": 8, "rate": 5}, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbers", "best"), [([16, 1, 2, 4, 8, 32], 8), ([0.1, 2.2, 4.3, 6.4, 8.5], 6.4), ([5.5, 6.75, 7.5], 6.75)]
)
@on_most_seeds
def test_runs_are_only_at_the_domains_numbers(numbers, best, seed):
    result = pyrsm.solve(m := sized(numbers, seen := []), budget=150, seed=seed)
    assert m.size.value == result.values["size"] == best
    assert m.rate.value == pytest.approx(5, abs=0.2)
    always({size for size, _ in seen} | {entry.x[0] for entry in result.history} <= set(numbers))
    always({type(size) for size, _ in seen} == {type(best)})


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [[0, 2, 4, 6, 8, 10], [1, 2, 4, 7, 8, 16]])
@on_most_seeds
def test_a_linear_constraint_on_steps_holds_at_every_run(numbers, seed):
    m = sized(numbers, seen := [], initialize=8)
    m.room = pyo.Constraint(expr=m.size + m.rate <= 8.5)
    pyrsm.solve(m, budget=200, seed=seed)
    assert (m.size.value, m.rate.value) == (4, pytest.approx(4.5, abs=0.05))
    always(all(size in numbers and size + rate <= 8.5 + 1e-6 for size, rate in seen))


@pytest.mark.slow
@pytest.mark.parametrize(("numbers", "best"), [([0, 3, 6, 9], 6), ([0.5, 1, 5.5, 12], 5.5)])
@on_most_seeds
def test_steps_in_the_algebra_alone(numbers, best, seed):
    m = sized([7], [])
    m.pipes = pyo.Set(initialize=numbers)
    m.pipe = pyo.Var(within=m.pipes)
    m.fits = pyo.Constraint(expr=m.rate <= m.pipe)
    m.cost.expr += 0.1 * m.pipe
    result = pyrsm.solve(m, budget=150, seed=seed)
    assert (m.pipe.value, m.rate.value) == (best, pytest.approx(5, abs=0.2))
    assert set(result.values) == {"size", "rate", "pipe"}


@pytest.mark.slow
@on_most_seeds
def test_bounds_narrow_the_steps_of_an_endless_range(seed):
    m = sized(pyo.RangeSet(0, None, 3), seen := [], bounds=(7, None), initialize=40)
    pyrsm.solve(m, budget=150, seed=seed)
    always(m.size.value == min(size for size, _ in seen) == 9)
    with pytest.raises(ValueError, match="not in the domain of 'size'"):
        pyrsm.evaluate(m, [10, 5])
    m.size.setub(8)
    with pytest.raises(pyrsm.InfeasibleError, match="domain of 'size'"):
        pyrsm.solve(m)


@pytest.mark.slow
@on_most_seeds
def test_runs_of_some_options_carry_over_to_a_solve_with_other_prices(tmp_path, seed):
    steps = {"within": pyo.RangeSet(0, 10, 0.5)}
    pyrsm.solve(shop(**steps), budget=40, seed=seed).runs().to_csv(tmp_path / "runs.csv", index=False)
    m = shop(seen := [], **steps)
    m.cost.expr += 2 * m.rule.chosen["shortest"]
    pyrsm.solve(m, budget=24, seed=seed, prior_runs=tmp_path / "runs.csv", batch_size=4)
    assert (m.rule.value, m.size.value) == ("due", pytest.approx(1, abs=0.5))
    always(all(size % 0.5 == 0 for _, size in seen))


def test_evaluate_follows_an_edited_option_and_refuses_binaries_that_contradict_it():
    values = pickle.loads(pickle.dumps(pyrsm.solve(m := shop(noise=0), budget=20, seed=1).values))
    other = next(rule for rule in RULES if rule != values["rule"])
    swapped = pyrsm.evaluate(m, values | {"rule": other}, replications=2)
    assert swapped.mean == pytest.approx(cost(other, values["size"]))
    with pytest.raises(ValueError, match="Set 'rule' to the option"):
        pyrsm.evaluate(m, values | {f"rule.chosen[{other}]": 1.0, f"rule.chosen[{values['rule']}]": 0.0})
    with pytest.raises(ValueError, match="it lacks 'size', and there is no 'sise'"):
        pyrsm.evaluate(m, {"rule": "due", "sise": 1})


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda m: m.rule == "due", r"rule.chosen\['due'\]"),
        (lambda m: m.rule(), "rule.value"),
        (lambda m: [10, 20, 30][m.rule], r"rule.chosen\[option\]"),
        (lambda m: m.size + m.sim, "use sim.mean"),
        (lambda m: m.sim <= 3, "use sim.mean"),
        (lambda m: m.named["wait"], "use named.mean"),
        (lambda m: m.named.mean <= 3, r"named.mean\[output\], with the output 'wait', 'loss'"),
    ],
)
def test_a_component_that_is_used_as_a_number_says_what_to_write(slip, advice):
    m = shop()
    m.named = pyrsm.Simulation(None, inputs=[m.size], outputs=["wait", "loss"])
    with pytest.raises(TypeError, match=advice):
        slip(m)


def test_a_choice_that_is_used_as_a_key_says_what_to_write():
    with pytest.raises(KeyError, match=r"rule.chosen\[option\]"):
        {"due": 10}[shop().rule]


def pickers():
    """Each tool has a fee and a speed."""
    speeds, fees, work = (
        {"paper": 40, "scanner": 48, "voice": 56},
        {"paper": 0, "scanner": 120, "voice": 420},
        [420, 610],
    )

    def late(staff, tool, rng):
        return np.maximum(rng.normal(work, 40, (5, 2)) - speeds[tool] * staff, 0).mean(axis=0).sum() / sum(work)

    m = pyo.ConcreteModel()
    m.staff, m.tool = pyo.Var([0, 1], within=pyo.Integers, bounds=(1, 30), initialize=10), pyrsm.Choice(list(speeds))
    m.late = pyrsm.Simulation(late, inputs=[m.staff, m.tool])
    m.service = pyo.Constraint(expr=m.late.mean <= 0.03)
    m.cost = pyo.Objective(expr=100 * sum(m.staff.values()) + sum(fees[own] * m.tool.chosen[own] for own in fees))
    return m


@pytest.mark.slow
def test_a_slightly_larger_budget_does_not_lose_a_confirmed_answer(tmp_path):
    kept = 0
    for seed in range(6):
        first, second = (pyrsm.solve(pickers(), budget=n, seed=seed, journal=tmp_path / f"{seed}") for n in (150, 230))
        kept += second.success and (second.fun <= first.fun or not first.success)
    assert kept >= 5
