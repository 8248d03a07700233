"""The runs as the default method reads them: a constant penalty as a failure, and prior runs at today's level.

The final estimate reads them as they are.

One constant that is far worse than all other values, and comes back across a region, is treated as a failure. If one
point gives both the constant and an ordinary value, it is a rare cost, and is fitted. The offset of prior runs is
measured beside a Gaussian process, each time that the solve's own runs have doubled.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.penalized import most_neighbours
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.history import Runs
from pyrsm.run.saving import savable
from pyrsm.surfaces.levels import LEAST_RUNS, MOST_RUNS, offsets_of
from pyrsm.surfaces.missing import column_means
from pyrsm.surfaces.replicates import labels

LEAST_PENALIZED = 3  # points, and streams


@savable
@dataclass(eq=False)
class Corrections:
    """What has been found so far, for each modelled output.

    Attributes:
        offsets: By how much the prior runs lie above this solve's own, of which `compared` had been made.
        penalties: The constant that stands for a failure, or NaN.
    """

    offsets: Floats
    penalties: Floats
    compared: int = 0

    @classmethod
    def none(cls, problem: Problem) -> Self:
        return cls(np.zeros(problem.modelled_outputs.size), np.full(problem.modelled_outputs.size, np.nan))

    def applied(self, problem: Problem, runs: Runs) -> Runs:
        if not self.offsets.any() and np.isnan(self.penalties).all():
            return runs
        outputs, is_failure = runs.outputs.copy(), self.are_penalties(runs.outputs[:, problem.modelled_outputs])
        outputs[np.ix_(runs.numbers < 0, problem.modelled_outputs)] -= self.offsets
        outputs[is_failure] = np.nan
        return replace(runs, outputs=outputs)

    def are_penalties(self, modelled: Floats) -> Mask:
        return np.any(modelled == self.penalties, axis=1)

    def review(self, problem: Problem, runs: Runs, tuning: Tuning) -> None:
        """With all the runs, uncorrected. The levels are compared each time that this solve's own have doubled."""
        outputs, is_prior = runs.outputs[:, problem.modelled_outputs], runs.numbers < 0
        for column in np.flatnonzero(~problem.is_constrained[problem.modelled_outputs]):
            self.penalties[column] = _penalty(problem, runs, problem.modelled_outputs[column], tuning)
        made = int(np.sum(~is_prior))
        if is_prior.any() and made >= max(2 * self.compared, LEAST_RUNS) and self.compared < MOST_RUNS:
            outputs[self.are_penalties(outputs)] = np.nan
            self.offsets, self.compared = offsets_of(is_prior, runs.points, runs.streams, outputs), made


def _penalty(problem: Problem, runs: Runs, output: int, tuning: Tuning) -> float:
    """One value that is far worse than all others, and marks a region.

    One that comes by chance is a rare cost, and so part of the mean. Then this is NaN.
    """
    has = np.isfinite(values := runs.outputs[:, output])
    if max(np.sum(values == end.reduce(values)) for end in (np.fmin, np.fmax)) < LEAST_PENALIZED:
        return np.nan
    slopes = problem.slopes(problem.start, np.nan_to_num(column_means(runs.outputs)))[0]
    sign = np.sign(np.nan_to_num(slopes[output]))
    points, streams, values = runs.points[has], runs.streams[has], sign * values[has]
    is_worst = values == (worst := values.max(initial=-np.inf))
    if is_worst.sum() < LEAST_PENALIZED or np.unique(others := values[~is_worst]).size < LEAST_PENALIZED:
        return np.nan
    if worst - others.max() < tuning.dominant * (np.quantile(others, 0.75) - others.min()):
        return np.nan
    places = labels(points)
    is_rare = min(np.unique(own[is_worst]).size for own in (places, streams)) < LEAST_PENALIZED
    if is_rare or np.intersect1d(places[is_worst], places[~is_worst]).size:
        return np.nan
    coded = points / (np.ptp(points, axis=0) + 1e-300)
    return float(sign * worst) if most_neighbours(coded, is_worst, coded[is_worst], 3).mean() > 1 / 2 else np.nan
