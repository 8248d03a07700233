"""Chang and Wan's experiment: STRONG-X against its variants ND and DT and Nelder-Mead, on their twelve scenarios.

    python examples/papers/strong_x.py [--seeds 10] [--budget 4000] [--plot FILE] [--readings] [--quick]

Prints their measure, log10(1 + error), averaged over the seeds, and then where STRONG-X leads. The paper has only
plots, and states no budget. `--readings` tries other values of what it leaves open, in scenarios 6 and 12.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from convergence import decisions_at, draw, picture, untuned
from scipy import stats

import pyrsm
from pyrsm.methods import NelderMead, StrongX

MODELS = runpy.run_path(str(Path(__file__).resolve().parents[2] / "models" / "strong_x_functions.py"))

# The options that each changes, and its multiple of the budget.
READINGS = {
    "as published": ({}, 1),
    "ten times the budget": ({}, 10),
    "common streams": ({"common_random_numbers": True}, 1),
    "radii in tenths of the start": ({"scale": 3}, 1),
    "radii in thirds of the start": ({"scale": 10}, 1),
}


def methods(start):
    # MATLAB's fminsearch, which the paper adapted, opens with edges of 5% of the start.
    simplex = {"scale": np.abs(start), "initial_size": 0.05, "replications": 1, "common_random_numbers": False}
    return {
        "STRONG-X": StrongX.published(),
        "ND": StrongX.published(random_designs=True),
        "DT": StrongX.published(diminishing_radius=True),
        "Nelder-Mead": NelderMead(**simplex),
    }


def standing(ours, theirs):
    """The scenarios by outcome. It is a tie unless Welch's test tells the means apart at the 5% level."""
    test = stats.ttest_ind(ours, theirs, axis=1, equal_var=False)
    signs = np.sign(test.statistic) * (test.pvalue < 0.05)
    outcomes = {"ahead": signs < 0, "tied": ~(np.abs(signs) > 0), "behind": signs > 0}
    return "; ".join(f"{word} in {(np.flatnonzero(where) + 1).tolist()}" for word, where in outcomes.items())


def measures(number, method, seeds, runs):
    """The paper's measure, for each seed after each of these numbers of runs."""
    function, start, _, _ = MODELS["SCENARIOS"][number - 1]
    results = (
        pyrsm.solve(MODELS["build"](number), method=method, budget=int(runs[-1]), seed=seed, progress=False)
        for seed in untuned(seeds)
    )
    return np.log10([[1 + function(x) for x in decisions_at(runs, result, start)] for result in results])


def readings(seeds, budget):
    print("reading | scenario 6 | scenario 12")
    for name, (options, longer) in READINGS.items():
        found = [measures(n, StrongX.published(**options), seeds, [0, longer * budget]).mean(axis=0) for n in (6, 12)]
        print(name, *("{:.2f} to {:.2f}".format(*own) for own in found), sep=" | ", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=4000)
    parser.add_argument("--plot", type=picture, help="draws the paper's Figures 5 and 6 in this file")
    parser.add_argument("--readings", action="store_true")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args(argv)
    seeds, budget, count = (1, 200, 2) if given.quick else (given.seeds, given.budget, 12)
    if given.readings:
        return readings(seeds, budget)
    print("scenario", *methods(np.ones(1)), sep=" | ")
    table, runs, panels = np.zeros((count, 4, seeds)), np.linspace(0, budget, 41), {}
    for number, (function, start, _, _) in enumerate(MODELS["SCENARIOS"][:count], start=1):
        lines = panels[f"{number}: {function.__name__}, {start.size} variables"] = {}
        for column, (name, method) in enumerate(methods(start).items()):
            found = measures(number, method, seeds, runs)
            table[number - 1, column], lines[name] = found[:, -1], (runs, found.mean(axis=0))
        print(number, *(f"{entry:.2f}" for entry in table[number - 1].mean(axis=1)), sep=" | ", flush=True)
    if given.plot:
        draw(given.plot, panels, 3, xlabel="runs", ylabel=f"log10(1 + error), mean of {seeds} seeds")
    if seeds > 1:
        for column, name in enumerate(list(methods(np.ones(1)))[1:], start=1):
            print(f"Against {name}, STRONG-X is", standing(table[:, 0], table[:, column]))


if __name__ == "__main__":
    main()
