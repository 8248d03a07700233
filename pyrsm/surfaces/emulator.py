"""The means of several outputs, each by a Gaussian process, in the outputs' own units."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.surfaces.kriging import FIRST_STEPS, LATER_STEPS, Kriging

TIED = 0.1  # of the values; if more are at the least, a warp would pile them up and no longer model their mean
GRIDS = 2.0**40, *2 ** np.arange(12, 3.9, -0.5)  # cells to a side; the first merges only replicates


class Sites(NamedTuple):
    """Runs, or the averages of `counts` runs at nearly one point. Equal `streams` stand for the same random numbers."""

    points: Floats
    streams: Indices
    values: Floats
    counts: Floats


def as_sites(points: Floats, streams: Indices, values: Floats, most: int) -> Sites:
    """At most so many, since a fit's cost is cubic. Runs in one cell are averaged, and then some left out evenly."""
    has_value = np.isfinite(values)
    points, streams, values = points[has_value], streams[has_value], values[has_value]
    if len(points) <= most:
        return Sites(points, streams, values, np.ones(len(points)))
    for cells in GRIDS:
        _, owner, counts = np.unique(np.round(cells * points), axis=0, return_inverse=True, return_counts=True)
        if counts.size <= most:
            break
    table, marks = np.zeros((counts.size, points.shape[1] + 1)), np.zeros(counts.size, np.intp)
    np.add.at(table, owner.ravel(), np.column_stack([points, values]))
    np.add.at(marks, owner.ravel(), (streams + 1) * 2654435761 % 2**31)  # equal for equal sets of streams
    kept = np.sort(np.argsort(np.random.default_rng(0).random(counts.size) / counts)[:most])
    table = table[kept] / counts[kept, None]
    return Sites(table[:, :-1], marks[kept], table[:, -1], counts[kept].astype(float))


class Emulator:
    """Each output has sites of its own in the unit cube. `signs` is -1 where high values matter most, and else 1."""

    def __init__(
        self,
        sites: list[Sites],
        signs: Floats,
        before: "Emulator | None" = None,
        evidence: float = 0.0,
        unordered: int = 0,
    ) -> None:
        """A warp must gain so much `evidence`, in log likelihood for each site. `unordered` is as for `Kriging`."""
        self._signs, self._processes = signs, list[Kriging]()
        for at, own in enumerate(sites):
            values = signs[at] * own.values
            fit = partial(Kriging, own.points, values, own.streams, unordered=unordered, counts=own.counts)
            may_warp = bool(np.sum(values == values.min()) <= max(TIED * values.size, 1))
            if before is not None:
                best = fit(before._processes[at].logarithms, LATER_STEPS, warps=may_warp)
            else:
                best = fit(None, FIRST_STEPS, warps=False)
                if may_warp and (warped := fit(None, FIRST_STEPS)).loss < best.loss - evidence * values.size:
                    best = warped
            self._processes.append(best)
        self._varies = [np.ptp(own.values) > 0 for own in sites]

    def means(self, points: Floats) -> Floats:
        """Points by outputs."""
        return self._signs * np.column_stack([own.expected(own.means(points)) for own in self._processes])

    def bands(self, points: Floats, deviations: float) -> tuple[Floats, Floats, Floats]:
        """The means, and where they would be so many posterior standard deviations to either side."""
        levels = []
        for own, varies in zip(self._processes, self._varies, strict=True):
            means, variances = own.marginals(points)
            levels.append(own.expected(means + np.outer([0, -1, 1], varies * deviations * np.sqrt(variances))))
        middle, one, other = self._signs * np.stack(levels, axis=-1)
        return middle, one, other


def spread(middle: Floats, moved: Floats) -> tuple[Floats, Floats]:
    """How far quantities may fall and rise, from their values with one output at a time at an end of its band.

    The outputs' errors are taken as independent, so the moves add in squares.
    """
    moves = np.nan_to_num(moved - middle, posinf=0, neginf=0)
    return np.linalg.norm(moves.clip(max=0), axis=0), np.linalg.norm(moves.clip(min=0), axis=0)


def one_at_a_time(middle: Floats, *ends: Floats) -> list[Floats]:
    """Copies of the means, each with one output at one end of its band."""
    return [np.where(is_moved, end, middle) for end in ends for is_moved in np.eye(middle.shape[1], dtype=bool)]
