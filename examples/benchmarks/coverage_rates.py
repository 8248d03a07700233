"""How often a result's statements are true: its interval, its verdict "met", its gap, and a stop at abs_tolerance.

    python examples/benchmarks/coverage_rates.py [--seeds 7] [--only TEXT]

Each problem has a known optimum. The seeds are not those that the method was tuned on.
"""

import multiprocessing
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from compare import seeded_parser, untuned  # isort: skip  (it limits the threads before NumPy loads)

import numpy as np
import pyomo.environ as pyo

import pyrsm

RAMP = np.random.default_rng(0).permutation(np.linspace(0, 2, 40))
TIMES = np.linspace(0, 2, 20)


class Case(NamedTuple):
    """`cost` and `is_feasible` take the answer's x, and tell the truth. The objective is minimized."""

    model: pyo.ConcreteModel
    cost: Callable
    best: float
    budget: int
    is_feasible: Callable | None = None
    tolerance: float | None = None


def noise(x, rng):
    """Standard normal, and independent from point to point even on a common stream."""
    return np.random.default_rng([rng.integers(2**32), zlib.crc32(np.round(1.0 * x, 9).tobytes())]).normal()


def boxed(simulate, start, bounds, outputs=None, **domain):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(start)), **domain)
    m.sim = pyrsm.Simulation(simulate, inputs=[m.x], outputs=outputs)
    return m


def plain(mean, deviation, start, bounds, budget, best=0.0, tolerance=None, shock=noise, **domain):
    """`shock` has a mean of 0."""
    m = boxed(lambda x, rng: mean(x) + deviation * shock(x, rng), start, bounds, **domain)
    m.cost = pyo.Objective(expr=m.sim.mean)
    return Case(m, mean, best, budget, tolerance=tolerance)


def bowl(x):
    return np.sum(np.exp((x - 1) / 2) - (x - 1) / 2 - 1)


def newsvendor():
    m = boxed(lambda x, rng: 3 * x[0] - 8 * min(x[0], rng.exponential(50)), [20], (0, 200))
    m.cost = pyo.Objective(expr=m.sim.mean)

    def cost(x):
        return 3 * x[0] - 400 * (1 - np.exp(-x[0] / 50))

    return Case(m, cost, cost([50 * np.log(8 / 3)]), 1000)


def limit(shock, budget):
    """The cheapest two capacities at which a wait of 1 / x + 1 / y is at most 1."""
    m = boxed(lambda x, rng: np.sum(1 / x) * shock(x, rng), [8, 8], (1, 30))
    m.wait, m.cost = pyo.Constraint(expr=m.sim.mean <= 1), pyo.Objective(expr=m.x[0] + 4 * m.x[1])
    return Case(m, lambda x: x @ [1, 4], 9, budget, lambda x: np.sum(1 / x) <= 1)


def inside_an_lp():
    m = boxed(lambda x, rng: x**2 @ [0.5, 1] + noise(x, rng), [1, 1], (0, 10))
    m.bought = pyo.Var(range(2), bounds={0: (0, 3), 1: (0, 20)})
    m.demand = pyo.Constraint(expr=sum(m.x.values()) + sum(m.bought.values()) >= 12)
    m.cost = pyo.Objective(expr=m.sim.mean + m.bought[0] + 3 * m.bought[1])
    return Case(m, lambda x: x[:2] ** 2 @ [0.5, 1] + x[2:] @ [1, 3], 23.25, 300)


def options_and_settings():
    levels, centres, m = np.array([0.3, 0, 0.15, 1]), np.array([1, 3, -2, 0]), pyo.ConcreteModel()
    m.x, m.rule = pyo.Var(range(2), bounds=(-5, 5), initialize=-4), pyrsm.Choice(range(4))

    def mean(x, rule):
        return np.sum((x - centres[rule]) ** 2) / 5 + levels[rule]

    m.sim = pyrsm.Simulation(lambda x, k, rng: mean(x, k) + noise(np.append(x, k), rng) / 2, inputs=[m.x, m.rule])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return Case(m, lambda x: mean(x[:2], x[2:].argmax()), 0, 400)


def designs(budget, tolerance=None):
    m = pyo.ConcreteModel()
    m.design = pyrsm.Choice(range(RAMP.size))
    m.sim = pyrsm.Simulation(lambda k, rng: RAMP[k] + rng.gamma(2, 0.7, RAMP.size)[k] - 1.4, inputs=[m.design])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return Case(m, lambda x: RAMP @ x, 0, budget, tolerance=tolerance)


def skewed(shock, budget):
    return plain(bowl, 1, [4], (-5, 5), budget, shock=shock)


def slippage(draw, best, others, tolerance):
    """The largest of 12 means is wanted. All the others are just outside the tolerance, which is the hardest case."""
    means, m = np.where(np.arange(12) == 7, best, others), pyo.ConcreteModel()
    m.design = pyrsm.Choice(range(means.size))
    m.sim = pyrsm.Simulation(lambda k, rng: draw(means, rng)[k], inputs=[m.design])
    m.cost = pyo.Objective(expr=-m.sim.mean)
    return Case(m, lambda x: -means @ x, -best, 100_000, tolerance=tolerance)


