"""Where the simulator may be run: at the inputs that some decision within the bounds and the algebra would give."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pyrsm.arrays import Floats, Mask
from pyrsm.problem.problem import Problem
from pyrsm.solvers.highs import solve_small
from pyrsm.subproblems.curved import CurvedRows
from pyrsm.subproblems.linear import linked_inputs
from pyrsm.subproblems.projection import Projection
from pyrsm.surfaces.placement import inscribe_cube, place

TIGHT = 1e-7
SHIFTS = 3


@dataclass(frozen=True, eq=False)
class Cube:
    """A coded cube with one factor per input, all of it inside a region."""

    region: "Region"
    centre: Floats
    middle: Floats
    edges: Floats  # by row: how the inputs move as one factor goes from 0 to 1, the equalities kept
    half_widths: Floats  # as offsets, before the equalities are kept

    @property
    def problem(self) -> Problem:
        return self.region.problem

    def points(self, coded: Floats) -> Floats:
        moved = np.tile(self.middle, (len(coded), 1))
        moved[:, self.problem.inputs] += coded @ self.edges
        return self.region.allowed(self.centre, np.clip(moved, self.problem.lower, self.problem.upper))


class Region:
    """The simulated inputs' polytope. Offsets are distances from a centre, in units of `scale`."""

    def __init__(self, problem: Problem, scale: Floats) -> None:
        """The problem's start must be feasible. `scale` has one entry per input."""
        self.problem, self.scale = problem, scale
        rows, room = _half_spaces(problem, scale)
        flat, direction = _equalities(rows, room)
        self._rows, self._room = rows[~flat], room[~flat]
        # Orthonormal directions along which every equality keeps holding.
        self.basis = linalg.null_space(rows[flat], rcond=1e-10) if flat.any() else np.eye(scale.size)
        self._reduced_rows = self._rows @ self.basis
        approach = self._rows @ direction
        length = np.min(self._room[approach > 0] / approach[approach > 0], initial=1.0)
        self._interior = direction * length / 2
        self._projections: list[Projection] = []  # made at the first use, and shared with copies
        self._curves: list[CurvedRows] = []

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def offsets(self, centre: Floats, points: Floats) -> Floats:
        return (points - centre)[..., self.problem.inputs] / self.scale

    def points(self, centre: Floats, offsets: Floats) -> Floats:
        moved = np.tile(centre, (*offsets.shape[:-1], 1))
        moved[..., self.problem.inputs] += offsets * self.scale
        return moved

    def lay_out(self, design: Floats, centre: Floats, radius: float) -> Floats:
        """The points of a coded design, inside this region and the ball around the centre."""
        position, room = self.offsets(self.problem.start, centre), self._room_at(centre) / radius
        inward = (self._interior - position) @ self.basis / radius
        offsets = radius * place(design, self._reduced_rows, room, inward) @ self.basis.T
        points = np.clip(self.points(centre, offsets), self.problem.lower, self.problem.upper)
        has_curved_walls = not (self.problem.constraints.linear.all() or self._curved_rows.normals(centre).size)
        for _ in range(SHIFTS * has_curved_walls):
            # The whole design moves off a curved wall. Moved one by one, its points would lose their balance.
            moves = self._curved_rows.project(centre, points) - points
            move = moves[np.argmax(np.linalg.norm(self.offsets(0 * centre, moves), axis=1))]
            if not (move.any() and self.holds(centre, points + move).all()):
                break
            points = np.clip(points + move, self.problem.lower, self.problem.upper)
        return self.allowed(centre, points)

    def along_equalities(self, centre: Floats) -> Floats:
        """Projects a slope along the basis onto any nonlinear equalities. No run shows the slope across them."""
        if self.problem.constraints.linear.all():
            return np.eye(self.dimension)
        normals = self._curved_rows.normals(centre) * self.scale @ self.basis
        return np.eye(self.dimension) - np.linalg.pinv(normals) @ normals

    def allowed(self, centre: Floats, points: Floats, searches: int = 0) -> Floats:
        """Points of this polytope, rounded, and moved to where nonlinear rows and those with other variables allow."""
        problem, inputs = self.problem, self.problem.inputs
        targets, points = points, np.where(problem.integer, np.round(points) + 0.0, points)
        doubtful = np.full(len(points), self._is_linked)
        if problem.integer[inputs].any() and not self._is_linked:
            for at in np.flatnonzero(~self.holds(centre, points)):
                points[at] = self._rerounded(centre, points[at], targets[at])
            doubtful = ~self.holds(centre, points)
        if doubtful.any():
            if not self._projections:
                self._projections.append(Projection(problem, self.scale))
            points[doubtful] = self._projections[0].project(centre, points[doubtful], searches)
        return points if problem.constraints.linear.all() else self._curved_rows.project(centre, points)

    def roughly_allowed(self, centre: Floats, points: Floats) -> Floats:
        """For candidates that may never be run. It takes no solves, and so ignores the rows with other variables."""
        points = points if self.problem.constraints.linear.all() else self._curved_rows.roughly(centre, points)
        return np.where(self.problem.integer, np.round(points), points)

    @property
    def _curved_rows(self) -> CurvedRows:
        if not self._curves:
            self._curves.append(CurvedRows(self.problem))
        return self._curves[0]

    def _rerounded(self, centre: Floats, point: Floats, target: Floats) -> Floats:
        """Round the other way, one input at a time, while that brings the rows nearer. It spares most MILPs."""
        problem, point, across = self.problem, point.copy(), np.eye(self.scale.size) - self.basis @ self.basis.T
        moves = np.diag(np.sign(target - point)[problem.inputs] * problem.integer[problem.inputs])
        while True:
            offsets = self.offsets(centre, point) + np.vstack([0 * self.scale, moves / self.scale])
            misses = np.maximum(offsets @ self._rows.T - self._room_at(centre), 0).sum(axis=1)
            misses += np.linalg.norm(offsets @ across, axis=1)
            if misses[0] < 1e-9 or not (helps := misses[1:] < misses[0] - 1e-9).any():
                return point
            best = np.argmax(helps * np.abs(target - point)[problem.inputs])
            point[problem.inputs] += moves[best]
            moves[best] = 0

    @cached_property
    def _is_linked(self) -> bool:
        return linked_inputs(self.problem).size > 0

    def of(self, problem: Problem) -> "Region":
        """The same region, for a relaxation of its problem."""
        twin = copy.copy(self)
        twin.problem, twin._curves = problem, []
        return twin

    def rescaled(self, scale: Floats) -> "Region":
        """The same region in other units."""
        twin, stretch = copy.copy(self), scale / self.scale
        lengths = np.linalg.norm(self._rows * stretch, axis=1)
        twin.scale, twin._interior = scale, self._interior / stretch
        twin._rows, twin._room = self._rows * stretch / lengths[:, None], self._room / lengths
        twin._reduced_rows = twin._rows
        if self.dimension < scale.size:
            twin.basis = np.linalg.qr(self.basis / stretch[:, None])[0]
            twin._reduced_rows = twin._rows @ twin.basis
        return twin

    def folded(self, centre: Floats, moves: Floats, share: float) -> Floats:
        """The centre after each move of its inputs. A move that crosses a wall is mirrored back, and keeps its length.

        The walls stand at this share of their distance from the centre.
        """
        problem, position = self.problem, self.offsets(self.problem.start, centre)
        steps = moves / self.scale
        steps = steps if self.dimension == self.scale.size else steps @ self.basis @ self.basis.T
        if not problem.constraints.names:
            points = self.points(centre, steps)
            lower, upper = (centre + share * (bound - centre) for bound in (problem.lower, problem.upper))
            points = np.where(points < lower, 2 * lower - points, points)
            points = np.clip(np.where(points > upper, 2 * upper - points, points), lower, upper)
            return np.clip(points, problem.lower, problem.upper)
        rows, room = self.walls(centre)
        room, z, squares = share * room, steps @ self.basis, np.maximum(np.sum(rows**2, axis=1), 1e-300)
        for _ in range(20 + 2 * self.dimension if len(rows) else 0):
            excess = (z @ rows.T - room) / np.sqrt(squares)
            worst, depth = excess.argmax(axis=1), excess.max(axis=1).clip(min=0)
            if not depth.any():
                break
            z -= 2 * (depth / np.sqrt(squares[worst]))[:, None] * rows[worst]
        # What is still outside, as in a narrow corner, moves toward a point inside.
        inward = (self._interior - position) @ self.basis - z
        approach, excess = -inward @ rows.T, z @ rows.T - room
        shares = np.divide(excess, approach, out=np.zeros_like(excess), where=(excess > 0) & (approach > 0))
        z += np.minimum(shares.max(axis=1, initial=0) * (1 + 1e-9), 1)[:, None] * inward
        return np.clip(self.points(centre, z @ self.basis.T), problem.lower, problem.upper)

    def walls(self, centre: Floats) -> tuple[Floats, Floats]:
        """Rows and their room, so that a step z from the centre, along the basis, needs `rows @ z <= room`."""
        return self._reduced_rows, self._room_at(centre)

    def holds(self, centre: Floats, points: Floats) -> Mask:
        """For each point, whether it is within the walls and keeps the equalities."""
        offsets = self.offsets(centre, points)
        is_level = np.abs(offsets - offsets @ self.basis @ self.basis.T).max(axis=1, initial=0) <= 1e-9
        return is_level & np.all(offsets @ self._rows.T <= self._room_at(centre) + 1e-9, axis=1)

    def cube(self, centre: Floats, half_width: float) -> Cube:
        """The cube around the centre, with each side cut back as far as the region demands."""
        middle, widths = inscribe_cube(self._rows, self._room_at(centre) / half_width, self.basis)
        projection = self.basis @ self.basis.T
        projection[np.abs(projection) < 1e-12] = 0
        edges = half_width * widths[:, None] * projection * self.scale
        return Cube(self, centre, self.points(centre, half_width * middle), edges, half_width * widths)

    def section(self, centre: Floats, free: Mask) -> "Region":
        """The part of this region in which only these inputs leave the centre."""
        problem, held = self.problem, self.problem.inputs[~free]
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[held] = upper[held] = centre[held]
        return Region(replace(problem.started_at(centre), lower=lower, upper=upper), self.scale[free])

    def _room_at(self, centre: Floats) -> Floats:
        return np.maximum(self._room - self._rows @ self.offsets(self.problem.start, centre), 0)

    def coordinates_of(self, output: int) -> Floats:
        """The map from offsets to the directions that matter to one output: those its own inputs can take."""
        own = self.problem.reads[output, self.problem.inputs]
        selection = np.eye(own.size)[own]
        if self.dimension == own.size or not own.any():
            return selection
        directions, lengths, _ = np.linalg.svd(self.basis[own], full_matrices=False)
        return directions[:, lengths > 1e-9].T @ selection


