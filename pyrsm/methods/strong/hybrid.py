"""The hybrid screening: a prescreen, CSFD for the factors that look important, and CSB-X for the rest."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.run.protocol import Asking, Batch, Session
from pyrsm.subproblems.region import Cube
from pyrsm.surfaces.designs import resolution_three
from pyrsm.surfaces.missing import column_means
from pyrsm.surfaces.regression import ROUNDING
from pyrsm.surfaces.screening import SequentialTest, Thresholds, main_effects

SHARE_FOR_FACTORIAL = 2 / 3  # of the tests' runs, at most: one borderline factor must not starve the bifurcation


@dataclass(frozen=True, eq=False)
class Finding:
    """One entry per factor."""

    effects: Floats
    important: Mask
    undecided: Mask  # the runs gave out, so these were judged by their estimates


class Probe:
    """Runs coded points, and turns their outputs into values of the objective."""

    def __init__(self, cube: Cube, session: Session, shared_streams: bool) -> None:
        self.cube, self.session, self._shared = cube, session, shared_streams
        self.tilt = np.zeros(len(cube.edges))  # a known effect of each factor, added to what is measured
        x, means = cube.problem.symbols()
        level = cube.problem.objective(x, means)
        self._linearized = ca.Function("linearized", [x, means], [level, ca.gradient(level, means)])
        self._typical: Floats | None = None

    def outputs(self, coded: Floats, streams: Indices) -> Asking[Floats]:
        """`streams` is used under common random numbers only."""
        streams = streams if self._shared else self.session.fresh_streams(len(coded))
        return (yield from Batch(self.cube.points(coded), streams).ask()).outputs

    def objective(self, coded: Floats, outputs: Floats) -> Floats:
        """Linear in the outputs, so that their noise cannot bias a nonlinear function of their means."""
        finished, modelled = np.isfinite(outputs).any(axis=1), self.cube.problem.modelled_outputs
        if self._typical is None:
            if np.isnan((means := column_means(outputs))[modelled]).any():
                return np.full(len(coded), np.nan)
            self._typical = np.nan_to_num(means)
        outputs = np.where(np.isnan(outputs) & np.c_[finished], self._typical, outputs)  # a gap shows no effect
        levels, slopes = (part.full().T for part in self._linearized(self.cube.points(coded).T, self._typical))
        with np.errstate(all="ignore"):
            values = levels[:, 0] + np.where(outputs == self._typical, 0, (outputs - self._typical) * slopes).sum(1)
        return np.where(np.isfinite(values), values + coded @ self.tilt, np.nan)

    def values(self, coded: Floats, streams: Indices) -> Asking[Floats]:
        """The objective, as streams by points."""
        repeated = np.tile(coded, (streams.size, 1))
        outputs = yield from self.outputs(repeated, np.repeat(streams, len(coded)))
        return self.objective(repeated, outputs).reshape(streams.size, -1)


class Prescreen:
    """Phase 1: every factor's effect, from replications of a resolution III fraction."""

    def __init__(self, probe: Probe) -> None:
        self.probe, self.factors = probe, len(probe.cube.edges)
        self.design = resolution_three(self.factors) * probe.session.rng.choice([-1.0, 1.0], self.factors)
        self.replications: list[Floats] = []  # the effects in each one that finished
        self._rounding = 0.0

    def replicate(self) -> Asking[tuple[Floats, Floats]]:
        """Run it once more, and return the points and their outputs."""
        # Each replication mirrors the last, so that a pair is free of two-factor interactions.
        self.design = -self.design
        stream = self.probe.session.fresh_streams(1)
        outputs = yield from self.probe.outputs(self.design, np.repeat(stream, len(self.design)))
        values = self.probe.objective(self.design, outputs)
        if (effects := main_effects(self.design, values)) is not None:
            self.replications.append(effects - self.probe.tilt)
            self._rounding = ROUNDING * float(np.nanmax(np.abs(values)))
        return self.probe.cube.points(self.design), outputs

    @property
    def effects(self) -> Floats:
        effects = np.mean(self.replications, axis=0) + self.probe.tilt
        return np.where(np.abs(effects) > self._rounding, effects, 0)

    @property
    def variances(self) -> Floats:
        """Of the effects; zero while there is no telling."""
        count = len(self.replications)
        return np.var(self.replications, axis=0, ddof=1) / count if count > 1 else np.zeros(self.factors)

    def clear(self, level: float) -> Mask:
        """The effects that noise cannot explain, by Bonferroni's rule at this level."""
        freedom = max(len(self.replications) - 1, 1)
        # All effects have one variance. The median leaves out those that a mirrored pair's interactions inflate.
        variance = np.median(self.variances) * freedom / stats.chi2.median(freedom)
        margin = stats.t.isf(level / (2 * self.factors), freedom * self.factors / 3)  # a median is a third as efficient
        return np.abs(self.effects) > margin * math.sqrt(variance)


