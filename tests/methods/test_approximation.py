"""DiGARSM, SPSA and Nelder-Mead follow their papers."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import TARGET, Recorded, bowl, bowl_model, never, own_noise
from numpy.testing import assert_allclose

import pyrsm
from pyrsm.methods import SPSA, DiGARSM, NelderMead

RAW = {"scale": 1, "longest_step": math.inf, "common_random_numbers": False}


@pytest.mark.parametrize("weights", [(1 / 3, 1 / 3, 1 / 3), (1, 0, 0), (0, 0.5, 0.5), (0.5, 0.1, 0.4)])
def test_digarsm_steps_by_equation_seven(weights):
    runs = []

    def simulate(x, rng):
        runs.append((x.copy(), x @ x + rng.normal(), 2 * x + rng.normal(size=2)))
        return runs[-1][1:]

    method = DiGARSM(weights=weights, gain=1, gain_offset=10, gain_decay=1, width=0.3, **RAW)
    result = pyrsm.minimize(simulate, [3, 4], jac=True, method=method, budget=60, seed=1)
    points, values, gradients = map(np.array, zip(*runs[1:9], strict=True))
    offsets, spread = points - [3, 4], 8 * np.diag(weights[1:])
    assert_allclose(np.abs(offsets), 0.3)
    normal = weights[0] * offsets.T @ offsets + spread
    slope = np.linalg.solve(normal, weights[0] * offsets.T @ (values - values.mean()) + spread @ gradients.mean(axis=0))
    assert_allclose(result.history[1].x, [3, 4] - slope / 10)


def test_the_published_digarsm_has_the_papers_design_weights_and_sequences():
    simulator = Recorded(lambda x, rng: (x.sum(), np.full(3, 3.0)))  # the slopes disagree, which shows their weights
    result = pyrsm.minimize(simulator, np.zeros(3), jac=True, method=DiGARSM.published(), budget=100, seed=1)
    width = 100 ** (-1 / 3)
    assert len(np.unique(simulator.points[1:17], axis=0)) == 2**3
    assert_allclose(np.abs(simulator.points[1:17]), width)
    assert_allclose(result.history[1].x, -(width**2 + 3) / (width**2 + 1) / 10)


@pytest.mark.parametrize("method", [DiGARSM(), DiGARSM.published()])
def test_digarsms_gains_meet_the_conditions_of_its_propositions(method):
    """The sum of k ** -p is finite just if p > 1. That of the gains is not; those of a c and of a ** 2 are."""
    assert method.gain_decay <= 1 < min(method.gain_decay + method.width_decay, 2 * method.gain_decay)


@pytest.mark.parametrize("method", [DiGARSM(), DiGARSM.published(), SPSA()])
def test_the_noise_in_a_slope_from_responses_dies_out(method):
    """Kiefer and Wolfowitz's condition, and Spall's: the sum of (a / c) ** 2 is finite."""
    assert 2 * (method.gain_decay - method.width_decay) > 1


def test_the_published_baselines_work_in_raw_units():
    spsa, simplex = Recorded(lambda x, rng: 5 * x[0]), Recorded(lambda x, rng: x[0] ** 2)
    result = pyrsm.minimize(spsa, [100], method=SPSA.published(gain=3, gain_offset=1, width=2), budget=40, seed=1)
    assert_allclose(sorted(np.ravel(spsa.points[1:3])), [98, 102])
    assert result.history[1].x == pytest.approx([100 - 3 * 5])
    pyrsm.minimize(simplex, [100], method=NelderMead.published(initial_size=1), budget=40)
    assert_allclose(np.ravel(simplex.points[1:5]), [100, 101, 99, 98])


@pytest.mark.slow
@pytest.mark.parametrize(("response_noise", "gradient_noise"), [(10, 0.1), (0.01, 10)])
@pytest.mark.parametrize("common", [True, False])
def test_measured_weights_follow_the_quieter_data(response_noise, gradient_noise, common):
    def simulate(x, rng):
        return x @ x + response_noise * own_noise(x, rng), 2 * x + gradient_noise * rng.normal(size=2)

    def error(weights):
        method = DiGARSM(weights=weights, gain=1, gain_offset=2, gain_decay=1, scale=1, common_random_numbers=common)
        results = [pyrsm.minimize(simulate, [1, 1], jac=True, method=method, budget=300, seed=s) for s in range(3)]
        return np.mean([result.x @ result.x for result in results])

    assert error(None) < error(0.5) / 20


@pytest.mark.slow
def test_gradients_pass_through_input_expressions_and_named_outputs():
    def plant(doubled, scaled, rng):
        gap = np.array([doubled / 2, scaled]) - TARGET
        return {"cost": gap @ gap + 50 * own_noise(gap, rng), "other": 1.0}, {"cost": gap * [1, 2]}

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 3, 1: 1.5}, bounds=(0, None))
    m.sim = pyrsm.Simulation(plant, inputs=[2 * m.x[0], m.x[1] ** 2], outputs=["cost", "other"], jac=True)
    m.profit = pyo.Objective(expr=-m.sim.mean["cost"] - m.x[0], sense=pyo.maximize)
    assert_allclose(pyrsm.solve(m, method="digarsm", seed=1).x, [0.5, 2**0.5], atol=0.03)


def noisy_responses(x, rng):
    return x @ x + 30 * own_noise(x, rng), 2 * x + 0.1 * rng.normal(size=x.size)


def fails_on_some_streams(x, rng):
    return math.nan if rng.random() < 0.15 else noisy_responses(x, rng)


def fails_here_and_there(x, rng):
    return math.nan if own_noise(x, rng) > 1.3 else noisy_responses(x, rng)


def loses_some_noisy_gradients(x, rng):
    gradient = 2 * x + 30 * rng.normal(size=x.size)
    return x @ x + 0.01 * own_noise(x, rng), gradient * (math.nan if own_noise(x, rng) > 0.5 else 1)


@pytest.mark.parametrize("simulate", [fails_on_some_streams, fails_here_and_there, loses_some_noisy_gradients])
@pytest.mark.parametrize("common", [True, False])
@pytest.mark.slow
def test_digarsm_moves_and_weighs_though_every_design_misses_data(simulate, common):
    result = pyrsm.minimize(simulate, np.ones(12), jac=True, method=DiGARSM(common_random_numbers=common), seed=1)
    assert result.x @ result.x < 0.25  # from 12


@pytest.mark.parametrize("method", ["digarsm", DiGARSM(weights=0), "spsa"])
def test_one_simulations_noise_does_not_move_the_others_input(method):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=3)
    m.smooth = pyrsm.Simulation(lambda a: (7.0, [0.0]), inputs=[m.a], jac=True)
    m.rough = pyrsm.Simulation(lambda b, rng: (b - 2) ** 2 + 0.05 * own_noise(b, rng), inputs=[m.b])
    m.cost = pyo.Objective(expr=m.smooth.mean + m.rough.mean)
    result = pyrsm.solve(m, method=method, budget=600, seed=1)
    assert result.x[0] == pytest.approx(1)
    assert result.x[1] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("weights", [None, 0])
def test_gradients_serve_the_one_simulation_that_has_them(weights):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=3)
    m.with_slopes = pyrsm.Simulation(noisy_responses, inputs=[m.x], jac=True)
    m.without = pyrsm.Simulation(lambda x: (x[0] - 2) ** 2, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.with_slopes.mean + m.without.mean)
    assert pyrsm.solve(m, method=DiGARSM(weights=weights), budget=400, seed=1).x[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_second_stages_duals_are_its_gradients(sense):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0, 100), initialize=40)
    m.later = pyrsm.Recourse()
    m.later.demand = pyrsm.RandomParam(data=[60, 70])
    m.later.sold = pyo.Var(bounds=(0, m.later.demand))
    m.later.stock = pyo.Constraint(expr=m.later.sold <= m.order)
    m.later.cost = pyo.Objective(expr=-4 * int(sense) * m.later.sold, sense=sense)
    m.total = pyo.Objective(expr=m.order + int(sense) * m.later.mean)
    result = pyrsm.solve(m, method=DiGARSM(weights=0, gain=2, gain_offset=1, **RAW), budget=40, seed=1)
    assert result.history[1].x[0] == pytest.approx(40 + 2 * (4 - 1))


@pytest.mark.slow
def test_digarsm_works_in_many_variables_on_a_fraction():
    simulator = Recorded(lambda x, rng: (x @ x, 2 * x + rng.normal(size=x.size)))
    result = pyrsm.minimize(simulator, np.ones(40), jac=True, method="digarsm", budget=4000, seed=1)
    assert result.history[1].nfev - result.history[0].nfev == 2 * 64
    assert result.x @ result.x < 4


@pytest.mark.parametrize("slanted", [False, True])
def test_spsas_slope_is_unbiased(slanted):
    slope = np.array([1.0, -2, 0.5])
    m = bowl_model(lambda x: slope @ x, start=(1, 1, 1), bounds=(0.9, 9))
    if slanted:
        m.near = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 3.1)
    result = pyrsm.solve(m, method=SPSA(gain=1e-3, gain_offset=1, replications=1500, **RAW), budget=6400, seed=1)
    assert_allclose((1 - result.history[1].x) / 1e-3, slope, atol=0.35)


def test_spsas_gains_fall_as_spall_recommends():
    simulator = Recorded(lambda x, rng: 5 * x[0])
    result = pyrsm.minimize(simulator, [0], method=SPSA(scale=1), budget=231, seed=1)
    k, offset = np.arange(result.nit - 1), 1 + result.nit / 10
    assert_allclose(-np.diff([entry.x[0] for entry in result.history]), (offset / (offset + k)) ** 0.602, rtol=0.01)
    assert_allclose(np.abs(np.diff(np.ravel(simulator.points[1 : 1 + 2 * k.size]))[::2]) / 2, 0.5 / (1 + k) ** 0.101)


def test_the_simplex_shrinks_by_a_tenth_and_runs_its_best_vertex_again():
    simulator = Recorded(lambda x, rng: float(x[0] != 0))
    pyrsm.minimize(simulator, [0], method=NelderMead(scale=1, initial_size=1, replications=1), budget=40)
    assert_allclose(np.ravel(simulator.points[1:7]), [0, 1, -1, 0.5, 0, 0.9])


def test_a_collapsed_simplex_goes_on_with_a_larger_sample_only_under_noise():
    noisy = pyrsm.minimize(lambda x, rng: (x[0] - rng.normal()) ** 2, [3], method="nelder-mead", budget=12_000, seed=1)
    assert noisy.nfev > 4000
    assert noisy.x[0] == pytest.approx(0, abs=0.35)
    assert pyrsm.minimize(lambda x: (x[0] - 1.1) ** 2, [3], method="nelder-mead", budget=12_000).nfev < 3000


def test_nelder_mead_refuses_what_it_cannot_handle():
    m = bowl_model(never)
    m.ring = pyo.Constraint(expr=m.x[0] ** 2 <= 20)
    with pytest.raises(ValueError, match=r"nonlinear constraint 'ring'.*'auto'"):
        pyrsm.solve(m, method="nelder-mead")
    m.loan = pyo.Var(bounds=(0, 1))
    m.ring.set_value(m.x[0] <= 5 + m.loan)
    with pytest.raises(ValueError, match=r"the variable 'loan'.*'auto'"):
        pyrsm.solve(m, method="nelder-mead")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DiGARSM(weights=(0.5, 0.2, 0.2)), "sum to 1"),
        (lambda: DiGARSM(weights=(0.5, 0.5)), "3 entries"),
        (lambda: DiGARSM(weights=0.5), "jac=True"),
        (lambda: DiGARSM.published(), "jac=True"),
        (lambda: DiGARSM(weights="even"), "weights must be 'equal'"),
        (lambda: pyrsm.minimize(never, np.ones(17), jac=True, method=DiGARSM.published()), "full_factorial=False"),
        (lambda: DiGARSM(replications=1), "measure variances"),
        (lambda: SPSA(gain=-1), "gain must be"),
        (lambda: SPSA(width=None), "width must be"),
        (lambda: SPSA(gain=math.inf), "gain must be"),
        (lambda: SPSA(replications=None), "replications must be"),
        (lambda: NelderMead(shrink_factor=2), "shrink_factor must be"),
    ],
)
def test_options_are_checked(make, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(bowl, [3, 4], method=make())
