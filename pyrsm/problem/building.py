"""From symbols and rows to a checked Problem, whichever way the model came in."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import InfeasibleError, UsageError, listing
from pyrsm.problem.constraints import Constraints, StochasticConstraints
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import column, each_depends_on

FAR = 1e8  # a bound this large only stands in for "none"
MOST_INPUTS = 5000  # that are searched; a surface's matrices grow with their square, here to 800 MB each
MOST_VARIABLES = 2_000_000
PLACEHOLDER = "(none)"


def check_input_count(subject: str, inputs: int) -> None:
    if inputs > MOST_INPUTS:
        raise UsageError(
            f"{subject} {inputs:,} inputs to search, and the limit is {MOST_INPUTS:,}. "
            "Hold some fixed, or let the simulation compute them from a few parameters."
        )


def check_variable_count(variables: int) -> None:
    if variables > MOST_VARIABLES:
        raise UsageError(
            f"The model has {variables:,} variables, and the limit is {MOST_VARIABLES:,}. Aggregate it, or split it."
        )


def check_limits(kind: str, names: Sequence[str], lower: Floats, upper: Floats) -> None:
    named = np.array(names, object)
    if (undefined := np.isnan(lower) | np.isnan(upper)).any():
        raise UsageError(f"The {kind} {listing(named[undefined])} has a bound that is NaN. Use None for no bound.")
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        first = int(np.argmax(crossed))
        raise InfeasibleError(
            f"The model is infeasible: the bounds of the {kind} '{names[first]}' contradict each other "
            f"(lower {lower[first]:g}, upper {upper[first]:g}). Correct one of them."
        )


def sensible_start(lower: float, upper: float) -> float:
    """The middle of two bounds, a step inside a single one, or zero."""
    if upper / 2 - lower / 2 < FAR / 2:
        return (lower + upper) / 2
    if lower >= 0:
        return min(lower + max(lower, 1), (lower + upper) / 2)
    if upper <= 0:
        return -sensible_start(-upper, -lower)
    return 0.0


class Row(NamedTuple):
    """A constraint. In the second stage its limits may be expressions in the random data."""

    name: str
    lower: Any
    body: ca.SX
    upper: Any


@dataclass(frozen=True, eq=False)
class Variables:
    """The variables of one stage. In the second, bounds may be expressions in the random data."""

    names: Sequence[str]
    symbols: Sequence[ca.SX]
    lower: Sequence[Any]
    upper: Sequence[Any]
    integer: Sequence[bool]

    def plus(self, *more: Sequence[Any]) -> "Variables":
        """With further ones at the end, given as the same five lists."""
        return Variables(*([*own, *added] for own, added in zip(vars(self).values(), more, strict=True)))

    def or_placeholder(self) -> "Variables":
        """HiGHS does not solve a program without columns, and so would give no duals."""
        return self if self.names else Variables([PLACEHOLDER], [ca.SX.sym("none")], [0.0], [0.0], [False])


def build_problem(
    variables: Variables,
    start: Floats,
    rows: Sequence[Row],
    means: ca.SX,
    goal: ca.SX,
    sign: float,
    reads: Sequence[Mask],
    jac: bool = False,
) -> Problem:
    """`goal` is the objective as the user wrote it. `reads` covers the simulations' outputs."""
    x, lower, upper = column(variables.symbols), np.array(variables.lower, float), np.array(variables.upper, float)
    check_limits("variable", variables.names, lower, upper)
    is_simulated = each_depends_on(column(row.body for row in rows), means)
    stochastic = _stochastic(list(compress(rows, is_simulated)), x, means)
    rows = list(compress(rows, ~is_simulated))
    constraints = Constraints.from_rows(x, [(row.name, float(row.lower), row.body, float(row.upper)) for row in rows])
    check_limits("constraint", constraints.names, constraints.lower, constraints.upper)
    return Problem(
        names=tuple(variables.names),
        start=start,
        lower=lower,
        upper=upper,
        integer=np.array(variables.integer, bool),
        objective=ca.Function("objective", [x, means], [sign * goal]),
        sign=sign,
        constraints=constraints,
        reads=np.array(reads, bool).reshape(len(reads), len(variables.names)),
        has_gradients=jac,
        stochastic=stochastic,
    )


def _stochastic(rows: Sequence[Row], x: ca.SX, means: ca.SX) -> StochasticConstraints | None:
    names = tuple(row.name for row in rows)
    lower, upper = np.array([(float(row.lower), float(row.upper)) for row in rows]).reshape(-1, 2).T
    check_limits("constraint", names, lower, upper)
    if not np.isfinite([lower, upper]).any():
        return None
    return StochasticConstraints(
        names, ca.Function("limits", [x, means], [column(row.body for row in rows)]), lower, upper
    )
