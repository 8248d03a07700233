"""Chang and Wan's experiment: STRONG-X against its variants ND and DT and Nelder-Mead, on their twelve scenarios.

    python examples/papers/strong_x.py [--seeds 10] [--budget 4000] [--quick]

Prints their measure, log10(1 + error), averaged over the seeds, and then where STRONG-X leads. The paper has only
plots, and states no budget.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from scipy import stats

import pyrsm
from pyrsm.methods import NelderMead, StrongX

MODELS = runpy.run_path(str(Path(__file__).resolve().parents[2] / "models" / "strong_x_functions.py"))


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


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=4000)
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args(argv)
    seeds, budget, count = (1, 200, 2) if given.quick else (given.seeds, given.budget, 12)
    print("scenario", *methods(np.ones(1)), sep=" | ")
    table = np.zeros((count, 4, seeds))
    for number, (function, start, _, _) in enumerate(MODELS["SCENARIOS"][:count], start=1):
        for column, method in enumerate(methods(start).values()):
            for seed in range(seeds):
                x = pyrsm.solve(MODELS["build"](number), method=method, budget=budget, seed=seed, progress=False).x
                table[number - 1, column, seed] = np.log10(1 + function(x))
        print(number, *(f"{entry:.2f}" for entry in table[number - 1].mean(axis=1)), sep=" | ", flush=True)
    if seeds > 1:
        for column, name in enumerate(list(methods(np.ones(1)))[1:], start=1):
            print(f"Against {name}, STRONG-X is", standing(table[:, 0], table[:, column]))


if __name__ == "__main__":
    main()
