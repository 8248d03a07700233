"""What the runs of a solve show of the noise, and of whether the inputs matter."""

from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.problem import Problem
from pyrsm.run.history import Runs
from pyrsm.surfaces.levels import level_effect, trend_pvalue
from pyrsm.surfaces.replicates import effect_pvalue, labels, replicate_groups, surprises

MOST_RUNS = 20_000  # of a longer solve, only the first and the latest runs are searched for replicates
SURPRISING = 8.0  # median deviations, which is over five standard deviations of normal noise
SUSPICIOUS, CERTAIN = 0.02, 1e-6  # p-values of a trend among replicates
RUNS_FOR_A_RANGE = 20  # so many runs of one sign are taken to show that the mean has it


class Noise(NamedTuple):
    """What is known of the noise at one decision, from runs anywhere."""

    groups: list[Indices]  # the replicates at each point, the nearest point first
    jumps: Floats  # for each output, its range at the nearest point where it varied; zero if it never did
    is_binary: Mask
    lowest: Floats  # 0 or minus infinity: what each output's mean cannot pass
    highest: Floats  # 0, 1 or infinity


class Record:
    """The runs that have all the outputs which the model uses, in the order in which they were asked for."""

    def __init__(self, problem: Problem, runs: Runs) -> None:
        self._inputs, self._outputs = problem.inputs, problem.modelled_outputs
        self._unit = problem.magnitude[self._inputs] if self._inputs.size else np.ones(0)
        runs = runs[np.isnan(runs.outputs[:, self._outputs]).sum(axis=1) == 0].finished.in_order()
        self._all_outputs = runs.outputs[:, self._outputs]
        if len(runs) > MOST_RUNS:
            runs = runs[np.r_[: MOST_RUNS // 2, -MOST_RUNS // 2 : 0]]
        self.points, self.streams, self.outputs = runs.points, labels(runs.streams), runs.outputs[:, self._outputs]
        self._groups = replicate_groups(self.points, self.streams)

    def at(self, x: Floats) -> Floats:
        """The modelled outputs at this decision's inputs, once for each stream."""
        here = np.flatnonzero(np.all(self.points == x[self._inputs], axis=1))
        return self.outputs[here[np.unique(self.streams[here], return_index=True)[1]]]

    def nearest(self, x: Floats, count: int) -> Floats:
        """The modelled outputs of so many runs."""
        return self.outputs[np.argsort(np.abs((self.points - x[self._inputs]) / self._unit).sum(axis=1))[:count]]

    def noise(self, x: Floats, fresh: Floats) -> Noise:
        """`fresh` has further finished runs at x, with all the outputs."""
        groups, fresh = self._groups, fresh[:, self._outputs]
        offsets = (self.points[[group[0] for group in groups]] - x[self._inputs]) / self._unit
        groups = [groups[at] for at in np.argsort(np.abs(offsets).sum(axis=1), kind="stable")]
        # The fresh runs may agree with each other, and yet differ from a single earlier one at the same point.
        jumps = np.ptp(np.vstack([fresh, self.at(x)]), axis=0)
        for group in groups:
            if jumps.all():
                break
            jumps = np.where(jumps > 0, jumps, np.ptp(self.outputs[group], axis=0))
        seen = np.vstack([fresh, self._all_outputs])
        is_binary = np.all((seen == 0) | (seen == 1), axis=0)
        is_known, least, most = is_binary | (len(seen) >= RUNS_FOR_A_RANGE), seen.min(axis=0), seen.max(axis=0)
        lowest = np.where(is_known & (least >= 0), 0, -np.inf)
        highest = np.select([(lowest == 0) & (most <= 1), is_known & (most <= 0)], [1, 0], np.inf)
        return Noise(groups, np.where(is_binary, 1, jumps), is_binary, lowest, highest)

    def suspects(self, most: int) -> Floats:
        """The inputs of runs that stand out, if the method has repeated too few points to show the noise.

        Only a second run at the same point can tell a rare event from a step in the mean.
        """
        points, streams, outputs = self.points, self.streams, self.outputs
        is_repeated = np.zeros(streams.max(initial=0) + 1, bool)
        for group in self._groups:
            is_repeated[streams[group]] = True
        if not (most and outputs.size) or is_repeated.mean() > 0.5:
            return points[:0]
        scores = np.where(is_repeated[streams], 0, surprises(outputs))
        ranked = np.argsort(-scores, kind="stable")[: np.sum(scores > SURPRISING)]
        return points[ranked[np.sort(np.unique(streams[ranked], return_index=True)[1])[:most]]]

    def effect_pvalue(self) -> float:
        """For the hypothesis that no output depends on the inputs; NaN if the runs cannot tell."""
        return effect_pvalue(self.points, self.streams, self.outputs) if self.outputs.size else np.nan

    def drifting(self, is_likely: bool) -> Indices:
        """The outputs whose level changes with time. Unless that `is_likely`, replicates must suggest it first."""
        found, times = [], np.linspace(0, 1, len(self.points))
        for output, values in zip(self._outputs, self.outputs.T, strict=True):
            if not any(np.ptp(values[group]) for group in self._groups):
                continue
            pvalue = trend_pvalue(values, self.streams, self._groups)
            is_worth_a_fit = is_likely or pvalue < SUSPICIOUS
            if pvalue < CERTAIN or (is_worth_a_fit and level_effect(self.points, self.streams, values, times)):
                found.append(output)
        return np.array(found, np.intp)

    def share_moved(self, start: Floats, x: Floats) -> float:
        """The largest move of an input, as a share of the range over which it was tried."""
        tried = np.ptp(np.vstack([self.points, start[self._inputs], x[self._inputs]]), axis=0)
        return float(np.max(np.abs(x - start)[self._inputs] / np.where(tried > 0, tried, 1), initial=0))
