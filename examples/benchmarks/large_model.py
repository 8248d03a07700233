"""A simulation with 3 inputs, alone and inside a model with 2,000 algebraic variables: the runs, and the time per step.

    python examples/benchmarks/large_model.py [--seeds 7] [--size 2000] [--budgets 250 1000]

The algebra is a pipeline whose levels follow the inputs, with a nonlinear limit on each section. The inputs alone have
the same optimum: there the simulator itself adds the pipeline's least cost.
"""

import os
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from compare import positive, seeded_parser, untuned
from constrained_problems import own_normals
from scipy import optimize

import pyrsm

START = np.array([4.0, 4.0, 4.0])


def unit_mean(x):
    return np.sum(np.exp(x - [1, 2, 3]) - x) + (x[0] - x[1] + 1) ** 2


def unit(x, rng):
    return unit_mean(x) + 0.5 * own_normals(x, rng, 1)[0]


def pipeline(x, levels):
    """Its cost, and rows that must not be positive. Each level is best at its input, plus a ripple."""
    size = len(levels)
    misses = [level - x[at % 3] - np.sin(at) for at, level in enumerate(levels)]
    cost = sum(miss**2 + miss**4 + 0.1 * level**2 for miss, level in zip(misses, levels, strict=True)) / size
    return cost, [(levels[at] - levels[at - 1]) ** 2 - 100 for at in range(1, size)]


def least_pipeline_cost(x, size):
    """The levels separate, and each is found by Newton's method."""
    wanted, misses = x[np.arange(size) % 3] + np.sin(np.arange(size)), np.zeros(size)
    for _ in range(20):
        misses -= (2 * misses + 4 * misses**3 + 0.2 * (wanted + misses)) / (2.2 + 12 * misses**2)
    return np.mean(misses**2 + misses**4 + 0.1 * (wanted + misses) ** 2)


def model(size, is_whole):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 6), initialize=dict(enumerate(START)))
    if not is_whole:
        m.unit = pyrsm.Simulation(lambda x, rng: unit(x, rng) + least_pipeline_cost(x, size), inputs=[m.x])
        m.cost = pyo.Objective(expr=m.unit.mean)
        return m
    m.level = pyo.Var(range(size), bounds=(-20, 20), initialize=1)
    m.unit = pyrsm.Simulation(unit, inputs=[m.x])
    cost, rows = pipeline(m.x, list(m.level.values()))
    m.section = pyo.Constraint(range(len(rows)), rule=lambda _, at: rows[at] <= 0)
    m.cost = pyo.Objective(expr=m.unit.mean + cost)
    return m


def ipopt_seconds(size):
    """One solve of the algebra alone, with the inputs fixed, at Ipopt's defaults. Building it is not counted."""
    levels = ca.SX.sym("levels", size)
    cost, rows = pipeline(START, ca.vertsplit(levels))
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver, seconds = ca.nlpsol("algebra", "ipopt", {"x": levels, "f": cost, "g": ca.vertcat(*rows)}, quiet), []
    for _ in range(5):
        began = time.process_time()
        solver(x0=1, lbx=-20, ubx=20, ubg=0)
        seconds.append(time.process_time() - began)
    return np.median(seconds)


def solved(size, is_whole, budget, seed):
    """The inputs found, the median and mean seconds between two iterations, and the seconds of the whole solve."""
    times, m, began = [], model(size, is_whole), time.process_time()
    result = pyrsm.solve(m, budget=budget, seed=seed, callback=lambda _: times.append(time.process_time()))
    return result.x[:3], np.median(np.diff(times)), np.diff(times).mean(), time.process_time() - began


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.add_argument("--size", type=positive, default=2000)
    parser.add_argument("--budgets", type=positive, nargs="+", default=[250, 1000])
    given = parser.parse_args(argv)

    def cost(x):
        return unit_mean(x) + least_pipeline_cost(x, given.size)

    best = optimize.minimize(cost, START, tol=1e-10).fun
    print("budget | gap left, inputs alone | whole model | ms a step: median | mean | ms an Ipopt solve | s in all")
    for budget in given.budgets:
        found = [[solved(given.size, whole, budget, seed) for seed in untuned(given.seeds)] for whole in (False, True)]
        alone, whole = (np.median([cost(x) - best for x, *_ in own]) / (cost(START) - best) for own in found)
        median, mean, total = np.median([seconds for _, *seconds in found[1]], axis=0)
        times = " | ".join(f"{1e3 * seconds:.0f}" for seconds in (median, mean, ipopt_seconds(given.size)))
        print(f"{budget} | {alone:.1e} | {whole:.1e} | {times} | {total:.1f}", flush=True)


if __name__ == "__main__":
    main()
