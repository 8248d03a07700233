"""The experiments of Chang, Li and Wan (2011), and their sparse quadratic under constant noise.

    python examples/papers/strong_ls.py [table | constant | assembly | readings] [--seeds N] [--only WORD] [--parts N]
        [--plot FILE] [--quick]

A solve of the assembly problem takes about half a minute at the paper's 200 parts. `readings` tries other values of
what the paper leaves open, on the quadratic in 200 variables.
`--quick` shrinks the problems and the budgets to a few seconds' worth, so its figures do not match the paper's.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from convergence import decisions_at, draw, picture, untuned

import pyrsm
from pyrsm.methods import SPSA, NelderMead, StrongLS

MODELS = Path(__file__).resolve().parents[2] / "models"
FUNCTIONS = runpy.run_path(str(MODELS / "strong_ls_functions.py"))
RUNS_PER_PART = 50  # as in the paper

# The paper states no settings for its baselines, so they get their own defaults, in raw units.
METHODS = {
    "STRONG-LS, default": StrongLS(),
    "STRONG-LS, published": StrongLS.published(),
    "Nelder-Mead": NelderMead(scale=1, common_random_numbers=False),
    "SPSA": SPSA(scale=1, common_random_numbers=False),
}

READINGS = {
    "as published": {},
    "common streams": {"common_random_numbers": True},
    "low screening thresholds": {"critical_deviations": 0.1, "negligible_share": 1e-4},
    "a first radius of 20": {"initial_radius": 20},
    "a first radius of 100": {"initial_radius": 100},
}

# Table 1. A percentage counts the solves that ended better than they began.
COLUMNS = ["STRONG-LS", "Nelder-Mead", "SPSA"]
REPORTED = {
    ("rosenbrock", 0.05): ("1.92e-05", "0.77", "0%"),
    ("quadratic", 0.05): ("5.46e-08", "0.91", "4.0e-11"),
    ("freudenstein-roth", 0.05): ("4.01e-06", "0.75", "20%"),
    ("rosenbrock", 1): ("4.08e-05", "0.98", "0%"),
    ("quadratic", 1): ("3.50e-08", "0%", "6.59e-08"),
    ("freudenstein-roth", 1): ("4.47e-06", "0.97", "0%"),
}


def row(label, cells):
    print(f"{label:30}" + "".join(f"{cell:>22}" for cell in cells), flush=True)


def solves(method, seeds, budget, build, *arguments):
    with np.errstate(over="ignore", invalid="ignore"):  # a baseline may diverge
        return [pyrsm.solve(build(*arguments), method=method, budget=budget, seed=seed) for seed in untuned(seeds)]


def gaps_at(runs, method, seeds, function, active, variables):
    """For each seed, after each of these numbers of runs."""
    found = solves(method, seeds, int(runs[-1]), FUNCTIONS["build"], function, active, variables)
    paths = [decisions_at(runs, result, np.full(variables, FUNCTIONS["START"])) for result in found]
    return np.array([[FUNCTIONS["gap"](x, function, active) for x in path] for path in paths])


def table(methods, seeds, variables, budget, plot):
    print(f"Mean gap over {seeds} seeds, {variables} variables, {budget:,} runs; the paper's in brackets")
    row("", methods)
    runs, panels = np.linspace(0, budget, 41), {}
    for (function, share), reported in REPORTED.items():
        active, cells = max(round(share * variables), 2), []
        lines = panels[f"{function}, {share:.0%} matter"] = {}
        for name, method in methods.items():
            paths = gaps_at(runs, method, seeds, function, active, variables)
            gaps, lines[name] = paths[:, -1], (runs, paths.mean(axis=0))
            ours = f"{gaps.mean():.2e}" if np.all(gaps < 1) else f"{np.mean(gaps < 1):.0%}"
            cells.append(f"{ours} ({reported[COLUMNS.index(method.name)]})")
        row(f"{function}, {share:.0%}", cells)
    if plot:
        draw(plot, panels, 3, xlabel="runs", ylabel=f"share of the gap left, mean of {seeds} seeds", yscale="log")


def readings(seeds, variables, budget):
    print(f"\nThe quadratic in all {variables} variables, {budget:,} runs: mean gap over {seeds} seeds")
    for name, options in READINGS.items():
        gaps = gaps_at([budget], StrongLS.published(**options), seeds, "quadratic", variables, variables)
        row(name, [f"{gaps.mean():.2e}"])


def constant(methods, seeds, variables, budget):
    active = max(variables // 20, 2)
    print(f"\nA quadratic in {active} of {variables} variables, {budget:,} runs: mean error over {seeds} seeds (worst)")
    row("", methods)
    for deviation in (1, 10):
        cells = []
        for method in methods.values():
            found = solves(method, seeds, budget, FUNCTIONS["build"], "quadratic", active, variables, deviation)
            errors = [np.sum(result.x[:active] ** 2) for result in found]
            cells.append(f"{np.mean(errors):.2g} ({max(errors):.2g})")
        row(f"constant deviation {deviation}", cells)


def assembly(methods, seeds, parts, budget, scenarios, plot):
    build = runpy.run_path(str(MODELS / "assembly.py"))["build"]
    instances = {"Table 2's data": (True, parts, parts // 2), "profitable variant": (False, parts, parts // 2)}
    print(f"\nAssembly with {parts} parts, {budget:,} runs: mean cost over {seeds} seeds, on {scenarios} scenarios")
    row("", instances)

    def cost(instance, decisions):
        model = build(*instance)
        return np.mean([pyrsm.evaluate(model, x, replications=scenarios, seed=0).mean for x in decisions])

    starts = {title: [order.value for order in build(*own).order.values()] for title, own in instances.items()}
    first = {title: cost(own, [starts[title]]) for title, own in instances.items()}
    row("The start", [f"{own:,.0f}" for own in first.values()])
    runs, panels = np.linspace(0, budget, 5 if plot else 2), {title: {} for title in instances}
    # The second stage's duals are gradients, which the paper's black box does not give.
    if "STRONG-LS, default" in methods:
        methods = {"STRONG-LS, without gradients": StrongLS(use_gradients=False), **methods}
    for name, method in {**methods, "L-shaped": "l-shaped"}.items():
        for title, own in instances.items():
            paths = [
                decisions_at(runs[1:], found, starts[title]) for found in solves(method, seeds, budget, build, *own)
            ]
            panels[title][name] = runs, [first[title], *(cost(own, held) for held in zip(*paths, strict=True))]
        row(name, [f"{lines[name][1][-1]:,.0f}" for lines in panels.values()])
    if plot:
        draw(plot, panels, 2, xlabel="runs", ylabel=f"cost, mean of {seeds} seeds")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["table", "constant", "assembly", "readings"])
    parser.add_argument("--seeds", type=int, default=10, help="solves behind each entry")
    parser.add_argument("--only", default="", help="run the methods whose names hold this word")
    parser.add_argument("--parts", type=int, default=200, help="the size of the assembly problem")
    parser.add_argument("--plot", type=picture, help="draws the paper's Figure 3 or 4 in this file")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args(argv)
    if given.plot and given.part not in ("table", "assembly"):
        parser.error("--plot draws one part, so name either table or assembly")
    methods = {name: method for name, method in METHODS.items() if given.only.lower() in name.lower()}
    size = (1, 20, 100) if given.quick else (given.seeds, 200, 20_000)
    if given.part in (None, "table"):
        table(methods, *size, given.plot)
    if given.part in (None, "constant"):
        constant(methods, *size)
    if given.part == "readings":
        readings(*size)
    if given.part in (None, "assembly"):
        size = (1, 4, 100, 10) if given.quick else (given.seeds, given.parts, RUNS_PER_PART * given.parts, 500)
        assembly(methods, *size, given.plot)


if __name__ == "__main__":
    main()
