"""The edge of where runs fail: learned near the centre, and then a constraint on designs and steps.

Steps slide along it only if the objective has an output that no constraint holds. Otherwise they stop at it. Until one
point has both had and lacked an output, the boundary of where that is missing counts as one of failure.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.adaptive.experiments import Observations
from pyrsm.methods.adaptive.sampling_region import SamplingRegion
from pyrsm.methods.tuning import Tuning
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import Step, TrustRegion
from pyrsm.surfaces.classifier import dependence_pvalue, fit_boundary
from pyrsm.surfaces.regression import Surface

MOST_RUNS, MOST_COUPLED, MOST_CURVED = 1000, 5, 30  # in one fit; and the inputs that get products, and squares
STIFFNESS, PASSES = 30, 5  # of the augmented Lagrangian


@dataclass(frozen=True, eq=False)
class Edge:
    """The log odds that a run fails, as a quadratic in the region's offsets from a centre."""

    region: Region
    centre: Floats
    odds: Surface
    limit: float  # the log odds up to which a step may go
    is_rough: bool  # whether it is too crooked to be learned at the sampling region's width

    def allows(self, x: Floats) -> bool:
        return self.odds(self.region.offsets(self.centre, x)) <= self.limit + 0.5

    def folded(self, centre: Floats, moves: Floats) -> Floats:
        """Moves of the inputs, with those that would fail brought back.

        The deeper half is mirrored. The rest go onto the edge, where a run tells most about it, as in bisection.
        """
        basis, origin = self.region.basis, self.region.offsets(self.centre, centre)
        odds, steps = self.odds.moved(origin), moves / self.region.scale @ basis @ basis.T
        level, hessian = max(odds.level, 0), _hessian(odds)
        if not (beyond := odds.at(steps) > level).any():
            return moves
        back, lengths = steps[beyond], np.linalg.norm(steps[beyond], axis=1)
        for _ in range(PASSES):  # Newton's method, along the normal
            slopes = odds.gradient + back @ hessian
            shift = slopes * ((odds.at(back) - level) / (np.sum(slopes**2, axis=1) + 1e-300))[:, None]
            back = back - shift / np.maximum(np.linalg.norm(shift, axis=1) / lengths, 1)[:, None]
        depths = np.linalg.norm(back - steps[beyond], axis=1) / lengths
        steps[beyond] = np.where((depths > np.median(depths))[:, None], 2 * back - steps[beyond], back)
        return steps * self.region.scale

    def slide(self, subproblem: TrustRegion, x: Floats, surfaces: Sequence[Surface], radius: float, free: Step) -> Step:
        """The subproblem's step within the edge, given its `free` step. The two regions must have the same scale.

        With c the log odds over their limit, an output of the objective gets `m * c + r * linear(c)^2 / 2` added,
        and `m += r * linear(c)` after each solve (Nocedal and Wright, 2006, section 17.3). So any solver will do.
        """
        problem, region = self.region.problem, subproblem.region
        weights = subproblem.weights(x, surfaces) * ~problem.is_constrained[problem.modelled_outputs]
        if self.allows(free.x) or not weights.any():
            return free
        carrier, excess = int(np.argmax(np.abs(weights))), self.odds.moved(self.region.offsets(self.centre, x))
        own, normal, found, multiplier = surfaces[carrier], excess.gradient, free.x, 0.0
        length = float(np.linalg.norm(region.offsets(x, free.x)))
        stiffness = STIFFNESS * free.reduction / (length**2 * float(normal @ normal) + 1e-300)
        level, weight = excess.level - self.limit, weights[carrier]
        for _ in range(PASSES):
            gradient = (multiplier + stiffness * level) * normal
            hessian = multiplier * _hessian(excess) + stiffness * np.outer(normal, normal)
            steered = list(surfaces)
            steered[carrier] = Surface(own.level, own.gradient + gradient / weight, hessian / weight + _hessian(own))
            found = subproblem.exact_step(x, steered, radius).x
            offset = region.offsets(x, found)
            multiplier = max(multiplier + stiffness * (level + float(normal @ offset)), 0.0)
            level = excess(offset) - self.limit - float(normal @ offset)  # allows for the bend, on the way there
        return replace(free, x=found, reduction=subproblem.reduction(x, surfaces, found))


