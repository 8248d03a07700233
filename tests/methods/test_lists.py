"""Ranking and selection among decisions that can be listed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import always, covers_as_promised, on_most_seeds, own_noise

import pyrsm

NEEDS_FINDINGS = True


def designs(means, common=0.0, own=1.0):
    m = pyo.ConcreteModel()
    m.design = pyrsm.Choice(range(len(means)))

    def simulate(design, rng):
        return means[design] + common * rng.normal() + own * rng.normal(size=len(means))[design]

    m.sim = pyrsm.Simulation(simulate, inputs=[m.design])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m


RAMP = np.random.default_rng(0).permutation(np.append(0, np.linspace(0.5, 3, 29)))


@pytest.mark.parametrize("common", [0, 3])
@on_most_seeds
def test_the_best_is_found_and_the_gap_covers_the_loss(common, seed):
    result = pyrsm.solve(designs(RAMP, common), budget=900, seed=seed)
    table = result.alternatives()
    always(sorted(table["design"]) == list(range(30)) and "all 30 alternatives" in result.message)
    assert RAMP[result.values["design"]] == 0 <= result.gap < 0.8
    assert table["ruled_out"][RAMP[table["design"]] > 2].mean() > 0.5
    assert (
        np.mean(
            (table["difference_low"] <= RAMP[table["design"]]) & (RAMP[table["design"]] <= table["difference_high"])
        )
        > 0.75
    )


@on_most_seeds
def test_a_tolerance_stops_it_early(seed):
    result = pyrsm.solve(designs(RAMP), budget=100_000, seed=seed, abs_tolerance=0.4)
    always(result.status == "converged" and result.gap <= 0.4)
    assert RAMP[result.values["design"]] == 0
    assert result.nfev < 1200


@pytest.mark.slow
def test_the_guarantee_holds_for_rare_successes_just_outside_the_tolerance():
    chances = np.array([0.04, 0.04, 0.1, 0.04])

    def is_right(seed):
        m = pyo.ConcreteModel()
        m.design = pyrsm.Choice(range(chances.size))
        m.sim = pyrsm.Simulation(lambda design, rng: rng.binomial(1, chances)[design], inputs=[m.design])
        m.wins = pyo.Objective(expr=m.sim.mean, sense=pyo.maximize)
        return pyrsm.solve(m, budget=100_000, seed=seed, abs_tolerance=0.055).values["design"] == 2

    assert covers_as_promised(is_right)


@on_most_seeds
def test_runs_that_are_all_alike_give_no_early_guarantee(seed):
    prices, risks, m = [10, 11, 12], [0.08, 0.05, 0], pyo.ConcreteModel()
    m.design = pyrsm.Choice(range(3))
    calls = []

    def cost(design, rng):
        calls.append(design)
        return prices[design] + 100 * (rng.random() < risks[design] and len(calls) > 40)

    m.sim = pyrsm.Simulation(cost, inputs=[m.design])
    m.cost = pyo.Objective(expr=m.sim.mean)
    assert pyrsm.solve(m, budget=20_000, seed=seed, abs_tolerance=0.5).values["design"] == 2


def test_rare_breakdowns_count_against_a_cheap_design():
    prices, risks = np.array([10, 11, 12]), np.array([0.1, 0.06, 0.005])

    def pick(seed):
        m = pyo.ConcreteModel()
        m.design = pyrsm.Choice(range(3))
        m.sim = pyrsm.Simulation(
            lambda design, rng: (rng.normal(prices) + 100 * (rng.random(3) < risks))[design], inputs=[m.design]
        )
        m.cost = pyo.Objective(expr=m.sim.mean)
        return pyrsm.solve(m, budget=1500, seed=seed).values["design"]

    assert sum(pick(seed) == 2 for seed in range(12)) >= 11


def test_one_good_design_among_many_alike_is_not_called_flat():
    means = np.append(np.ones(39), 0)
    results = [pyrsm.solve(designs(means), budget=3000, seed=seed, abs_tolerance=0.3) for seed in range(20)]
    shown = [own for own in results if own.alternatives()["ruled_out"].any()]
    assert len(shown) >= 15
    assert not any("looks flat" in warning for own in shown for warning in own.warnings)


def test_designs_that_are_all_alike_are_called_flat():
    results = [pyrsm.solve(designs(np.zeros(12)), budget=300, seed=seed) for seed in range(10)]
    assert sum(any("looks flat" in warning for warning in own.warnings) for own in results) >= 7


def test_a_design_that_began_badly_comes_back():
    seen = []

    def simulate(n, rng):
        seen.append(n)
        return (n != 3) / 2 + 1.5 * (n == 3 and seen.count(3) <= 4) + own_noise(np.array(1.0 * n), rng)

    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.Integers, bounds=(1, 8))
    m.sim = pyrsm.Simulation(simulate, inputs=[m.n])
    m.cost = pyo.Objective(expr=m.sim.mean)
    assert pyrsm.solve(m, budget=1000, seed=1).x.tolist() == [3]


@on_most_seeds
def test_under_a_simulated_limit(seed):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), within=pyo.Integers, bounds=(1, 4), initialize=4)
    m.sim = pyrsm.Simulation(lambda n, rng: np.sum([4, 2] / n) + own_noise(1.0 * n, rng) / 3, inputs=[m.n])
    m.wait, m.cost = pyo.Constraint(expr=m.sim.mean <= 2.5), pyo.Objective(expr=3 * m.n[0] + 2 * m.n[1])
    result = pyrsm.solve(m, budget=20_000, seed=seed, abs_tolerance=0.5)
    assert (result.x.tolist(), result.status, result.gap) == ([3, 2], "converged", 0)
    assert result.nfev < 1500
    assert result.sensitivity().loc["n[0]", ["down", "up", "down_breaks", "up_breaks"]].tolist() == [-3, 3, "wait", ""]


def test_other_variables_follow_each_design():
    m = designs([6.0, 3.0, 1.0], own=0.3)
    m.overtime = pyo.Var(within=pyo.NonNegativeIntegers)
    m.covered = pyo.Constraint(expr=m.overtime >= m.sim.mean + 0.5)
    m.cost.expr = m.overtime + 2 * m.design.chosen[1] + 5 * m.design.chosen[2]
    result = pyrsm.solve(m, budget=300, seed=1)
    assert (result.values["design"], result.values["overtime"], result.success) == (1, 4, True)
    assert result.alternatives()["difference"].tolist() == pytest.approx([0, 1, 1])


def test_earlier_runs_count():
    earlier = pyrsm.solve(designs(RAMP), budget=100_000, seed=1, abs_tolerance=0.4)
    later = pyrsm.solve(designs(RAMP), budget=100_000, seed=2, abs_tolerance=0.6, prior_runs=earlier.runs())
    assert later.status == "converged"
    assert later.nfev < earlier.nfev / 2


def test_a_journal_goes_on_to_a_smaller_tolerance(tmp_path):
    def solved(tolerance, **keywords):
        return pyrsm.solve(designs(RAMP[:8]), budget=20_000, seed=1, abs_tolerance=tolerance, **keywords)

    def stop(entry):
        if entry.nit == 2:
            raise StopIteration

    path = tmp_path / "runs.jsonl"
    assert solved(0.3, journal=path, callback=stop).status == "interrupted"
    rough, whole = solved(0.3, journal=path), solved(0.3)
    assert (rough.values, rough.gap) == (whole.values, whole.gap)
    assert solved(0.3, journal=path).reused == rough.nfev
    fine = solved(rough.gap / 4 or 1e-3, journal=path)
    assert fine.reused == rough.nfev
    assert (fine.status, fine.gap <= rough.gap / 4) == ("converged", True)
