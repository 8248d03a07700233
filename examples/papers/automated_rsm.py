"""Rerun the experiments of Nicolai and Dekker (2005). Each cell shows our mean, then the paper's in brackets.

    python examples/papers/automated_rsm.py [--tables 4 6 7 defaults] [--seeds N] [--functions NAME ...]
        [--algorithms 1 5 ...] [--histories N] [--plot FILE] [--quick]

Table 7 brings Table 8 with it. `defaults` is `RSM()` beside Table 8a. The paper used 100 seeds. It gives neither
starts nor first regions, so ours stand in, and the errors can agree in size only.
"""

import argparse
import math
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
from convergence import draw, picture, untuned
from scipy import optimize

import pyrsm
from pyrsm.methods import RSM

HERE = Path(__file__).resolve().parent
FUNCTIONS, SCREENING = (
    runpy.run_path(str(HERE.parent.parent / "models" / f"{name}.py"))
    for name in ("automated_rsm_functions", "cancer_screening")
)
LINES = (HERE / "automated_rsm_published.txt").read_text().splitlines()
PAPER = {(table, name): row for table, name, *row in (line.split() for line in LINES if not line.startswith("#"))}

# The first region's half-width. Noise reduction never shrinks a region, so a quadratic must fit within the noise.
HALF_WIDTH = {"rosenbrock": 0.05, "powell": 0.05, "gaussian": 10, "parabolic": 0.5, "asymmetric": 0.5, "beale": 0.1}
HALF_WIDTH |= {"wood": 0.05, "screening": 0.05}


class Case:
    """One test problem, with the truth that judges an answer."""

    def __init__(self, name, seeds, widen, histories):
        self.name, self.seeds, self.settings, self.bounds = name, untuned(seeds), {}, None
        if name == "screening":
            self.build = partial(SCREENING["build"], histories)
            variables = self.build().trial.scalar_inputs()
            self.start, self.bounds = np.array([v.value for v in variables]), [v.bounds for v in variables]
            self.truth = lambda x: SCREENING["chi_square"](SCREENING["expected_counts"](*x))
            self.simulate = lambda x, rng: SCREENING["misfit"](*x, rng, histories)
            near = np.array(SCREENING["PAPERS_ESTIMATES"])
            box = np.array(self.bounds) / near[:, None]
            self.best = near * optimize.minimize(lambda share: self.truth(near * share), np.ones(3), bounds=box).x
            # Raw units cannot serve a rate of 0.002 beside one of 0.6. The paper adds a quarter more life histories,
            # which lowers the variance as a quarter more runs do.
            self.settings = {"scale": tuple(self.start), "variance_factor": 1 / 1.25}
        else:
            self.truth, self.start, self.best = FUNCTIONS["FUNCTIONS"][name]
            self.build = partial(FUNCTIONS["build"], name)
            self.simulate = lambda x, rng: self.truth(x) + rng.normal()  # the paper's runs share no streams
        self.settings["initial_radius"] = widen * HALF_WIDTH[name] * math.sqrt(self.start.size)

    def solve(self, algorithm, budget, **options):
        method = RSM.published(algorithm, **self.settings | options)
        return [
            pyrsm.minimize(self.simulate, self.start, bounds=self.bounds, method=method, budget=budget, seed=seed)
            for seed in self.seeds
        ]

    def errors(self, entries):
        return np.array([self.truth(entry.x) - self.truth(self.best) for entry in entries])

    def before_and_after_restart(self, results):
        """The errors and the runs of the first descent; then the final errors, the runs that the restart added,
        and whether each search was stuck among rejected quadratics."""
        found = [re.search(r"restart after iteration (\d+)", result.message) for result in results]
        first = [result.history[int(at[1]) - 1 if at else -1] for result, at in zip(results, found, strict=True)]
        last = [result.history[-1] for result in results]
        stuck = ["did not converge" in result.message for result in results]
        runs, total = (np.array([entry.nfev for entry in entries]) for entries in (first, last))
        return self.errors(first), runs, self.errors(last), total - runs, stuck


def show(label, samples, published):
    means = [np.mean(sample) for sample in samples]
    cells = [
        f"{mean:.{'0f' if mean >= 100 else '3g'}} [{theirs}]" for mean, theirs in zip(means, published, strict=True)
    ]
    print(" | ".join([label, *cells]), flush=True)


