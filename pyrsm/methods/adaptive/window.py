"""The part of the search space that the global search narrows down to, where no polynomial would fit.

One Gaussian process cannot resolve a kink near the optimum and span the whole box as well. So it is fitted to the
nearest runs, along the axes of the best ones. Those stretch along a ridge, as in CMA-ES (Hansen and Ostermeier, 2001).

Values are bounded above, so that a steep wall marks where not to go. The descent takes over once noise hides the kink,
if runs fail, or after 500 runs.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.run.saving import savable
from pyrsm.surfaces.kriging import Kriging

THINNEST = 1e-4  # of a window's longest axis; along a bound or an equality, the best runs have no spread at all
RUNS_PER_TERM = 3  # of the quadratic that is tried


@savable
@dataclass(frozen=True, eq=False)
class Window:
    """A slanted box. It takes the unit cube to shares of the inputs' bounds, and the cube's middle to `centre`."""

    centre: Floats
    axes: Floats  # as columns

    @classmethod
    def around(cls, centre: Floats, best: Floats, held: Floats, count: int) -> Self:
        """Shaped like the spread of the `best` points, and about as large as the nearest `count` of the `held` ones."""
        variances, directions = np.linalg.eigh((best - centre).T @ (best - centre))
        lengths = np.sqrt(np.abs(variances) + THINNEST**2 * variances[-1] + 1e-24)
        shape = cls(centre, directions * lengths)
        near = held[shape.nearest(held, count)]
        spread = np.quantile(np.sqrt(np.mean((shape.coded(near) - 0.5) ** 2, axis=1)), 0.8)
        lengths *= np.sqrt(12) * (spread or 1)  # as for even runs in a cube
        # If the best runs share an integer, holding the others would stretch it until the whole box were one point.
        return cls(centre, directions * np.minimum(lengths, np.sqrt(centre.size)))

    def coded(self, shares: Floats) -> Floats:
        return np.linalg.solve(self.axes, (shares - self.centre).T).T + 0.5

    def shares(self, coded: Floats) -> Floats:
        return self.centre + (coded - 0.5) @ self.axes.T

    def nearest(self, shares: Floats, count: int) -> Indices:
        return np.sort(np.argsort(np.linalg.norm(self.coded(shares) - 0.5, axis=1), kind="stable")[:count])


def levelled(values: Floats) -> Floats:
    """In the same order, but bounded above. A wall then only says "not here", and leaves the fit to the floor."""
    rises = values - values.min()
    return rises / (rises + (np.quantile(rises, 0.75) or rises.max() or 1.0))


def roughness(process: Kriging, values: Floats, window: Window, shares: Floats, is_whole: bool) -> float:
    """A quadratic's squared errors over those of the process: near the window's centre, unless `is_whole`.

    The process was fitted at these `shares`, to these values or a rising function of them. Each run is predicted from
    the others, and the errors are measured as the process warps them. It is zero if too few runs tell.
    """
    pairs = np.array(list(combinations_with_replacement(range(window.centre.size + 1), 2)))
    warped, blocks, errors = process.warped_runs()
    (heights, first), count = np.unique(values, return_index=True), RUNS_PER_TERM * (len(pairs) + 2)
    if min(len(values) * RUNS_PER_TERM / 2, RUNS_PER_TERM * heights.size) < count:
        return 0.0
    near, levels = window.nearest(shares, len(shares) if is_whole else count), warped[first]
    coded = np.column_stack([np.ones(near.size), window.coded(shares[near]) - 0.5])
    own = np.interp(seen := (warped - blocks)[near], levels, heights)
    # Each run is weighed by the warp's slope, or the highest ones would decide the fit.
    weights = np.interp(seen, (levels[1:] + levels[:-1]) / 2, np.diff(levels) / np.diff(heights))
    basis = np.linalg.qr(weights[:, None] * coded[:, pairs].prod(axis=2))[0]
    residuals = (scaled := weights * (own - heights[0])) - basis @ (basis.T @ scaled)
    predicted = own - residuals / (weights + 1e-300) / np.maximum(1 - np.sum(basis**2, axis=1), 1e-6)
    misses = np.interp(predicted, heights, levels) - np.interp(own, heights, levels)
    return float(np.sum(misses**2) / (np.sum(errors[near] ** 2) + 1e-12))
