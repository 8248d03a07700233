"""Integers in either stage, and other solvers, against the extensive form's optimum by SciPy."""

import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from programs import Plan

import pyrsm
from pyrsm.methods import LShaped
from pyrsm.run.interrupt import Termination
from pyrsm.solvers.bonmin import Bonmin
from pyrsm.twostage.methods import Extensive

ONLY_CUTS = LShaped(cut_groups=4)


def binary_plan(seed, penalty=9.0, scenarios=6):
    return Plan.random(seed, penalty, scenarios, size=6, integer=(True, True), binary=True)


@pytest.mark.parametrize("seed", range(10))
def test_integer_recourse(seed):
    plan = binary_plan(seed, None if seed % 2 else 9)
    result = pyrsm.solve(plan.model(), method=ONLY_CUTS)
    assert result.fun == pytest.approx(plan.optimum(), rel=2e-6)
    assert result.status == "converged"
    assert all(entry.bound <= result.fun + 1e-6 <= entry.fun + 2e-6 for entry in result.history)


def test_a_decision_that_only_the_relaxation_allows_is_cut_off():
    m = pyo.ConcreteModel()
    m.x, m.later = pyo.Var(range(2), within=pyo.Binary), (b := pyrsm.Recourse())
    b.d, b.pairs = pyrsm.RandomParam(data=[1, 3]), pyo.Var(within=pyo.NonNegativeIntegers)
    b.even = pyo.Constraint(expr=2 * b.pairs == b.d + m.x[0] + m.x[1])
    b.cost, m.cost = pyo.Objective(expr=b.pairs), pyo.Objective(expr=3 * m.x[0] + 2 * m.x[1] + b.mean)
    result = pyrsm.solve(m, method=ONLY_CUTS)
    assert (*result.x, result.fun) == pytest.approx((0, 1, 3.5))
    m.same = pyo.Constraint(expr=m.x[0] == m.x[1])
    with pytest.raises(pyrsm.InfeasibleError, match="in the scenario"):
        pyrsm.solve(m, method=ONLY_CUTS)


@pytest.mark.parametrize("solver", ["highs", "scip_direct", "appsi_highs", "ipopt"])
@pytest.mark.parametrize("method", [ONLY_CUTS, Extensive()], ids=["cuts", "extensive"])
@pytest.mark.parametrize("is_integer", [False, True])
def test_other_solvers(solver, method, is_integer, capfd):
    plan = Plan.random(1, scenarios=4, size=3, integer=(is_integer, False))
    result = pyrsm.solve(plan.model(), method=method, solver=solver)
    assert result.fun == pytest.approx(plan.optimum(), rel=2e-4)
    assert result.gap <= 2e-4 * result.fun
    assert capfd.readouterr() == ("", "")


def test_few_scenarios_go_to_the_extensive_form_and_many_do_not():
    few, many = (Plan.random(3, scenarios=count, integer=(True, False)) for count in (6, 300))
    results = [pyrsm.solve(plan.model()) for plan in (few, many)]
    assert [result.fun for result in results] == pytest.approx([few.optimum(), many.optimum()], rel=2e-6)
    assert ["took over" in result.message for result in results] == [True, False]


def test_a_sample_of_integer_recourse_has_a_gap():
    plan = binary_plan(2, scenarios=20_000)
    result = pyrsm.solve(m := plan.model(), method="l-shaped", budget=2500, seed=1)
    plan.demands = plan.demands[:30]
    assert "95% bound" in result.message
    assert pyrsm.evaluate(plan.model(), result.x).mean <= 1.03 * plan.optimum()
    assert pyo.value(m.cost) == pytest.approx(result.fun)


@pytest.mark.parametrize("how", ["callback", "ctrl-c"])
def test_a_stopped_tree_gives_its_best_decision_with_a_true_gap(how):
    def stop(entry):
        if how == "callback":
            raise StopIteration
        signal.raise_signal(signal.SIGINT)

    plan, threads = Plan.random(5, size=8, integer=(True, False)), threading.active_count()
    result = pyrsm.solve(m := plan.model(), method=LShaped(cut_groups=1), callback=stop, progress=False)
    assert result.status == "interrupted"
    assert result.fun - result.gap <= plan.optimum() + 1e-6 <= result.fun + 2e-6
    assert pyrsm.evaluate(m).mean == pytest.approx(result.fun)
    assert threading.active_count() <= threads + 1  # the progress bar's monitor may have started


@pytest.mark.slow
def test_integer_recourse_on_workers_and_from_a_journal(tmp_path):
    plan = binary_plan(4)
    first, again = (pyrsm.solve(plan.model(), seed=1, journal=tmp_path / "j", workers=workers) for workers in (2, 1))
    assert first.fun == again.fun == pytest.approx(plan.optimum(), rel=2e-6)
    assert again.reused == again.nfev > 0


def curved_integers():
    m, each = pyo.ConcreteModel(), range(4)
    m.x, m.later = pyo.Var(bounds=(0, 40)), (b := pyrsm.Recourse())
    b.d = pyrsm.RandomParam(each, data=(wanted := np.random.default_rng(0).uniform(0, 10, (20, 4))))
    b.y = pyo.Var(each, within=pyo.Integers, bounds=(0, 20))
    b.cap = pyo.Constraint(expr=sum(b.y.values()) <= m.x)
    b.cost, m.cost = pyo.Objective(expr=sum((b.y[i] - b.d[i]) ** 2 for i in each)), pyo.Objective(expr=m.x + b.mean)
    # Each unit saves less than the one before, so the best use of x is the x largest savings.
    savings = -np.sort(-np.maximum(2 * (wanted[..., None] - np.arange(20)) - 1, 0).reshape(20, -1), axis=1)
    return m, min(x + np.mean(np.sum(wanted**2, axis=1) - savings[:, :x].sum(axis=1)) for x in range(41))


@pytest.mark.parametrize(
    "how",
    ["time_limit", pytest.param(signal.SIGINT, id="interrupted"), pytest.param(signal.SIGTERM, marks=pytest.mark.slow)],
)
def test_bonmin_is_stopped_with_a_true_gap(how, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bonmin.opt").write_text("bonmin.no_such_option 1\nbonmin.bb_log_level 5\n")
    (m, best), search, searches = curved_integers(), Bonmin._silently, []

    def watched(self, arguments):
        """The signal is timed from inside the search, so that no slow machine gets it earlier."""
        if len(arguments["x0"]) > 20:  # the extensive form, and not a single scenario
            if how != "time_limit" and not searches:
                threading.Timer(0.3, signal.raise_signal, [how]).start()
            searches.append(self)
        return search(self, arguments)

    monkeypatch.setattr(Bonmin, "_silently", watched)
    with Termination():
        result = pyrsm.solve(m, time_limit=2 if how == "time_limit" else None)
    assert result.status == (how if how == "time_limit" else "interrupted")
    assert how == "time_limit" or searches[-1].stats()["return_status"] == "LIMIT_EXCEEDED"
    assert not result.fun - result.gap > best  # on a slow machine it may have no answer yet, and NaN passes
    assert not best > result.fun + 1e-6
    assert result.gap > 1e-3
    after = Plan.random(1, scenarios=2, size=2, integer=(True, False))
    assert pyrsm.solve(after.model(), method=Extensive(), solver="ipopt").fun == pytest.approx(after.optimum())
    assert capfd.readouterr() == ("", "")