def stopping_rules(cases, budget, algorithms):
    for case in (case for case in cases if ("4-error", case.name) in PAPER):
        size, most = case.start.size, 150 if case.name == "beale" else 500
        rules = [{"improve_patience": 5 * j} for j in range(1, 6)]
        rules += [{"converge_distance": 5e-4 * j} for j in (1, 2, 4, 10, 20)]
        rules += [{"max_evaluations": 50 * j * 2**size} for j in range(1, 6)]
        no_rule = {"improve_patience": None, "converge_distance": None, "restarts": 0, "max_iterations": most}
        print(f"\nTable 4, algorithm 1 on {case.name}: rule | error | distance | runs")
        for row, rule in enumerate([*rules, {"max_iterations": most}]):
            ends = [result.history[-1] for result in case.solve(1, budget, **no_rule | rule)]
            ours = case.errors(ends), [np.linalg.norm(end.x - case.best) for end in ends], [end.nfev for end in ends]
            theirs = [PAPER[f"4-{column}", case.name][row] for column in ("error", "distance", "runs")]
            show("{} = {:g}".format(*rule.popitem()), ours, theirs)


def fu_versions(cases, budget, algorithms):
    for algorithm in (number for number in algorithms if number in (1, 2, 5, 6)):
        print(f"\nTable 6, Fu version of algorithm {algorithm}: function | error | runs | with restart | further runs")
        for case in cases:
            ours = case.before_and_after_restart(case.solve(algorithm, min(budget, 8000), fu_version=True))
            show(case.name, ours[:4], PAPER[f"6-{algorithm}", case.name])


def eight_algorithms(cases, budget, algorithms, plot=None):
    found, header = {}, " | ".join(map(str, ["function", *algorithms]))
    for case in cases:
        print(f"Running the algorithms on {case.name} ...", file=sys.stderr)
        found[case.name] = [case.before_and_after_restart(case.solve(n, budget)) for n in algorithms]
    for table, title, column in (("7", "without restart", 0), ("8", "with restart", 2)):
        for part, what in (
            ("a", "error"),
            ("b", "error of the best tenth"),
            ("c", "further runs" if column else "runs"),
        ):
            print(f"\nTable {table}{part}, {what} {title}: {header}")
            for name, outcomes in found.items():
                samples = [np.sort(outcome[column + (part == "c")]) for outcome in outcomes]
                kept = [sample[: math.ceil(sample.size / 10)] for sample in samples] if part == "b" else samples
                show(name, kept, [PAPER[table + part, name][number - 1] for number in algorithms])
    print(f"\nSearches that ended among rejected quadratics: {header}")
    for name, outcomes in found.items():
        print(name, *(sum(outcome[4]) for outcome in outcomes), sep=" | ")
    if plot:
        panels = {name: {} for name in found}
        for name, outcomes in found.items():
            for number, outcome in zip(algorithms, outcomes, strict=True):
                first_error, runs, last_error, more_runs = np.mean(outcome[:4], axis=1)
                panels[name][f"algorithm {number}"] = [runs, runs + more_runs], [first_error, last_error]
        draw(plot, panels, 3, xlabel="mean runs, before and after the restart", ylabel="mean error", yscale="log")


def defaults(cases, budget, algorithms):
    print("\nRSM() beside algorithm 5 with restart: function | converged | error's standard error | error | runs")
    for case in cases:
        results = [pyrsm.solve(case.build(), method=RSM(), budget=min(budget, 50_000), seed=s) for s in case.seeds]
        runs = sum(int(PAPER[table, case.name][4]) for table in ("7c", "8c"))
        ours = case.errors(results), [result.history[-1].nfev for result in results]
        converged = sum(result.status == "converged" for result in results)
        stderr = np.std(ours[0]) / math.sqrt(max(len(results) - 1, 1))
        show(f"{case.name} | {converged} of {len(results)} | {stderr:.2g}", ours, [PAPER["8a", case.name][4], runs])


TABLES = {"4": stopping_rules, "6": fu_versions, "7": eight_algorithms, "defaults": defaults}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=list(TABLES))
    parser.add_argument("--functions", nargs="+", default=list(HALF_WIDTH), choices=list(HALF_WIDTH))
    parser.add_argument("--algorithms", nargs="+", type=int, default=range(1, 9), choices=range(1, 9))
    parser.add_argument("--histories", type=int, default=SCREENING["HISTORIES"], help="in a run of the screening model")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=200_000, help="a backstop for each solve")
    parser.add_argument("--widen", type=float, default=1, help="multiplies each first region")
    parser.add_argument("--plot", type=picture, help="with Table 7, draws the paper's Figure 3 in this file")
    parser.add_argument("--quick", action="store_true", help="one seed, two functions and few runs: a smoke test")
    given = parser.parse_args(arguments)
    if given.quick:
        given.functions, given.seeds, given.budget = ["beale", "screening"], 1, 120
    cases = [Case(name, given.seeds, given.widen, given.histories) for name in given.functions]
    if given.plot and "7" not in given.tables:
        parser.error("--plot draws the solves of Table 7, so add 7 to --tables")
    tables = TABLES | {"7": partial(eight_algorithms, plot=given.plot)}
    for table in given.tables:
        tables[table](cases, given.budget, given.algorithms)


if __name__ == "__main__":
    main()
