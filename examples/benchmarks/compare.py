"""Compare a pyrsm method with the best of the other optimizers on each problem, at an equal budget.

    python examples/benchmarks/compare.py [SUITE ...] [--seeds 7] [--only TEXT] [--method auto] [--peers ...]

Prints the median share of the start's gap that is left. A ratio below 1 beats every peer that ran.
Then each solver's own seconds: its processor time outside the simulation, as the sum of the problems' medians.
"""

import argparse
import contextlib
import importlib
import logging
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from peers import PEERS, feasible, installed
from problems import SUITES, load

import pyrsm

FIRST_SEED = 5000  # of the benchmarks. No constant was tuned on a seed from here on.
RATIO_CAP = 100  # so that no single problem decides a suite's mean


def untuned(seeds):
    return range(FIRST_SEED, FIRST_SEED + seeds)


def by_pyrsm(problem, seed, method, jac=False):
    """Its answer, after checking that it kept to the bounds and the budget."""
    runs = 0

    def simulate(x, rng):
        nonlocal runs
        runs += 1
        assert np.all((problem.lower <= x) & (x <= problem.upper)), "simulated out of bounds"
        return problem.simulate(x, rng)

    settings = {"bounds": list(zip(problem.lower, problem.upper, strict=True)), "budget": problem.budget, "jac": jac}
    result = pyrsm.minimize(simulate, problem.x0, method=method, seed=seed, progress=False, **settings)
    assert runs <= problem.budget, f"{runs} runs on a budget of {problem.budget}"
    return result.x


@contextlib.contextmanager
def quietly():
    """The peers warn and log at length when noise upsets them."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def answer(name, problem, solver, seed):
    """One run of a peer, or else of that pyrsm method. "pyrsm:spsa" is ours where a peer has the name."""
    if solver not in PEERS:
        return by_pyrsm(problem, seed, solver.removeprefix("pyrsm:") if isinstance(solver, str) else solver)
    with quietly():
        try:
            return PEERS[solver][0](problem, seed)
        except ImportError:
            raise  # a broken installation is not the peer's defeat
        except Exception as error:  # a peer that crashes leaves its user at the start
            print(f"  {solver} failed on {name}, seed {seed}: {error!r:.100}", flush=True)
            return problem.x0


def gap_and_seconds(name, solver, seed, budget=None):
    """The seconds leave out the simulation, and the import of the solver."""
    problem, simulating = load(name), 0.0

    def simulate(x, rng):
        nonlocal simulating
        began = time.process_time()
        value = problem.simulate(x, rng)
        simulating += time.process_time() - began
        return value

    with quietly():
        for module in PEERS[solver][1] if solver in PEERS else [pyrsm.minimize.__module__]:
            importlib.import_module(module)
    began = time.process_time()
    x = answer(name, replace(problem, simulate=simulate, budget=budget or problem.budget), solver, seed)
    seconds = time.process_time() - began - simulating
    with quietly():
        return problem.gap(x), seconds


def gap_left(name, solver, seed, budget=None):
    return gap_and_seconds(name, solver, seed, budget)[0]


@contextlib.contextmanager
def medians_by(workers):
    """Gives `medians`: for each case (name, solver, ...), the median over seeds of run(name, solver, seed, ...)."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, spawn) if workers > 1 else contextlib.nullcontext() as pool:

        def medians(run, cases, seeds):
            jobs = [(name, solver, seed, *more) for name, solver, *more in cases for seed in untuned(seeds)]
            figures = np.array(list((pool.map if pool else map)(run, *zip(*jobs, strict=True))))
            return np.median(figures.reshape(-1, seeds, *figures.shape[1:]), axis=1)

        yield medians


def geometric_mean(ratios):
    return np.exp(np.mean(np.log(ratios), axis=0))


def available(name):
    try:
        load(name)
    except ModuleNotFoundError as error:
        print(f"Skipping {name}: {error.name} not installed.")
        return False
    return True


def print_table(suite, names, method, peers, seeds, medians):
    print(f"{suite} | {method} | best peer | its gap | ratio")
    ratios, seconds = [], np.zeros(1 + len(peers))
    for name in filter(available, names):
        figures = medians(gap_and_seconds, [(name, solver) for solver in (f"pyrsm:{method}", *peers)], seeds)
        (ours, *theirs), seconds = figures[:, 0], seconds + figures[:, 1]
        if not peers:
            print(f"{name} | {ours:.1e} | - | - | -", flush=True)
            continue
        ratios.append(ours / np.array(theirs))
        print(
            f"{name} | {ours:.1e} | {peers[np.argmin(theirs)]} | {min(theirs):.1e} | {max(ratios[-1]):.2g}", flush=True
        )
    if ratios:
        held = np.clip(ratios, 1 / RATIO_CAP, RATIO_CAP)
        print(f"Geometric mean to the best peer {geometric_mean(held.max(axis=1)):.2f}, worst {np.max(ratios):.2g}")
        print(
            "To each:", ", ".join(f"{peer} {mean:.2f}" for peer, mean in zip(peers, geometric_mean(held), strict=True))
        )
    if seconds.any():
        print("Own seconds:", ", ".join(f"{n} {s:.3g}" for n, s in zip((method, *peers), seconds, strict=True)))
    if ratios:
        print(
            "Our time over each:",
            ", ".join(f"{n} {seconds[0] / s:.2g}" for n, s in zip(peers, seconds[1:], strict=True)),
        )
    print()


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def seeded_parser(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=positive, default=7)
    parser.add_argument("--workers", type=positive, default=1, help="processes; the figures do not depend on it")
    return parser


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.add_argument("suites", nargs="*", default=list(SUITES), help=f"of {', '.join(SUITES)}; all by default")
    parser.add_argument("--only", default="", help="only problems with this in their name")
    parser.add_argument("--method", default="auto", help="a pyrsm method")
    parser.add_argument("--peers", nargs="+", choices=[*PEERS, "none"], help="by default, all that suit the suite")
    given = parser.parse_args(argv)
    if unknown := set(given.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    chosen = {suite: names for suite in given.suites if (names := [n for n in SUITES[suite] if given.only in n])}
    if not chosen:
        parser.error(f"no problem has {given.only!r} in its name")
    with medians_by(given.workers) as medians:
        for suite, names in chosen.items():
            peers = installed([peer for peer in given.peers or feasible(suite) if peer != "none"])
            print_table(suite, names, given.method, peers, given.seeds, medians)


if __name__ == "__main__":
    main()