def designs_under_a_limit():
    def wait(x):
        return 6 / x[0] + 5 / x[1]

    m = boxed(lambda x, rng: wait(x) * (1 + 0.3 * noise(x, rng)), [6, 6], (1, 6), within=pyo.Integers)
    m.wait, m.cost = pyo.Constraint(expr=m.sim.mean <= 2.8), pyo.Objective(expr=2 * m.x[0] + 3 * m.x[1])
    return Case(m, lambda x: x @ [2, 3], 20, 1000, lambda x: wait(x) <= 2.8)


def calibration():
    def series(x):
        return x[0] * np.exp(-x[1] * TIMES)

    seen = series([4, 1.5])
    m = boxed(lambda x, rng: series(x) + rng.normal(size=TIMES.size), [8, 0.5], (0.1, 10), range(TIMES.size))
    m.misfit = pyo.Objective(expr=sum((m.sim.mean[at] - own) ** 2 for at, own in enumerate(seen)))
    return Case(m, lambda x: np.sum((series(x) - seen) ** 2), 0, 200)


CASES = {
    "bowl in 4 inputs": lambda: plain(bowl, 0.3, [4, -3, 3, -2], (-5, 5), 400),
    "bowl in 2 inputs, few runs": lambda: plain(bowl, 0.3, [4, -3], (-5, 5), 60),
    "curved valley": lambda: plain(
        lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 0.3, [-1, 2], (-3, 3), 600
    ),
    "lopsided kink": lambda: plain(lambda x: np.sum(np.maximum(3 * (1 - x), x - 1)), 0.5, [3, -2], (-5, 5), 400),
    "newsvendor": newsvendor,
    "limit on a mean": lambda: limit(lambda x, rng: 1 + 0.3 * noise(x, rng), 400),
    "limit on a lognormal mean": lambda: limit(lambda x, rng: rng.lognormal(-1.125, 1.5), 100),
    "inside an LP": inside_an_lp,
    "3 integers": lambda: plain(bowl, 0.5, [8, -8, 5], (-10, 10), 300, within=pyo.Integers),
    "options and settings": options_and_settings,
    "calibration": calibration,
    "40 designs": lambda: designs(800),
    "36 designs under a limit": designs_under_a_limit,
    "40 designs, to within 0.2": lambda: designs(50_000, 0.2),
    "bowl in 2 inputs, to within 0.01": lambda: plain(bowl, 0.3, [4, -3], (-5, 5), 20_000, tolerance=0.01),
    "skewed: lognormal noise": lambda: skewed(lambda x, rng: rng.lognormal() - np.exp(0.5), 40),
    "skewed: a jump in 5% of the runs": lambda: skewed(lambda x, rng: 10 * (rng.random() < 0.05) - 0.5, 100),
    "skewed: 12 lifetimes, to within 1.5": lambda: slippage(lambda mean, rng: rng.exponential(mean), 10, 8.4, 1.5),
    "skewed: 12 chances, to within 0.06": lambda: slippage(lambda mean, rng: rng.binomial(1, mean), 0.2, 0.135, 0.06),
}


def judged(name, seed):
    """Whether the interval held, whether "met" was false, the stated gap, the true one, and the runs."""
    case = CASES[name]()
    result = pyrsm.solve(case.model, budget=case.budget, seed=seed, abs_tolerance=case.tolerance)
    cost, (low, high) = case.cost(result.x), result.interval
    is_met = all(own.is_met for own in result.constraints.values())
    is_false = np.nan if case.is_feasible is None else is_met and not case.is_feasible(result.x)
    holds = low - 1e-9 <= cost <= high + 1e-9 if high > low else np.nan
    return holds, is_false, np.nan if result.gap is None else result.gap, cost - case.best, result.nfev


def row(name, figures):
    holds, is_false, gaps, true, runs = np.array(figures, float).T
    stated, short = np.isfinite(gaps), true > 1e-9

    def share(flags):
        return f"{np.nansum(flags):.0f} of {np.isfinite(flags).sum()}" if np.isfinite(flags).any() else "-"

    ratio = f"{np.median((gaps / true.clip(min=1e-9))[stated & short]):.1f}" if np.any(stated & short) else "-"
    covers = np.where(stated, gaps >= true - 1e-9, np.nan)
    return " | ".join([name, f"{np.mean(runs):,.0f}", share(holds), share(is_false), share(covers), ratio])


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.add_argument("--only", default="", help="only problems with this in their name")
    given = parser.parse_args(argv)
    print("problem | runs | interval holds | falsely met | gap covers, where stated | median gap over the true one")
    with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:
        for name in (own for own in CASES if given.only in own):
            figures = (pool.map if given.workers > 1 else map)(judged, [name] * given.seeds, untuned(given.seeds))
            print(row(name, list(figures)), flush=True)


if __name__ == "__main__":
    main()
