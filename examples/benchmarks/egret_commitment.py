"""Egret's tight unit commitment under an uncertain load: how soon is there a plan, and how good is it?

    pip install gridx-egret mpi-sppy
    python examples/benchmarks/egret_commitment.py FILE [--scenarios 5 50] [--time-limit 60]

FILE is an instance in Egret's JSON format, such as `tiny_uc_1.json` from the tests in its repository.
"""

import argparse
import contextlib
import time

import numpy as np
from compare import FIRST_SEED, quietly

import pyrsm

DAILY, HOURLY = 0.05, 0.02  # the standard deviations of the factors that scale the load


def scenario(name, path, count):
    from egret.data.model_data import ModelData
    from egret.models.unit_commitment import create_tight_unit_commitment_model
    from mpisppy.utils.sputils import attach_root_node

    data, rng = ModelData.read(path), np.random.default_rng([FIRST_SEED, int(name)])
    factors = rng.normal(1, DAILY) * rng.normal(1, HOURLY, len(data.data["system"]["time_keys"]))
    for _, load in data.elements("load"):
        load["p_load"]["values"] = (factors * load["p_load"]["values"]).tolist()
    model = create_tight_unit_commitment_model(data)
    attach_root_node(model, 0, [model.UnitOn])
    model._mpisppy_probability = 1 / count
    return model


def show_solve(path, count, time_limit):
    with quietly(), contextlib.redirect_stdout(None):  # Egret and mpi-sppy report on every scenario
        program = pyrsm.from_scenarios(scenario, list(map(str, range(count))), {"path": path, "count": count})
    began, plans = time.perf_counter(), []

    def note(iteration):
        if np.isfinite(iteration.fun):
            plans.append((time.perf_counter() - began, iteration.fun))

    result = pyrsm.solve(program, time_limit=time_limit, seed=FIRST_SEED, callback=note, progress=False)
    seconds, first_cost = plans[0]
    print(f"{count} | {seconds:.0f} | {1 - result.fun / first_cost:.2%} | {result.gap / result.fun:.2%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--scenarios", type=int, nargs="+", default=[5, 50])
    parser.add_argument("--time-limit", type=float, default=60)
    given = parser.parse_args()
    print("scenarios | seconds to the first plan | later gain | gap at the limit")
    for count in given.scenarios:
        show_solve(given.file, count, given.time_limit)
