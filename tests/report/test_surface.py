import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, on_most_seeds

import pyrsm
from pyrsm.report.page import report_page


def bowl(x):
    return 3 * (x[0] - 1) ** 2 + 0.1 * (x[1] - 2) ** 2


def curve(panel):
    return next(line for line in panel.lines if line.get_label() == "fitted mean").get_data()


def spans(panel, label):
    return [(own.get_x(), own.get_x() + own.get_width()) for own in panel.patches if own.get_label().startswith(label)]


def test_every_method_has_slices_near_the_truth(method):
    result = pyrsm.minimize(
        lambda x, rng: bowl(x) + rng.normal(0, 0.05), [2, 3], bounds=[(-2, 4)] * 2, budget=120, seed=1, method=method
    )
    for at, panel in enumerate(pickle.loads(pickle.dumps(result)).plot_surface().axes):
        places, fitted = curve(panel)
        true = bowl(np.where(np.arange(2)[:, None] == at, places, result.x[:, None]))
        assert panel.get_xlabel() == f"x[{at}]"
        assert np.abs(fitted - true).max() < 0.1 + 0.05 * np.ptp(true)


@pytest.mark.slow
def test_constraints_are_shaded_where_they_are_violated_and_the_flat_input_shows():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 4))
    m.sim = pyrsm.Simulation(lambda x, rng: rng.normal([-bowl(x), x[0]], 0.1), inputs=[m.x], outputs=["gain", "load"])
    m.gain = pyo.Objective(expr=m.sim.mean["gain"], sense=pyo.maximize)
    m.heavy, m.room = pyo.Constraint(expr=m.sim.mean["load"] <= 0.6), pyo.Constraint(expr=m.x[1] ** 3 <= 2.3**3)
    result = pyrsm.solve(m, budget=130, seed=1)
    steep, flat, load, _ = result.plot_surface().axes
    assert spans(steep, "violates heavy")[0][0] == pytest.approx(0.6, abs=0.1)
    assert spans(flat, "violates room")[0][0] == pytest.approx(2.3, abs=0.05)
    assert np.ptp(spans(flat, "as good")) > 3 * np.ptp(spans(steep, "as good"))
    assert curve(steep)[1].max() == pytest.approx(0, abs=0.15)
    assert curve(load)[1] == pytest.approx(curve(load)[0], abs=0.1)
    assert "The surface around the answer" in report_page(result, "A model")
    with pytest.raises(ValueError, match="no simulated input 'y'"):
        result.plot_surface("y")


def test_shares_keep_their_sum_along_a_slice():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.sim = pyrsm.Simulation(lambda x, rng: 10 * x @ x + rng.normal(0, 0.05), inputs=[m.x])
    m.cost, m.whole = pyo.Objective(expr=m.sim.mean), pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    (panel,) = pyrsm.solve(m, budget=100, seed=1).plot_surface("x[0]").axes
    share, fitted = curve(panel)
    assert fitted == pytest.approx(10 * (share**2 + (1 - share) ** 2), abs=0.15)
    assert not spans(panel, "violates")


@pytest.mark.slow
def test_a_choice_shows_each_option_and_steps_their_numbers():
    m, levels = pyo.ConcreteModel(), {"fifo": 1.0, "due": 0.0, "lifo": 2.0}
    m.rule, m.size = pyrsm.Choice(list(levels)), pyo.Var(within=pyo.RangeSet(10, 100, 10))
    m.sim = pyrsm.Simulation(
        lambda rule, size, rng: levels[rule] + ((size - 40) / 30) ** 2 + rng.normal(0, 0.1), inputs=[m.rule, m.size]
    )
    m.cost = pyo.Objective(expr=m.sim.mean)
    size, rule = pyrsm.solve(m, budget=120, seed=1).plot_surface().axes
    assert [own.get_text() for own in rule.get_xticklabels()] == list(levels)
    assert not np.any(curve(size)[0] % 10)
    assert rule.lines[0].get_ydata() == pytest.approx(list(levels.values()), abs=0.3)


@pytest.mark.slow
@on_most_seeds
def test_a_skewed_output_is_drawn_by_its_mean(seed):
    result = pyrsm.minimize(lambda x, rng: np.sum((x - rng.normal([1, 2])) ** 2), [5, 6], budget=2000, seed=seed)
    assert curve(result.plot_surface("x[0]").axes[0])[1].min() == pytest.approx(2, abs=0.4)  # its median is 1.39


@pytest.mark.slow
def test_a_cvar_is_drawn_as_the_tail():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 2), initialize=1)
    m.sim = pyrsm.Simulation(lambda x, rng: x**2 + rng.normal(), inputs=[m.x])
    m.risk = pyo.Objective(expr=m.sim.cvar(0.9))
    assert curve(pyrsm.solve(m, budget=1500, seed=1).plot_surface().axes[0])[1].min() == pytest.approx(1.755, abs=0.5)


def test_a_result_of_the_release_says_why_it_has_no_surface():
    stored = pickle.loads((ROOT / "tests" / "data" / "release_0_1_0.pickle").read_bytes())
    result = next(own for own in (stored.values() if isinstance(stored, dict) else stored) if own.gap is None)
    with pytest.raises(ValueError, match="stored by an earlier release"):
        result.plot_surface()
    assert "The surface around" not in report_page(result, "A model")


def test_a_total_of_binaries_is_sliced_with_them_held_and_is_printed_without_its_zeros():
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(30), within=pyo.Binary)
    m.weight = pyo.Expression(expr=sum((1 + at % 3) * m.take[at] for at in m.take))
    m.sim = pyrsm.Simulation(lambda load, rng: (load - 9) ** 2 + rng.normal(0, 0.1), inputs=[m.weight])
    m.cost = pyo.Objective(expr=m.sim.mean + sum((30 - at) / 100 * m.take[at] for at in m.take))
    result = pyrsm.solve(m, budget=80, seed=1)
    (panel,) = result.plot_surface().axes
    loads, fitted = curve(panel)
    assert panel.get_xlabel() == "weight of sim (others are held)"
    assert not spans(panel, "violates")
    assert loads[np.argmin(fitted)] == pytest.approx(9, abs=2)
    assert all(name in str(result) for name, value in result.values.items() if value)
    assert "all zero" in str(result)
