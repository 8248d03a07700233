"""Two bowls, at 0 and at 1: their front is x = (t, t) for t from 0 to 1."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT

import pyrsm
from pyrsm.cli import main
from pyrsm.surfaces.hypervolume import rays, reaches, undominated


def truth(x):
    return np.stack([np.sum(x**2, axis=-1), np.sum((x - 1) ** 2, axis=-1), x[..., 0]], axis=-1)


def noisy(x, rng):
    own = np.random.default_rng([rng.integers(2**62), *np.asarray(x, float).view(np.uint64).tolist()])
    return truth(x) + own.normal(0, 0.05, 3)


def bowls(function=noisy, bounds=(-1, 2)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=bounds, initialize=1.5)
    m.sim = pyrsm.Simulation(function, inputs=[m.x], outputs=["near", "far", "first"])
    m.near = pyo.Objective(expr=m.sim.mean["near"])
    m.gain = pyo.Objective(expr=-m.sim.mean["far"], sense=pyo.maximize)
    return m


def front_of(m, **keywords):
    return pyrsm.pareto(m, [m.near, m.gain], **{"budget": 100, "seed": 1} | keywords)


def assert_spans_the_front(front, least):
    along = front.x[:, :2].mean(axis=1)
    assert len(front) >= least
    assert along[0] < 0.2
    assert along[-1] > 0.8
    assert np.abs(front.x[:, :2] - along[:, None]).max() < 0.2


@pytest.mark.slow
def test_the_front_has_the_users_signs_and_leaves_the_model_alone():
    calls = []
    front = front_of(m := bowls(lambda x, rng: calls.append(x) or noisy(x, rng)))
    assert_spans_the_front(front, 7)
    assert front.fun == pytest.approx(truth(front.x)[:, :2] * [1, -1], abs=0.12)
    assert np.all((front.intervals[..., 0] < front.fun) & (front.fun < front.intervals[..., 1]))
    assert front.nfev == len(calls) <= 100
    assert np.min(calls) >= -1
    assert np.max(calls) <= 2
    assert (front.status, front.warnings, m.x[0].value, m.gain.active) == ("budget", (), 1.5, True)
    assert front.to_frame()["gain high"].tolist() == front.intervals[:, 1, 1].tolist()
    assert front.plot().axes[0].lines[0].get_xydata() == pytest.approx(front.fun)


@pytest.mark.parametrize(("bounds", "method"), [((None, None), "auto"), ((-1, 2), "strong")])
@pytest.mark.slow
def test_one_search_for_each_point(bounds, method):
    assert_spans_the_front(
        front_of(bowls(lambda x, rng: truth(x) + rng.normal(0, 0.05), bounds), budget=900, method=method), 5
    )


@pytest.mark.slow
def test_both_kinds_of_constraint_hold():
    calls = []
    m = bowls(lambda x, rng: calls.append(x) or noisy(x, rng))
    m.limit, m.room = pyo.Constraint(expr=m.sim.mean["first"] <= 0.5), pyo.Constraint(expr=m.x[0] + m.x[1] <= 1.3)
    front = front_of(m)
    assert 0.35 < front.x[:, 0].max() <= 0.5
    assert front.x.sum(axis=1).max() > 1.2
    assert np.sum(calls, axis=1).max() < 1.3001
    assert set(front.to_frame()["constraints"]) == {"met"}
    m.limit.set_value(m.sim.mean["first"] <= -3)
    front = front_of(m, budget=40)
    assert (front.status, front.success) == ("infeasible", False)
    assert "'limit'" in front.warnings[0]


@pytest.mark.slow
def test_the_algebra_follows_each_point():
    m = bowls()
    m.bought, m.opens = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.Binary)
    m.enough, m.fixed = pyo.Constraint(expr=m.x[0] + m.x[1] <= m.bought), pyo.Constraint(expr=m.bought <= 10 * m.opens)
    m.near.expr = m.bought + 0.2 * m.opens
    table = front_of(m, budget=500).to_frame()
    assert table["bought"].tolist() == pytest.approx((table["x[0]"] + table["x[1]"]).clip(lower=0).tolist(), abs=0.01)
    assert table["near"].iloc[0] == pytest.approx(0, abs=1e-6)
    assert table["gain"].iloc[-1] > -0.15


@pytest.mark.slow
def test_three_objectives_fill_the_triangle_between_their_optima():
    corners, m = np.array([[0, 0], [1, 1], [1, 0]]), pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 2))
    m.sim = pyrsm.Simulation(
        lambda x, rng: np.sum((x - corners) ** 2, axis=1) + rng.normal(0, 0.05, 3), inputs=[m.x], outputs=list("abc")
    )
    m.goal = pyo.Objective(list("abc"), rule=lambda m, name: m.sim.mean[name])
    front = pyrsm.pareto(m, m.goal, budget=110, seed=1)
    a, b = front.x.T
    assert np.all((b > -0.1) & (b < a + 0.1) & (a < 1.1))
    assert front.intervals.shape == (len(front), 3, 2)
    assert np.linalg.norm(front.x[:, None] - corners, axis=2).min(axis=0).max() < 0.2
    assert len(front.plot().axes) == 6  # a panel and a colour bar for each pair


@pytest.mark.parametrize("bounds", [(-1, 2), (None, None)])
@pytest.mark.slow
def test_options_and_steps_take_their_parts_of_the_front(bounds):
    m, offsets = pyo.ConcreteModel(), {"cheap": (0, 1), "fast": (1, 0), "poor": (2, 2)}
    m.kind, m.x = pyrsm.Choice(list(offsets)), pyo.Var(bounds=bounds, initialize=0.5)
    m.size = pyo.Var(within=pyo.RangeSet(10, 50, 10))

    def simulate(kind, x, size, rng):
        return np.add(offsets[kind], [x**2, (x - 1) ** 2]) + ((size - 30) / 15) ** 2 + rng.normal(0, 0.05, 2)

    m.sim = pyrsm.Simulation(simulate, inputs=[m.kind, m.x, m.size], outputs=["a", "b"])
    m.goal = pyo.Objective(["a", "b"], rule=lambda m, name: m.sim.mean[name])
    front = pyrsm.pareto(m, m.goal, budget=130 if bounds[0] else 700, seed=1)
    kinds, sizes = front.to_frame()["kind"].tolist(), front.to_frame()["size"]
    assert (kinds[0], kinds[-1]) == ("cheap", "fast")
    assert "poor" not in kinds
    assert np.mean(sizes == 30) > 0.7
    assert "cheap" in repr(front)
    assert json.loads(front.to_json())["points"][0]["values"]["kind"] == "cheap"


@pytest.mark.slow
def test_failed_runs_keep_the_front_away():
    front = front_of(bowls(lambda x, rng: noisy(x, rng) * (np.nan if x[0] < 0.3 else 1)), budget=120)
    assert front.failures
    assert np.mean(front.x[:, 0] >= 0.3) > 0.8


@pytest.mark.slow
def test_a_stopped_search_resumes_from_its_journal_with_any_workers(tmp_path):
    def stop(entry):
        if entry.nit == 2:
            raise StopIteration

    whole, journal = front_of(bowls(), budget=50), tmp_path / "runs.jsonl"
    stopped = front_of(bowls(), budget=50, journal=journal, callback=stop)
    assert stopped.status == "interrupted"
    assert np.isfinite(stopped.intervals).all()
    with ThreadPoolExecutor(2) as executor:
        resumed = front_of(bowls(), budget=50, journal=journal, executor=executor)
    assert resumed.reused > 10
    assert np.array_equal(resumed.x, whole.x)
    assert resumed.nfev == 50  # the stopped solve's estimates were paid from the final runs
    assert resumed.fun == pytest.approx(whole.fun, abs=0.2)
    raised = front_of(bowls(), budget=90, journal=journal)
    assert raised.reused >= 49
    assert raised.nfev <= 90


@pytest.mark.slow
def test_prior_runs_let_a_small_budget_find_the_front():
    points = np.random.default_rng(0).uniform(-1, 2, (80, 2))
    values = truth(points) + np.random.default_rng(1).normal(0, 0.05, (80, 3))
    front = front_of(bowls(), budget=22, prior_runs=(points, values))
    assert_spans_the_front(front, 2)
    assert len(front.runs()) == 80 + front.nfev
    assert "80 of 80 prior runs" in front.message


@pytest.mark.slow
def test_batches_are_full():
    front = front_of(bowls(), budget=320, batch_size=32)
    assert_spans_the_front(front, 10)
    assert [entry.nfev % 32 for entry in front.history] == [0] * len(front.history)
    assert front.nfev == 320


@pytest.mark.parametrize(
    ("objectives", "budget", "message"),
    [
        (["near"], 100, "call pyrsm.solve"),
        (["near", "near"], 100, "given twice"),
        (["near", "x"], 100, "not an Objective"),
        (["near", "gain"], 10, "a budget of at least"),
    ],
)
def test_mistakes_are_named(objectives, budget, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.pareto(bowls(), objectives, budget=budget)


@pytest.mark.slow
def test_the_command_line_and_its_page(tmp_path, capsys):
    flags = [
        "--pareto",
        "cost",
        "delay",
        "--budget",
        "60",
        "--seed",
        "1",
        "--json",
        "--report",
        str(tmp_path / "a.html"),
    ]
    assert main(["solve", str(ROOT / "examples" / "trade_off.py"), *flags]) == 0
    found, page = json.loads(capsys.readouterr().out), (tmp_path / "a.html").read_text()
    assert np.array(found["fun"])[:, 0] == pytest.approx(np.array(found["x"]) @ [1, 2, 4])
    assert "The Pareto front" in page
    assert all(f"<td>{x[2]:.4g}</td>" in page for x in found["x"])


@pytest.mark.parametrize(("sides", "factor"), [([2, 3], np.pi / 4), ([1, 2, 3], np.pi / 6)])
def test_rays_measure_a_box(sides, factor):
    lengths = reaches(np.array([sides], float), rays(len(sides), 600))
    assert factor * np.mean(lengths ** len(sides)) == pytest.approx(6, rel=0.01)


def test_of_equal_points_one_is_undominated():
    assert undominated(np.array([[1, 2], [1, 2], [2, 1], [2, 2]])).tolist() == [True, False, True, False]


@pytest.mark.slow
def test_the_intervals_cover_and_the_verdicts_hold():
    covered, is_feasible = [], []
    for seed in range(10):
        m = bowls()
        m.limit = pyo.Constraint(expr=m.sim.mean["first"] <= 0.5)
        front = front_of(m, budget=70, seed=seed)
        true = truth(front.x)[:, :2] * [1, -1]
        covered += list(((front.intervals[..., 0] <= true) & (true <= front.intervals[..., 1])).ravel())
        is_feasible += [point.x[0] <= 0.5 for point in front.points if point.verdict == "met"]
    assert np.mean(covered) > 0.9
    assert np.mean(is_feasible) > 0.95
    assert len(is_feasible) > 30
