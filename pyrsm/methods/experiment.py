"""The designs run around one centre, and the surfaces fitted to them."""

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.run.protocol import Asking, Session, replicate
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.inference import Anova, anova
from pyrsm.surfaces.missing import MOST_DOUBLINGS, are_scarce, column_means
from pyrsm.surfaces.regression import ROUNDING, Surface, fit, point_means


class Experiment:
    """The runs of the designs around one centre."""

    def __init__(self, region: Region, centre: Floats, session: Session, shared_streams: bool) -> None:
        self._region, self._centre, self._session, self._shared = region, centre, session, shared_streams
        self._offsets: list[Floats] = []
        self._outputs: list[Floats] = []  # per design: points by streams by modelled outputs
        self._streams: Indices = np.zeros((0, 0), np.intp)  # of the last design that gave data
        self.replications = 0  # over all the designs

    def add(self, design: Floats, radius: float, replications: int) -> Asking[None]:
        """Run a coded design within this radius, on fresh streams; and again on more, while an output is too scarce."""
        streams = self._fresh_streams(len(design), replications)
        offsets, outputs = yield from self._run(design, radius, streams)
        for _ in range(MOST_DOUBLINGS):
            lacks = are_scarce(column_means(outputs.swapaxes(0, 1))).any()
            if not lacks or 4 * outputs[..., 0].size > self._session.remaining:
                break
            streams = self._fresh_streams(len(design), replications := 2 * replications)
            offsets, outputs = yield from self._run(design, radius, streams)
        self.replications += replications
        if len(offsets) > 1:
            self._offsets.append(offsets)
            self._outputs.append(outputs)
            self._streams = streams

    def augment(self, design: Floats, radius: float) -> Asking[None]:
        """Make these points part of the last design that gave data: as many runs, and its streams if shared."""
        if len(design):
            streams = self._streams if self._shared else self._fresh_streams(len(design), self._streams.shape[1])
            offsets, outputs = yield from self._run(design, radius, streams)
            self._offsets[-1] = np.vstack([self._offsets[-1], offsets])
            self._outputs[-1] = np.vstack([self._outputs[-1], outputs])

    def _fresh_streams(self, points: int, replications: int) -> Indices:
        return self._session.fresh_streams(replications * (1 if self._shared else points)).reshape(-1, replications)

    def _run(self, design: Floats, radius: float, streams: Indices) -> Asking[tuple[Floats, Floats]]:
        """The offsets and the modelled outputs of the points at which any run finished."""
        points = self._region.lay_out(design, self._centre, radius)
        outputs = yield from self._replicate(points, streams)
        finished = np.isfinite(outputs).any(axis=(1, 2))
        offsets = self._region.offsets(self._centre, points[finished])
        return offsets, outputs[finished][..., self._region.problem.modelled_outputs]

    def _replicate(self, points: Floats, streams: Indices) -> Asking[Floats]:
        return replicate(points, streams)

    def surfaces(self, order: int) -> list[Surface] | None:
        """One surface per modelled output, each in its own inputs. None if too many runs failed."""
        if not self._outputs:
            return None
        offsets = np.vstack(self._offsets)
        # Shared streams shift a whole design up or down, so each design gets its own intercept.
        blocks = np.repeat(np.arange(len(self._offsets)) * self._shared, [len(o) for o in self._offsets])
        surfaces = []
        for column, output in enumerate(self._region.problem.modelled_outputs):
            tables = [outputs[..., column] for outputs in self._outputs]
            counts = np.concatenate([np.isfinite(own).sum(axis=1) for own in tables])
            if (has := counts > 0).sum() < 2:
                return None
            means = np.concatenate([point_means(own[np.isfinite(own).any(axis=1)], self._shared) for own in tables])
            coordinates = self._region.coordinates_of(output)
            surface = fit(offsets[has] @ coordinates.T, means, counts[has].astype(float), blocks[has], order)
            surfaces.append(surface.composed(coordinates))
        return surfaces

    def anovas(self, order: int) -> list[Anova]:
        """One analysis per modelled output, of the last design that gave data. Shared streams are its blocks."""
        offsets, outputs = self._offsets[-1], self._outputs[-1]
        analyses = []
        for column, output in enumerate(self._region.problem.modelled_outputs):
            points, streams = np.nonzero(np.isfinite(outputs[..., column]))
            if points.size < 2:
                continue
            own = offsets @ self._region.coordinates_of(output).T
            responses = outputs[points, streams, column]
            analyses.append(anova(own[points], responses, order, streams * self._shared, crossed=self._shared))
        return analyses

    def shows_slope(self) -> bool:
        """Whether any two points differ on average."""
        return any(_varies(column_means(outputs.swapaxes(0, 1)), outputs) for outputs in self._outputs)

    def shows_noise(self) -> bool:
        """Whether the differences between points vary from stream to stream, or there is no telling."""
        return any(
            outputs.shape[1] == 1 or _varies((outputs - outputs[:1]).swapaxes(0, 1), outputs)
            for outputs in self._outputs
        )


def _varies(table: Floats, outputs: Floats) -> bool:
    """Whether a table changes along its first axis, by more than the outputs' rounding."""
    spread = np.fmax.reduce(table, axis=0) - np.fmin.reduce(table, axis=0)
    return bool(np.any(spread > ROUNDING * np.fmax.reduce(np.abs(outputs), axis=(0, 1))))
