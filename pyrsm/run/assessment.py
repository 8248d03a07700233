"""The assessment of a decision: its objective and simulated constraints, from fresh runs and the noise in all runs."""

import math
from collections.abc import Iterable
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.curvature import Curvature, curvatures, least_possible
from pyrsm.problem.problem import Problem
from pyrsm.result import ConstraintEstimate, Estimate
from pyrsm.run.history import Runs
from pyrsm.run.noise import RUNS_FOR_A_RANGE, Noise, Record
from pyrsm.run.protocol import Incumbent
from pyrsm.run.simulator import Simulator
from pyrsm.surfaces.intervals import binomial_interval, jumps_in, score_interval
from pyrsm.surfaces.means import Mean
from pyrsm.surfaces.missing import with_stand_ins
from pyrsm.surfaces.replicates import pure_errors, replicate_groups

PLAIN = 2  # half-widths of its interval between a mean and a limit, at which the fresh runs alone confirm it
ENOUGH_STREAMS = 60  # so many miss an event in a twentieth of the runs less than one time in twenty
FEW_RUNS, IN_A_TAIL = 12, 2.5  # the second is in standard deviations
Pair = tuple[float, float]


def as_estimate(mean: Mean, interval: Pair, sign: float, nfev: int, failures: int = 0) -> Estimate:
    """`sign` turns the objective that is minimized into the user's."""
    low, high = (sign * end + 0.0 for end in (interval if sign > 0 else interval[::-1]))
    # Runs that all agreed have a standard error of zero, which must not pass for exact if the interval does not.
    stderr = mean.stderr or (high - low) / 4
    return Estimate(sign * mean.value + 0.0, stderr, (low, high), nfev, failures)


def unbiased(sample: Floats, interval: Pair, bend: Curvature, least: float = -math.inf) -> tuple[Mean, Pair]:
    """From the values of the delta method, and their interval. The truth is known to be at `least` so high."""
    mean, (low, high) = Mean.of(sample - bend.bias), score_interval(sample, bend.up, bend.down)
    doubt = bend.doubt + float(np.clip(bend.doubt, -mean.stderr, mean.stderr))  # it is itself an estimate
    low = min(low, interval[0]) - bend.bias - max(doubt, 0)
    high = max(high, interval[1]) - bend.bias - min(doubt, 0)
    if (lift := least - mean.value) > 0:  # the runs were lucky, and no less is known for that
        mean, high = replace(mean, value=least), high + lift
    return mean, (max(low, least), high)


class Assessment(NamedTuple):
    """What fresh runs say of a decision."""

    objective: Estimate
    constraints: dict[str, ConstraintEstimate]
    means: Floats  # of each output


