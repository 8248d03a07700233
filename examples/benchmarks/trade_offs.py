"""Two objectives at equal budgets: the share of the true front's hypervolume that each method's answer misses.

An answer is judged by the true means at its decisions. Optuna's is its `best_trials`, of any number. pyrsm's budget
includes the runs for its intervals. The reference point lies a tenth of the front's range beyond its worst values.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from compare import untuned

import pyrsm


class TradeOff(NamedTuple):
    """Both means are minimized over a box. `efficient` gives a dense set of decisions that holds the front."""

    means: Callable
    noise: Callable
    bounds: list
    efficient: Callable

    def simulate(self, x, rng):
        """Each decision draws noise of its own, so that common streams are of no help."""
        own = np.random.default_rng([rng.integers(2**62), *np.asarray(x, float).view(np.uint64).tolist()])
        return self.noise(self.means(np.asarray(x, float)), own)


def fonseca_fleming(x):
    """A concave front, amid a plateau."""
    return 1 - np.exp([-np.sum((x - side / np.sqrt(x.size)) ** 2) for side in (1, -1)])


def zdt1(x):
    """A convex front, on an edge of the box."""
    distance = 1 + 9 * np.mean(x[1:])
    return np.array([x[0], distance - np.sqrt(x[0] * distance)])


PRICES = np.array([1.0, 2, 3, 5])


def tandem(rates):
    """Four M/M/1 queues in a row, with arrivals at rate 1: the cost of their service rates, and the time in all."""
    return np.array([PRICES @ rates, np.sum(1 / (rates - 1))])


LINE = np.linspace(0, 1, 2001)[:, None]
PROBLEMS = {
    "fonseca-fleming": TradeOff(
        fonseca_fleming,
        lambda means, rng: means + rng.normal(0, 0.05, 2),
        [(-2, 2)] * 3,
        lambda: (2 * LINE - 1) * np.ones(3) / np.sqrt(3),
    ),
    "zdt1": TradeOff(
        zdt1, lambda means, rng: means + rng.normal(0, 0.05, 2), [(0, 1)] * 5, lambda: LINE * np.eye(5)[0]
    ),
    "tandem queues": TradeOff(
        tandem,
        lambda means, rng: means * rng.gamma([400, 50], [1 / 400, 1 / 50]),
        [(1.2, 4)] * 4,
        lambda: np.clip(1 + 0.1 * 100**LINE / np.sqrt(PRICES), 1.2, 4),
    ),
}


def hypervolume(values, reference):
    values = np.minimum(values[np.argsort(values[:, 0])], reference)
    return np.diff([*values[:, 0], reference[0]]) @ (reference[1] - np.minimum.accumulate(values[:, 1]))


def missed(problem, decisions):
    front, found = (np.array([problem.means(x) for x in own]) for own in (problem.efficient(), decisions))
    reference = front.max(axis=0) + 0.1 * np.ptp(front, axis=0)
    return 1 - hypervolume(found, reference) / hypervolume(front, reference)


def with_pyrsm(problem, budget, seed):
    m, start = pyo.ConcreteModel(), np.random.default_rng(seed).uniform(*np.transpose(problem.bounds))
    m.x = pyo.Var(range(start.size), bounds=lambda _, i: problem.bounds[i], initialize=dict(enumerate(start)))
    m.sim = pyrsm.Simulation(problem.simulate, inputs=[m.x], outputs=["first", "second"])
    m.goal = pyo.Objective(["first", "second"], rule=lambda m, name: m.sim.mean[name])
    return pyrsm.pareto(m, m.goal, budget=budget, seed=seed, progress=False).x


def with_optuna(sampler):
    def method(problem, budget, seed):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        rng = np.random.default_rng([seed, 1])

        def objectives(trial):
            x = [trial.suggest_float(str(i), *ends) for i, ends in enumerate(problem.bounds)]
            return tuple(problem.simulate(x, rng))

        study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler(optuna.samplers, seed))
        study.optimize(objectives, n_trials=budget)
        return np.array([list(trial.params.values()) for trial in study.best_trials])

    return method


METHODS = {
    "pyrsm": with_pyrsm,
    "tpe": with_optuna(lambda samplers, seed: samplers.TPESampler(seed=seed)),
    "nsga-ii": with_optuna(lambda samplers, seed: samplers.NSGAIISampler(population_size=20, seed=seed)),
    "gp": with_optuna(lambda samplers, seed: samplers.GPSampler(seed=seed)),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=150)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["pyrsm", "tpe", "nsga-ii"])
    options = parser.parse_args(arguments)
    seeds = untuned(options.seeds)
    print("problem | " + " | ".join(f"{name}: median (quartiles)" for name in options.methods))
    for name in options.problems:
        cells = []
        for method in options.methods:
            shares = [missed(PROBLEMS[name], METHODS[method](PROBLEMS[name], options.budget, seed)) for seed in seeds]
            cells.append("{:.1%} ({:.1%} to {:.1%})".format(*np.quantile(shares, [0.5, 0.25, 0.75])))
        print(" | ".join([name, *cells]), flush=True)


if __name__ == "__main__":
    main()
