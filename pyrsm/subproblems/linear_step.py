"""The step as an LP or a MILP: the exact rows, a box on the inputs, and the surfaces as piecewise-linear functions.

A quadratic is a sum of parabolas along its Hessian's eigenvectors. Each parabola becomes segments that fill in order,
the incremental form of Markowitz and Manne (1957). Where the slopes rise they do so by themselves. Elsewhere that takes
binaries, so a local step leaves concave directions straight, which errs on the safe side.

A model still counts as linear if only its objective and its simulated constraints are nonlinear, and only in the inputs
and the means.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.problem import Problem
from pyrsm.solvers.programs import Effort, LinearProgram, Status
from pyrsm.subproblems.linear import LinearRows
from pyrsm.subproblems.nonlinear import PENALTY_WEIGHT, Answer
from pyrsm.subproblems.penalty import TOLERANCE, Penalty
from pyrsm.subproblems.quantities import Quantities
from pyrsm.surfaces.regression import Surface

NODES = np.concatenate([-(0.6 ** np.arange(9)), [0], 0.6 ** np.arange(9)[::-1]])  # closest where the answer is expected
MOST_PASSES, ZOOM = 3, 0.08  # each further pass sets its nodes this much closer, around the last answer
FLAT = 1e-6  # of a quantity's change over the box: a direction that bends less is left straight
GAP = 3e-4  # of a MILP, as a share of all the costs' sizes


class Piece(NamedTuple):
    """A function of `direction @ z`, through these nodes, which is added to one quantity. z is the inputs' offset."""

    quantity: int
    direction: Floats
    nodes: Floats
    values: Floats


class LinearStep:
    """Offsets here are in half-widths of the box."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self._problem, self._penalty = problem, penalty
        self._rows, self.quantities = LinearRows(problem), Quantities(problem)

    def solve(
        self, centre: Floats, surfaces: Sequence[Surface], scale: Floats, radius: float, held: Mask, worth: float
    ) -> Answer:
        """Within the box that has the ball's diagonal. An integer input may always move by one."""
        problem = self._problem
        half = radius * scale / math.sqrt(scale.size)
        half = np.where(problem.integer[problem.inputs], np.maximum(np.floor(half + 0.5), 1), half)
        models = [
            model.composed(np.diag(half / scale)) for model in self.quantities.expansions(centre, surfaces, scale)
        ]
        parabolas = [(row, *bend) for row, model in enumerate(models) for bend in _convex_directions(model)]
        planes, z = [Surface(model.level, model.gradient) for model in models], np.zeros(scale.size)
        answer = Answer(centre, np.zeros(len(self._penalty)))
        for number in range(MOST_PASSES if parabolas else 1):
            pieces = []
            for row, bend, direction in parabolas:
                reach = np.abs(direction).sum()
                nodes = np.sort(
                    np.clip([-reach, reach, 0, *(direction @ z + reach * ZOOM**number * NODES)], -reach, reach)
                )
                pieces.append(Piece(row, direction, nodes, bend * nodes**2 / 2))
            start = centre if number == 0 else answer.x
            found = self.solve_pieces(
                centre, np.array([-half, half]), planes, pieces, held | (problem.integer & (number > 0)), worth, start
            )
            if found is None:
                return answer if number else replace(answer, x=centre + np.nan)
            answer = replace(found, is_complete=found.is_complete and answer.is_complete)
            if np.allclose(z, z := (answer.x - centre)[problem.inputs] / half, rtol=0, atol=1e-9):
                break
        return answer

    def solve_pieces(
        self,
        centre: Floats,
        box: Floats,
        planes: list[Surface],
        pieces: list[Piece],
        held: Mask,
        worth: float,
        start: Floats,
    ) -> Answer | None:
        """`box` has the inputs' least and greatest moves. The `held` variables stay at `start`.

        `worth` is about how much the objective changes over the box.
        """
        problem, penalty, inputs, half = self._problem, self._penalty, self._problem.inputs, np.abs(box).max(axis=0)
        first, sides, half = self._rows.variant(0 * centre, start, held), len(penalty), np.where(half > 0, half, 1)
        for bounds, end, tighter in ((first.lower, box[0], np.maximum), (first.upper, box[1], np.minimum)):
            bounds[inputs] = np.where(held[inputs], start[inputs], tighter(bounds[inputs], centre[inputs] + end))
        own = _Columns(centre.size + sides)
        levels = np.array([plane.level - plane.gradient @ (centre[inputs] / half) for plane in planes])
        for piece in pieces:
            own.add(piece, inputs, piece.direction / half, centre[inputs])
            levels[piece.quantity] += piece.values[0]
        table = np.zeros((len(planes), own.width))
        table[:, : centre.size] = self.quantities.algebra.toarray()
        table[:, inputs] = [plane.gradient / half for plane in planes]
        table[own.quantities, np.arange(centre.size + sides, own.width)] = own.slopes
        table /= np.append(worth, penalty.sizes)[:, None]
        gross = np.abs(table[0, problem.algebraic]) @ np.abs(centre[problem.algebraic])
        slacks = np.arange(centre.size, centre.size + sides)
        table[0, slacks] = PENALTY_WEIGHT * (
            1 + np.abs(table[0, problem.algebraic]) @ problem.magnitude[problem.algebraic]
        )
        table[np.arange(1, 1 + sides), slacks] = -1
        program = LinearProgram(
            table[0],
            0.0,
            sparse.vstack([own.matrix(), sparse.csr_array(table[1:])], format="csr"),
            np.append(own.row_lower, np.full(sides, -np.inf)),
            np.append(own.row_upper, -(levels[1:] + penalty.aims) / penalty.sizes - TOLERANCE),
            np.append(first.lower, np.zeros(own.width - centre.size)),
            np.concatenate([first.upper, np.full(sides, np.inf), np.ones(len(own.slopes))]),
            np.concatenate([problem.integer, np.zeros(sides, bool), np.array(own.integer, bool)]),
        )
        found = self._rows.solve(program, Effort(GAP * (gross + 1), 0, start=start), with_duals=sides > 0)
        if found.point is None:
            return None
        multipliers = -found.duals[found.duals.size - sides :] if found.duals.size else np.zeros(sides)
        return Answer(found.point[: centre.size], multipliers, found.status is Status.SOLVED)


