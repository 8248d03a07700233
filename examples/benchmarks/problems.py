"""Nine suites of noisy minimizations, and the measure: the share of the start's gap that is left."""

import functools
import os
import runpy
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's random numbers are slow in Python

STRONG_X, RSM, STRONG_LS, BOX = (
    runpy.run_path(str(Path(__file__).resolve().parents[2] / "models" / f"{source}_functions.py"))
    for source in ("strong_x", "automated_rsm", "strong_ls", "box")
)


@dataclass
class Problem:
    simulate: Callable[[np.ndarray, np.random.Generator], float]
    mean: Callable[[np.ndarray], float]
    x0: np.ndarray
    budget: int
    best: float = 0.0
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    resolution: float = 1e-10  # gaps below this count as equal

    def __post_init__(self):
        self.x0 = np.asarray(self.x0, float)
        self.lower, self.upper = (np.full(self.x0.size, bound, float) for bound in (self.lower, self.upper))

    @functools.cached_property
    def whole_gap(self):
        return self.mean(self.x0) - self.best

    def gap(self, x):
        """The share of the start's distance to the best mean value that is left at x; 1,000 at worst."""
        share = (self.mean(np.asarray(x, float)) - self.best) / self.whole_gap
        return float(np.clip(np.nan_to_num(share, nan=1e3), self.resolution, 1e3))


def own_generator(x, rng):
    """Noise that is independent from point to point: added noise would cancel on a common stream."""
    return np.random.default_rng([rng.integers(2**63), zlib.crc32(x.tobytes())])


def noisy(mean, noise, x0, budget, best=0.0):
    def simulate(x, rng):
        x = np.asarray(x, float)
        value = mean(x)
        return float(value + noise(value, own_generator(x, rng)))

    return Problem(simulate, mean, x0, budget, best)


def strong_x(function, start, constant, share):
    """Chang and Wan (2009), Table 2. The budget is ours."""
    return noisy(function, lambda value, rng: (constant + share * value) * rng.uniform(-1, 1), start, 4000)


def unit_noise(function, start, minimizer):
    """Nicolai and Dekker (2005), section 4.2. The starts and the budget are ours."""
    return noisy(function, lambda _, rng: rng.normal(), start, 3000, function(minimizer))


def large(function, active):
    """Chang, Li and Wan (2011), Table 1: 200 variables, of which 10 or all matter."""
    start, share = np.full(200, STRONG_LS["START"]), STRONG_LS["NOISE"]
    return noisy(lambda x: function(x[:active]), lambda value, rng: share * value * rng.normal(), start, 20_000)


def simopt(name, best):
    """A simulation of the SimOpt testbed, at its own start and budget.

    Its mean is estimated on 1,000 fixed streams, and `best` is the lowest such estimate known.
    """
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    source = problem_directory[name]()

    def simulate(x, rng):
        seeds = rng.integers(1, 2**31, (source.model.n_rngs, 6)).tolist()
        solution = Solution(tuple(map(float, x)), source)
        solution.attach_rngs([MRG32k3a(tuple(seed)) for seed in seeds], copy=False)
        source.simulate(solution, 1)
        return float(-source.minmax[0] * solution.objectives[0, 0])

    def mean(x):
        return np.mean([simulate(x, np.random.default_rng([77, i])) for i in range(1000)])

    start, budget = source.factors["initial_solution"], source.factors["budget"]
    return Problem(simulate, mean, start, budget, best, source.lower_bounds, source.upper_bounds, resolution=1e-3)


def small(name, lower, upper, budget=120):
    """Few runs in a box, where users would otherwise reach for Bayesian optimization."""
    return replace(load(name), budget=budget, lower=lower, upper=upper)


def hills(name, start, deviation, budget):
    """Several optima in a box and very few runs, which is what Bayesian optimization is made for."""
    function, lower, upper, best = BOX["FUNCTIONS"][name]
    problem = noisy(function, lambda _, rng: deviation * rng.normal(), start, budget, best)
    return replace(problem, lower=lower, upper=upper, resolution=1e-4)


def growing_noise(value, rng):
    return (0.1 + value / 20) * rng.normal()


def coco(number, size=5, budget=400):
    """The first instance of a bbob function, less its optimum. The noise is ours."""
    import cocoex

    function = cocoex.BareProblem("bbob", number, size, 1)
    best = function.best_value()
    problem = noisy(lambda x: function(x) - best, growing_noise, [0] * size, budget)
    return replace(problem, lower=-5, upper=5)


