"""The trust-region L-shaped method, after Linderoth and Wright (2003), on one sample with all integers relaxed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.errors import SolverError, count, listing
from pyrsm.run.protocol import Asking
from pyrsm.solvers.programs import Clock, Rows
from pyrsm.twostage.dual_pool import DualPool
from pyrsm.twostage.duals import Duals, in_users_terms
from pyrsm.twostage.master import Master, Proposal
from pyrsm.twostage.own_cuts import OwnCuts
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import fresh_sample
from pyrsm.twostage.risk_limits import SampledLimits
from pyrsm.twostage.sample_solver import Solved, Task, UnboundedSample

if TYPE_CHECKING:
    from pyrsm.twostage.l_shaped import CuttingPlanes

CUT_ENTRIES = 2000  # that one pass may add to the master
GROUPS_PER_VARIABLE = 4
FREE_PASSES, SCENARIOS_PER_FREE_PASS = 4, 250  # on stored cuts and duals, before each real one
MOST_POOL_MISSES = 4  # in a row; where scenarios differ much, one's duals say little of another
CHEAP_MASTER = 30  # variables; with so few, the bound is worked out after every pass
RISE = 10  # of the cost, in tolerances, that a probe for the bound aims at
LOOSE = 10  # tolerances; a bound that is further off may use the overdraft
IDLE_PASSES = 20  # for each variable
RUNAWAY = 1e10  # times the first radius


class Descent:
    """The iterations on one sample."""

    def __init__(self, planes: "CuttingPlanes", task: Task, most_passes: float) -> None:
        self.most_passes, self.is_slow, self.has_converged = most_passes, False, False
        self.planes, self.task, self.size = planes, task, len(task.sample.rows)
        self.data = planes.stage.random_limits(task.sample.rows)
        self.best: Solved | None = None
        self.own_cuts, self.reach = OwnCuts(), planes.reach if task.needs_bound else math.inf
        self.radius, self.strikes, self.slack, self.cuts_added, self.pool_misses = planes.radius, 0, 0.0, 0, 0
        self.limits = SampledLimits(planes.problem, task, planes.session.confidence, planes.sizes)
        self.sample_id, self.passes = task.sample_id or fresh_sample(planes.session), 0
        self.is_hopeless = self.is_stuck = False
        self.last_infeasible = np.zeros(0)
        self.master: Master
        self.averaging: sparse.csr_array

    def run(self) -> Asking[Solved | None]:
        planes, task, session = self.planes, self.task, self.planes.session
        floor, idle, before = session.remaining - task.allowance, 0, (math.nan, math.nan)
        assert task.start is not None
        x, predicted, replies = task.start, math.nan, task.replies
        while replies is not None or (task.clock.seconds_left() > 0 and self.can_afford_pass(floor)):
            if replies is None:
                replies = yield from planes.kinds[0].at(x, task.sample.rows, self.sample_id, None)
            if not self.passes:
                self.build_master(replies)
            self.passes += 1
            if replies.feasible.all():
                is_news = self.learn(x, replies, predicted)
            else:
                is_news = yield from self.cut_off(x, replies)
            if self.is_stuck:
                return self.best
            replies = None
            if task.overdraft and self.passes >= planes.passes / 2 and self.refresh_bound() is None:
                self.radius *= 4  # only a cut from beyond the optimum can close the model
            # A solve that is stopped from outside reports the last bound, so refresh it now and then.
            is_due = task.needs_bound and self.passes >= 8 and self.passes.bit_count() == 1
            if task.report is not None and self.best is not None and (is_due or x.size <= CHEAP_MASTER):
                self.refresh_bound()
            # Where rounding swamps the cuts, they keep coming and yet change nothing.
            value, bound = (math.nan, math.nan) if self.best is None else (self.best.value, self.best.bound)
            is_idle = value >= before[0] - self.slack and bound <= before[1] + self.slack
            idle, before = idle + 1 if is_idle else 0, (value, bound)
            proposal = self.propose(x) if is_news and idle < IDLE_PASSES * (x.size + 5) else None
            if self.best is not None and task.report is not None:
                yield task.report(self.best)
            self.has_converged = proposal is None
            self.is_slow = not self.has_converged and (self.is_hopeless or self.passes >= self.most_passes)
            if proposal is None or self.is_slow:
                break
            x, predicted = self.within_reach(proposal)
            if self.passes == 1 and (known := task.incumbent) and (self.best is None or known.value < self.best.value):
                x, predicted = known.x, known.value
        if task.needs_bound and self.best is not None and self.best.value - self.best.bound > self.enough():
            self.refresh_bound()
        if task.report is not None and self.best is not None:
            moved = self.distance(task.start, self.best.x)
            planes.radius = min(max(moved / 4, planes.radius / 10), planes.radius * 4) if moved else planes.radius
            planes.reach = math.inf if moved else self.radius
        return self.best

    def can_afford_pass(self, floor: int) -> bool:
        spare = self.planes.session.remaining - self.size - max(floor, 0)
        if spare >= 0 or spare + self.task.overdraft < 0:
            return spare >= 0
        self.refresh_bound()
        return self.best is None or self.best.value - self.best.bound > LOOSE * self.enough()

    def build_master(self, replies: Replies) -> None:
        """Each group of scenarios gets its own cuts. More groups need fewer passes, but make the master slower."""
        planes, probabilities = self.planes, self.task.sample.probabilities
        entries = max(np.count_nonzero(np.abs(replies.slopes * planes.sizes) > 1e-9 * planes.unit) / self.size, 1)
        groups = planes.cut_groups or int(
            min(max(CUT_ENTRIES / entries, 10), GROUPS_PER_VARIABLE * planes.problem.reads.sum() + 1)
        )
        members = np.arange(self.size) % groups
        weights = np.bincount(members, probabilities).astype(float)
        shares = planes.weight * probabilities / np.where(weights > 0, weights, 1)[members]
        self.averaging = sparse.csr_array((shares, (members, np.arange(self.size))))
        self.is_hopeless = planes.is_hopeless(self.size, weights.size)
        self.master = Master(planes.first, planes.scaling, planes.unit, weights, planes.problem.solvers)
        self.master.add_feasibility_cuts(*self.new_feasibility_cuts())

    def new_feasibility_cuts(self) -> tuple[Floats, Floats]:
        new, self.cuts_added = self.planes.feasibility_cuts[self.cuts_added :], len(self.planes.feasibility_cuts)
        return np.array([slopes for slopes, _ in new]), np.array([limit for _, limit in new])

    def cut_off(self, x: Floats, replies: Replies) -> Asking[bool]:
        if np.array_equal(x, self.last_infeasible):  # the master's solver cannot tell that the cut excludes it
            if math.isinf(self.most_passes):
                raise SolverError(
                    "The first stage's solver keeps proposing a decision that a cut excludes. "
                    f"{self.planes.last_failure} Tighten that solver's tolerances, or use the method 'extensive'."
                )
            self.is_stuck = self.is_slow = True
            return False
        self.last_infeasible = x
        yield from self.planes.cut_off(x, self.task.sample.rows, replies, is_sampled=self.task.noise_share > 0)
        self.master.add_feasibility_cuts(*self.new_feasibility_cuts())
        return True

    def learn(self, x: Floats, replies: Replies, predicted: float) -> bool:
        """Add the cuts, and move or resize the trust region. Return whether anything has changed."""
        planes, probabilities = self.planes, self.task.sample.probabilities
        if self.data is not None:
            planes.pool = planes.pool or DualPool(x.size, self.data.shape[1])
            planes.pool.add(x, self.data, replies.values, replies.slopes, replies.limit_slopes)
        self.own_cuts.add(x, replies.values, replies.slopes)
        added = self.master.add_cuts(x, self.averaging @ replies.values, self.averaging @ replies.slopes)
        if (violated := self.limits.cuts(x, replies))[1].size:
            self.master.add_feasibility_cuts(*violated)
            return True
        totals = planes.problem.totals(x, replies.values)
        value = float(probabilities @ totals)
        ratio = math.nan if self.best is None else (self.best.value - value) / max(self.best.value - predicted, 1e-300)
        if self.best is not None and math.isfinite(self.reach):
            rise, length = (value - self.best.value) / self.enough(), self.distance(self.best.x, x)
            self.reach = length * float(np.clip(math.sqrt(RISE / rise) if rise > 0 else 4, 0.25, 8))
        if self.best is None or ratio > 1e-4:
            if self.best is not None and ratio > 0.5 and self.distance(self.best.x, x) > 0.99 * self.radius:
                self.radius *= 2
            bound = -math.inf if self.best is None else self.best.bound
            self.best, self.strikes = Solved(x, value, bound, self.limits.means(replies.values), replies.values), 0
            stderr = math.sqrt(probabilities @ (totals - value) ** 2 / self.size)
            # An optimum near zero is judged against the costs that cancel in it.
            gross = float(abs(planes.first.cost) @ abs(x) + planes.weight * probabilities @ abs(replies.values))
            self.slack = max(self.task.noise_share * stderr, 1e-9 * gross, 1e-9 * planes.unit)
            self.master.drop_idle_cuts()
            return True
        self.strikes += ratio < 0
        if math.isinf(self.reach) and (ratio < -3 or (self.strikes >= 3 and ratio < -1)):
            self.radius, self.strikes = min(self.radius, self.distance(self.best.x, x)) / min(-ratio, 4), 0
        return added > 0

    def propose(self, last: Floats) -> Proposal | None:
        """The next decision to try, or None if the best one is good enough."""
        planes, best, was_widened = self.planes, self.best, False
        if best is None:
            return self.nearest_feasible(last)
        # The larger the sample, the more master solves a real pass is worth.
        free_passes = max(FREE_PASSES, self.size // SCENARIOS_PER_FREE_PASS) if planes.cut_groups is None else 0
        while True:
            self.refuse_runaway()
            proposal = self.master.solve(best.x, self.half_widths(self.radius))
            gain = 0.0 if proposal is None else best.value - proposal.value
            if self.task.needs_bound and 0.3 * self.enough() < gain <= self.enough():
                self.refresh_bound()
                if best.value - (self.best or best).bound <= self.enough():
                    return None
            if proposal is not None and gain > self.enough() * (0.3 if self.task.needs_bound else 1):
                if not free_passes:
                    return proposal
                values, slopes = self.free_pass(proposal.x)
                at_least = float(self.task.sample.probabilities @ planes.problem.totals(proposal.x, values))
                if at_least - proposal.value < 0.3 * gain:
                    return replace(proposal, value=max(at_least, proposal.value))
                self.master.add_cuts(proposal.x, self.averaging @ values, self.averaging @ slopes)
                free_passes -= 1
                continue
            # Little is left to gain in the box, which says little about the rest if the box is small.
            if self.task.needs_bound:
                outside = self.refresh_bound()
                if best.value - best.bound <= self.enough() or (
                    outside and best.value - outside.value <= self.enough()
                ):
                    return None
                # By convexity, this share of the way to the model's minimum gains enough to be worth a pass.
                share = 2 * self.enough() / max(best.value - outside.value, 2 * self.enough()) if outside else 0
                if math.isinf(self.reach):
                    self.reach = 2 * self.radius
                self.radius = max(4 * self.radius, share * self.distance(best.x, outside.x) if outside else 0)
            elif was_widened:
                return None
            else:
                self.radius, was_widened = 4 * self.radius, True

    def within_reach(self, proposal: Proposal) -> tuple[Floats, float]:
        """While the bound is being proved, go only part of the way to the proposal.

        Either the cost falls along the way, or a cut from nearby excludes the whole ray. A cut from far off is slack
        at the optimum, and does little for the bound.
        """
        if self.best is None or (length := self.distance(self.best.x, proposal.x)) <= self.reach:
            return proposal.x, proposal.value
        share, best = self.reach / length, self.best
        return best.x + share * (proposal.x - best.x), best.value + share * (proposal.value - best.value)

    def free_pass(self, x: Floats) -> tuple[Floats, Floats]:
        """The best cut at x for each scenario, from what is already known."""
        values, slopes = self.own_cuts.bounds(x)
        if self.planes.pool is None or self.data is None or self.pool_misses >= MOST_POOL_MISSES:
            return values, slopes
        pooled, pooled_slopes = self.planes.pool.bounds(x, self.data)
        is_help = self.planes.weight * np.mean(np.maximum(pooled - values, 0)) > 0.1 * self.enough()
        self.pool_misses = 0 if is_help else self.pool_misses + 1
        return np.maximum(values, pooled), np.where((pooled > values)[:, None], pooled_slopes, slopes)

    def nearest_feasible(self, last: Floats) -> Proposal:
        """With no feasible decision yet, widen the box around the last one until the cuts leave room in it."""
        while (proposal := self.master.solve(last, self.half_widths(self.radius))) is None:
            self.radius *= 4
            if self.radius > RUNAWAY * self.planes.first_radius:
                raise self.limits.infeasible() or self.planes.infeasible()
        return proposal

    def refresh_bound(self) -> Proposal | None:
        """The model's minimum without the box, which bounds the sample's optimum."""
        if self.best is None:
            return None
        if (proposal := self.master.solve(self.best.x, self.half_widths(math.inf))) is not None:
            self.best = replace(self.best, bound=max(self.best.bound, proposal.bound))
        return proposal

    def duals(self, x: Floats, is_proved: bool, more: Sequence[Rows], clock: Clock) -> Duals:
        """From the master with `more` cuts. Until x `is_proved` optimal, that is trusted only in its box."""
        problem, made = self.planes.problem, self.limits.made
        cuts = [*self.planes.feasibility_cuts, *(own[1:] for own in made)]
        limits = self.master.feasibility_cuts(np.array([own[0] for own in cuts]), np.array([own[1] for own in cuts]))
        box = self.half_widths(math.inf if is_proved else self.radius)
        if (found := self.master.duals(x, box, [*more, limits], clock)) is None:
            return {}, []
        rows = dict(zip(problem.constraints.names, found[0].tolist(), strict=True))
        if (stochastic := problem.stochastic) is not None:
            rows |= dict.fromkeys(stochastic.names, 0.0)
            uppers = np.isfinite(stochastic.upper).sum()
            for (side, *_), dual in zip(reversed(made), found[2][::-1].tolist(), strict=False):
                rows[stochastic.names[stochastic.sides[side]]] += -dual if side < uppers else dual
        return in_users_terms(problem, x, rows, found[1])

    def refuse_runaway(self) -> None:
        assert self.best is not None
        planes = self.planes
        far = np.abs(self.best.x / planes.scale) > RUNAWAY / 100 * planes.first_radius
        if far.any() and self.refresh_bound() is None:
            raise UnboundedSample(
                f"The objective is unbounded over {count(self.size, 'scenario')}: it improves without limit along "
                f"{listing(np.array(planes.problem.names)[far])}. Add a bound or a constraint there."
            )
        if math.isinf(self.radius):
            raise SolverError("The first stage gets no bound. Check it for numbers of very different sizes.")

    def enough(self) -> float:
        assert self.best is not None
        return max(self.task.tolerance * abs(self.best.value), self.slack)

    def half_widths(self, radius: float) -> Floats:
        return radius * self.planes.scale

    def distance(self, one: Floats, other: Floats) -> float:
        return float(np.abs((one - other) / self.planes.scale).max())
