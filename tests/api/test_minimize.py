import math

import numpy as np
import pytest
from helpers import TARGET, bowl, never
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import pyrsm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "best"),
    [
        ({"bounds": Bounds(1.5, [9, 9])}, [1.5, 2]),
        ({"bounds": [(None, np.inf), (2.5, None)]}, [1, 2.5]),
        ({"constraints": LinearConstraint([1, 1], 5, 5)}, [2, 3]),
        ({"constraints": [LinearConstraint(sparse.eye_array(2), [2, 0], np.inf)]}, [2, 2]),
        ({"constraints": NonlinearConstraint(np.linalg.norm, 0, 1)}, TARGET / 5**0.5),
        ({"constraints": [NonlinearConstraint(lambda x: [np.exp(x[0]), x[1] ** 2], 0, 1)]}, [0, 1]),
    ],
)
def test_scipys_bounds_and_constraints(keywords, best):
    assert_allclose(pyrsm.minimize(bowl, [3, 4], seed=1, budget=800, **keywords).x, best, atol=0.1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": [1, np.nan]}, "x0 must be a flat list of finite numbers"),
        ({"x0": [[1, 2]]}, "x0 must be"),
        ({"x0": []}, "x0 must be"),
        ({"x0": "start"}, "x0 must be"),
        ({"bounds": [(0, 1)]}, "bounds must be 2 .* pairs"),
        ({"bounds": (0, 1)}, "bounds must be"),
        ({"bounds": [(0, 1), (2, 1)]}, r"'x\[1\]' contradict"),
        ({"bounds": [(0, 1), (np.nan, 1)]}, "NaN"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, r"constraints\[0\].*needs 2 columns"),
        ({"constraints": sum}, "Use scipy.optimize.LinearConstraint"),
        ({"constraints": NonlinearConstraint(lambda x: math.sin(x[0]), 0, 1)}, "no CasADi form"),
        ({"constraints": NonlinearConstraint(lambda x: max(x), 0, 1)}, "no CasADi form"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)}, "has 2 rows"),
        ({"budget": 10.5}, "budget must be a whole number"),
        ({"budget": "many"}, r"not 'many' \(str\)"),
        ({"seed": -1}, "seed must be a whole number of at least 0"),
        ({"time_limit": 0}, "time_limit must be a number above 0"),
        ({"callback": 3}, "callback must be a function"),
        ({"progress": "yes"}, "progress must be True, False or None"),
        ({"method": "bfgs"}, "Unknown method 'bfgs'.*'strong-x'"),
    ],
)
def test_bad_input_costs_no_run(keywords, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(never, **{"x0": [3, 4]} | keywords)


def test_a_result_prints_as_a_short_summary():
    result = pyrsm.minimize(lambda x, rng: 100 + bowl(x, rng, 0), np.ones(30), seed=0, budget=2e2)
    lines = str(result).splitlines()
    assert len(lines) < 30
    assert "and 10 more" in str(result)
    shown = next(line for line in lines if "objective" in line).replace(")", "").split()
    assert [float(shown[at]) for at in (1, 4, 6)] == pytest.approx([result.fun, *result.interval], abs=0.01)


def test_spawned_generators_are_common_to_the_runs_of_a_stream():
    children = {}

    def simulate(x, rng):
        children.setdefault(rng.random(), []).append(noise := rng.spawn(1)[0].normal())
        return x @ x + noise

    pyrsm.minimize(simulate, [3.0, 4.0], budget=200, seed=1)
    assert max(map(len, children.values())) > 2
    assert all(len(set(draws)) == 1 for draws in children.values())


@pytest.mark.parametrize(
    "function", [lambda x, aim, rng: np.sum((x - aim) ** 2), lambda x, rng, aim: np.sum((x - aim) ** 2)]
)
def test_args_and_constraints_as_dicts(function):
    limits = [
        {"type": "ineq", "fun": lambda x, most: most - x[0], "args": (1,), "jac": lambda x, most: [-1, 0, 0]},
        {"type": "eq", "fun": lambda x: x[1] - x[2]},
    ]
    result = pyrsm.minimize(function, [0, 0, 0], ([2, 1, 3],), constraints=limits, budget=100, seed=1)
    assert result.x == pytest.approx([1, 2, 2], abs=0.02)
    with pytest.raises(ValueError, match="Use 'ineq'"):
        pyrsm.minimize(function, [0], args=1, constraints={"type": ">=", "fun": sum})