def find_edge(
    runs: Observations, region: Region, sampling: SamplingRegion, centre: Floats, tuning: Tuning
) -> Edge | None:
    """None unless the runs near the centre fail on one side of a boundary: failures at random show no edge."""
    if not len(runs.failed_points):
        return None
    region = region.rescaled(sampling.spread)
    usable = runs.points[runs.is_usable]
    points, first = np.unique(np.vstack([usable, runs.failed_points]), axis=0, return_index=True)
    offsets, failed = points - centre[region.problem.inputs], first >= len(usable)  # a point that ever worked is inside
    distances, pairs = sampling.distances(offsets), _pairs(region.dimension)
    count = min(tuning.runs_per_edge_term * (1 + region.dimension + len(pairs)), MOST_RUNS)
    near = np.argsort(distances, kind="stable")[: min(count, np.sum(distances <= tuning.farthest_run))]
    coded, edge = offsets / region.scale @ region.basis, None
    for halvings in range(3):
        nearest = near[: near.size >> halvings]
        if (found := _log_odds(coded[nearest], failed[nearest], pairs, tuning)) is None:
            break
        odds = found.composed(region.basis.T)
        edge = Edge(region, centre, odds, max(tuning.edge_odds, odds.level), halvings > 0 or _bends_sharply(found))
        if np.sum(found.at(coded[nearest][~failed[nearest]]) > 0) <= tuning.significance * failed[nearest].sum():
            break
    return edge


def _hessian(surface: Surface) -> Floats:
    return np.zeros((surface.gradient.size,) * 2) if surface.hessian is None else surface.hessian


def _bends_sharply(odds: Surface) -> bool:
    """Whether the edge is near, and its radius of curvature `|g| / |H along the edge|` is below the spread."""
    slope = float(np.linalg.norm(odds.gradient)) + 1e-300
    along = np.eye(odds.gradient.size) - np.outer(odds.gradient / slope, odds.gradient / slope)
    return bool(-odds.level < slope / 2 and np.linalg.norm(along @ _hessian(odds) @ along, 2) > slope)


def _pairs(size: int) -> Indices:
    if size <= MOST_COUPLED:
        return np.transpose(np.triu_indices(size))
    return np.tile(np.arange(size * (size <= MOST_CURVED)), (2, 1)).T


def _log_odds(points: Floats, failed: Mask, pairs: Indices, tuning: Tuning) -> Surface | None:
    if not 2 <= failed.sum() < failed.size:
        return None
    size, unit = points.shape[1], math.sqrt(np.mean(points**2))
    points = points / unit
    features = np.column_stack([points, np.sum(points**2, axis=1)])
    if dependence_pvalue(features, failed.astype(float), np.zeros(failed.size, np.intp)) > tuning.significance / 2:
        return None
    terms = np.column_stack([np.ones(failed.size), points, points[:, pairs[:, 0]] * points[:, pairs[:, 1]]])
    kinds = np.repeat([0, 1, 2], [1, size, len(pairs)])
    coefficients = fit_boundary(terms, failed, kinds, failed.mean() / 4)
    # Beyond an edge nearly all runs fail. A rate that merely drifts is no reason to hold the search back.
    is_beyond = terms @ coefficients > 0
    if is_beyond.sum() < 2 or failed[is_beyond].mean() < 0.75:
        return None
    hessian = np.zeros((size, size))
    hessian[tuple(pairs.T)] = coefficients[kinds == 2]
    return Surface(float(coefficients[0]), coefficients[kinds == 1] / unit, (hessian + hessian.T) / unit**2)
