"""Sort a two-stage program's algebra into its stages, whichever way it came in."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.building import Row, Variables, build_problem
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import column, each_depends_on
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Distribution
from pyrsm.twostage.stage import SecondStage, Stage


@dataclass(frozen=True, eq=False)
class Algebra:
    """A program that optimizes the first cost plus the mean of the later one. Both have the user's sign."""

    first: Variables
    start: Floats
    later: Variables
    rows: Sequence[Row]
    first_cost: ca.SX
    later_cost: ca.SX
    sign: float
    data: ca.SX
    distribution: Distribution
    later_start: Floats | None = None
    inner_cost: ca.SX | float = 0.0  # a part of the later cost that is known in the first stage


def mostly_numbers(entries: Sequence[Any]) -> ca.SX:
    """The same as `column`, which converts plain numbers one by one, and slowly."""
    symbolic = [at for at, entry in enumerate(entries) if isinstance(entry, ca.SX)]
    whole = ca.SX(ca.DM([0.0 if isinstance(entry, ca.SX) else float(entry) for entry in entries]))
    if symbolic:
        whole[symbolic] = column(entries[at] for at in symbolic)
    return whole if entries else column([])


def _parts(rows: Sequence[Row]) -> tuple[ca.SX, ca.SX, ca.SX]:
    lower, upper = (mostly_numbers([row[side] for row in rows]) for side in (1, 3))
    return lower, column(row.body for row in rows), upper


def split_rows(rows: Sequence[Row], later: Variables, data: ca.SX) -> tuple[list[Row], list[Row]]:
    """The rows about the first stage alone, and those that hold a second-stage variable or random data."""
    unknown = column([*later.symbols, data])
    waits = np.any([each_depends_on(part, unknown) for part in _parts(rows)], axis=0)
    return list(compress(rows, ~waits)), list(compress(rows, waits))


def stage_of(
    first: Variables,
    later: Variables,
    rows: Sequence[Row],
    cost: ca.SX,
    data: ca.SX,
    start: Floats | None = None,
    averaged: Sequence[ca.SX] = (),
) -> Stage:
    row_lower, bodies, row_upper = _parts(rows)
    outputs = [ca.densify(ca.SX(cost)), bodies, row_lower, row_upper, *map(mostly_numbers, (later.lower, later.upper))]
    arguments = [column(first.symbols), column(later.symbols), data]
    return Stage(
        ca.Function("stage", arguments, outputs),
        tuple(later.names),
        tuple(row.name for row in rows),
        np.array(later.integer, bool),
        start if start is not None and start.size else np.ones(len(later.names)),
        ca.Function("averaged", arguments, [column(averaged)]),
    )


def two_stage_problem(algebra: Algebra) -> TwoStageProblem:
    (now, then), mean = split_rows(algebra.rows, algebra.later, algebra.data), ca.SX.sym("mean")
    stage = stage_of(
        algebra.first, algebra.later, then, algebra.sign * algebra.later_cost, algebra.data, algebra.later_start
    )
    inner = ca.Function("cost", [column(algebra.first.symbols)], [column([algebra.sign * algebra.inner_cost])])
    second = SecondStage([stage], algebra.distribution, algebra.sign, inner)
    goal = algebra.first_cost + mean
    return with_second_stage(build_problem(algebra.first, algebra.start, now, mean, goal, algebra.sign, []), second)


def with_second_stage(first: Problem, second: SecondStage) -> TwoStageProblem:
    """`first.reads` covers any simulations. The outputs after those are the second stage's."""
    own = [second.reads] * (first.objective.numel_in(1) - len(first.reads))
    first = replace(first, reads=np.vstack([first.reads, *own]), has_gradients=first.has_gradients or second.has_duals)
    return TwoStageProblem(**{part.name: getattr(first, part.name) for part in fields(first)}, second_stage=second)
