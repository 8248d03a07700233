"""`auto` beside Optuna and DASSO, on decisions under simulated constraints and with integers, at equal budgets.

    python examples/benchmarks/decisions.py [--seeds 5] [--only TEXT] [--solvers auto optuna dasso]

A gap is the share of the distance from the start to the optimum that is left. Own time is CPU time outside the
simulator. Optuna's TPE gets the constraints, with a margin of 1.645 standard errors, and is shown at the better of two
numbers of runs for each trial. So is SimOpt's DASSO, which takes only integers without constraints.
"""

import functools
import os
import time
from concurrent.futures import ProcessPoolExecutor

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from compare import quietly, seeded_parser, untuned
from decision_problems import PROBLEMS
from peers import by_simopt

import pyrsm


def by_auto(problem, simulate, seed):
    return pyrsm.solve(problem.model(simulate), budget=problem.budget, seed=seed, progress=False).x


def by_optuna(problem, simulate, seed, size):
    """All trials share their streams. The answer is the best trial that seemed feasible, or else the start."""
    import optuna

    def objective(trial):
        suggest = trial.suggest_int if problem.integer else trial.suggest_float
        x = np.array([suggest(str(at), *problem.bounds) for at in range(problem.start.size)])
        runs = np.array([simulate(x, np.random.default_rng([seed, stream])) for stream in range(size)], float)
        upper = runs.mean(axis=0) + 1.645 * runs.std(axis=0, ddof=1) / np.sqrt(size)
        trial.set_user_attr("excess", (upper[1:] - problem.limit).tolist() or [0])
        return problem.cost(x) + runs[:, 0].mean()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, constraints_func=lambda trial: trial.user_attrs["excess"])
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial({str(at): value for at, value in enumerate(problem.start.tolist())})
    study.optimize(objective, n_trials=problem.budget // size)
    feasible = [trial for trial in study.trials if max(trial.user_attrs["excess"]) <= 0]
    best = min(feasible, key=lambda trial: trial.value, default=study.trials[0])
    return np.array([best.params[str(at)] for at in range(problem.start.size)])


def by_dasso(problem, simulate, seed, size):
    """Each input is a group of its own, which is exactly right for a sum of separate costs."""

    def replicate(x, rng):
        return problem.cost(x) + simulate(x, rng)[0]

    count = problem.start.size
    box, options = [[end] * count for end in problem.bounds], {"decomposition": [(at,) for at in range(count)]}
    return by_simopt("DASSO", replicate, problem.start, box, problem.budget, seed, sample_size=size, **options)


def suits(label, problem):
    """The memory that DASSO needs grows exponentially with its groups."""
    is_plain = problem.integer and problem.means(problem.start).size == 1
    return label != "dasso" or (is_plain and problem.start.size <= 6)


SOLVERS = {"auto": (by_auto, [()]), "optuna": (by_optuna, [(10,), (30,)]), "dasso": (by_dasso, [(3,), (10,)])}


def judged(name, solver, setting, seed):
    problem, simulating = PROBLEMS[name](), 0.0

    def simulate(x, rng):
        nonlocal simulating
        began = time.process_time()
        outputs = problem.simulate(x, rng)
        simulating += time.process_time() - began
        return outputs

    began = time.process_time()
    with quietly():
        x = solver(problem, simulate, seed, *setting)
    own = time.process_time() - began - simulating
    return problem.gap(x), problem.is_feasible(x), 1000 * own / problem.budget


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.set_defaults(seeds=5)
    parser.add_argument("--only", default="", help="only problems with this in their name")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    given = parser.parse_args(argv)
    print("problem | solver | feasible | median gap | worst gap | own ms a run")
    with ProcessPoolExecutor(given.workers) as pool:
        for name in (name for name in PROBLEMS if given.only in name):
            for label in (label for label in given.solvers if suits(label, PROBLEMS[name]())):
                (solver, settings), rows = SOLVERS[label], []
                for setting in settings:
                    run = functools.partial(judged, name, solver, setting)
                    gaps, feasible, own = np.transpose(
                        list((pool.map if given.workers > 1 else map)(run, untuned(given.seeds)))
                    )
                    rows.append((-feasible.sum(), np.median(gaps), gaps.max(), np.median(own)))
                missed, median, worst, own = min(rows)
                print(f"{name} | {label} | {-missed:.0f} | {median:.3f} | {worst:.3f} | {own:.1f}", flush=True)


if __name__ == "__main__":
    main()
