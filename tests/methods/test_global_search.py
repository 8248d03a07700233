"""Several optima in a box, alone and in a model. The start lies in the shallower basin."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, always, bowl_model, covers_as_promised, on_most_seeds, own_noise

import pyrsm

DEEP, SHALLOW = np.array([8.0, 7]), np.array([2.0, 3])


def basins(x):
    return 2 - np.exp(-np.sum((x - SHALLOW) ** 2) / 5) - 2 * np.exp(-np.sum((x - DEEP) ** 2) / 5)


def noisy(x, rng):
    return basins(x) + 0.03 * own_noise(1.0 * x, rng)


def model(function=noisy):
    return bowl_model(function, start=(3, 3), bounds=(0, 10))


@pytest.mark.parametrize(("budget", "gap"), [(45, 0.05), (150, 0.02), (1500, 0.003)])
@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_the_deeper_basin_at_any_budget(budget, gap):
    assert np.median([basins(pyrsm.solve(model(), budget=budget, seed=seed).x) for seed in range(3)]) < gap


@pytest.mark.slow
def test_common_noise_does_not_hide_a_basin():
    answers = [
        pyrsm.solve(model(lambda x, rng: basins(x) + rng.normal()), budget=300, seed=seed).x for seed in range(3)
    ]
    assert np.median([basins(x) for x in answers]) < 0.01


@pytest.mark.slow
@on_most_seeds
def test_a_linear_constraint_holds_at_every_run(seed):
    m = model(simulator := Recorded(noisy))
    m.most = pyo.Constraint(expr=m.x[0] + m.x[1] <= 14)
    assert pyrsm.solve(m, budget=200, seed=seed).x == pytest.approx(DEEP - 0.5, abs=0.25)
    always(np.sum(simulator.points, axis=1).max() <= 14 + 1e-9)


@pytest.mark.slow
@on_most_seeds
def test_integers(seed):
    m = model()
    m.x.domain = pyo.Integers
    assert pyrsm.solve(m, budget=400, seed=seed).x.tolist() == DEEP.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("price", "best"), [(0.01, DEEP), (3, SHALLOW)])
@on_most_seeds
def test_the_algebra_decides_which_basin_is_better(price, best, seed):
    m = model()
    m.extra = pyo.Var(bounds=(0, None))
    m.hire = pyo.Constraint(expr=m.extra >= m.x[0] - 5)
    m.cost.expr += price * m.extra
    assert pyrsm.solve(m, budget=400, seed=seed).x[:2] == pytest.approx(best, abs=0.3)


@pytest.mark.slow
@on_most_seeds
def test_a_simulated_constraint_that_two_islands_meet(seed):
    m = model(lambda x, rng: 2 - np.exp(-np.sum((x - SHALLOW) ** 2) / 5) - np.exp(-np.sum((x - DEEP) ** 2) / 5))
    m.island = pyo.Constraint(expr=m.sim.mean <= 2 - np.exp(-2 / 5))
    m.cost.expr = -m.x[0] - m.x[1]
    assert pyrsm.solve(m, budget=600, seed=seed).x == pytest.approx(DEEP + 1, abs=0.1)


@pytest.mark.slow
@on_most_seeds
def test_a_raised_budget_carries_on_with_the_global_runs(tmp_path, seed):
    pyrsm.solve(model(), budget=40, seed=seed, journal=tmp_path / f"{seed}.jsonl")
    result = pyrsm.solve(model(), budget=200, seed=seed, journal=tmp_path / f"{seed}.jsonl")
    always(result.reused == 40)
    assert basins(result.x) < 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_the_interval_from_few_final_runs_is_honest_under_skewed_noise():
    def is_covered(seed):
        m = model(lambda x, rng: basins(x) + 0.1 * (np.exp(own_noise(x, rng)) - np.exp(0.5)))
        result = pyrsm.solve(m, budget=40, seed=seed)
        return result.interval[0] <= basins(result.x) <= result.interval[1]

    assert covers_as_promised(is_covered)
