"""Constraints on the second stage's mean or cvars. Each is convex in the decision, so cuts can stand in for it.

A cvar is the mean under weights that favour the costly tail. The same weights give its subgradient (Kuenzi-Bay and
Mayer, 2006).

Cuts cannot be used with a cvar in both the objective and a constraint, with a second stage that they do not suit, or
with a budget of less than about 30 solves for each scenario (counting at most 1,000). The extensive form then needs a
budget of two passes. In it, each mean, cvar or expected value is a variable, which one row links to the scenarios.
"""

import numpy as np
from scipy import special

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError, count, listing
from pyrsm.result import ConstraintEstimate
from pyrsm.run.assessment import as_estimate
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.estimate import batch_interval, batch_means, scores_of
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.sample_solver import InfeasibleSample, Task

EXACT = 1e-7  # of a constraint's terms: the violation that is put down to rounding
CLOSE = 0.1  # the same in a sample, in standard errors
FOR_CONFIRMING = 1.0  # standard errors of margin beyond the confidence's, which let fresh scenarios confirm it


class SampledLimits:
    """In one task's sample. While a sampled search looks for the decision, it keeps a margin."""

    def __init__(self, problem: TwoStageProblem, task: Task, confidence: float, sizes: Floats) -> None:
        self._problem, self._task, self._sizes = problem, task, sizes
        self.made: list[tuple[int, Floats, float]] = []  # each cut's side of a constraint, its slopes and its limit
        self._quantile = max(float(special.ndtri(confidence)) + FOR_CONFIRMING, 0) * (not task.needs_bound)

    def means(self, costs: Floats) -> Floats | None:
        probabilities = self._task.sample.probabilities
        return (
            None if self._problem.risk_rows is None else probabilities @ scores_of(self._problem, costs, probabilities)
        )

    def cuts(self, x: Floats, replies: Replies) -> tuple[Floats, Floats]:
        """`slopes @ z <= limits`, for the sides that are violated at x."""
        if (rows := self._problem.risk_rows) is None:
            return np.zeros((0, x.size)), np.zeros(0)
        probabilities, costs = self._task.sample.probabilities, replies.values
        tails = [_tail_weights(costs, probabilities, tail.level) for tail in self._problem.tails.values()]
        weights = rows.weights @ np.array([probabilities, *tails])
        scores = self._problem.second_stage.sign * scores_of(self._problem, costs, probabilities) @ rows.weights.T
        errors = scores.std(axis=0) / np.sqrt(costs.size) * bool(self._task.noise_share)
        excess = rows.constants + rows.algebra @ x + weights @ costs + self._quantile * errors
        slopes = rows.algebra + weights @ replies.slopes
        gross = np.abs(rows.constants) + np.abs(rows.algebra) @ np.abs(x) + weights @ np.abs(costs)
        gross = np.maximum(gross, 1e-6 * np.abs(slopes) @ self._sizes) + 1e-300
        is_violated = excess > np.maximum(EXACT * gross, CLOSE * errors)
        self.made += [(at, slopes[at], slopes[at] @ x - excess[at]) for at in np.flatnonzero(is_violated).tolist()]
        # In this unit the master's own tolerance is well inside ours.
        return (slopes / (0.01 * gross[:, None]))[is_violated], ((slopes @ x - excess) / (0.01 * gross))[is_violated]

    def infeasible(self) -> InfeasibleError | None:
        """None unless these constraints may be the cause."""
        if (rows := self._problem.stochastic) is None or not self.made:
            return None
        kind, margin = (InfeasibleSample, ", with a margin") if self._task.noise_share else (InfeasibleError, "")
        return kind(
            f"The model is infeasible: no decision meets {listing(rows.names)} over "
            f"{count(len(self._task.sample.rows), 'scenario')}{margin}. Loosen the limit."
        )


def _tail_weights(costs: Floats, probabilities: Floats, level: float) -> Floats:
    order, weights = np.argsort(-costs, kind="stable"), np.zeros(costs.size)
    weights[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), 1 - level), prepend=0) / (1 - level)
    return weights


def exact_constraints(problem: TwoStageProblem, x: Floats, means: Floats | None) -> dict[str, ConstraintEstimate]:
    if (rows := problem.stochastic) is None or means is None:
        return {}
    bodies, limits = (
        rows.body(x, means).full().ravel().tolist(),
        zip(rows.lower.tolist(), rows.upper.tolist(), strict=True),
    )
    return {
        name: ConstraintEstimate(body, 0.0, (body, body), 0, 0, own, is_met=True)
        for name, body, own in zip(rows.names, bodies, limits, strict=True)
    }


def sampled_constraints(
    problem: TwoStageProblem, x: Floats, replies: Replies, batches: int, confidence: float
) -> tuple[dict[str, ConstraintEstimate], Floats | None]:
    """From batches of fresh scenarios, and also the means. The constraints share the risk (Bonferroni)."""
    if (rows := problem.stochastic) is None or not replies.feasible.all():
        return {}, None
    outputs, found = np.tile(problem.second_stage.sign * replies.values[:, None], len(problem.reads)), {}
    for at, bodies in enumerate(problem.quantities_per_run(x, outputs)[:, 1:].T):
        means, limits = batch_means(bodies, replies.feasible, batches), (float(rows.lower[at]), float(rows.upper[at]))
        mean, interval = Mean.of(means), batch_interval(means, bodies.size, float(np.ptp(bodies)))
        own, sure = as_estimate(mean, interval, 1, bodies.size), 1 - (1 - confidence) / len(rows.names)
        share, rounding = special.ndtri(sure) / special.ndtri(0.975), 10 * EXACT * abs(own.mean)
        low, high = (own.mean + share * (end - own.mean) for end in own.interval)
        is_met = bool(limits[0] <= low + rounding and high - rounding <= limits[1])
        found[rows.names[at]] = ConstraintEstimate(
            **vars(own), limits=limits, is_met=is_met, is_broken=not is_met and own.is_outside(*limits)
        )
    return found, problem.scores(outputs).mean(axis=0)
