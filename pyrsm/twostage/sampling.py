"""Too many scenarios to solve at once: growing samples, a fresh estimate, and a bound on the gap.

The time of an extensive form grows faster than its sample. So if it takes over a search without integers or feasibility
cuts, it solves 8 small samples, and the decision is the mean of their optima. The same samples bound the gap: each
judges the mean of the other seven. By convexity, the decision is no worse than those means are on average.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.protocol import Asking, Incumbent, Search
from pyrsm.solvers.programs import Clock, SolverStopped
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.duals import Duals
from pyrsm.twostage.estimate import batch_interval, batch_means, draw_batches
from pyrsm.twostage.first_plans import FirstPlans
from pyrsm.twostage.gaps import GAP_BATCHES, Averaging, Gaps, replicated_gaps
from pyrsm.twostage.pace import Pace
from pyrsm.twostage.requests import ScenarioBatch
from pyrsm.twostage.risk_limits import SampledLimits, sampled_constraints
from pyrsm.twostage.sample_solver import SampleSolver, Solved, Task, UnboundedSample
from pyrsm.twostage.solve import Assessed
from pyrsm.twostage.trials import try_decision

SAMPLED_TOLERANCE = 0.01
GROWTH = 7  # from one sample to the next
SMALLEST_SAMPLE = 50
FIRST_ROUND = 250  # solves, for each pass that a sample needs
SHARE_FOR_SEARCH, SHARE_FOR_ESTIMATE = 0.5, 0.1  # of the solves and of the time; the rest is for the gap
CONVINCING = 2000  # scenarios; fewer may all have missed a rare event
MOST_ESTIMATE_PER_SCENARIO = 10
EXTENSIVE_PASSES = 25  # take about as long as a small sample's extensive form
PILOT = 20  # scenarios, which show how long a solve takes, or that the start is far worse


def provisional(solved: Solved) -> Incumbent:
    return Incumbent(solved.x, solved.value, bound=solved.bound)


class SampleAverageApproximation:
    """Rounds of: solve growing samples, estimate the answer, bound its gap. Each round has four times the solves."""

    def __init__(self, solver: SampleSolver) -> None:
        self.solver, self.session, self.distribution = solver, solver.session, solver.second.distribution
        self.x: Floats | None = None
        self.start: Floats | None = None  # the user's, until a decision has beaten it
        self.duals: Callable[[Clock], Duals] | None = None
        self.size, self.has_seen_enough = 0, False
        self.unbounded: UnboundedSample | None = None
        self.sample_pace, self.solve_pace = Pace(), Pace()

    def run(self) -> Search:
        session, solver, earlier = self.session, self.solver, None
        tolerance = session.tolerance or (0.0 if session.has_budget or session.abs_tolerance else SAMPLED_TOLERANCE)
        # With nothing but a budget to stop it, one round makes the best use of that budget.
        effort = FIRST_ROUND if tolerance or session.abs_tolerance or session.has_time_limit else session.remaining
        while True:
            allowance = int(effort * (EXTENSIVE_PASSES if solver.averages else solver.passes))
            allowance = allowance if 2 * allowance < session.remaining else session.remaining
            floor = session.remaining - allowance
            if not solver.averages:
                yield from self.improve(int(SHARE_FOR_SEARCH * allowance), effort // 2)
            if self.x is None:
                if not floor and self.unbounded is not None:
                    raise self.unbounded
                if not floor:
                    return False
            else:
                assessment = yield from self.conclude(self.x, floor, allowance)
                is_hurried = self.sample_pace.is_hurried and not assessment.failure
                if is_hurried and earlier is not None and earlier.gap < assessment.gap:
                    raise SolverStopped
                yield (earlier := assessment)
                is_last = not floor or self.size >= solver.largest
                enough = max(tolerance * abs(assessment.mean.value), session.abs_tolerance or 0)
                is_close = (tolerance or enough) and assessment.gap <= enough + 1e-12
                is_met = all(own.is_met for own in assessment.constraints.values())
                if is_close and ((self.has_seen_enough and is_met) or is_last):
                    return True
                if is_hurried:  # a further round would have less time still
                    raise SolverStopped
                if is_last and (session.remaining > allowance or solver.averages):
                    session.remark("Solves were left over, because a larger sample would be too slow to solve.")
                if (is_last and not assessment.failure) or session.remaining < max(allowance // 4, 60):
                    return False
            effort *= 4

    def improve(self, allowance: int, largest: int) -> Asking[None]:
        solver, floor, is_first = self.solver, self.session.remaining - allowance, True
        clock = solver.share_of_time(SHARE_FOR_SEARCH)
        while (left := self.session.remaining - floor) > 0:
            affordable = min(int(left / (1.2 * solver.passes)), solver.largest, largest)
            if affordable < 1.3 * self.size and not is_first:
                return
            # The last sample takes all that is left, so none before it may be nearly as large.
            size = max(GROWTH * self.size, SMALLEST_SAMPLE)
            wanted = max(affordable, 1) if affordable < 2.5 * size else size
            if (size := self.sample_pace.fitting(wanted, clock)) < min(wanted, 1.3 * self.size):
                return
            try:
                solved = yield from self.solve(solver.fresh_task(size, self.x, left, clock))
            except UnboundedSample as error:
                if size >= CONVINCING:
                    raise
                self.unbounded, self.size = error, size if self.x is None else self.size
                if size >= affordable or self.x is not None:
                    return
                continue
            was_cut_short = self.sample_pace.note(size, clock)
            if solved is not None:
                self.x, self.size, self.duals = solved.x, size, solved.duals
            if solved is None or size >= affordable or was_cut_short or solver.averages:
                return
            is_first = False

    def solve(self, task: Task) -> Asking[Solved | None]:
        solver, before = self.solver, self.session.remaining
        plans = FirstPlans(solver, task.sample, provisional, self.margins(task))
        if self.x is None:
            yield from plans.run(task.allowance - len(task.sample.rows))
            self.start = None if plans.start is None else plans.start.x
        elif self.session.has_time_limit and solver.has_integers:  # a tree that is cut short may have found only worse
            yield from plans.consider(self.x, task.clock)
        task = replace(task, allowance=task.allowance - before + self.session.remaining, incumbent=plans.best)
        return plans.joined((yield from solver.solve(replace(task, needs_bound=False, report=plans.report))))

    def margins(self, task: Task) -> SampledLimits:
        problem = self.solver.problem
        return SampledLimits(problem, replace(task, needs_bound=False), self.session.confidence, problem.magnitude)

    def conclude(self, x: Floats, floor: int, allowance: int) -> Asking[Assessed]:
        """Settle on this round's decision, estimate it, and bound its gap."""
        solver, session, averaging = self.solver, self.session, None
        origin = f"the best for a sample of {self.size:,} scenarios"
        if solver.averages:
            affordable = (session.remaining - floor - int(2 * SHARE_FOR_ESTIMATE * allowance)) // (2 * GAP_BATCHES)
            size = max(allowance // (GAP_BATCHES * EXTENSIVE_PASSES), SMALLEST_SAMPLE)
            size = max(min(size, affordable, solver.largest), 1)
            self.sample_pace = Pace()
            if (mean := (yield from (averaging := Averaging(solver)).run(size, self.sample_pace))) is None:
                averaging, solver.averages = None, False
            else:
                self.x, self.size, self.duals = (x := mean), size, averaging.duals
                scenarios = sum(len(task.sample.rows) for task, _ in averaging.solved)
                origin = f"the mean of the best for {len(averaging.solved)} samples, of {scenarios:,} scenarios in all"
        solves = yield from self.solves_for_estimate(x, int(SHARE_FOR_ESTIMATE * allowance))
        if self.start is not None and not np.array_equal(self.start, x):
            self.start = yield from self.unbeaten(self.start, x, solves // 2)
            if self.start is not None:
                x, origin = self.start, "the start, since the search found none that did better in fresh scenarios"
        assessed, gaps = yield from self.estimate(x, solves)
        if gaps.failure is None and averaging is not None:
            gaps = yield from averaging.gaps(self.start)
        elif gaps.failure is None:
            largest = max(self.size if session.has_budget else self.size // 2, 1)
            gaps = yield from replicated_gaps(solver, x, floor, largest, self.sample_pace)
        if gaps.failure is not None:
            failed, scenarios_there, replies = gaps.failure
            failure = solver.problem.failure("infeasible", failed, scenarios_there[np.argmin(replies.feasible)])
            self.start = None
            yield from solver.exclude(*gaps.failure, is_sampled=True)
            return replace(assessed, failure=failure, failures=int(np.sum(~replies.feasible)))
        # Samples that all agree with the decision show no spread, and so say nothing of their own error.
        disagreeing = sum(1 for found in gaps.values if found > 1e-9 * abs(assessed.value))
        self.has_seen_enough = 2 * disagreeing >= GAP_BATCHES or gaps.scenarios >= CONVINCING
        note = f"The decision is {origin}, and the gap is a 95% bound from {len(gaps.values)} independent samples."
        return replace(assessed, gap=gaps.bound, note=note)

    def solves_for_estimate(self, x: Floats, wanted: int) -> Asking[int]:
        solver, wanted = self.solver, min(wanted, MOST_ESTIMATE_PER_SCENARIO * self.solver.largest)
        if self.session.has_time_limit and wanted > PILOT:
            scenarios = self.distribution.draw(size := PILOT // 4, self.session.rng)
            self.solve_pace.fitting(size, Clock())
            yield from ScenarioBatch(x, scenarios).ask()
            self.solve_pace.note(size, Clock())
            # The search has had half the time, so this is the same share of the whole.
            wanted = self.solve_pace.fitting(wanted - size, solver.share_of_time(3 * SHARE_FOR_ESTIMATE))
        return max(wanted, 2)

    def unbeaten(self, start: Floats, x: Floats, most: int) -> Asking[Floats | None]:
        """The start, unless x is clearly better in fresh scenarios. On its own sample x always looks better."""
        solver, problem = self.solver, self.solver.problem
        for size, errors in [(PILOT, 4)] * (most >= 2 * PILOT) + [(max(most - PILOT * (most >= 2 * PILOT), 2), 1)]:
            task = solver.fresh_task(size, None, 0, Clock())
            theirs, replies = yield from try_decision(problem, start, task.sample, task.clock)
            if theirs is None or replies is None:
                return None
            if (ours := (yield from try_decision(problem, x, task.sample, task.clock)).solved) is None:
                continue
            assert theirs.costs is not None
            assert ours.costs is not None
            gain = Mean.of(problem.totals(theirs.x, theirs.costs) - problem.totals(ours.x, ours.costs))
            if gain.value > errors * gain.stderr:
                return None
        return (
            None if theirs is None or replies is None or self.margins(task).cuts(start, replies)[1].size else theirs.x
        )

    def estimate(self, x: Floats, solves: int) -> Asking[tuple[Assessed, Gaps]]:
        """With no gap yet, but with a failure if x is infeasible in a scenario."""
        problem, session = self.solver.problem, self.session
        batches = draw_batches(self.distribution, solves, session.rng)
        replies = yield from ScenarioBatch(x, scenarios := np.concatenate(batches)).ask()
        means = batch_means(problem.totals(x, replies.values), replies.feasible, len(batches))
        constraints, outputs = sampled_constraints(problem, x, replies, len(batches), session.confidence)
        costs = replies.values[replies.feasible]
        assessed = Assessed(
            x,
            (mean := Mean.of(means)).value,
            False,
            mean=mean,
            gap=math.inf,
            interval=batch_interval(means, len(scenarios), abs(problem.recourse_weight) * session.spread),
            constraints=constraints,
            means=outputs,
            costs=(costs, np.full(costs.size, 1 / len(scenarios))),
            duals=self.duals,
        )
        return assessed, Gaps(failure=None if replies.feasible.all() else (x, scenarios, replies))
