"""Small problems with known answers."""

import contextlib
import functools
import inspect
import itertools
import os
import runpy
import time
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest

import pyrsm
from pyrsm.methods.base import SimulationMethod
from pyrsm.methods.registry import BY_NAME
from pyrsm.run.findings import Findings

BLACK_BOX_METHODS = [name for name in BY_NAME if name not in ("l-shaped", "extensive")]
ROOT = Path(__file__).parent.parent
TARGET = np.array([1.0, 2.0])


def without_findings():
    """The gap and the sensitivity are a fifth of a small solve's time. A test of other things can spare them."""
    return mock.patch.object(SimulationMethod, "findings", return_value=Findings(None, ""))


def on_most_seeds(test):
    """The test takes a `seed`, and must pass on the first two seeds, or on four of five. Set FIRST_SEED for others.

    A search that succeeds 19 times in 20 passes with a chance of 98%, and one that succeeds half the time with 31%.
    Only the first seed works out the gap, unless the test's module sets `NEEDS_FINDINGS`.
    """

    @functools.wraps(test)
    def repeated(**arguments):
        first, failures = int(os.environ.get("FIRST_SEED", 1)), []
        for seed in range(first, first + 5):
            try:
                is_whole = seed == first or test.__globals__.get("NEEDS_FINDINGS")
                with contextlib.nullcontext() if is_whole else without_findings():
                    test(**arguments, seed=seed)
            except AssertionError as failure:
                failures.append(seed)
                if len(failures) > 1:
                    raise AssertionError(f"It fails on the seeds {failures}.") from failure
            if seed == first + 1 and not failures:
                break

    signature = inspect.signature(test)
    repeated.__signature__ = signature.replace(
        parameters=[p for p in signature.parameters.values() if p.name != "seed"]
    )
    return repeated


def covers_as_promised(is_covered):
    """Wald's sequential test of `is_covered(seed)`, which takes about fifty seeds.

    Intervals that cover 95% of the time fail it 1 time in 500, and ones that cover 80% pass it 1 time in 100.
    """
    odds = 1.0
    for seed in itertools.count():
        odds *= 0.95 / 0.8 if is_covered(seed) else 0.05 / 0.2
        if not 1 / 500 < odds < 100:
            return odds > 1


def always(holds):
    """In such a test: what no seed may break."""
    if not holds:
        pytest.fail("This must hold on every seed.")


def load(name):
    """A fresh copy of a script in models/."""
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))


def bowl(x, rng, target=TARGET, noise=0.1):
    """Its mean is lowest at the target. Common random numbers reduce its noise, but do not cancel it."""
    return np.sum((x - target - noise * rng.normal(size=x.size)) ** 2)


def bowl_mean(x, target=TARGET, noise=0.1):
    return np.sum((x - target) ** 2) + x.size * noise**2


def own_noise(x, rng):
    """Standard normal, and independent from point to point even on a common stream."""
    return np.random.default_rng([rng.integers(2**32), zlib.crc32(np.round(x, 9).tobytes())]).normal()


class Recorded:
    """A simulator that keeps the points it is run at."""

    def __init__(self, function=bowl):
        self.function, self.points = function, []

    def __call__(self, x, rng):
        self.points.append(np.array(x))
        return self.function(x, rng)


def never(x, rng):
    raise AssertionError("a run was spent")


def has_ended(pid):
    """A signal takes a moment, and in a container nobody may collect an orphan."""
    for _ in range(500):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.02)
    return False


def bowl_model(function=bowl, start=(3, 4), bounds=(-10, 10)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(start)))
    m.sim = pyrsm.Simulation(function, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m
