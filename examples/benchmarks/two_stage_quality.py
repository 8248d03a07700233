"""How good is the decision after 200,000 solves, and how often does `gap` cover the true gap?

    python examples/benchmarks/two_stage_quality.py FOLDER [--problems NAME ...] [--seeds N]

FOLDER holds one folder of SMPS files for each problem. The optima are those of Linderoth, Shapiro and Wright (2006).
"""

import argparse
from pathlib import Path

import numpy as np
from compare import FIRST_SEED, untuned

import pyrsm

# Each optimum, and the solves that judge a decision: all the scenarios, where they can be listed.
PROBLEMS = {
    "lands-million": (225.6294, 1_000_000),
    "gbd": (1655.627847, 646_425),
    "20term": (254311.55, 50_000),
    "storm": (15498739.41, 25_000),
    "ssn": (9.913, 100_000),
}


def decisions(folder, names):
    print("problem | true cost | above the optimum | reported gap")
    for name in names:
        (best, solves), program = PROBLEMS[name], pyrsm.read_smps(folder / name)
        result = pyrsm.solve(program, budget=200_000, seed=FIRST_SEED)
        true = pyrsm.evaluate(program, result.x, replications=solves, seed=2)
        excess = f"{100 * (true.mean / best - 1):.4f}% ± {200 * true.stderr / best:.4f}%"
        print(f"{name} | {true.mean:.7g} | {excess} | {100 * result.gap / best:.4f}%", flush=True)


def coverage(folder, seeds):
    (best, solves), program = PROBLEMS["lands-million"], pyrsm.read_smps(folder / "lands-million")
    print("lands-million: budget | gap covers the true gap | median gap | median true gap")
    for budget in (2000, 20_000):
        results = [pyrsm.solve(program, budget=budget, seed=seed) for seed in untuned(seeds)]
        gaps = np.array([result.gap for result in results])
        costs = {x: pyrsm.evaluate(program, x, replications=solves).mean for x in {tuple(r.x) for r in results}}
        true = np.array([costs[tuple(result.x)] - best for result in results])
        print(
            f"{budget} | {np.sum(true <= gaps + 1e-5)} of {seeds} | {np.median(gaps):.3g} | {np.median(true):.3g}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--problems", nargs="*", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=40, help="for the coverage; 0 skips it")
    given = parser.parse_args()
    decisions(given.folder, given.problems)
    if given.seeds:
        coverage(given.folder, given.seeds)
