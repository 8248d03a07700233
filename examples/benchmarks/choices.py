"""Problems with choices at equal budgets: the share of the start's gap that pyrsm and Optuna leave.

python choices.py [--seeds 20] [--solvers pyrsm tpe gp] [--problems rules machines recipe]
"""

import argparse
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from compare import untuned
from scipy import optimize

import pyrsm


class Case(NamedTuple):
    """`mean` takes an option of each choice, and a point of the unit cube. The start is the first options, at 0.5."""

    choices: list[list[str]]
    size: int
    mean: Callable[..., float]
    noise: float
    budget: int

    def least(self):
        starts, box = np.random.default_rng(0).random((8, self.size)), [(0, 1)] * self.size
        return min(
            optimize.minimize(lambda x, options=options: self.mean(*options, x), start, bounds=box).fun
            for options in itertools.product(*self.choices)
            for start in starts
        )


RULES = {"fifo": (0.25, 0.3, 1.0), "lifo": (0.8, 0.7, 0.7), "shortest": (0.7, 0.2, 0.0), "due": (0.2, 0.8, 0.4)}
MACHINES = {"old": (0.0, 0.0, 12), "fast": (0.12, -0.1, 5), "wide": (-0.1, 0.15, 0), "spare": (0.05, 0.2, 8)}
CATALYSTS = {"nickel": (0.35, 0.7), "copper": (0.75, 1.0), "zinc": (0.55, 0.8)}
SOLVENTS = {"water": (0.3, 0.75), "ethanol": (0.7, 0.85), "acetone": (0.2, 1.0)}


def rules(rule, x):
    """Each option has a tilted bowl of its own, far from the others'."""
    *best, level = RULES[rule]
    a, b = x - best
    return level + 8 * a**2 + 5 * b**2 + 4 * a * b


def machines(machine, x):
    """Branin's function, with its three basins, shifted and raised by the option."""
    *shift, level = MACHINES[machine]
    a, b = 15 * (x + shift) - [5, 0]
    return level + (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)


def recipe(catalyst, solvent, x):
    """A yield that peaks where two choices put it, and is flat far from there."""
    (heat, activity), (time, purity) = CATALYSTS[catalyst], SOLVENTS[solvent]
    return -100 * activity * purity * np.exp(-np.sum([4, 3, 2] * (x - [heat, time, 0.7]) ** 2))


CASES = {
    "rules": Case([list(RULES)], 2, rules, 0.2, 60),
    "machines": Case([list(MACHINES)], 2, machines, 1.0, 80),
    "recipe": Case([list(CATALYSTS), list(SOLVENTS)], 3, recipe, 3.0, 80),
}


def by_pyrsm(case, simulate, seed, method="auto"):
    m = pyo.ConcreteModel()
    choices = [pyrsm.Choice(options, initialize=options[0]) for options in case.choices]
    for at, choice in enumerate(choices):
        m.add_component(f"choice{at}", choice)
    m.x = pyo.Var(range(case.size), bounds=(0, 1), initialize=0.5)
    m.sim = pyrsm.Simulation(simulate, inputs=[*choices, m.x])
    m.cost = pyo.Objective(expr=m.sim.mean)
    pyrsm.solve(m, method=method, budget=case.budget, seed=seed)
    return *(choice.value for choice in choices), np.array([own.value for own in m.x.values()])


def by_optuna(case, simulate, seed, sampler):
    """Its best trial. It spends the whole budget on the search, while pyrsm keeps some for a final estimate."""
    import optuna

    def inputs(trial):
        options = [trial.suggest_categorical(f"choice{at}", own) for at, own in enumerate(case.choices)]
        return *options, np.array([trial.suggest_float(f"x{at}", 0, 1) for at in range(case.size)])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))
    start = {f"choice{at}": own[0] for at, own in enumerate(case.choices)}
    study.enqueue_trial(start | {f"x{at}": 0.5 for at in range(case.size)})
    study.optimize(lambda trial: simulate(*inputs(trial)), n_trials=case.budget)
    return inputs(study.best_trial)


SOLVERS = {
    "pyrsm": by_pyrsm,
    "tpe": lambda *given: by_optuna(*given, "TPESampler"),
    "gp": lambda *given: by_optuna(*given, "GPSampler"),
}


def gap_left(case, least, solver, seed):
    rng = np.random.default_rng([seed, 1])  # each run has noise of its own, so common streams give pyrsm no edge
    answer = solver(case, lambda *inputs: case.mean(*inputs) + rng.normal(0, case.noise), seed)
    start = case.mean(*(own[0] for own in case.choices), np.full(case.size, 0.5))
    return (case.mean(*answer) - least) / (start - least)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["pyrsm", "tpe"])
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args(arguments)
    print("| problem | runs | solver | median | mean | worst |\n|---|---|---|---|---|---|")
    for name in given.problems:
        case, least = CASES[name], CASES[name].least()
        for solver in given.solvers:
            gaps = [gap_left(case, least, SOLVERS[solver], seed) for seed in untuned(given.seeds)]
            figures = " | ".join(f"{own(gaps):.2g}" for own in (np.median, np.mean, np.max))
            print(f"| {name} | {case.budget} | {solver} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
