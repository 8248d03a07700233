"""How far inside its constraints a decision must seem to be, for them to hold with a given confidence.

The margin is a one-sided t bound, widened for skewness. If an output's logarithm looks normal, the bound is at least
that of a lognormal mean, because a sample of such an output often lacks its large values and looks harmless.
"""

import math

import numpy as np
from scipy import special

from pyrsm.arrays import Floats, Mask
from pyrsm.problem.problem import Problem
from pyrsm.subproblems.penalty import Penalty
from pyrsm.surfaces.regression import ROUNDING

PRIOR_RUNS, LEAST_SHARED = 4, 8
NEAR = 3.5  # standard errors: a constraint with more slack than this needs no share of the risk


class Evidence:
    """What the runs at one decision say about each side of each limit."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        x: Floats,
        outputs: Floats,
        jumps: Floats,
        is_fixed: bool = False,
        carried: Floats | float = 0.0,
    ) -> None:
        """`outputs` has finished runs only. `jumps` is how far a rare event that none showed could move each.

        `carried` is what each side's slope in each mean gains through the equations.
        """
        scores, self._is_fixed = problem.scores(outputs), is_fixed
        self.runs, self.means = len(scores), scores.mean(axis=0)
        self.slopes, self.excess = penalty.slopes(x, self.means), penalty.excess(x, self.means) - penalty.aims
        self.slopes += carried
        deviations = (scores - self.means) @ self.slopes.T
        self.spread = np.sqrt(np.sum(deviations**2, axis=0) / max(self.runs - 1, 1))
        cubes = np.mean(deviations**3, axis=0)
        self._skew = np.divide(cubes, self.spread**3, out=np.zeros(cubes.size), where=self.spread**3 > 0)
        self._unseen, self._shared, self._shared_runs = np.abs(self.slopes) @ jumps, 0 * self.spread, 1
        self._log_shapes = np.zeros((2, self.means.size))
        self._freedom: float = max(self.runs - 1, 1)

    @property
    def stderr(self) -> Floats:
        return self._stderr(self.runs)

    def _stderr(self, runs: int) -> Floats:
        shared = np.minimum(self._shared, self.spread**2)
        return np.sqrt((self.spread**2 - shared) / runs + shared / max(runs, self._shared_runs))

    def borrow(self, variances: Floats, runs: int) -> None:
        """So much of each output's variance is shared with a decision that has more runs, which average it out."""
        self._shared, self._shared_runs = self.slopes**2 @ variances, runs

    def temper(self, variances: Floats) -> None:
        """A few runs often show too little spread. Raise it toward these variances of the outputs, known otherwise."""
        known = self.slopes**2 @ variances
        pooled = (PRIOR_RUNS * known + (self.runs - 1) * self.spread**2) / (PRIOR_RUNS + self.runs - 1)
        self.spread, self._freedom = np.maximum(self.spread, np.sqrt(pooled)), math.inf

    @property
    def misses(self) -> Floats:
        """For each side, the normal deviate that is as rare as its runs would be if it held. Zero if it seems to."""
        if not np.any(self.excess > 0):
            return np.zeros(self.excess.size)
        t = np.maximum(self.excess, 0) / (np.hypot(self.stderr, self._unseen / self.runs) + 1e-100)
        return np.where(t > 1e6, t, np.minimum(-special.ndtri(special.stdtr(self._freedom, -t)), t))

    def margins(self, confidence: float, runs: int | None = None, bias: Floats | float = 0.0) -> Floats:
        """For this many runs, by default those in hand. `bias` is a further error, as a standard deviation.

        It is `(t + skew * (2 t^2 + 1) / (3 sqrt(n))) * stderr`, with the risk shared among the near constraints
        (Bonferroni). An output that looks lognormal gets at least the margin of that distribution.
        """
        runs = runs or self.runs
        errors = np.hypot(stderr := self._stderr(runs), bias)
        worth = np.maximum(self.spread / (stderr + 1e-300), 1)  # the root of the runs that this is as good as
        # A fixed decision is wrongly passed only if a violated side's own test errs (Berger, 1982). One that moves
        # up to its margins may break any of them, so those share the risk.
        risk = (1 - confidence) / (1 if self._is_fixed else distinct_rows(self.slopes[self.excess > -NEAR * errors]))
        quantile = -float(special.stdtrit(max(runs - 1, 1), risk))
        # A sample that lacks its share of rare large values also understates its spread (Johnson, 1978). It
        # understates its skewness too, so the term is doubled.
        skew = np.clip(self._skew * (2 * quantile**2 + 1) / (3 * worth), 0, abs(quantile))
        # An event that no run showed may still have this probability.
        margins = (quantile + skew) * errors - self._unseen * math.log(risk) / runs
        if not self._log_shapes.any() or risk >= 1 / 2 or runs > 3 * self.runs:  # a few runs of any law may look so
            return margins
        shares = _lognormal_margins(self._log_shapes, np.maximum(worth**2, max(runs, 2))[:, None], risk)
        return np.maximum(margins, np.linalg.norm(np.maximum(self.slopes, 0) * self.means * shares, axis=1))

    def shape(self, ratios: Floats) -> None:
        """From each run's outputs, each in proportion to its mean. One that is NaN throughout is left out."""
        self._log_shapes = np.transpose([_log_shape(own[np.isfinite(own)]) for own in ratios.T])