class Assessor:
    """Estimates from the runs at one decision. Failed runs are counted and left out."""

    def __init__(self, problem: Problem, record: Record, is_random: bool = False) -> None:
        """`record` has the other runs. `is_random` says that the simulation takes random numbers."""
        self._problem, self._record, self._is_random = problem, record, is_random
        self._modelled = problem.modelled_outputs

    def assess(self, decision: Incumbent, outputs: Floats) -> Assessment:
        objective, *bodies = self.estimates(decision.x, outputs)
        return Assessment(objective, self._verdicts(decision, outputs, bodies), self._problem.means_of(outputs))

    def estimates(self, x: Floats, outputs: Floats) -> list[Estimate]:
        """The objective, and then each simulated constraint's body. Each is from the runs that have what it reads."""
        problem, is_there, found = self._problem, np.isfinite(outputs), dict[int, Estimate]()
        used = np.array([is_there[:, own if own.any() else slice(None)].any(axis=1) for own in problem.uses])
        for rows in np.unique(used, axis=0) if len(outputs) else used[:1]:
            samples = problem.quantities_per_run(x, finished := outputs[rows]).T
            intervals = self._intervals(x, finished, samples) if len(finished) > 1 else [(math.nan,) * 2] * len(samples)
            bends = curvatures(problem, x, finished)
            for at in np.flatnonzero(np.all(used == rows, axis=1)).tolist():
                mean, interval = Mean.of(samples[at]), intervals[at]
                if bends[at].matters(max(len(finished), 1), mean.stderr):
                    least = -math.inf if at else least_possible(problem, x, problem.means_of(finished))
                    mean, interval = unbiased(samples[at], interval, bends[at], least)
                sign, failures = 1 if at else problem.sign, len(outputs) - len(finished)
                found[at] = as_estimate(mean, interval, sign, len(outputs), failures)
        return [found[at] for at in range(len(used))]

    def _verdicts(self, best: Incumbent, outputs: Floats, bodies: list[Estimate]) -> dict[str, ConstraintEstimate]:
        """One is met if the search has shown that and the fresh runs do not contradict it, or if they show it plainly.

        One that is not met is broken if all the runs at the decision, the search's too, put it outside its limits.
        An equation is met if its interval holds the target.
        """
        if (rows := self._problem.stochastic) is None:
            return {}
        earlier = np.zeros((len(modelled := self._record.at(best.x)), outputs.shape[1]))
        earlier[:, self._modelled] = modelled
        pooled, found = self.estimates(best.x, np.vstack([outputs, earlier]))[1:], {}
        samples = self._problem.quantities_per_run(best.x, outputs)[:, 1:].T
        for at, (name, own) in enumerate(zip(rows.names, bodies, strict=True)):
            limits = lower, upper = float(rows.lower[at]), float(rows.upper[at])
            is_shown = best.has_verdict and name not in best.unmet and not 0 < own.nfev == own.failures
            low, high = (own.mean + PLAIN * (end - own.mean) for end in own.interval)
            # Where no run differed from the others, the size of a rare event is a guess.
            is_plain = Mean.of(samples[at]).stderr > 0 and lower < low and high < upper
            is_met = (is_shown and not own.is_outside(*limits)) or is_plain
            is_broken = not is_met and pooled[at].is_outside(*limits)
            if lower == upper:  # one interval in twenty misses its target by chance
                is_met = bool(np.isfinite(own.interval).all()) and not own.is_outside(*limits)
                is_broken = own.is_outside(*limits) and not (is_shown and low <= lower <= high)
            found[name] = ConstraintEstimate(**vars(own), limits=limits, is_met=is_met, is_broken=is_broken)
        return found

    def outputs(
        self, simulator: Simulator, runs: Floats, elsewhere: Runs, known: Iterable[Estimate | None]
    ) -> dict[str, Estimate]:
        """The mean of each output by name, from the `runs` at one decision. A model with a second stage has none.

        The `known` estimates of the objective and the constraints draw on more, so one that is the same mean is kept.
        """
        if simulator.columns is None or not len(runs):
            return {}
        found, by_mean = {}, {f"{own.mean:.10g} {own.nfev - own.failures}": own for own in known if own}
        seen = np.vstack([runs, elsewhere.outputs])
        groups = replicate_groups(elsewhere.points, elsewhere.streams)
        for at in self._problem.plain_outputs:
            sample, every = (own[np.isfinite(own)] for own in (runs[:, at], seen[:, at]))
            mean, jump = Mean.of(sample), 0.0
            if mean.stderr == 0:  # it may yet vary, as it did elsewhere
                ranges = (
                    np.fmax.reduce(own) - np.fmin.reduce(own) for own in (elsewhere.outputs[g, at] for g in groups)
                )
                jump = float(np.ptp(every)) if self._few_streams(runs) else next((own for own in ranges if own > 0), 0)
            low, high = score_interval(sample, jump, jump)
            if sample.size > 1 and np.all((every == 0) | (every == 1)):
                low, high = binomial_interval(int(sample.sum()), sample.size)
            elif every.size >= RUNS_FOR_A_RANGE and every.min() >= 0:
                low = max(low, 0)
            estimate = as_estimate(mean, (low, high), 1, len(runs), len(runs) - sample.size)
            same = by_mean.get(f"{estimate.mean:.10g} {sample.size}")
            found[simulator.names_of([at])[0]] = estimate if same is None else Estimate(*astuple(same)[:5])
        return found

    def silent_streams(self, x: Floats, outputs: Floats) -> int:
        """The streams that a random simulation ran on, if they all agreed and are too few to show that it is exact."""
        finished = outputs[np.isfinite(outputs[:, self._modelled]).all(axis=1)]
        streams = self._few_streams(finished)
        return streams if streams and not self._record.noise(x, finished).jumps.any() else 0

    def _few_streams(self, finished: Floats) -> int:
        """Their number, if the simulation is random and they could all have missed a rare event. Otherwise zero."""
        if not (self._is_random and self._modelled.size and len(finished) > 1):
            return 0
        streams = len(finished) + int(self._record.streams.max(initial=-1)) + 1
        return streams if streams < ENOUGH_STREAMS else 0

    def _intervals(self, x: Floats, finished: Floats, samples: Floats) -> list[Pair]:
        """Each quantity is linear in the outputs here, by the delta method, and so are the jumps that it can make."""
        means = self._problem.means_of(finished)
        scores = np.nan_to_num(self._problem.scores(finished)[:, self._modelled])  # no interval reads a NaN here
        noise = self._record.noise(x, finished := np.nan_to_num(with_stand_ins(finished)))
        if not noise.jumps.any() and self._few_streams(finished):  # a rare event may hide in any single run
            noise = noise._replace(jumps=np.ptp(np.vstack([self._record.outputs, finished[:, self._modelled]]), axis=0))
        slopes = self._problem.slopes(x, means)[:, self._modelled]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        usual = np.median(finished[:, self._modelled] @ slopes.T, axis=0)
        errors = pure_errors(self._record.outputs @ slopes.T, self._record.streams, noise.groups, usual)
        jumps = [jumps_in(*own) for own in zip(errors.T, samples, strict=True)]
        if max(len(errors), len(finished)) < FEW_RUNS and len(near := self._record.nearest(x, FEW_RUNS) @ slopes.T):
            # So few runs often miss a long tail. With hardly any replicates, the nearest runs must show it.
            for at in np.flatnonzero(np.ptp(samples, axis=1) > 0):
                nearby = jumps_in(near[:, at] - np.median(near[:, at]), samples[at], IN_A_TAIL)
                jumps[at] = max(jumps[at], nearby, key=sum)
        is_tail = np.isin(self._modelled, list(self._problem.tails))
        noise = noise._replace(is_binary=noise.is_binary & ~is_tail)
        return [_interval(*own, scores, noise) for own in zip(samples, slopes, jumps, strict=True)]


