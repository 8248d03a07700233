"""Step against an estimated slope, by a gain that falls with each iteration."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import count
from typing import ClassVar

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.scaled import ScaledMethod
from pyrsm.problem.problem import Problem
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Batch, Incumbent, Search, Session, replicate
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion
from pyrsm.surfaces.regression import Surface

FIRST_STEP = 1.0
MOST_CALIBRATIONS = 10
CENTRE_CHECKS = 3


@dataclass(frozen=True, eq=False)
class Runs:
    """Points by streams by modelled outputs. Offsets and gradients are along the region's basis, in its units."""

    offsets: Floats
    outputs: Floats
    gradients: Floats | None
    moved: Mask  # points by streams: the runs that failed, and were made again at the centre


class SlopeEstimator(ABC):
    """A way to measure the slope at a centre."""

    def __init__(self, region: Region, session: Session) -> None:
        self.region, self.session = region, session

    @abstractmethod
    def planes(self, centre: Floats, width: float) -> Asking[list[Surface] | None]:
        """One for each modelled output, along the basis. None if runs fail at the centre itself."""

    def run(self, centre: Floats, points: Floats, streams: np.ndarray, gradients: bool = False) -> Asking[Runs | None]:
        """`streams` has a row per point. A failed run is made again at the centre, which takes its place.

        One that fails there too stays NaN.
        """
        region, modelled = self.region, self.region.problem.modelled_outputs
        places = np.repeat(points, streams.shape[1], axis=0)
        tables = yield from Batch(places.copy(), streams.ravel(), gradients).ask()
        if (failed := region.problem.has_failed(tables.outputs)).any():
            if failed.sum() > self.session.remaining:
                return None
            places[failed] = centre
            again = yield from Batch(places[failed], streams.ravel()[failed], gradients).ask()
            tables.outputs[failed] = again.outputs
            if gradients:
                tables.gradients[failed] = again.gradients
            is_suspect = 2 * np.isnan(tables.outputs[failed]).all(axis=1).sum() > failed.sum()
            if is_suspect and not (yield from self.works_at(centre, streams.ravel()[~failed])):
                return None
        found = [region.offsets(centre, places) @ region.basis, tables.outputs[:, modelled]]
        if gradients:
            found.append(tables.gradients[:, modelled][..., region.problem.inputs] * region.scale @ region.basis)
        offsets, outputs, *slopes = (table.reshape(*streams.shape, *table.shape[1:]) for table in found)
        return Runs(offsets, outputs, slopes[0] if gradients else None, failed.reshape(streams.shape))

    def works_at(self, centre: Floats, finished: Indices) -> Asking[bool]:
        """Some streams fail anywhere, so only those that have finished elsewhere can tell whether a centre is bad."""
        streams = np.unique(finished)[:CENTRE_CHECKS]
        if not 0 < streams.size <= self.session.remaining:
            return False
        outputs = yield from replicate(centre[None], streams)
        return bool(2 * np.isnan(outputs[0]).all(axis=1).sum() <= streams.size)


