"""A point's neighbours among the integers, and a descent from neighbour to neighbour."""

from collections.abc import Callable, Sequence
from itertools import combinations, product

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Mask
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import at_each_row, column
from pyrsm.subproblems.nonlinear import PENALTY_WEIGHT
from pyrsm.subproblems.penalty import Penalty
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.regression import Surface

MOST_FOR_ALL_NEIGHBOURS = 4  # inputs; with more, neighbours differ in one or two
MOST_NEIGHBOURS = 200
MOST_PAIRED, MOST_MOVES = 12, 12  # the best single moves, that are also tried in pairs; and the moves in one descent


def neighbours(region: Region, centre: Floats, stepping: Mask, rng: np.random.Generator) -> Floats:
    """The points within the bounds at which these variables differ from the centre by one at most."""
    problem, count = region.problem, int(stepping.sum())
    if count <= MOST_FOR_ALL_NEIGHBOURS:
        moves = np.array([move for move in product((0, 1, -1), repeat=count) if any(move)]).reshape(-1, count)
    else:
        swaps = np.array([a - b for a, b in combinations(np.eye(count), 2)])
        moves = np.vstack([np.eye(count), -np.eye(count), rng.permutation(np.vstack([swaps, -swaps]))])
    points = np.tile(centre, (len(moves), 1))
    points[:, stepping] += moves
    allowed = np.all((problem.lower <= points) & (points <= problem.upper), axis=1)
    if stepping[problem.inputs].all():  # otherwise the other inputs may make up for the move
        allowed &= region.holds(centre, points)
    return points[allowed][: max(MOST_NEIGHBOURS, 2 * count)]


class LatticeSearch:
    """Minimizes the objective plus a heavy penalty, on the surfaces, by moving one or two integer inputs at a time."""

    def __init__(self, problem: Problem, penalty: Penalty, holds: Callable[[Floats], bool]) -> None:
        self._problem, self._penalty, self._holds = problem, penalty, holds
        (x, means), self._modelled = problem.symbols(), np.eye(len(problem.reads))[problem.modelled_outputs]
        both = column([problem.objective(x, means), penalty.function(x, means)])
        self._quantities = ca.Function("quantities", [ca.vertcat(x, means)], [both])
        units = sparse.eye_array(problem.start.size, format="csr")[
            np.flatnonzero(problem.integer & problem.is_input & ~problem.switches)
        ]
        self._moves = np.vstack([units.toarray(), -units.toarray()])

    def best(
        self,
        region: Region,
        centre: Floats,
        surfaces: Sequence[Surface],
        radius: float,
        starts: Sequence[Floats],
        worth: float,
    ) -> Floats:
        """The best point that a descent from any start reaches. `worth` is the objective's change over the ball."""
        problem, penalty = self._problem, self._penalty

        def merits(points: Floats) -> Floats:
            offsets = region.offsets(centre, points)
            means = np.column_stack([surface.at(offsets) for surface in surfaces]) @ self._modelled
            values = at_each_row(self._quantities, np.hstack([points, means]))
            violations = np.maximum(values[:, 1:] + penalty.aims, 0) / penalty.sizes
            return np.nan_to_num(values[:, 0] + PENALTY_WEIGHT * worth * violations.sum(axis=1), nan=np.inf)

        ends = []
        for x in filter(self._holds, starts):
            reach = max(radius, float(np.linalg.norm(region.offsets(centre, x)))) * (1 + 1e-9)
            for _ in range(MOST_MOVES):
                singles = np.vstack([0 * x, self._moves]) + x
                values = merits(singles)
                good = self._moves[
                    np.argsort(values[1:], kind="stable")[np.r_[:MOST_PAIRED, -MOST_PAIRED:0] % len(self._moves)]
                ]
                first, second = np.triu_indices(len(good := np.unique(good, axis=0)), 1)
                pairs = x + good[first] + good[second]
                points, values = np.vstack([singles, pairs]), np.append(values, merits(pairs))
                allowed = (values < values[0]) & (np.linalg.norm(region.offsets(centre, points), axis=1) <= reach)
                allowed &= np.all((problem.lower <= points) & (points <= problem.upper), axis=1) & region.holds(
                    centre, points
                )
                better = points[allowed][np.argsort(values[allowed], kind="stable")[:MOST_PAIRED]]
                if (found := next(filter(self._holds, better), None)) is None:
                    break
                x = found
            ends.append(x)
        return ends[int(np.argmin(merits(np.array(ends))))] if ends else centre
