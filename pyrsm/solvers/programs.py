"""What goes into a solver, and what comes out."""

import math
import time
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimize `cost @ z + offset`, with `row_lower <= matrix @ z <= row_upper` and `lower <= z <= upper`."""

    cost: Floats
    offset: float
    matrix: sparse.sparray
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask

    def relaxed(self) -> "LinearProgram":
        return replace(self, integer=np.zeros(self.cost.size, bool))


@dataclass(frozen=True, eq=False)
class NonlinearProgram:
    """Minimize `cost`, with `row_lower <= body <= row_upper` and `lower <= variables <= upper`."""

    variables: ca.SX
    cost: ca.SX
    body: ca.SX
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask


class Status(Enum):
    """How a solver ended. Journals store these values."""

    SOLVED = "solved"  # to within the gap that was asked for
    STOPPED = "stopped"  # by the clock: the solve's time limit, or Ctrl-C
    LIMITED = "limited"  # by another limit, such as one on nodes, or one that the user has set on the solver
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"  # this says nothing about the program


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's best point, if it has one, and its bound on the optimum."""

    status: Status
    point: Floats | None = None
    value: float = math.inf
    bound: float = -math.inf  # for a nonlinear program, true only if it is convex
    duals: Floats = field(default_factory=lambda: np.zeros(0))  # of the rows, where there are any
    reason: str = ""  # a named solver's own words, if it was limited or has failed


def cost_unit(costs: Floats) -> float:
    """A power of two near the typical cost. Solvers' tolerances are absolute, so costs are divided by it."""
    sizes = np.abs(costs[costs != 0])
    return float(2.0 ** np.round(np.log2(np.median(sizes)))) if sizes.size else 1.0


def tidy(point: Floats, program: LinearProgram | NonlinearProgram) -> Floats:
    """Exactly integer, and within the bounds. Adding zero turns -0.0 into 0.0."""
    return np.clip(np.where(program.integer, np.round(point), point), program.lower, program.upper) + 0.0


class Clock:
    """Tells a solver when to stop. This one never does."""

    def seconds_left(self) -> float:
        return math.inf

    def must_stop(self) -> bool:
        """Also true once Ctrl-C is waiting."""
        return False


class Deadline(Clock):
    """Runs out after so many seconds, or when an `outer` clock says so. Sent to a worker, it knows only the time."""

    def __init__(self, seconds: float, outer: Clock | None = None) -> None:
        self._until, self._outer = time.time() + seconds, outer or Clock()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_outer": Clock()}

    def seconds_left(self) -> float:
        return self._until - time.time()

    def must_stop(self) -> bool:
        return self.seconds_left() < 0 or self._outer.must_stop()


class SolverStopped(Exception):
    """The clock has stopped a solver whose answer was needed."""


class Rows(NamedTuple):
    """`matrix @ z >= lower`."""

    matrix: Floats
    lower: Floats

    def added_to(self, program: LinearProgram) -> LinearProgram:
        return replace(
            program,
            matrix=sparse.vstack([program.matrix, sparse.csr_array(self.matrix)], format="csr"),
            row_lower=np.append(program.row_lower, self.lower),
            row_upper=np.append(program.row_upper, np.full(self.lower.size, np.inf)),
        )


@dataclass(frozen=True, eq=False)
class Effort:
    """How far to search among integers."""

    gap: float = 0.0  # in the cost's units
    relative_gap: float = 1e-4
    most_nodes: int = 20_000
    start: Floats | None = None  # values of the first columns, whose integers are known to be feasible
