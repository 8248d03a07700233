"""The STRONG family with a simulation's gradients."""

import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, own_noise
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import pyrsm
from pyrsm.methods import Strong, StrongLS

HESSIAN, BEST = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]]), np.array([2.8, 4.3, 4.9])
START = [3, 4, 5]
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "examples" / "papers")
    SCRIPT = runpy.run_path(str(ROOT / "examples" / "papers" / "strong_gradients.py"))


def tilted_bowl(x, rng):
    """Its gradient is exact, and its response is noisy."""
    slope = HESSIAN @ (x - BEST)
    return slope @ (x - BEST) / 2 + 0.01 * own_noise(x, rng), slope


@pytest.mark.parametrize(
    ("method", "active", "inputs", "budget"),
    [("strong", 6, 6, 400), ("strong-x", 6, 6, 400), pytest.param("strong-ls", 20, 20, 800, marks=pytest.mark.slow)],
)
def test_noisy_gradients_cut_the_error(method, active, inputs, budget):
    without, with_them = (
        np.median([SCRIPT["error"](method, "quadratic", active, inputs, budget, deviation, seed) for seed in range(3)])
        for deviation in (None, 0.3)
    )
    assert with_them < without / 10


@pytest.mark.parametrize("common", [True, False])
def test_one_first_order_design_gives_the_whole_quadratic(common):
    options = Strong(scale=[0.5, 1, 2], common_random_numbers=common)
    first = pyrsm.minimize(tilted_bowl, START, jac=True, method=options, budget=60, seed=1).history[0]
    assert_allclose(first.x, BEST, atol=1e-6)


def test_gradients_along_an_equality_and_at_a_bound():
    limits = {"constraints": LinearConstraint([1, 1, 0], 7, 7), "bounds": [(0, 9), (0, 9), (5, 9)]}
    result = pyrsm.minimize(tilted_bowl, START, jac=True, method="strong", budget=200, seed=1, **limits)
    assert_allclose(result.x, [2.74, 4.26, 5], atol=1e-4)


def test_gradients_that_are_missing_or_useless_do_no_harm():
    def patchy(x, rng):
        value, slope = tilted_bowl(x, rng)
        return (np.nan if own_noise(x, rng) > 1.5 else value), slope * (np.nan if own_noise(x, rng) > 0.5 else 1)

    def wild(x, rng):
        value, slope = tilted_bowl(x, rng)
        return value, slope + 1000 * own_noise(x, rng)

    for simulate in (patchy, wild, lambda x, rng: (tilted_bowl(x, rng)[0], np.full(3, np.nan))):
        assert_allclose(
            pyrsm.minimize(simulate, START, jac=True, method="strong", budget=600, seed=1).x, BEST, atol=0.03
        )


def test_one_simulation_with_gradients_beside_one_without():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), initialize=dict(enumerate(START))), pyo.Var(initialize=3)
    m.smooth = pyrsm.Simulation(tilted_bowl, inputs=[m.x], jac=True)
    m.plain = pyrsm.Simulation(lambda y, rng: -((y - 2) ** 2) * rng.normal(1, 0.01), inputs=[m.y])
    m.gain = pyo.Objective(expr=m.plain.mean - m.smooth.mean, sense=pyo.maximize)
    assert_allclose(pyrsm.solve(m, method="strong-x", budget=600, seed=1).x, [*BEST, 2], atol=0.02)


@pytest.mark.slow
def test_noise_in_the_gradients_of_idle_inputs_does_not_lead_the_steps_astray():
    assert np.median([SCRIPT["error"]("strong-ls", "quadratic", 4, 50, 1000, 1, seed) for seed in range(3)]) < 0.05


@pytest.mark.parametrize("options", [Strong.published(), StrongLS.published(), Strong(design_replications=1)])
def test_unused_gradients_are_reported_and_change_nothing(options):
    result = pyrsm.minimize(tilted_bowl, START, jac=True, method=options, budget=100, seed=1)
    plain = pyrsm.minimize(lambda x, rng: tilted_bowl(x, rng)[0], START, method=options, budget=100, seed=1)
    assert "gradients unused" in result.message
    assert "gradients" not in plain.message
    assert_allclose(result.x, plain.x)


def test_the_script_prints_its_table(capsys):
    SCRIPT["main"](["--quick"])
    assert len(capsys.readouterr().out.splitlines()) == 3