def embedded(name, places, size, start, deviation, budget):
    """A function of a few inputs, among many idle ones. Each input is a share of its range."""
    function, lower, upper, best = BOX["FUNCTIONS"][name]

    def mean(x):
        return function(lower + x[places] * np.subtract(upper, lower))

    problem = noisy(mean, lambda _, rng: deviation * rng.normal(), [start] * size, budget, best)
    return replace(problem, lower=0, upper=1, resolution=1e-4)


def sparse_bowl():
    """Eight inputs of a hundred matter, with curvatures from 1 to 10."""
    rng = np.random.default_rng(3)
    places, best, bends = rng.permutation(100)[:8], rng.uniform(0.15, 0.85, 8), np.geomspace(1, 10, 8)
    problem = noisy(lambda x: bends @ (x[places] - best) ** 2, lambda _, rng: 0.03 * rng.normal(), [0.5] * 100, 150)
    return replace(problem, lower=0, upper=1, resolution=1e-4)


def long_levy():
    problem = noisy(BOX["levy"], lambda _, rng: rng.normal(), [-4, 6, 4] * 5, 200)
    return replace(problem, lower=-5, upper=10, resolution=1e-4)


def shortage():
    """Four balances of very unequal weight. Missing one on one side costs nine times what it does on the other."""
    rng = np.random.default_rng(8)
    balances, best = np.diag([8, 3, 1, 1]) @ rng.normal(size=(4, 4)), rng.uniform(-2, 2, 4)

    def mean(x):
        misses = balances @ (x - best)
        return np.where(misses > 0, 9, -1) @ misses

    return replace(noisy(mean, growing_noise, [3] * 4, 300), lower=-5, upper=5)


# The start, the noise's standard deviation, and the budget.
HILLS = {
    "branin2": ((6, 10), 1, 40),
    "camel2": ((1.8, 0.9), 0.05, 50),
    "hartmann3": ((0.5, 0.3, 0.3), 0.05, 50),
    "hartmann6": ((0.5,) * 6, 0.05, 100),
    "ackley4": ((7, -4, 6, 8), 0.2, 80),
    "levy3": ((-7, 6, -5), 0.3, 80),
}
SIMOPT_BEST = {"CNTNEWS-1": -0.462567, "MM1-1": 1.561306, "PARAMESTI-1": 4.619670}
SIMOPT_BEST |= {"SSCONT-1": 514.2726, "DYNAMNEWS-1": -169.7893, "SAN-1": 17.93950}
BOXES = {"CNTNEWS-1": (0, 1), "PARAMESTI-1": (0.1, 10), "SSCONT-1": (0, 1500)}
BOXES |= {"powell4": (-4, 5), "gaussian2": (0, 250), "asymmetric8": (-6, 8)}

# Each problem is a builder and its arguments, so that only those in use need their packages.
SUITES = {
    "simopt": {name: (simopt, name, best) for name, best in SIMOPT_BEST.items()},
    "small": {f"{name}-small": (small, name, *box) for name, box in BOXES.items()},
    "hills": {name: (hills, name, *setting) for name, setting in HILLS.items()},
    "coco": {f"bbob-f{number}": (coco, number) for number in (9, 11, 12, 15, 18, 22)},
    "wide": {
        "hartmann6-in-30": (embedded, "hartmann6", list(range(2, 30, 5)), 30, 0.5, 0.05, 150),
        "branin2-in-20": (embedded, "branin2", [4, 13], 20, 0.7, 1, 120),
        "bowl8-in-100": (sparse_bowl,),
        "levy15": (long_levy,),
        "bbob-f8": (coco, 8, 20, 200),
        "SAN-1-few": (small, "SAN-1", 0.1, 10, 150),
    },
    "ridges": {"bbob-f6": (coco, 6), "bbob-f13": (coco, 13), "shortage4": (shortage,)},
    "strong-x": {
        f"{function.__name__}{start.size}-{'prop' if share else 'flat'}": (strong_x, function, start, constant, share)
        for function, start, constant, share in STRONG_X["SCENARIOS"]
    },
    "unit-noise": {f"{name}{entry[1].size}": (unit_noise, *entry) for name, entry in RSM["FUNCTIONS"].items()},
    "large": {
        f"{name.removesuffix('-roth')}200-{active}": (large, function, active)
        for name, function in STRONG_LS["FUNCTIONS"].items()
        for active in (10, 200)
    },
}


@functools.cache
def load(name):
    """The problem of this name. Names are what worker processes are sent, since closures do not pickle."""
    build, *arguments = {name: recipe for suite in SUITES.values() for name, recipe in suite.items()}[name]
    return build(*arguments)
