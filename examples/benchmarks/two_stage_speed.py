"""Time L-shaped against HiGHS on the extensive form, on one core, and see how it grows with the scenarios.

    python examples/benchmarks/two_stage_speed.py FOLDER [--mpi-sppy]
    python examples/benchmarks/two_stage_speed.py FOLDER --integer sslp_5_25-100 ...

FOLDER holds one folder of SMPS files for each problem. Each measurement has a process of its own (Linux or macOS).
"""

import argparse
import contextlib
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import highspy
import numpy as np
import pyomo.environ as pyo

import pyrsm

TOLERANCE = 1e-4
SEEDS = 5000, 5001, 5002  # as in compare.py, whose imports would add to the memory that is measured


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def by_pyrsm(program):
    """The mean over three seeds, since the passes needed depend on the luck of the first small samples."""
    began = time.process_time()
    results = [pyrsm.solve(program, tolerance=TOLERANCE, seed=seed, progress=False) for seed in SEEDS]
    return (time.process_time() - began) / len(SEEDS), max(result.fun for result in results)


def by_highs(program, methods=("simplex", "ipm"), seconds=np.inf):
    """The faster of these methods, without the time to build and load the model. NaN if none finished."""
    value = np.nan
    with tempfile.TemporaryDirectory() as folder:
        pyrsm.extensive_form(program).write(f"{folder}/whole.lp")
        for method in methods:
            highspy.Highs.resetGlobalScheduler(True)  # or it refuses one thread, after a solve that had more
            highs = highspy.Highs()
            options = {"output_flag": False, "threads": 1, "solver": method, "mip_rel_gap": TOLERANCE}
            for option in (options | {"time_limit": float(seconds)}).items():
                highs.setOptionValue(*option)
            highs.readModel(f"{folder}/whole.lp")
            began = time.process_time()
            if highs.run() == highspy.HighsStatus.kError:
                raise RuntimeError(f"HiGHS failed with the method {method}.")
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                seconds, value = min(seconds, time.process_time() - began), highs.getObjectiveValue()
    return seconds, value


def by_mpi_sppy(program):
    with contextlib.redirect_stdout(None):
        from mpisppy.opt.lshaped import LShapedMethod
        from mpisppy.utils.sputils import attach_root_node
    from pyomo.core.expr import replace_expressions
    from pyomo.repn import generate_standard_repn

    whole = pyrsm.extensive_form(program)
    costs = generate_standard_repn(whole.objective.expr)
    prices = {id(variable): price for variable, price in zip(costs.linear_vars, costs.linear_coefs, strict=True)}

    def create(name):
        block, m = whole.scenario[int(name)], pyo.ConcreteModel()
        m.first = pyo.Var(list(whole.first), bounds=lambda _, at: whole.first[at].bounds)
        m.second = pyo.Var(list(block.second), bounds=lambda _, at: block.second[at].bounds)
        own = {id(old[at]): new[at] for old, new in ((whole.first, m.first), (block.second, m.second)) for at in old}
        m.rows = pyo.ConstraintList()
        for row in [*whole.constraints.values(), *block.constraints.values()]:
            m.rows.add(replace_expressions(row.expr, own))
        now, later = (
            sum(prices.get(id(v), 0) * own[id(v)] for v in part.values()) for part in (whole.first, block.second)
        )
        m.cost = pyo.Objective(expr=costs.constant + now + later / pyo.value(block.probability))
        attach_root_node(m, now, [m.first])
        m._mpisppy_probability = pyo.value(block.probability)
        return m

    options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 10_000, "verbose": False}
    method = LShapedMethod(options, [str(number) for number in whole.scenario], create)
    began = time.process_time()
    method.lshaped_algorithm()
    return time.process_time() - began, pyo.value(method.root.obj)


def measure(solver, path, scenarios):
    program = pyrsm.sample(pyrsm.read_smps(path), scenarios, seed=SEEDS[0])
    return *solver(program), peak_megabytes()


def in_own_process(*arguments, limit=None):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(measure, arguments).get(limit)


def time_integer_programs(folder, names):
    """With the scenarios of their own files. HiGHS is stopped at twelve times pyrsm's time."""
    print("problem | pyrsm s | HiGHS s | speed-up")
    for name in names:
        ours, _ = by_pyrsm(program := pyrsm.read_smps(folder / name))
        theirs, value = by_highs(program, ["choose"], 12 * ours)
        print(f"{name} | {ours:.1f} | {theirs:.1f} | {'over ' * bool(np.isnan(value))}{theirs / ours:.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--problems", nargs="+", default=["20term", "ssn", "storm"])
    parser.add_argument("--scenarios", type=int, default=500)
    parser.add_argument(
        "--mpi-sppy", action="store_true", help="also time mpi-sppy's L-shaped, for two minutes at most"
    )
    parser.add_argument("--integer", nargs="+", help="time these programs with integers instead")
    parser.add_argument("--no-growth", action="store_true", help="leave out the solves of ten times the scenarios")
    given = parser.parse_args()
    if given.integer:
        return time_integer_programs(given.folder, given.integer)
    print("problem | pyrsm s | HiGHS s | speed-up | objectives differ by | 10 times the scenarios: time | memory")
    for name in given.problems:
        path = given.folder / name
        ours, value, memory = in_own_process(by_pyrsm, path, given.scenarios)
        theirs, best, _ = in_own_process(by_highs, path, given.scenarios)
        longer, _, more = [np.nan] * 3 if given.no_growth else in_own_process(by_pyrsm, path, 10 * given.scenarios)
        row = f"{name} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.1f} | {abs(value / best - 1):.0e}"
        growth = f"{longer:.1f} s, x{longer / ours:.1f} | {more:.0f} MB, x{more / memory:.1f}"
        print(row if given.no_growth else f"{row} | {growth}", flush=True)
        if given.mpi_sppy:
            try:
                print(f"  mpi-sppy: {in_own_process(by_mpi_sppy, path, given.scenarios, limit=120)[0]:.1f} s")
            except Exception as error:
                print(f"  mpi-sppy did not finish: {error!r:.200}")


if __name__ == "__main__":
    main()