def _log_shape(values: Floats) -> tuple[float, float]:
    """If they may be lognormal: their logarithms' variance, and the log of that law's mean over theirs. Else zeros."""
    if values.size < LEAST_SHARED or values.min() <= 0 or np.ptp(values) <= ROUNDING * values.max():
        return 0.0, 0.0
    logs = np.log(values / values.mean())
    standard = (logs - logs.mean()) / logs.std()
    # A logarithm that leans left or has light tails, by more than chance, shows a milder law.
    if np.mean(standard**3) < -1.5 * math.sqrt(6 / logs.size) or np.mean(standard**4) < 3 - 2 * math.sqrt(
        24 / logs.size
    ):
        return 0.0, 0.0
    return float(logs.var(ddof=1)), float(logs.mean() + logs.var(ddof=1) / 2)


def _lognormal_margins(shapes: Floats, runs: Floats, risk: float) -> Floats:
    """As shares of the means. The limits of the logarithms' mean and variance add in squares (Zou and others, 2009)."""
    variances, excess = shapes
    of_mean = special.stdtrit(runs - 1, risk) * np.sqrt(variances / runs)
    of_variance = variances * ((runs - 1) / special.chdtri(runs - 1, 1 - risk) - 1) / 2
    return np.expm1(np.clip(excess + np.hypot(of_mean, of_variance), 0, 10))


def unseen_jumps(outputs: Floats, elsewhere: Floats, is_noisy: Mask | bool) -> Floats:
    """An output that never varied may yet, if it looks like an indicator, or is noisy and did vary `elsewhere`.

    Its jump counts for more if few of the runs have it.
    """
    seen = np.vstack([outputs, elsewhere])
    ranges = [np.nan_to_num(np.fmax.reduce(own) - np.fmin.reduce(own)) for own in (outputs, seen)]
    jumps = np.where(np.all((seen == 0) | (seen == 1) | np.isnan(seen), axis=0), 1, is_noisy * ranges[1])
    return np.where(ranges[0] == 0, jumps * len(outputs) / np.maximum(np.isfinite(outputs).sum(axis=0), 1), 0.0)


def distinct_rows(slopes: Floats) -> int:
    """Constraints that depend on the means in the same way fail together, and so share one risk."""
    if len(slopes) < 2:
        return 1
    lengths = np.linalg.norm(slopes, axis=1)
    return max(len(np.unique(np.round(slopes[lengths > 0] / lengths[lengths > 0, None], 9), axis=0)), 1)


def unmet(problem: Problem, is_violated: Mask) -> tuple[str, ...]:
    """The names behind these sides."""
    limits = problem.stochastic
    return () if limits is None else tuple(limits.names[at] for at in np.unique(limits.sides[is_violated]))


def control_variates(own: Floats, anchor: Floats) -> tuple[Floats, Floats]:
    """How lucky a decision's first streams were, by an anchor that has run them and more; and the variance explained.

    For each output the luck is `b * (mean(anchor[:n]) - mean(anchor))`, with b the slope of one on the other
    (Law, 2015, section 11.3). A few streams may all miss where the two differ, so the explained share is held back.
    """
    both = np.isfinite(own[:, 0] + anchor[: len(own), 0])
    if (runs := both.sum()) < LEAST_SHARED:
        return np.zeros(own.shape[1]), np.zeros(own.shape[1])
    ours, theirs = (table[both] - table[both].mean(axis=0) for table in (own, anchor[: len(own)]))
    slopes = np.clip(np.sum(ours * theirs, axis=0) / (np.sum(theirs**2, axis=0) + 1e-300), 0, 1)
    left = np.sum((ours - slopes * theirs) ** 2, axis=0) / (runs - 2)
    luck = slopes * (anchor[: len(own)][both].mean(axis=0) - np.nanmean(anchor, axis=0))
    return luck, np.maximum(ours.var(axis=0, ddof=1) - left, 0) * (1 - PRIOR_RUNS / runs)