def _half_spaces(problem: Problem, scale: Floats) -> tuple[Floats, Floats]:
    """Unit rows and their room at the start, so that `rows @ offset <= room`.

    A constraint that also holds other variables counts with those at their most helpful bounds.
    """
    start, constraints = problem.start, problem.constraints
    if not constraints.names:  # sparse matrices would cost more than all the rest
        room = np.concatenate([(problem.upper - start)[problem.inputs], (start - problem.lower)[problem.inputs]])
        is_kept = np.isfinite(room)
        return np.vstack([np.eye(scale.size), -np.eye(scale.size)])[is_kept], np.maximum(room / np.tile(scale, 2), 0)[
            is_kept
        ]
    linear = np.flatnonzero(constraints.linear)
    matrix, values = constraints.jacobian(start)[linear], constraints.values(start)[linear]
    matrix = sparse.vstack([matrix, sparse.eye_array(start.size)], format="csr")
    matrix = sparse.vstack([matrix, -matrix], format="csr")
    above = [constraints.upper[linear] - values, problem.upper - start]
    below = [values - constraints.lower[linear], start - problem.lower]
    room = np.concatenate(above + below)

    others = np.setdiff1d(np.arange(start.size), problem.inputs)
    rest = matrix[:, others].tocoo()
    rest.eliminate_zeros()
    variable = others[rest.col]
    helpful = np.where(rest.data > 0, problem.lower[variable], problem.upper[variable])
    np.add.at(room, rest.row, rest.data * (start[variable] - helpful))

    on_inputs = matrix[:, problem.inputs]
    kept = np.flatnonzero(np.isfinite(room) & (abs(on_inputs).sum(axis=1) > 0))
    rows = on_inputs[kept].toarray() * scale
    lengths = np.linalg.norm(rows, axis=1)
    return rows / lengths[:, None], np.maximum(room[kept] / lengths, 0)


def _equalities(rows: Floats, room: Floats) -> tuple[Mask, Floats]:
    """The rows that no feasible point can leave, and a direction that leaves all other tight ones.

    This finds stated equalities and hidden ones, such as `a <= b` beside `b <= a`.
    """
    tight, flat = np.flatnonzero(room < TIGHT), np.zeros(len(rows), bool)
    inputs = rows.shape[1]
    if not tight.size:
        return flat, np.zeros(inputs)
    matrix = sparse.hstack([sparse.csr_array(rows[tight]), sparse.eye_array(tight.size)])
    bounds = np.transpose([(-np.inf, np.inf)] * inputs + [(0, 1)] * tight.size)
    solution = solve_small(np.append(np.zeros(inputs), -np.ones(tight.size)), matrix, (-np.inf, 0), bounds).x
    flat[tight] = solution[inputs:] < 0.5
    return flat, solution[:inputs]
