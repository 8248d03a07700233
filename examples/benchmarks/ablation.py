"""What each part of `auto` is worth: the gap that it leaves without that part, over the gap that it leaves whole.

    python examples/benchmarks/ablation.py [SUITE ...] [--seeds 7] [--only TEXT] [--without PART ...] [--constants]

Prints geometric means over problems and seeds. The seeds are not those that the method was tuned on.

With --constants, each solve has every tuned constant a quarter above or a fifth below its value, at random. A
regression then gives the gap with a constant high over the gap with it low. That takes over 100 solves in each suite.
"""

import dataclasses
import functools
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import choices
import numpy as np
from compare import available, gap_left, quietly, seeded_parser, untuned
from constrained_problems import CONTINUOUS, INTEGER
from problems import SUITES, load

import pyrsm
from pyrsm.methods.adaptive.options import Adaptive
from pyrsm.methods.tuning import Tuning

FACTOR = 1.25
CONSTRAINED_BUDGET, LEAST_EXCESS, INFEASIBLE = 1000, 1e-3, 0.2  # the last two are shares of the optimum

OPTIMA = {"rosenbrock2": [1, 1], "powell4": [0] * 4, "parabolic5": [0] * 5}

# A part is switched off by other values in the table of constants.
PARTS = {
    "global-search": Tuning(most_global_inputs=0),
    "global-finish": Tuning(few_per_input=0),
    "many-inputs": Tuning(most_global_inputs=10),
    "window": Tuning(rough_from=math.inf),
    "knowledge-gradient": Tuning(final_share=0),
    "high-terms": Tuning(highest_degree=2),
    "region-size": Tuning(fastest_shrink=1, fastest_growth=1),
    "region-shape": Tuning(reshape=0),
    "steep-speed": Tuning(steep_speed=1),
    "inner-points": Tuning(inner_share=0),
    "bounds": Tuning(bound_share=1, lopsided=1e9),
    "repeats": Tuning(residuals_say=1, bias=0),
    "sparse-prior": Tuning(prior_freedom=1e6),
    "logarithms": Tuning(skewed_from=math.inf),
    "challengers": Tuning(coarse=0),
    "edge": Tuning(runs_per_edge_term=0),
}


def constrained_gap(name, method, seed):
    problem = (CONTINUOUS | INTEGER)[name]
    x = pyrsm.solve(problem.model(), method=method, budget=CONSTRAINED_BUDGET, seed=seed).x
    return max(problem.cost(x) / problem.best - 1, LEAST_EXCESS) if problem.is_feasible(x) else INFEASIBLE


@functools.cache
def least_of(name):
    return choices.CASES[name].least()


def choice_gap(name, method, seed):
    solver = functools.partial(choices.by_pyrsm, method=method)
    return max(choices.gap_left(choices.CASES[name], least_of(name), solver, seed), 1e-6)


def failing_gap(name, method, seed):
    """Runs fail just beyond the optimum, as seen from the start, and one in twenty fails anywhere."""
    problem, optimum = load(name), np.array(OPTIMA[name])
    way = optimum - problem.x0

    def simulate(x, rng):
        value = problem.simulate(x, rng)
        return math.nan if (x - optimum) @ way > 0.02 * way @ way or rng.random() < 0.05 else value

    return problem.gap(pyrsm.minimize(simulate, problem.x0, method=method, budget=400, seed=seed).x)


KINDS = {suite: (gap_left, list(names)) for suite, names in SUITES.items()} | {
    "constraints": (constrained_gap, list(CONTINUOUS)),
    "integers": (constrained_gap, list(INTEGER)),
    "choices": (choice_gap, list(choices.CASES)),
    "failing": (failing_gap, list(OPTIMA)),
}


def log_gap(suite, name, tuning, seed):
    with quietly():
        return math.log(KINDS[suite][0](name, Adaptive(tuning), seed))


def moved(signs):
    """Each constant times FACTOR or over it. A share stays below 1, and a factor stays on its side of 1."""
    values = {}
    for field, sign in zip(dataclasses.fields(Tuning), signs, strict=True):
        value, factor = np.array(field.default, float), FACTOR**sign
        if field.name in ("fastest_shrink", "fastest_growth", "reach_growth", "walk_growth"):
            value = value**factor
        else:
            value = np.where((value > 0) & (value < 1), np.minimum(value * factor, 0.95), value * factor)
        values[field.name] = round(float(value)) if field.type is int else tuple(value) if value.ndim else float(value)
    return Tuning(**values)


def print_parts(parts, log_gaps, suites, seeds):
    print("without", *dict.fromkeys(suites), "all", "its standard error, as a factor", sep=" | ")
    whole = log_gaps([Tuning()] * suites.size * seeds)
    for part in parts:
        changes = log_gaps([PARTS[part]] * suites.size * seeds) - whole
        means = [changes[suites == suite].mean() for suite in dict.fromkeys(suites)]
        error = changes.mean(axis=0).std() / math.sqrt(max(seeds - 1, 1))
        print(part, *(f"{math.exp(log):.2f}" for log in [*means, changes.mean(), error]), sep=" | ", flush=True)


def print_constants(log_gaps, suites, seeds):
    names = [field.name for field in dataclasses.fields(Tuning)]
    signs = np.random.default_rng(0).choice([-1, 1], (suites.size * seeds, len(names)))
    logs = log_gaps(list(map(moved, signs.tolist())))
    logs = (logs - logs.mean(axis=1, keepdims=True)).ravel()
    groups = {suite: np.repeat(suites == suite, seeds) for suite in suites} | {"all": np.ones(logs.size, bool)}
    effects = [2 * np.linalg.lstsq(signs[rows], logs[rows], rcond=None)[0] for rows in groups.values()]
    errors = [2 * logs[rows].std() / math.sqrt(max(rows.sum() - len(names), 1)) for rows in groups.values()]
    print("constant", *groups, sep=" | ")
    for name, row in zip([*names, "standard error"], [*np.transpose(effects), errors], strict=True):
        print(name, *(f"{math.exp(log):.2f}" for log in row), sep=" | ")


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.add_argument("suites", nargs="*", default=["simopt", "small", "unit-noise"], help=f"of {', '.join(KINDS)}")
    parser.add_argument("--only", default="", help="only problems with this in their name")
    parser.add_argument("--without", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--constants", action="store_true", help="the effect of each constant instead")
    given = parser.parse_args(argv)
    if unknown := set(given.suites) - set(KINDS):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(KINDS)}")
    cases = [(suite, name) for suite in given.suites for name in KINDS[suite][1] if given.only in name]
    if not (cases := [(suite, name) for suite, name in cases if suite not in SUITES or available(name)]):
        parser.error(f"no problem that can run has {given.only!r} in its name")
    suites, jobs = np.transpose(cases)[0], [(*case, seed) for case in cases for seed in untuned(given.seeds)]
    with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:

        def log_gaps(tunings):
            own, names, seeds = zip(*jobs, strict=True)
            found = (pool.map if given.workers > 1 else map)(log_gap, own, names, tunings, seeds)
            return np.reshape(list(found), (len(cases), -1))

        if given.constants:
            print_constants(log_gaps, suites, given.seeds)
        else:
            print_parts(given.without, log_gaps, suites, given.seeds)


if __name__ == "__main__":
    main()
