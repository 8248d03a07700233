"""Constraints on simulated means, integers, and cvar, against optima worked out without simulation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, always, bowl, bowl_model, load, never, on_most_seeds, own_noise
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyrsm

DEMAND = stats.norm(100, 20)


def stock_model(start=60, level=0.1):
    """Least stock, with a chance of running out of at most `level`. One run is one day."""
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(bounds=(0, 300), initialize=start)
    m.short = pyrsm.Simulation(lambda stock, rng: rng.normal(100, 20) > stock, inputs=[m.stock])
    m.service = pyo.Constraint(expr=m.short.mean <= level)
    m.cost = pyo.Objective(expr=m.stock)
    return m


def disc_model(noise=0.5):
    """The point of the disc of radius 2 that is nearest to (3, 4) is (1.2, 1.6)."""

    def simulate(x, rng):
        return np.sum((x - [3, 4]) ** 2) + noise * own_noise(x, rng), x @ x + noise * own_noise(-x, rng)

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-5, 5), initialize={0: -3, 1: 4})
    m.sim = pyrsm.Simulation(simulate, inputs=[m.x], outputs=["distance", "size"])
    m.inside = pyo.Constraint(expr=m.sim.mean["size"] <= 4)
    m.cost = pyo.Objective(expr=m.sim.mean["distance"])
    return m


@pytest.mark.slow
@on_most_seeds
def test_from_an_infeasible_start_to_the_boundary(seed):
    m = disc_model()
    result = pyrsm.solve(m, seed=seed)
    assert result.success
    assert_allclose(result.x, [1.2, 1.6], atol=0.1)
    assert 3.85 < result.x @ result.x < 4.02
    fresh = result.constraints["inside"]
    assert abs(fresh.mean - result.x @ result.x) < 4 * fresh.stderr
    assert fresh.interval[0] < pyo.value(m.inside.body) == pytest.approx(fresh.mean)
    assert "inside" in str(result)


@pytest.mark.slow
@on_most_seeds
def test_without_noise_there_is_no_margin(seed):
    result = pyrsm.solve(disc_model(noise=0), seed=seed, budget=400)
    assert result.success
    assert_allclose(result.x, [1.2, 1.6], atol=1e-3)
    assert result.x @ result.x <= 4 + 1e-9


@pytest.mark.slow
@on_most_seeds
def test_more_confidence_costs_a_wider_margin(seed):
    sure, unsure = (pyrsm.solve(disc_model(), seed=seed, budget=300, confidence=level).x for level in (0.9999, 0.5))
    assert sure @ sure < unsure @ unsure - 0.05


def rare_cost_model():
    """A cost of 100 comes with the chance 1 / (1 + guard), so a mean of at most 5 needs a guard of 19."""
    m = pyo.ConcreteModel()
    m.guard = pyo.Var(bounds=(0, 200), initialize=60)
    m.loss = pyrsm.Simulation(lambda guard, rng: 100.0 * (rng.random() < 1 / (1 + guard)), inputs=[m.guard])
    m.limit = pyo.Constraint(expr=m.loss.mean <= 5)
    m.cost = pyo.Objective(expr=m.guard)
    return m


def servers_model():
    """The mean wait is 12 / servers. Five servers miss the limit by a fiftieth."""
    m = pyo.ConcreteModel()
    m.servers = pyo.Var(within=pyo.Integers, bounds=(1, 20), initialize=15)
    m.wait = pyrsm.Simulation(lambda servers, rng: rng.exponential(12 / servers), inputs=[m.servers])
    m.limit = pyo.Constraint(expr=m.wait.mean <= 2.35)
    m.cost = pyo.Objective(expr=m.servers)
    return m


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "least", "usual", "confirmed"),
    [(stock_model, DEMAND.ppf(0.9), 1.1, 23), (rare_cost_model, 19, 3.5, 4), (servers_model, 6, 1.4, 23)],
)
@pytest.mark.usefixtures("no_gap")
def test_a_constraint_holds_as_often_as_promised(build, least, usual, confirmed):
    """Of the answers that are called met, no more are infeasible than a rate of 5% gives 99 times in 100."""
    results = [pyrsm.solve(build(), seed=seed, budget=300) for seed in range(40)]
    met = [result.x[0] for result in results if result.success]
    assert len(met) >= confirmed  # 300 runs confirm a rare cost only about one time in four
    assert sum(x < least for x in met) <= stats.binom.ppf(0.99, len(met), 0.05)
    assert np.median([result.x[0] for result in results]) < usual * least


@pytest.mark.parametrize("most", [100, None])
@pytest.mark.slow
@on_most_seeds
def test_a_start_far_outside_with_a_pole_in_the_cost(most, seed):
    # Each x would be 2 alone. Their sum may be 4, so each is 1, at a cost of 17.
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0.001, most), initialize=30)
    m.total = pyrsm.Simulation(lambda x, rng: x @ rng.gamma(8, 1 / 8, 4), inputs=[m.x])
    m.limit = pyo.Constraint(expr=m.total.mean <= 4)
    m.cost = pyo.Objective(expr=sum(4 / x for x in m.x.values()) + m.total.mean / 4)
    result = pyrsm.solve(m, seed=seed, budget=600)
    # In a box the global search tries the corners, where the cost is in the thousands. No step goes near the pole.
    steps = [entry.fun for entry in result.history if not most or entry.nfev > 100]
    assert max(steps) < 100
    assert np.sum(4 / result.x + result.x / 4) == pytest.approx(17, rel=0.05)


@pytest.mark.slow
@on_most_seeds
def test_each_periods_wait_has_its_own_staff(seed):
    loads = np.array([2.0, 5, 7, 4, 3, 6, 8, 2, 5, 4])

    def waits(staff, rng):
        return np.exp(loads + 1.5 - staff) * rng.gamma(4, 0.25, loads.size)

    m, periods = pyo.ConcreteModel(), [f"period {number}" for number in range(loads.size)]
    m.staff = pyo.Var(periods, within=pyo.Integers, bounds=(1, 16), initialize=14)
    m.sim = pyrsm.Simulation(waits, inputs=[m.staff], outputs=periods)
    m.limit = pyo.Constraint(periods, rule=lambda m, period: m.sim.mean[period] <= 1)
    m.cost = pyo.Objective(expr=sum(m.staff.values()))
    result = pyrsm.solve(m, seed=seed, budget=600)
    assert np.all(result.x >= loads + 2)
    assert result.fun <= np.sum(loads + 2) + 2


@pytest.mark.slow
@on_most_seeds
def test_many_integer_inputs(seed):
    best = 10 + np.arange(40) % 7
    m = bowl_model(lambda x, rng: np.sum((x - best - rng.normal(size=40)) ** 2), start=[0] * 40, bounds=(0, 30))
    m.x.domain = pyo.Integers
    assert np.sum((pyrsm.solve(m, seed=seed, budget=1200).x - best) ** 2) < 0.01 * np.sum(best**2)


@pytest.mark.slow
@on_most_seeds
def test_an_integer_leaves_a_plateau(seed):
    def simulate(x, rng):
        return (x[0] - 20 - rng.normal()) ** 2 - 200 * min(max(x[1] - 160, 0) / 40, 1)

    m = bowl_model(simulate, start=(30, 100), bounds=(0, None))
    m.x.domain = pyo.Integers
    assert pyrsm.solve(m, seed=seed, budget=600).x[1] >= 200


@pytest.mark.slow
@on_most_seeds
def test_a_miss_that_the_surfaces_cannot_make_up_is_bisected(monkeypatch, seed):
    def aim_outside(descent, surrogate):
        descent.model.penalty.margins = np.array([-0.3])

    monkeypatch.setattr("pyrsm.methods.adaptive.standing.Standing.adjusted", lambda self, runs: self)
    monkeypatch.setattr("pyrsm.methods.adaptive.descent.Descent._plan_selection", aim_outside)
    stock = pyrsm.solve(stock_model(start=290), seed=seed, budget=1500).x[0]
    assert DEMAND.ppf(0.88) < stock < 165


@pytest.mark.slow
@on_most_seeds
def test_a_start_at_which_every_run_misses_the_target(seed):
    result = pyrsm.solve(stock_model(start=1), seed=seed)
    assert result.success
    assert result.x[0] == pytest.approx(DEMAND.ppf(0.9), rel=0.06)


@pytest.mark.slow
@on_most_seeds
def test_an_event_that_no_run_showed_is_not_taken_for_impossible(seed):
    result = pyrsm.solve(stock_model(start=250, level=1e-5), seed=seed, budget=200)
    assert not result.success
    assert "'service'" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@on_most_seeds
def test_a_limits_units_do_not_matter(factor, seed):
    m = disc_model()
    m.inside.set_value(-factor * m.sim.mean["size"] >= -4 * factor)
    m.cost.expr /= factor
    result = pyrsm.solve(m, seed=seed, budget=1000)
    assert result.success
    assert_allclose(result.x, [1.2, 1.6], atol=0.15)


@pytest.mark.slow
@on_most_seeds
def test_a_slack_limit_leaves_the_runs_to_the_search(seed):
    m = bowl_model()
    m.loose = pyo.Constraint(expr=m.sim.mean <= 50)
    result = pyrsm.solve(m, seed=seed, budget=600)
    assert result.success
    assert_allclose(result.x, [1, 2], atol=0.1)


@pytest.mark.slow
@on_most_seeds
def test_a_limit_that_cannot_be_met_is_named(seed):
    m = disc_model()
    m.far = pyo.Constraint(expr=m.sim.mean["distance"] <= 500)
    m.inside.set_value(m.sim.mean["size"] <= -3)
    results = pyo.SolverFactory("pyrsm").solve(m, seed=seed, budget=500)
    assert not results.pyrsm.success
    assert "'inside'" in results.pyrsm.message
    assert "'far'" not in results.pyrsm.message
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.slow
@pytest.mark.parametrize("is_fixed", [False, True])
@on_most_seeds
def test_a_mean_mixed_with_algebra(is_fixed, seed):
    # Sales cannot pass the mean output, 10 sqrt(effort). With effort at 2 each, the best effort is 6.25.
    m = pyo.ConcreteModel()
    m.effort, m.sales = pyo.Var(bounds=(0.1, 20), initialize=6.25 if is_fixed else 15), pyo.Var()
    m.effort.fixed = is_fixed
    m.output = pyrsm.Simulation(lambda effort, rng: 10 * effort**0.5 + rng.normal(), inputs=[m.effort])
    m.available = pyo.Constraint(expr=m.sales <= m.output.mean)
    m.profit = pyo.Objective(expr=m.sales - 2 * m.effort, sense=pyo.maximize)
    assert pyrsm.solve(m, seed=seed, budget=800).success
    assert m.effort.value == pytest.approx(6.25, abs=0.5)
    assert -0.05 < 10 * m.effort.value**0.5 - m.sales.value < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("has_limit", [False, True])
@on_most_seeds
def test_large_algebra_is_solved_exactly_and_costs_no_runs(has_limit, seed):
    simulator = Recorded()
    m = bowl_model(simulator)
    m.y = pyo.Var(range(200), bounds=(-50, 50), initialize=0)
    m.rising = pyo.Constraint(range(1, 200), rule=lambda m, at: m.y[at] >= m.y[at - 1])
    m.cost.expr += sum((m.y[at] - m.x[0] - at / 100) ** 2 for at in range(200)) / 200
    if has_limit:
        m.loose = pyo.Constraint(expr=m.sim.mean + m.y[0] <= 50)
    result = pyrsm.solve(m, seed=seed, budget=300)
    always(np.shape(simulator.points) == (result.nfev, 2))
    assert_allclose(result.x[:2], [1, 2], atol=0.15)
    assert_allclose(result.x[2:], result.x[0] + np.arange(200) / 100, atol=1e-3)


@pytest.mark.slow
@on_most_seeds
def test_an_input_that_sums_many_variables_is_searched_as_one(seed):
    m = pyo.ConcreteModel()
    m.made = pyo.Var(range(30), bounds=(0, 10), initialize=1)
    m.sim = pyrsm.Simulation(lambda total, rng: (total - 90 - rng.normal()) ** 2, inputs=[sum(m.made.values())])
    m.cost = pyo.Objective(expr=m.sim.mean + sum(made**2 for made in m.made.values()))
    result = pyrsm.solve(m, seed=seed, budget=200)
    assert_allclose(result.x, np.full(30, 90 / 31), atol=0.03)


@pytest.mark.slow
@on_most_seeds
def test_integer_inputs_reach_the_simulator_as_integers_that_keep_their_constraints(seed):
    seen = []

    def simulate(servers, shares, speed, rng):
        seen.append((servers, shares))
        return (servers - 2.8) ** 2 + np.sum((shares - [5.2, 1.1, 0]) ** 2) + (speed - servers / 2) ** 2 + rng.normal()

    m = pyo.ConcreteModel()
    m.servers = pyo.Var(within=pyo.Integers, bounds=(0.5, 9.5), initialize=7.4)
    m.shares = pyo.Var(range(3), within=pyo.NonNegativeIntegers, bounds=(0, 9))
    m.speed = pyo.Var(bounds=(0, 5))
    m.total = pyo.Constraint(expr=sum(m.shares.values()) == 6)
    m.sim = pyrsm.Simulation(simulate, inputs=[m.servers, m.shares, m.speed])
    m.cost = pyo.Objective(expr=m.sim.mean)
    result = pyrsm.solve(m, seed=seed, budget=400)
    assert result.x[:4].tolist() == [3, 5, 1, 0]
    assert result.x[4] == pytest.approx(1.5, abs=0.1)
    always(all(type(servers) is int and 1 <= servers <= 9 for servers, _ in seen))
    always(all(shares.dtype.kind == "i" and shares.sum() == 6 for _, shares in seen))


@on_most_seeds
def test_an_integer_optimum_under_a_limit_is_that_of_enumeration(seed):
    def wait(x):
        return 6 / x[0] + 9 / x[1]

    m = bowl_model(lambda x, rng: wait(x) * rng.uniform(0.8, 1.2), start=(1, 1), bounds=(1, 12))
    m.x.domain = pyo.Integers
    m.target = pyo.Constraint(expr=m.sim.mean <= 3.2)
    m.cost.expr = 3 * m.x[0] + 2.1 * m.x[1]
    grid = [x for x in itertools.product(range(1, 13), repeat=2) if wait(x) <= 3.2]
    assert tuple(pyrsm.solve(m, seed=seed, budget=600).x) == min(grid, key=lambda x: 3 * x[0] + 2.1 * x[1])


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
@on_most_seeds
def test_the_best_integers_along_a_limit_need_not_be_neighbours(seed):
    def means(x):
        return -np.sqrt(x + 1) @ [9, 14, 6], x @ [2, 5, 1]

    def simulate(x, rng):
        return np.add(means(x), [0.3 * own_noise(1.0 * x, rng), own_noise(-1.0 - x, rng)])

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.Integers, bounds=(0, 12), initialize=0)
    m.sim = pyrsm.Simulation(simulate, inputs=[m.x], outputs=["cost", "weight"])
    m.room = pyo.Constraint(expr=m.sim.mean["weight"] <= 30.5)
    m.cost = pyo.Objective(expr=m.sim.mean["cost"])
    grid = [x for x in map(np.array, itertools.product(range(13), repeat=3)) if means(x)[1] <= 30.5]
    assert pyrsm.solve(m, seed=seed, budget=1500).x.tolist() == min(grid, key=lambda x: means(x)[0]).tolist()


@pytest.mark.slow
def test_a_spare_for_a_rare_event_is_not_dropped_before_the_event_is_seen():
    """Each spare costs 1, and the last that pays saves 30 in one run of ten. Most streams show only its cost."""
    m = pyo.ConcreteModel()
    m.spares = pyo.Var(within=pyo.Integers, bounds=(0, 6), initialize=0)
    chances = [0.9, 0.5, 0.1, 0.002, 0, 0, 0]
    m.sim = pyrsm.Simulation(lambda n, rng: n + 30 * np.sum(rng.random() < np.array(chances[n:])), inputs=[m.spares])
    m.cost = pyo.Objective(expr=m.sim.mean)
    assert [pyrsm.solve(m, seed=seed, budget=600).x[0] for seed in range(8)].count(3) >= 5


@pytest.mark.slow
@pytest.mark.parametrize(("charge", "best"), [(0.2, [1, 2, 1]), (3, [0, 2, 0])])
@on_most_seeds
def test_a_binary_in_the_algebra(charge, best, seed):
    m = bowl_model(start=(0.5, 3), bounds=(0, 4))
    m.open = pyo.Var(within=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x[0] <= 4 * m.open)
    m.cost.expr += charge * m.open
    result = pyrsm.solve(m, seed=seed, budget=200)
    assert_allclose(result.x, best, atol=0.15)
    assert result.x[2] == best[2]


@pytest.mark.parametrize("rule", [lambda m: 2 * m.x[0] + 4 * m.x[1] == 3, lambda m: (0.2, m.x[0], 0.8)])
def test_constraints_that_no_integers_meet_are_reported(rule):
    m = bowl_model(never)
    m.x.domain = pyo.Integers
    m.odd = pyo.Constraint(rule=rule)
    with pytest.raises(ValueError, match=r"whole numbers for 'x\[0\]'"):
        pyrsm.solve(m)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.slow
@on_most_seeds
def test_a_cvar_in_the_objective(tail, seed):
    # The loss is normal with mean (x - 3)^2 and deviation x, so its cvar is least at 3 - reach / 2.
    sign, reach = (1 if tail == "upper" else -1), stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.1, 6), initialize=5)
    m.sim = pyrsm.Simulation(lambda x, rng: sign * ((x - 3) ** 2 + x * rng.normal()), inputs=[m.x])
    m.risk = pyo.Objective(expr=m.sim.cvar(0.9, tail=tail), sense=sign)
    result = pyrsm.solve(m, seed=seed, budget=4000)
    (x,) = result.x
    assert x == pytest.approx(3 - reach / 2, abs=0.25)
    assert abs(result.fun - sign * ((x - 3) ** 2 + reach * x)) < 4 * result.stderr
    assert pyo.value(m.risk) == pytest.approx(result.fun)


@pytest.mark.parametrize(
    ("arguments", "message"), [((95,), "between 0 and 1"), ((0.9, "wait"), "no output"), ((0.9, None, "left"), "tail=")]
)
def test_a_cvars_arguments_are_checked(arguments, message):
    with pytest.raises(ValueError, match=message):
        bowl_model(bowl).sim.cvar(*arguments)


@pytest.mark.slow
@on_most_seeds
def test_the_service_level_model(seed):
    model = load("service_level")["model"]
    result = pyrsm.solve(model, seed=seed, budget=1000)
    model.cost.expr = model.sim.mean["stockouts"]
    assert result.success
    assert 0.043 < pyrsm.evaluate(model, replications=1000, seed=2).mean < 0.052


@pytest.mark.slow
@on_most_seeds
def test_the_call_centre_meets_erlangs_formula(seed):
    def wait(agents, rate, minutes):
        blocked = stats.poisson.pmf(agents, rate * minutes) / stats.poisson.cdf(agents, rate * minutes)
        return minutes * blocked / (1 - rate * minutes / agents * (1 - blocked)) / (agents - rate * minutes)

    grid = itertools.product(range(5, 12), range(3, 12))
    best = min(20 * a + 26 * b for a, b in grid if (1.5 * wait(a, 1.5, 3) + 0.5 * wait(b, 0.5, 5)) / 2 <= 0.5)
    result = pyrsm.solve(load("call_centre")["model"], seed=seed, budget=300)
    assert result.success
    assert 0.9 * best <= result.fun <= 1.11 * best  # up to one more agent on either line


@pytest.mark.slow
@on_most_seeds
def test_the_production_network_beats_every_choice_of_depots_on_a_grid(seed):
    script = load("production_network")

    def product(feed, temperature):
        rate = 220 * np.exp((temperature - 350) / 40) / feed
        return feed * (1 - (1 + rate / 25) ** -25) * (1 - ((temperature - 300) / 220) ** 2)

    result = pyrsm.solve(script["model"], seed=seed, budget=600)
    feed, temperature = result.values["feed"], result.values["temperature"]
    shipped = sum(amount for name, amount in result.values.items() if name.startswith("ship"))
    assert result.success
    assert -0.1 < product(feed, temperature) - shipped < 1

    plain = script["model"].clone()
    plain.product.deactivate()
    profits = []
    for feed, temperature in itertools.product((105, 140, 175), (360, 375, 390)):
        plain.feed.fix(feed)
        plain.temperature.fix(temperature)
        plain.available.set_value(sum(plain.ship.values()) <= product(feed, temperature))
        pyo.SolverFactory("highs").solve(plain)
        profits.append(pyo.value(plain.profit))
    assert result.fun > 0.99 * max(profits)


@pytest.mark.slow
@on_most_seeds
def test_the_portfolio_under_a_limit_on_cvar(seed):
    script = load("portfolio_cvar")
    mean, covariance = script["MEAN_RETURN"], script["COVARIANCE"]

    def cvar(weights):
        return mean @ weights - stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 * np.sqrt(weights @ covariance @ weights)

    rows = [optimize.LinearConstraint(np.ones(3), 1, 1), optimize.NonlinearConstraint(cvar, -0.12, np.inf)]
    best = -optimize.minimize(lambda w: -mean @ w, np.ones(3) / 3, bounds=[(0, 1)] * 3, constraints=rows, tol=1e-12).fun
    result = pyrsm.solve(script["model"], seed=seed, budget=5000)
    assert cvar(result.x) > -0.125
    assert result.fun > 0.8 * best


@pytest.mark.slow
@on_most_seeds
def test_a_limits_worth_may_come_through_an_equality(seed):
    m = pyo.ConcreteModel()
    m.effort, m.sales, m.revenue = pyo.Var(bounds=(0.1, 20)), pyo.Var(), pyo.Var()
    m.output = pyrsm.Simulation(lambda effort, rng: 10 * effort**0.5 + rng.normal(), inputs=[m.effort])
    m.available, m.price = (
        pyo.Constraint(expr=m.sales <= m.output.mean),
        pyo.Constraint(expr=m.revenue == 5e3 * m.sales),
    )
    m.profit = pyo.Objective(expr=m.revenue - 1e4 * m.effort, sense=pyo.maximize)
    assert pyrsm.solve(m, seed=seed, budget=300).fun == pytest.approx(62_500, rel=0.05)


def test_a_solve_that_is_stopped_at_once_confirms_nothing():
    assert not pyrsm.solve(disc_model(), seed=1, time_limit=1e-9).constraints["inside"].is_met


@on_most_seeds
def test_a_restart_is_not_handed_back_if_its_runs_all_fail(seed):
    m = bowl_model(lambda x, rng: 5.0 if x[0] == 3 else np.nan, start=[3])
    m.limit = pyo.Constraint(expr=m.sim.mean <= 1)
    result = pyrsm.solve(m, seed=seed, budget=300)
    assert (result.x[0], result.success) == (3, False)


@pytest.mark.slow
@on_most_seeds
def test_integer_and_continuous_inputs_along_a_curved_limit(seed):
    # A capacity of 6 costs 10 n + 144 / n, which is least with 4 servers.
    m = pyo.ConcreteModel()
    m.servers, m.speed = (
        pyo.Var(within=pyo.Integers, bounds=(1, 12), initialize=8),
        pyo.Var(bounds=(0.5, 3), initialize=1),
    )
    m.busy = pyrsm.Simulation(lambda n, speed, rng: 6 / (n * speed) * rng.gamma(100, 0.01), inputs=[m.servers, m.speed])
    m.limit = pyo.Constraint(expr=m.busy.mean <= 1)
    m.cost = pyo.Objective(expr=10 * m.servers + 4 * m.servers * m.speed**2)
    result = pyrsm.solve(m, seed=seed, budget=600)
    assert result.success
    assert result.x.prod() > 5.95
    assert result.fun < 1.08 * 76


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_lucky_slack_does_not_choose_the_integers():
    """Four nurses at a speed of 1.73 cost 1,250. Three cost 1,445, and five cost 1,420."""

    def stay(nurses, speed, rng):
        return (20 + 60 / speed**2 + 11 * 0.15 ** (nurses - 3) - 1.65) * rng.gamma(10, 0.1)

    right = 0
    for seed in range(12):
        m = pyo.ConcreteModel()
        m.nurses, m.speed = (
            pyo.Var(within=pyo.Integers, bounds=(2, 10), initialize=3),
            pyo.Var(bounds=(1, 5), initialize=2),
        )
        m.stay = pyrsm.Simulation(stay, inputs=[m.nurses, m.speed])
        m.promise, m.cost = (
            pyo.Constraint(expr=m.stay.mean <= 40),
            pyo.Objective(expr=200 * m.nurses + 150 * m.speed**2),
        )
        right += pyrsm.solve(m, budget=600, seed=seed).x[0] == 4
    assert right >= 10


@pytest.mark.slow
@pytest.mark.parametrize("is_total", [False, True])
def test_the_integers_of_a_milp_make_room_for_the_margin(is_total):
    """The wait is within its limit from 200 units on, and a margin takes about 3 more."""
    good = 0
    for seed in range(10):
        m = pyo.ConcreteModel()
        m.units, m.spare = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, 300)), pyo.Var(bounds=(0, 600))
        m.room = pyo.Constraint(expr=m.spare <= sum(m.units.values()))
        capacity = sum(m.units.values()) if is_total else m.spare
        m.wait = pyrsm.Simulation(lambda own, rng: 1000 / (50 + own) * rng.normal(1, 0.1), inputs=[capacity])
        m.service = pyo.Constraint(expr=m.wait.mean <= 4)
        m.cost = pyo.Objective(expr=m.units[0] + 2 * m.units[1])
        result = pyrsm.solve(m, budget=300, seed=seed)
        good += result.success and 198 <= result.fun <= 212
    assert good >= 9


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_a_limit_on_a_lognormal_mean_is_seldom_met_falsely():
    """With no input to move, the answer is an upper bound on the mean. Student's would be too low one time in five."""
    m = pyo.ConcreteModel()
    m.spare = pyo.Var(bounds=(0, 100))
    m.sim = pyrsm.Simulation(lambda rng: rng.lognormal(-1.125, 1.5), inputs=[])
    m.covered, m.cost = pyo.Constraint(expr=m.sim.mean <= m.spare), pyo.Objective(expr=m.spare)
    spares = np.array([pyrsm.solve(m, budget=60, seed=seed).fun for seed in range(80)])
    assert np.sum(spares < 1) <= 9
    assert np.median(spares) < 2.5