class Hybrid:
    """Phase 2: tests on fresh runs, so that their error rates hold however the prescreen sorted the factors."""

    def __init__(self, prescreen: Prescreen, thresholds: Thresholds, test: SequentialTest) -> None:
        self._prescreen, self._probe, self._session = prescreen, prescreen.probe, prescreen.probe.session
        self._thresholds, self._test = thresholds, test
        self._effects = prescreen.effects
        self._runs = np.full(prescreen.factors, len(prescreen.replications) * len(prescreen.design))  # behind each
        self._signs = np.where(self._effects < 0, -1.0, 1.0)
        self._verdicts = np.zeros(prescreen.factors)

    def classify(self, candidates: Mask, runs: int) -> Asking[Finding]:
        """Find the important factors among the candidates, within this many runs. The others stay at 0."""
        sizes, thresholds, floor = np.abs(self._effects), self._thresholds, self._session.remaining - runs
        if not thresholds.width > 0:
            return Finding(self._effects, *np.zeros((2, sizes.size), bool))
        promising = candidates & (sizes > thresholds.negligible + thresholds.width / 4)
        if promising.any():
            kept = runs - int(SHARE_FOR_FACTORIAL * runs) if (candidates & ~promising).any() else 0
            yield from self._factorial(np.flatnonzero(promising), floor + kept)
        for sign in (1, -1):
            # Within one sign effects cannot cancel; in order of size, those that matter end up in few groups.
            group = np.flatnonzero(candidates & ~promising & (self._signs == sign))
            yield from self._bifurcate(group[np.argsort(sizes[group], kind="stable")], floor)
        undecided = candidates & (self._verdicts == 0)
        return Finding(self._effects, (self._verdicts > 0) | (undecided & self._stand_out()), undecided)

    def _factorial(self, factors: Indices, floor: int) -> Asking[None]:
        """CSFD: replicate a resolution IV fraction until the test has settled each of its factors."""
        fraction = resolution_three(factors.size)
        design = np.unique(np.vstack([fraction, -fraction]), axis=0)
        coded = np.zeros((len(design), self._signs.size))
        coded[:, factors] = design
        found = np.zeros((0, factors.size))
        while not self._verdicts[factors].all() and (more := self._more(len(found), len(design), floor)):
            table = yield from self._probe.values(coded, self._session.fresh_streams(more))
            finished = [effects for row in table if (effects := main_effects(design, row)) is not None]
            if not finished and not len(found):
                return
            found = np.vstack([found, *finished])
            self._verdicts[factors] = self._test.verdicts(found * self._signs[factors], self._thresholds)
        earlier = self._runs[factors] * self._effects[factors]
        self._runs[factors] += len(found) * len(design)
        self._effects[factors] = (earlier + len(design) * found.sum(axis=0)) / self._runs[factors]

    def _bifurcate(self, factors: Indices, floor: int) -> Asking[None]:
        """CSB-X: test the sum of a group's effects, and halve the group for as long as that sum is important."""
        ladder = _Ladder(self._probe, factors, self._signs)
        groups = [(0, factors.size)] if factors.size else []
        while groups:
            low, high = groups.pop()
            while True:
                sums = ladder.sums(low, high)
                finished = sums[np.isfinite(sums)]
                (verdict,) = self._test.verdicts(finished[:, None], self._thresholds)
                keeps_failing = sums.size >= self._test.first_sample and not finished.size
                if verdict or keeps_failing or not (more := self._more(finished.size, 4 if low else 2, floor)):
                    break
                yield from ladder.extend(low, high, sums.size + more)
            if verdict > 0 and high - low > 1:
                groups += [(low, (low + high) // 2), ((low + high) // 2, high)]
            else:
                self._verdicts[factors[low:high]] = verdict

    def _more(self, observations: int, cost: int, floor: int) -> int:
        """How many to add. A long test takes them by the handful, which makes batches that can run in parallel."""
        affordable, missing = max(self._session.remaining - floor, 0) // cost, self._test.first_sample - observations
        return 0 if affordable < missing else min(max(missing, math.ceil(observations / 5)), affordable)

    def _stand_out(self) -> Mask:
        """Bonferroni's rule, since these estimates also chose which factors were looked at closely."""
        prescreen, sizes = self._prescreen, np.abs(self._effects)
        count, variances = len(prescreen.replications), prescreen.variances
        variances = np.maximum(variances, variances.mean()) * count * len(prescreen.design) / self._runs
        margin = stats.t.isf(self._test.false_alarm_rate / (2 * sizes.size), max(count - 1, 1) * sizes.size)
        return sizes > np.maximum(self._thresholds.middle, self._thresholds.negligible + margin * np.sqrt(variances))


class _Ladder:
    """Level k has the first k factors at their signs. Its mirror image cancels interactions and curvature."""

    def __init__(self, probe: Probe, factors: Indices, signs: Floats) -> None:
        self._probe, self._factors, self._signs = probe, factors, signs
        self._levels = [np.zeros(0)] * (factors.size + 1)
        self._streams: Indices = np.zeros(0, np.intp)

    def sums(self, low: int, high: int) -> Floats:
        """The observations so far of the total effect of the factors between two levels."""
        upper = self._levels[high]
        lower = self._levels[low] if low else np.zeros(upper.size)
        return upper[: lower.size] - lower[: upper.size]

    def extend(self, low: int, high: int, size: int) -> Asking[None]:
        fresh = self._probe.session.fresh_streams(max(size - self._streams.size, 0))
        self._streams = np.concatenate([self._streams, fresh])
        for level in (low, high):
            if level and (known := self._levels[level]).size < size:
                point = self._signs * np.isin(np.arange(self._signs.size), self._factors[:level])
                table = yield from self._probe.values(np.array([point, -point]), self._streams[known.size : size])
                self._levels[level] = np.concatenate([known, (table[:, 0] - table[:, 1]) / 2])
