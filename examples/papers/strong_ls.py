"""The experiments of Chang, Li and Wan (2011), and their sparse quadratic under constant noise.

    python examples/papers/strong_ls.py [table | constant | assembly] [--seeds N] [--only WORD] [--parts N] [--quick]

The assembly problem has 30 parts unless told otherwise. The paper's 200 take half a minute for each solve.
`--quick` shrinks the problems and the budgets to a few seconds' worth, so its figures do not match the paper's.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np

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


def answers(method, seeds, budget, build, *arguments):
    with np.errstate(over="ignore", invalid="ignore"):  # a baseline may diverge
        return [pyrsm.solve(build(*arguments), method=method, budget=budget, seed=seed).x for seed in range(seeds)]


def table(methods, seeds, variables, budget):
    print(f"Mean gap over {seeds} seeds, {variables} variables, {budget:,} runs; the paper's in brackets")
    row("", methods)
    for (function, share), reported in REPORTED.items():
        active, cells = max(round(share * variables), 2), []
        for method in methods.values():
            found = answers(method, seeds, budget, FUNCTIONS["build"], function, active, variables)
            gaps = np.array([FUNCTIONS["gap"](x, function, active) for x in found])
            ours = f"{gaps.mean():.2e}" if np.all(gaps < 1) else f"{np.mean(gaps < 1):.0%}"
            cells.append(f"{ours} ({reported[COLUMNS.index(method.name)]})")
        row(f"{function}, {share:.0%}", cells)


def constant(methods, seeds, variables, budget):
    active = max(variables // 20, 2)
    print(f"\nA quadratic in {active} of {variables} variables, {budget:,} runs: mean error over {seeds} seeds (worst)")
    row("", methods)
    for deviation in (1, 10):
        cells = []
        for method in methods.values():
            found = answers(method, seeds, budget, FUNCTIONS["build"], "quadratic", active, variables, deviation)
            errors = [x[:active] @ x[:active] for x in found]
            cells.append(f"{np.mean(errors):.2g} ({max(errors):.2g})")
        row(f"constant deviation {deviation}", cells)


def assembly(methods, seeds, parts, budget, scenarios):
    build = runpy.run_path(str(MODELS / "assembly.py"))["build"]
    instances = [(published, parts, parts // 2) for published in (True, False)]
    print(f"\nAssembly with {parts} parts, {budget:,} runs: mean cost over {seeds} seeds, on {scenarios} scenarios")
    row("", ["Table 2's data", "profitable variant"])

    def cost(instance, decisions):
        model = build(*instance)
        return f"{np.mean([pyrsm.evaluate(model, x, replications=scenarios, seed=0).mean for x in decisions]):,.0f}"

    row("The start", [cost(own, [[order.value for order in build(*own).order.values()]]) for own in instances])
    # The second stage's duals are gradients, which the paper's black box does not give.
    if "STRONG-LS, default" in methods:
        methods = {"STRONG-LS, without gradients": StrongLS(use_gradients=False), **methods}
    for name, method in {**methods, "L-shaped": "l-shaped"}.items():
        row(name, [cost(own, answers(method, seeds, budget, build, *own)) for own in instances])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["table", "constant", "assembly"])
    parser.add_argument("--seeds", type=int, default=10, help="solves behind each entry")
    parser.add_argument("--only", default="", help="run the methods whose names hold this word")
    parser.add_argument("--parts", type=int, default=30, help="the size of the assembly problem")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    methods = {name: method for name, method in METHODS.items() if given.only.lower() in name.lower()}
    size = (1, 20, 100) if given.quick else (given.seeds, 200, 20_000)
    if given.part in (None, "table"):
        table(methods, *size)
    if given.part in (None, "constant"):
        constant(methods, *size)
    if given.part in (None, "assembly"):
        size = (1, 4, 100, 10) if given.quick else (given.seeds, given.parts, RUNS_PER_PART * given.parts, 500)
        assembly(methods, *size)