@dataclass(frozen=True, kw_only=True)
class Approximation(ScaledMethod):
    """At iteration k, from 0, the gain is `gain / (gain_offset + k) ** gain_decay`; the width falls likewise."""

    plans_by_budget = True  # which sets the gain's offset
    offset_divisor: ClassVar[int] = 10

    gain: float | None = None
    """By default, what makes the first steps one unit long."""
    gain_offset: float | None = None
    """By default, one plus a share of the iterations that the budget allows: SPSA's a tenth, DiGARSM's a quarter."""
    gain_decay: float = 0.602
    """How fast the gain falls. This and `width_decay` are as Spall advises for SPSA."""
    width: float = 0.5
    """How far each variable is moved from the centre to measure the slope. By default in tenths of its size."""
    width_offset: float = 1.0
    """At iteration k, from 0, the width is `width / (width_offset + k) ** width_decay`. The gain falls likewise."""
    width_decay: float = 0.101
    """How fast the design narrows."""
    longest_step: float = 2.0
    """A longer step is shortened to this, which keeps a lucky slope from throwing the search far off."""
    replications: int = 1
    common_random_numbers: bool = True
    """The points of a design share their streams."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_counts(replications=1)
        self.require_positive("gain_decay", "width", "width_offset", "width_decay")
        self.require_positive("gain", "gain_offset", unless=[None])
        self.require_positive("longest_step", unless=[math.inf])

    @abstractmethod
    def runs_per_iteration(self, dimension: int) -> int: ...

    @abstractmethod
    def estimator(self, region: Region, session: Session) -> SlopeEstimator: ...

    def streams(self, points: int, session: Session) -> np.ndarray:
        rows = 1 if self.common_random_numbers else points
        fresh = session.fresh_streams(rows * self.replications).reshape(rows, -1)
        return np.broadcast_to(fresh, (points, self.replications))

    def least_runs(self, problem: Problem) -> int:
        dimension = self.region(problem).dimension
        return 2 * self.runs_per_iteration(dimension) if dimension else 0

    def search(self, problem: Problem, session: Session) -> Search:
        region = self.region(problem)
        subproblem, estimator = TrustRegion(region), self.estimator(region, session)
        each = self.runs_per_iteration(region.dimension)
        offset = self.gain_offset or 1 + session.remaining / each / self.offset_divisor
        # A design's corners lie on the sphere, so this radius moves each variable by the width.
        reach = self.width * (1 if self.scale is None else math.sqrt(region.dimension))
        calibrations = min(MOST_CALIBRATIONS, 1 + session.remaining // each // 20)
        maps = [_onto_own_inputs(region, output) for output in problem.modelled_outputs]
        centre = tried = problem.start
        levels, slopes = np.full(len(maps), np.nan), list[float]()
        last: list[Surface] = []
        for k in count():
            if session.remaining < each:
                break
            planes = yield from estimator.planes(centre, reach / (self.width_offset + k) ** self.width_decay)
            if planes is None:
                centre = tried
                continue
            # An output that no run had keeps its last slope. One of zero would weigh it less than the others.
            planes = last = [
                old if math.isnan(new.level) else new for old, new in zip(last or planes, planes, strict=True)
            ]
            # The objective may be curved in the means, so one design's noise must not set their levels.
            newest = np.array([plane.level for plane in planes])
            levels = np.where(
                np.isnan(levels), newest, levels + np.nan_to_num(newest - levels) / min(k + 1, 1 + k**0.5)
            )
            if np.isnan(levels).any():  # no run has had this output yet
                continue
            along = region.along_equalities(centre)
            surfaces = [replace(p, level=v).composed(along @ m) for p, v, m in zip(planes, levels, maps, strict=True)]
            tried = centre  # only a centre that the simulator has worked around is handed back
            yield Incumbent(centre, subproblem.predict(centre, surfaces, centre))
            if self.gain is None and np.count_nonzero(slopes) < calibrations:
                slopes.append(float(np.linalg.norm(subproblem.expansion(centre, surfaces).gradient)))
            typical = float(np.mean(slopes)) if slopes else 0.0
            gain = self.gain or (FIRST_STEP * offset**self.gain_decay / typical if typical else 1.0)
            centre = subproblem.gradient_step(
                centre, surfaces, gain / (offset + k) ** self.gain_decay, self.longest_step
            )
            if not np.all(np.abs(centre) < 1e50):
                session.warn(advice.DIVERGED)
                session.has_given_up = True
                break
        return False


def _onto_own_inputs(region: Region, output: int) -> Floats:
    """From offsets to the basis, less the directions that the output does not read, where a slope is only noise."""
    if region.problem.reads[output, region.problem.inputs].all():
        return region.basis.T
    own = region.coordinates_of(output) @ region.basis
    return np.linalg.pinv(own) @ own @ region.basis.T
