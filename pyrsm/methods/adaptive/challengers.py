"""Which other integers deserve runs of their own beside a leader.

The search counts as converged only if all the answer's neighbours have had runs.
"""

import heapq
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.standing import Standing
from pyrsm.subproblems.lattice import neighbours

ROUNDING = 1e-9  # of the objective, within which two decisions tie
MOST_RATED = 1000  # lattice points, in one search


class _Rated(NamedTuple):
    """A lattice point, as the surrogate sees it."""

    remoteness: float  # how far the surfaces must be off for it to beat the leader, in deviations of one run
    value: float
    key: bytes
    x: Floats


def challengers(leader: Standing, excess: Floats, known: Collection[bytes], rng: np.random.Generator) -> list[Floats]:
    """The most promising first, and then the leader's nearest neighbours, which a polynomial may well misjudge.

    `excess` is the leader's, with the margins that it will need. `known` has the coarse integers of the candidates.
    """
    tuning, coarse, is_on_course = leader.tuning, leader.shape.model.coarse, not np.any(excess > 0)
    ranked = [own for own in sorted(_rated(leader, excess, rng)) if own.key not in known]
    if _is_all_integer(leader) and np.nanstd(leader.costs) <= ROUNDING * abs(leader.value):
        # Only the constraints are in question, so a few that are cheaper will do.
        enough = leader.value - ROUNDING * abs(leader.value)
        if is_on_course:
            ranked = [own for own in ranked if own.value < enough and own.remoteness < tuning.spare_errors]
        return [own.x for own in ranked[: tuning.promising // 3]]
    beside = [own for own in ranked[tuning.promising :] if np.abs(own.x - leader.x)[coarse].sum() == 1]
    return [own.x for own in ranked[: tuning.promising] + beside]


def _is_all_integer(leader: Standing) -> bool:
    problem = leader.problem
    return bool(np.all(leader.shape.model.coarse | problem.switches | (problem.lower == problem.upper)))


def _rated(leader: Standing, excess: Floats, rng: np.random.Generator) -> list[_Rated]:
    """Good decisions along a constraint are often not neighbours, so the lattice is searched outward, best first.

    If other variables must follow the integers, each point takes a subproblem, and only the neighbours are rated.
    """
    model, problem = leader.shape.model, leader.problem
    coarse, is_lattice = model.coarse, _is_all_integer(leader)
    penalty, subproblem, level = model.penalty, model.subproblem, leader.evidence.means
    model.reset_penalty()
    penalty.margins = excess - leader.evidence.excess
    units = np.append(leader.evidence.spread, np.nanstd(leader.costs) + ROUNDING * abs(leader.value)) + 1e-100

    def rate(x: Floats, means: Floats, key: bytes) -> _Rated:
        value = problem.value(x, means)
        misses = np.append(penalty.excess(x, means), (value - leader.value) * (not np.any(excess > 0)))
        remoteness = float(np.linalg.norm(np.maximum(misses, 0) / units))
        return _Rated(remoteness, value, key, x) if math.isfinite(remoteness) else _Rated(math.inf, math.inf, key, x)

    rated, waiting, seen = list[_Rated](), [_Rated(0, 0, b"", leader.x)], {leader.x[coarse].tobytes()}
    while waiting and len(rated) <= MOST_RATED * is_lattice:
        points = neighbours(model.region, heapq.heappop(waiting).x, coarse, rng)
        if rated:
            points = points[model.sampling.distances((points - leader.x)[:, problem.inputs]) <= model.tuning.most_reach]
        for x, means in zip(points, level + leader.changes_to(points[:, problem.inputs]), strict=True):
            if (key := x[coarse].tobytes()) in seen:
                continue
            seen.add(key)
            if not is_lattice:
                surfaces, radius = leader.surfaces(x), model.tuning.most_reach * math.sqrt(problem.inputs.size)
                if (found := subproblem.settle(x, surfaces, radius, coarse | problem.switches)) is not None:
                    rated.append(rate(found, subproblem.means_at(x, surfaces, found), key))
            elif subproblem.holds(x):
                rated.append(rate(x, means, key))
                heapq.heappush(waiting, rated[-1])
    return rated
