"""What the local polynomials leave unexplained: how the outputs' noise goes together, and any lack of fit."""

import math

import numpy as np
from scipy import spatial

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.sampling_region import SamplingRegion
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.surfaces.means import Mean

NEIGHBOURS, MOST_RUNS, MOST_CORRELATED = 3, 2000, 200  # runs: beside each, in all, and those that give the correlation
PLAIN = 1.5  # standard errors, from which a lack of fit is taken to be there; a false alarm only loosens the bound
DEEPEST = 8  # of its deviations, by which it may hide a better optimum, as the narrow tip of a kink does


class Residuals:
    """Of the latest runs in the region, each less the mean of its stream."""

    def __init__(self, sampling: SamplingRegion, surrogate: Surrogate) -> None:
        runs = surrogate.runs
        is_near = (sampling.distances(runs.points - surrogate.centre) <= 1) & ~runs.excess.any(axis=1)
        near = np.flatnonzero(is_near)[-MOST_RUNS:]
        values = np.nan_to_num(runs.outputs[near] - surrogate.predict(runs.points[near])[0])
        _, streams, sizes = np.unique(runs.streams[near], return_inverse=True, return_counts=True)
        np.add.at(sums := np.zeros((sizes.size, values.shape[1])), streams, values)
        has_company, self._levels = sizes[streams] > 1, sums / sizes[:, None]
        self._values, self._streams = (values - self._levels[streams])[has_company], streams[has_company]
        self._coded = np.linalg.solve(sampling.axes, runs.points[near[has_company]].T).T

    def normals(self, rng: np.random.Generator, draws: int, terms: int) -> Floats:
        """Standard normal, as draws by terms by outputs. Each output has its own fit, but a series errs as a whole.

        The first term is the level, whose errors go together as the streams' means do. The others go like the rest.
        """
        return np.concatenate(
            [_correlated(self._levels, rng, draws, 1), _correlated(self._values, rng, draws, terms - 1)], axis=1
        )

    def room(self, weights: Floats) -> float:
        """For what the polynomials miss in this sum of the outputs. Unlike noise, that is alike in nearby runs."""
        if (count := len(self._values)) < 2 * NEIGHBOURS:
            return 0.0
        tree = spatial.KDTree(self._coded, leafsize=128)  # with many inputs, small leaves prune little and cost much
        others = tree.query(self._coded, NEIGHBOURS + 1)[1]
        low, high = np.sort([np.arange(count).repeat(NEIGHBOURS + 1), others.ravel()], axis=0)
        one, other = np.divmod(np.unique(low * count + high), count)  # each pair once
        values = self._values @ weights
        mean = Mean.of((values[one] * values[other])[self._streams[one] != self._streams[other]])
        return DEEPEST * math.sqrt(mean.value) if mean.value > PLAIN * mean.stderr else 0.0


def _correlated(values: Floats, rng: np.random.Generator, *shape: int) -> Floats:
    """Standard normal, with a last axis for the columns of these values, and their correlation along it."""
    if values.shape[1] == 1 or len(values := values[-MOST_CORRELATED:]) < 2 * NEIGHBOURS:
        return rng.normal(size=(*shape, values.shape[1]))
    sizes = np.linalg.norm(values, axis=0)
    root = np.linalg.qr(values / np.where(sizes > 0, sizes, 1), mode="r")
    return rng.normal(size=(*shape, len(root))) @ root + (sizes == 0) * rng.normal(size=(*shape, 1))
