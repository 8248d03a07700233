"""What tells one problem from another, in numbers that agree across machines and releases."""

import contextlib
from numbers import Real
from typing import Any

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.report.export import plain
from pyrsm.run.simulator import Simulator

# The journals of earlier releases lack these.
LATER_PARTS = {
    "steps",
    "arguments",
    "algebra far from the start",
    "second stage's integers",
    "use of the random data",
    "second stage's start",
}


def identity(problem: Problem, simulator: Simulator) -> dict[str, Any]:
    """Each key names a part of the problem. Algebra is told by its values at a few points."""
    start, constraints, limits = problem.start, problem.constraints, problem.stochastic
    points = [start + 0.1 * (1 + np.abs(start)) * np.abs(pattern(start.size, phase)) for phase in (1, 2)]
    means = 1.5 + pattern(len(problem.reads), 3)
    parts = {
        "variables": list(problem.names),
        "bounds": [problem.lower, problem.upper, problem.integer.astype(int)],
        "objective": [problem.sign, *(problem.value(x, means) for x in points)],
        "constraints": [
            checksum(part) for part in (constraints.lower, constraints.upper, *map(constraints.values, points))
        ],
        "simulations": [
            [box.input_count, box.outputs and list(map(str, box.outputs)), bool(box.jac)]
            for box in simulator.boxes.simulations
        ],
        "simulations' inputs": [checksum(simulator.inputs_at(x)) for x in points],
        "steps": [[at, own.origin, own.step, own.table] for at, own in sorted(problem.steps.items())],
        "cvar": [[output, tail.level, tail.sign] for output, tail in problem.tails.items()],
    }
    reach = 10 * (1 + np.abs(start)) * pattern(start.size, 6)
    functions = [problem.objective, *([problem.goals] if problem.goals else []), *([limits.excess] if limits else [])]
    parts["algebra far from the start"] = [
        [checksum(constraints.values(x)), *(checksum(own(x, -3 * means).full()) for own in functions)]
        for x in np.clip([start + reach, start - reach], problem.lower, problem.upper)
    ]
    parts["arguments"] = [list(map(_told, box.args)) for box in simulator.boxes.simulations]
    if limits is not None:
        parts["simulated constraints"] = [checksum(limits.excess(x, means).full()) for x in points]
    for box in simulator.boxes.all:
        parts |= box.identity(points[0])
    return plain(parts)


def _told(argument: Any) -> str | float | None:
    """Text and numbers count. Any other object may differ between two calls that mean the same."""
    if isinstance(argument, np.ndarray | list | tuple | Real):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return checksum(np.asarray(argument, float))
    return argument if isinstance(argument, str) else None


def agree(one: Any, other: Any) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(agree, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return abs(one - other) <= 1e-10 * max(abs(one), abs(other))
    return bool(one == other)


def pattern(size: int, phase: int) -> Floats:
    return np.sin(phase * (1 + np.arange(size)))


def checksum(values: Floats) -> float:
    """With uneven weights, so that a change in any entry shows."""
    with np.errstate(over="ignore", invalid="ignore"):  # a limit may be the largest float
        return float(np.nan_to_num(values.ravel(), nan=0.3, posinf=0.7, neginf=-0.9) @ (2 + pattern(values.size, 5)))
