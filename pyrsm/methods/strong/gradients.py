"""Designs whose runs also return gradients, and the surfaces fitted to both.

Each kind of data is weighted by the inverse of its measured variance, which takes at least two `design_replications`.
If the gradients show the curvature better than the responses do, the design is only as wide as their noise requires,
and terms that are within the noise are left out of the step. An output without gradients still needs the composite
design.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.experiment import Experiment
from pyrsm.run.protocol import Asking, Batch, Responses, Session
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.augmented import fit_with_gradients
from pyrsm.surfaces.regression import ROUNDING, Surface
from pyrsm.surfaces.replicates import design_variances

CLEAR_CHANGE = 10  # of the gradient across a design, in deviations of its noise: the Hessian is then good to a tenth


class GradientExperiment(Experiment):
    """An output without gradients gets the usual surface, and so do all unless `with_gradients`."""

    def __init__(
        self, region: Region, centre: Floats, session: Session, shared_streams: bool, with_gradients: bool
    ) -> None:
        super().__init__(region, centre, session, shared_streams)
        self._with_gradients, self._batches = with_gradients, list[tuple[Batch, Responses]]()
        self._last_shape = 0, 0  # the points and the replications of the last design
        # After a fit in which the gradients gave every Hessian: the radius of a design that is wide enough for that.
        self.enough_radius: float | None = None

    def _replicate(self, points: Floats, streams: Indices) -> Asking[Floats]:
        shape = len(points), streams.shape[1]
        batch = Batch(np.repeat(points, shape[1], axis=0), np.resize(streams, shape).ravel(), self._with_gradients)
        responses = yield from batch.ask()
        if np.isfinite(responses.gradients).any():
            self._batches.append((batch, responses))
            self._last_shape = shape
        return responses.outputs.reshape(*shape, -1)

    def surfaces(self, order: int) -> list[Surface] | None:
        """Where the gradients show the curvature, the surface is quadratic whatever the order of the designs."""
        plain = super().surfaces(order)
        if plain is None or not self._batches:
            return plain
        fits = [self._refit(*own) for own in zip(self._region.problem.modelled_outputs, plain, strict=True)]
        radii = [radius for _, radius in fits if radius is not None]
        self.enough_radius = max(radii) if len(radii) == len(fits) else None
        return [surface for surface, _ in fits]

    def _refit(self, output: int, plain: Surface) -> tuple[Surface, float | None]:
        """One output's surface and, if the gradients gave its Hessian, the radius that is enough for that."""
        region, axes = self._region, self._region.coordinates_of(output)
        if not len(axes):
            return plain, 0.0
        batches, replies = zip(*self._batches, strict=True)
        z = region.offsets(self._centre, np.vstack([batch.points for batch in batches])) @ axes.T
        blocks = np.concatenate([batch.streams for batch in batches]) * self._shared
        values = np.concatenate([reply.outputs[:, output] for reply in replies])
        slopes = np.vstack([reply.gradients[:, output, region.problem.inputs] for reply in replies])
        slopes = (slopes * region.scale) @ axes.T
        last = slice(-len(batches[-1]), None)
        table = np.column_stack([values, slopes])[last].reshape(*self._last_shape, -1)
        noise = Noise.of(table, float(np.mean(z[last] ** 2)), self._shared)
        if noise is None:
            return plain, None
        hessian = hessian_from_gradients(z, slopes, blocks) if noise.favours_gradients else None
        if hessian is None:
            return noise.fit(z, values, slopes, blocks, plain.composed(axes.T).hessian).composed(axes), None

        # Terms that noise can explain are dropped. Otherwise a long step in inputs that do not matter would promise
        # a gain that is not there, and pull the others off their best values.
        least_slope, least_bend = noise.largest_by_chance(z)
        is_clear = np.abs(hessian) > least_bend
        kept = hessian * (is_clear | np.eye(len(axes), dtype=bool))
        whole = noise.fit(z, values, slopes, blocks, kept)
        matters = is_clear.any(axis=0) | (np.abs(whole.gradient) > least_slope)
        surface = Surface(whole.level, whole.gradient * matters, kept * matters)
        return surface.composed(axes), noise.enough_width(hessian) * math.sqrt(region.dimension)


@dataclass(frozen=True)
class Noise:
    """Variances for one run. A gradient's entries share theirs, since two replications tell little about each."""

    response: float
    gradient_differences: float  # what blurs the comparison of two points' gradients
    gradient_mean: float  # what blurs their mean, which under common random numbers includes each stream's luck
    squared_width: float  # of the design, along one axis

    @classmethod
    def of(cls, table: Floats, squared_width: float, shared_streams: bool) -> "Noise | None":
        """From one design's points by replications by columns: the response, and then the gradient. None if too few."""
        if (variances := design_variances(table, shared_streams)) is None:
            return None
        (own, of_mean), responses = variances, table[np.isfinite(table).all(axis=(1, 2)), :, 0]
        rounding = float(ROUNDING * np.abs(responses).max()) ** 2
        return cls(max(own[0], rounding), own[1:].mean(), of_mean[1:].mean(), squared_width)

    @property
    def favours_gradients(self) -> bool:
        """Whether a run's gradient says more about an entry of the Hessian than its response does."""
        return self.gradient_differences * self.squared_width <= 2 * self.response

    def enough_width(self, hessian: Floats) -> float:
        """Along one axis, for a design across which the gradient changes clearly."""
        bend = math.hypot(*hessian.ravel()) / math.sqrt(len(hessian))
        return CLEAR_CHANGE * math.sqrt(self.gradient_differences) / bend if bend else math.inf

    def largest_by_chance(self, points: Floats) -> tuple[float, float]:
        """About the largest slope, and entry of the Hessian, that noise alone puts in the gradients of these runs."""
        runs, factors = points.shape
        square = 2 * math.log(factors**2) / runs  # n normal errors reach the root of 2 log n
        bend = square * self.gradient_differences / float(points.var(axis=0).mean())
        return math.sqrt(square * self.gradient_mean), math.sqrt(bend)

    def fit(self, points: Floats, values: Floats, slopes: Floats, blocks: Indices, hessian: Floats | None) -> Surface:
        """Take this curvature out of the runs, and fit DiGARSM's plane to the rest, weighted by inverse variances."""
        if hessian is not None:
            values, slopes = values - np.sum(points @ hessian * points, axis=1) / 2, slopes - points @ hessian
        total = self.response + self.gradient_mean
        shares = (self.gradient_mean / total, self.response / total) if 0 < total < np.inf else (0.5, 0.5)
        plane = fit_with_gradients(points, values, slopes, blocks, np.repeat(shares, [1, points.shape[1]]))
        return replace(plane, hessian=hessian)


def hessian_from_gradients(points: Floats, gradients: Floats, blocks: Indices) -> Floats | None:
    """The symmetric part of H in `gradient = a[block] + H @ point`. None if the known gradients leave it open."""
    known = np.isfinite(gradients).all(axis=1)
    _, owner, sizes = np.unique(blocks[known], return_inverse=True, return_counts=True)
    sums = np.zeros((sizes.size, points.shape[1]))
    np.add.at(sums, owner, points[known])
    hessian, _, rank, _ = np.linalg.lstsq(points[known] - (sums / sizes[:, None])[owner], gradients[known], rcond=1e-9)
    return (hessian + hessian.T) / 2 if rank == points.shape[1] else None
