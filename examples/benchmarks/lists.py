"""Ranking and selection: `auto` beside OCBA at an equal budget, and beside Kim and Nelson's procedure for a guarantee.

    python examples/benchmarks/lists.py [--seeds 20] [--only TEXT] [--workers 2]

A loss is the true mean of the chosen design, less that of the best. The noise of a run is about 1.
"""

import functools
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pyomo.environ as pyo
from compare import seeded_parser, untuned

import pyrsm

RUNS_PER_DESIGN, TOLERANCE, RISK = 20, 0.3, 0.05


@dataclass(frozen=True)
class Designs:
    means: np.ndarray
    deviations: np.ndarray
    correlation: float = 0  # between two designs' runs on one stream

    def run(self, design, rng):
        shared, *own = rng.normal(size=1 + self.means.size)
        noise = np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own[design]
        return self.means[design] + self.deviations[design] * noise

    def on(self, seed, design, stream):
        return self.run(design, np.random.default_rng([seed, stream]))


# The means are shuffled by the seed, so that no method gains from their order.
PROBLEMS = {
    "20 evenly spaced": Designs(np.linspace(0, 3, 20), np.ones(20)),
    "10 that nearly tie": Designs(np.append(0, np.full(9, 1.01 * TOLERANCE)), np.ones(10)),
    "40 with unequal noise": Designs(np.linspace(0, 4, 40), np.tile([2, 0.5, 1, 0.25], 10)),
    "40 with shared noise": Designs(np.linspace(0, 2, 40), np.ones(40), correlation=0.8),
    "100 evenly spaced": Designs(np.linspace(0, 8, 100), np.ones(100)),
}


def by_auto(designs, seed, **keywords):
    m = pyo.ConcreteModel()
    m.design = pyrsm.Choice(list(range(designs.means.size)))
    m.sim = pyrsm.Simulation(designs.run, inputs=[m.design])
    m.cost = pyo.Objective(expr=m.sim.mean)
    result = pyrsm.solve(m, seed=seed, progress=False, **keywords)
    return result.values["design"], result.nfev


def by_ocba(designs, seed, budget, first=5):
    """Chen and others (2000). Each run goes to the design that is furthest below its share."""
    runs = [[designs.on(seed, design, stream) for stream in range(first)] for design in range(designs.means.size)]
    means, variances, counts = np.mean(runs, axis=1), np.var(runs, axis=1, ddof=1), np.full(len(runs), first)
    while counts.sum() < budget:
        best = np.argmin(means)
        shares = variances / np.where(means > means[best], means - means[best], np.inf) ** 2
        shares[best] = np.sqrt(variances[best] * np.sum(shares**2 / variances))
        design = np.argmax(shares / shares.sum() * (counts.sum() + 1) - counts)
        runs[design].append(designs.on(seed, design, counts[design]))
        means[design], variances[design] = np.mean(runs[design]), np.var(runs[design], ddof=1)
        counts[design] += 1
    return np.argmin(means), budget


def by_kim_nelson(designs, seed, first=20):
    """Kim and Nelson (2001), on common streams. A design is dropped once its sum trails another's by a margin."""
    alive = np.arange(designs.means.size)
    opening = np.array([[designs.on(seed, design, stream) for stream in range(first)] for design in alive])
    squared_h = (first - 1) * ((2 * RISK / (alive.size - 1)) ** (-2 / (first - 1)) - 1)
    widths = squared_h * np.var(opening[:, None] - opening, axis=2, ddof=1) / (2 * TOLERANCE)
    sums, streams, runs = opening.sum(axis=1), first, opening.size
    while True:
        margins = np.maximum(widths[np.ix_(alive, alive)] - TOLERANCE * streams / 2, 0)
        alive = alive[np.all(sums[alive, None] <= sums[alive] + margins, axis=1)]
        if alive.size == 1:
            return alive[0], runs
        sums[alive] += [designs.on(seed, design, streams) for design in alive]
        streams, runs = streams + 1, runs + alive.size


def losses_and_runs(name, seed):
    """For `auto` and OCBA on a budget, and then for `auto` and Kim and Nelson with a guarantee."""
    given = PROBLEMS[name]
    order = np.random.default_rng(seed).permutation(given.means.size)
    designs = Designs(given.means[order], given.deviations[order], given.correlation)
    budget = RUNS_PER_DESIGN * order.size
    found = [by_auto(designs, seed, budget=budget), by_ocba(designs, seed, budget)]
    found += [by_auto(designs, seed, budget=100 * budget, abs_tolerance=TOLERANCE), by_kim_nelson(designs, seed)]
    return [(designs.means[design], runs) for design, runs in found]


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.set_defaults(seeds=20)
    parser.add_argument("--only", default="", help="only problems with this in their name")
    given = parser.parse_args(argv)
    print(f"designs | mean loss: auto | OCBA | within {TOLERANCE}: auto | Kim-Nelson | mean runs: auto | Kim-Nelson")
    with ProcessPoolExecutor(given.workers) as pool:
        for name in (name for name in PROBLEMS if given.only in name):
            seeds = untuned(given.seeds)
            found = (pool.map if given.workers > 1 else map)(functools.partial(losses_and_runs, name), seeds)
            losses, runs = np.transpose(list(found))
            cells = [f"{own.mean():.3f}" for own in losses[:2]]
            cells += [f"{np.sum(own <= TOLERANCE)} of {given.seeds}" for own in losses[2:]]
            print(name, *cells, *(f"{own.mean():,.0f}" for own in runs[2:]), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
