import io

import pyomo.environ as pyo
import pytest
from helpers import bowl_model, never
from numpy.testing import assert_array_equal

import pyrsm


def test_it_gives_what_solve_gives(capsys):
    m, expected = bowl_model(), pyrsm.solve(bowl_model(), budget=200, seed=1, method="strong-x")
    with pyo.SolverFactory("pyrsm", options={"method": "strong-x", "seed": 9}) as solver:
        solver.options["budget"] = 200
        assert solver.available()
        results = solver.solve(m, options={"seed": 1})
    pyo.assert_optimal_termination(results)
    assert_array_equal([m.x[0].value, m.x[1].value], expected.x)
    assert pyo.value(m.cost) == pytest.approx(expected.fun)
    assert results.pyrsm.interval == expected.interval
    assert capsys.readouterr() == ("", "")
    written = io.StringIO()
    results.write(ostream=written)
    assert "Number of variables: 2" in written.getvalue()


@pytest.mark.slow
def test_tee_prints_each_iteration_and_the_result(capsys):
    results = pyo.SolverFactory("pyrsm").solve(bowl_model(), budget=200, seed=1, tee=True)
    log, summary = capsys.readouterr().out.split("\n\n", 1)
    assert len(log.splitlines()) == 1 + results.pyrsm.nit
    assert summary == f"{results.pyrsm}\n"


@pytest.mark.slow
def test_the_solution_can_be_loaded_later():
    m = bowl_model()
    results = pyo.SolverFactory("pyrsm").solve(m, budget=200, seed=1, load_solutions=False)
    assert (m.x[0].value, m.x[1].value) == (3, 4)
    m.solutions.load_from(results)
    assert_array_equal([m.x[0].value, m.x[1].value], results.pyrsm.x)
    assert pyo.value(m.cost) == pytest.approx(results.pyrsm.fun)


def test_a_stopped_solve_is_not_called_optimal():
    results = pyo.SolverFactory("pyrsm").solve(bowl_model(), timelimit=1e-9)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert not pyo.check_optimal_termination(results)


def test_an_infeasible_model_has_that_status():
    m = bowl_model(never)
    m.far = pyo.Constraint(expr=m.x[0] + m.x[1] >= 30)
    results = pyo.SolverFactory("pyrsm").solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'far'" in results.solver.message


def test_an_unknown_option_is_refused():
    with pytest.raises(ValueError, match=r"no option 'max_iter'.*'budget'"):
        pyo.SolverFactory("pyrsm").solve(bowl_model(never), options={"max_iter": 3})
