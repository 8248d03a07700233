"""`auto` under constraints on simulated means, beside COBYQA, CMA-ES and FCSA; and on integers, beside enumeration.

    python examples/benchmarks/constrained.py [--seeds 20] [--budget 5000] [--only TEXT] [--solvers ...] [--integer]

An answer is good if it is truly feasible and costs at most 3% more than the optimum. Each peer is run with several
sample sizes, and is shown at its best setting. COBYQA and CMA-ES are tried with and without a margin of 1.645 standard
errors, and SimOpt's FCSA with two lengths of step.
"""

import functools
import itertools
import os
from concurrent.futures import ProcessPoolExecutor

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from compare import positive, quietly, seeded_parser, untuned
from constrained_problems import CONTINUOUS, INTEGER
from peers import by_simopt
from scipy import optimize

import pyrsm

GOOD = 0.03


def averages(problem, x, streams, margin):
    """The mean cost, and each limit's relative excess."""
    runs = np.array([problem.simulate(x, np.random.default_rng(stream)) for stream in streams])
    upper = runs.mean(axis=0) + margin * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    return runs[:, 0].mean(), upper[1:] / problem.limits - 1


def by_cobyqa(problem, seed, budget, size, margin):
    """On one fixed sample, which makes the problem deterministic wherever common random numbers work."""
    (lower, upper), streams = np.transpose(problem.bounds), [(seed, number) for number in range(size)]
    # Scaled here: with its own option for that, COBYQA hands back points far outside the constraints.
    at = functools.cache(lambda z: averages(problem, lower + (upper - lower) * np.clip(z, 0, 1), streams, margin))
    found = optimize.minimize(
        lambda z: at(tuple(z))[0],
        (problem.start - lower) / (upper - lower),
        method="COBYQA",
        bounds=[(0, 1)] * lower.size,
        constraints=optimize.NonlinearConstraint(lambda z: at(tuple(z))[1], -np.inf, 0),
        options={"maxfev": budget // size, "initial_tr_radius": 0.2},
    )
    return lower + (upper - lower) * found.x


def by_cma(problem, seed, budget, size, margin):
    """With its augmented Lagrangian. A generation shares its streams, and the answer is the final mean."""
    import cma

    (lower, upper), streams = np.transpose(problem.bounds), []
    at = functools.cache(lambda z: averages(problem, lower + (upper - lower) * z, streams, margin))
    fitness = cma.ConstrainedFitnessAL(lambda z: at(tuple(z))[0], lambda z: list(at(tuple(z))[1]), logging=0)
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy((problem.start - lower) / (upper - lower), 0.2, options)
    for generation in range(budget // (size * search.popsize)):
        streams[:], points = [(seed, generation, number) for number in range(size)], search.ask()
        search.tell(points, [fitness(z) for z in points])
        fitness.update(search)
    return lower + (upper - lower) * search.result.xfavorite


def by_fcsa(problem, seed, budget, size, step):
    """It needs the constraints' gradients, so it gets those of the true means, at no cost.

    With its default `feas_const` of 0, it never comes back to these constraints once it has left them.
    """
    lower, upper = np.transpose(problem.bounds)

    def relative(outputs):
        return np.append(outputs[0], np.array(outputs[1:]) / problem.limits - 1)

    def replicate(z, rng):
        return relative(problem.simulate(lower + (upper - lower) * np.clip(z, 0, 1), rng))

    @functools.cache
    def gradients(z):
        slopes = optimize.approx_fprime(z, lambda z: relative(problem.means(lower + (upper - lower) * z)), 1e-6)
        return slopes[1:]

    start, box = (problem.start - lower) / (upper - lower), (0 * lower, 0 * lower + 1)
    options = {"r": size, "step_mult": step, "tolerance": 0, "feas_const": 10, "report_all_solns": True}
    found = by_simopt("FCSA", replicate, start, box, budget, seed, lambda z: gradients(tuple(z)), **options)
    return lower + (upper - lower) * found


def by_auto(problem, seed, budget):
    return pyrsm.solve(problem.model(), budget=budget, seed=seed, progress=False).x


PEERS = {
    "cobyqa": (by_cobyqa, list(itertools.product((25, 100), (0, 1.645)))),
    "cma-es": (by_cma, list(itertools.product((4, 16), (0, 1.645)))),
    "fcsa": (by_fcsa, list(itertools.product((10, 30), (0.02, 0.1)))),
}


def judged(name, solver, budget, setting, seed):
    problem = (CONTINUOUS | INTEGER)[name]
    with quietly():
        x = solver(problem, seed, budget, *setting)
    return problem.is_feasible(x), problem.cost(x)


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.set_defaults(seeds=20)
    parser.add_argument("--budget", type=positive, default=5000)
    parser.add_argument("--only", default="", help="only problems with this in their name")
    parser.add_argument("--solvers", nargs="+", choices=["auto", *PEERS], default=["auto", *PEERS])
    parser.add_argument("--integer", action="store_true", help="the integer problems instead")
    given = parser.parse_args(argv)
    solvers = {name: PEERS.get(name, (by_auto, [()])) for name in (["auto"] if given.integer else given.solvers)}
    print("problem | solver | feasible | median cost above the optimum |", "optimal" if given.integer else "good")
    with ProcessPoolExecutor(given.workers) as pool:
        for name, problem in (INTEGER if given.integer else CONTINUOUS).items():
            for label, (solver, settings) in solvers.items() if given.only in name else ():
                rows = []
                for setting in settings:
                    run = functools.partial(judged, name, solver, given.budget, setting)
                    feasible, costs = np.transpose(
                        list((pool.map if given.workers > 1 else map)(run, untuned(given.seeds)))
                    )
                    excess = costs / problem.best - 1
                    good = feasible @ (excess <= (1e-12 if given.integer else GOOD))
                    rows.append((good, feasible.sum(), -np.median(excess), setting))
                good, feasible, saving, setting = max(rows)
                shown = f"{label} {setting}" if setting else label
                print(f"{name} | {shown} | {feasible:.0f} | {-saving:.2%} | {good:.0f} of {given.seeds}", flush=True)


if __name__ == "__main__":
    main()
