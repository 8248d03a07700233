"""A problem's linear rows, loaded once, and the questions that an LP or a MILP over them answers."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.problem import Problem
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.highs import HighsModel
from pyrsm.solvers.linear_model import LinearModel
from pyrsm.solvers.programs import Effort, LinearProgram, Solution

NEAREST = Effort(gap=0.05, relative_gap=0.2)  # a point need not be the very nearest


class LinearRows:
    """`solvers` are the problem's own, unless others are given."""

    def __init__(self, problem: Problem, solvers: Solvers | None = None) -> None:
        self.problem, self._solvers = problem, solvers or problem.solvers
        matrix, low, high = problem.constraints.linear_part
        self._base = LinearProgram(
            0 * problem.start, 0.0, matrix, low, high, problem.lower, problem.upper, problem.integer
        )
        self._no_rows, self._distances = sparse.csr_array((0, problem.start.size)), dict[bytes, sparse.csr_array]()
        self._model = self._solvers.linear(self._base, problem.magnitude)

    @cached_property
    def _highs(self) -> LinearModel:
        return HighsModel(self._base, self.problem.magnitude, self._solvers.clock)

    def variant(self, cost: Floats, x: Floats, held: Mask) -> LinearProgram:
        """No further rows, and the `held` variables at x."""
        problem, none = self.problem, np.zeros(0)
        lower, upper = np.where(held, x, problem.lower), np.where(held, x, problem.upper)
        return LinearProgram(cost, 0.0, self._no_rows, none, none, lower, upper, problem.integer)

    def solve(self, variant: LinearProgram, effort: Effort = Effort(), with_duals: bool = False) -> Solution:  # noqa: B008
        """Integers are found first, and the rest then with those held, since a solver's integers are only nearly so.

        Not every solver gives duals, so HiGHS works them out.
        """
        found = first = self._model.solve(variant, effort)
        if first.point is not None and np.any(variant.integer & (variant.lower < variant.upper)):
            lower, upper = (np.where(variant.integer, first.point, bound) for bound in (variant.lower, variant.upper))
            variant = replace(variant, lower=lower, upper=upper)
            found = replace(self._model.solve(variant), status=first.status)
            found = first if found.point is None else found
        if with_duals and found.point is not None and not found.duals.size:
            found = replace(found, duals=self._highs.solve(variant).duals)
        return found

    def nearest(
        self, target: Floats, weights: Floats, variant: LinearProgram, effort: Effort = NEAREST
    ) -> Floats | None:
        """The point of the variant with the least `weights @ abs(x - target)`. None if none is found."""
        chosen = np.flatnonzero(weights)
        units, none = self.problem.magnitude[chosen], np.zeros(2 * chosen.size)
        if (key := chosen.tobytes()) not in self._distances:
            picks, sides = sparse.eye_array(target.size, format="csr")[chosen], sparse.diags_array(units)
            self._distances[key] = sparse.hstack([picks, sides, -sides], format="csr")
        program = LinearProgram(
            np.append(0 * target, np.tile(weights[chosen] * units, 2)),
            0.0,
            self._distances[key],
            target[chosen],
            target[chosen],
            np.append(variant.lower, none),
            np.append(variant.upper, none + np.inf),
            np.append(variant.integer, none > 0),
        )
        found = self.solve(program, effort).point
        return None if found is None else found[: target.size]

    def ranges(self, variables: Indices) -> tuple[Floats, Floats]:
        """How low and how high each can go, with the integers relaxed."""
        problem = self.problem
        ends, free = np.array([problem.lower[variables], problem.upper[variables]]), np.zeros(problem.start.size, bool)
        for (side, sign), (at, variable) in product(enumerate((1, -1)), enumerate(variables)):
            cost = np.zeros(free.size)
            cost[variable] = sign / problem.magnitude[variable]
            relaxed = replace(self.variant(cost, problem.start, free), integer=free)
            if (found := self._highs.solve(relaxed).point) is not None:
                ends[side, at] = found[variable]
        return ends[0], ends[1]


def is_linear_program(problem: Problem) -> bool:
    """Whether its steps are LPs or MILPs. With nothing but continuous inputs, a ball has a closed form instead."""
    if problem.solvers.name == "ipopt" or not problem.is_linear_beside_inputs:
        return False
    return bool(problem.solvers.name or problem.algebraic.size)


def linked_inputs(problem: Problem) -> Indices:
    """Those that share a linear row with a variable that no simulation reads."""
    matrix = abs(problem.constraints.linear_part[0])
    rows = np.flatnonzero(matrix[:, problem.algebraic].sum(axis=1))
    return problem.inputs[matrix[rows][:, problem.inputs].sum(axis=0) > 0]