def _interval(sample: Floats, slopes: Floats, jumps: Pair, scores: Floats, noise: Noise) -> Pair:
    """For one quantity, from its value in each run, its slope in each output, and the jumps that it made elsewhere."""
    if not math.isfinite((mean := Mean.of(sample)).stderr):
        return math.nan, math.nan
    used = np.flatnonzero(slopes)
    slopes, scores = slopes[used], scores[:, used]
    means, lowest, highest = scores.mean(axis=0), noise.lowest[used], noise.highest[used]
    if used.size == 1 and noise.is_binary[used[0]]:
        ends = np.array(binomial_interval(int(scores.sum()), len(scores)))
        low, high = np.sort(mean.value + slopes * (ends - means))
    else:
        # An output that these runs held still may yet jump as it did elsewhere, within its range.
        unseen = np.where(np.ptp(scores, axis=0) == 0, noise.jumps[used], 0)
        moves = slopes * np.clip([unseen, -unseen], np.minimum(lowest - means, 0), np.maximum(highest - means, 0))
        up, down = jumps
        low, high = score_interval(sample, moves.max(initial=up), -moves.min(initial=-down))
    # Summed apart from the constant, so that the bounds of a plain probability are exactly 0 and 1.
    constant, extremes = mean.value - slopes @ means, np.sort(slopes * [lowest, highest], axis=0).sum(axis=1)
    floor, ceiling = extremes + (constant if abs(constant) > 1e-12 * np.abs(slopes) @ np.abs(means) else 0)
    return float(min(max(low, floor), mean.value)), float(max(min(high, ceiling), mean.value))