class _Columns:
    """The pieces' columns, each from 0 to 1, and the rows that tie them to the inputs."""

    def __init__(self, width: int) -> None:
        self.width, self.quantities, self.slopes, self.integer = width, list[int](), list[float](), list[bool]()
        self.row_lower, self.row_upper, self._rows = list[float](), list[float](), list[tuple[Indices, Floats]]()

    def add(self, piece: Piece, inputs: Indices, direction: Floats, centre: Floats) -> None:
        lengths, rises = np.diff(piece.nodes), np.diff(piece.values)
        segments, level = self._new(piece.quantity, rises, False), direction @ centre + piece.nodes[0]
        self._row(np.append(inputs, segments), np.append(direction, -lengths), level, level)
        # Each convex stretch must be full before the next begins.
        real = np.flatnonzero(lengths > 1e-9)
        slopes = rises[real] / lengths[real]
        stretches = np.split(
            segments[real], 1 + np.flatnonzero(np.diff(slopes) < -1e-6 * np.abs(slopes).max(initial=0))
        )
        for before, after in pairwise(stretches):
            gate = self._new(piece.quantity, np.zeros(1), True)
            for segment, low, high in [(own, 0, np.inf) for own in before] + [(own, -np.inf, 0) for own in after]:
                self._row(np.append(segment, gate), np.array([1.0, -1.0]), low, high)

    def matrix(self) -> sparse.csr_array:
        columns, values = (
            np.concatenate([np.zeros(0, kind), *(row[at] for row in self._rows)])
            for at, kind in enumerate((int, float))
        )
        starts = np.cumsum([0, *(len(row[0]) for row in self._rows)])
        matrix = sparse.csr_array((values, columns, starts), shape=(len(self._rows), self.width))
        matrix.eliminate_zeros()
        return matrix

    def _new(self, quantity: int, slopes: Floats, is_integer: bool) -> Indices:
        self.quantities, self.integer = (
            self.quantities + [quantity] * slopes.size,
            self.integer + [is_integer] * slopes.size,
        )
        self.slopes, self.width = self.slopes + slopes.tolist(), self.width + slopes.size
        return np.arange(self.width - slopes.size, self.width)

    def _row(self, columns: Indices, values: Floats, low: float, high: float) -> None:
        self._rows.append((columns, values))
        self.row_lower.append(low)
        self.row_upper.append(high)


def _convex_directions(model: Surface) -> list[tuple[float, Floats]]:
    """Each with its eigenvalue."""
    assert model.hessian is not None
    bends, directions = np.linalg.eigh(model.hessian)
    least = FLAT * (np.abs(model.gradient).sum() + np.abs(bends).max(initial=0))
    return [
        (bend, np.where(np.abs(own) > 1e-7, own, 0))
        for bend, own in zip(bends.tolist(), directions.T, strict=True)
        if bend > least
    ]
