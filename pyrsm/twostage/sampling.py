"""Which samples to solve: all the scenarios if they are few, and otherwise growing samples and a bound on the gap."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import count
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Incumbent, Search
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.estimate import batch_interval, batch_means, draw_batches
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.requests import ScenarioBatch, fresh_sample
from pyrsm.twostage.risk_limits import exact_constraints, sampled_constraints
from pyrsm.twostage.sample_solver import SampleSolver, Solved, Task, UnboundedSample
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.solve import Assessed

EXACT_TOLERANCE, SAMPLED_TOLERANCE = 1e-6, 0.01
GROWTH = 7  # from one sample to the next
SMALLEST_SAMPLE = 50
NOISE_SHARE = 0.01
FIRST_ROUND = 250  # solves, for each pass that a sample needs
SHARE_FOR_SEARCH, SHARE_FOR_ESTIMATE = 0.5, 0.1  # the rest is for the gap
GAP_BATCHES = 8
CONVINCING = 2000  # scenarios; fewer may all have missed a rare event
MOST_ESTIMATE_PER_SCENARIO = 10


def _provisional(solved: Solved) -> Incumbent:
    return Incumbent(solved.x, solved.value, bound=solved.bound)


def _exact(problem: TwoStageProblem, solved: Solved) -> Incumbent:
    return Assessed(
        **vars(_provisional(solved)),
        mean=Mean(solved.value),
        gap=max(solved.value - solved.bound, 0),
        constraints=exact_constraints(problem, solved.x, solved.means),
        means=solved.means,
    )


def solve_all(solver: SampleSolver, warm_up: bool) -> Search:
    """`warm_up` first solves small samples, whose passes are cheap, to start near the optimum."""
    session, distribution = solver.session, solver.second.distribution
    every, tolerance, start = distribution.enumerated(), session.tolerance or EXACT_TOLERANCE, None
    size = len(every.rows)
    session.remark(f"The objective and the gap are exact, over {count(size, 'scenario')}.")
    for part in reversed(
        [size // GROWTH**level for level in range(1, 5) if warm_up and size // GROWTH**level >= SMALLEST_SAMPLE]
    ):
        task = Task(Table.equally_likely(every.draw(part, session.rng)), start, session.remaining // 8, 1e-4)
        solved = yield from solver.solve_if_bounded(replace(task, needs_bound=False, report=_provisional))
        start = start if solved is None else solved.x
    solved = yield from solver.solve(
        Task(every, start, session.remaining, tolerance, report=partial(_exact, solver.problem))
    )
    if solved is None:
        return False
    yield replace(_exact(solver.problem, solved), is_iteration=False)
    gap, has_solves_left = solved.value - solved.bound, session.remaining >= size
    is_wide = gap > max(100 * tolerance * abs(solved.value), 1e-5 * session.spread, 1e-8)
    if is_wide and has_solves_left and not any(remark.warning for remark in session.remarks):
        session.warn(advice.WIDE_GAP)
    return gap <= tolerance * abs(solved.value) or has_solves_left


class SampleAverageApproximation:
    """Rounds of: solve growing samples, estimate the answer, bound its gap. Each round has four times the solves."""

    def __init__(self, solver: SampleSolver) -> None:
        self.solver, self.session, self.distribution = solver, solver.session, solver.second.distribution
        self.x: Floats | None = None
        self.size, self.has_seen_enough = 0, False
        self.unbounded: UnboundedSample | None = None

    def run(self) -> Search:
        session = self.session
        tolerance = session.tolerance or (0.0 if session.has_budget or session.abs_tolerance else SAMPLED_TOLERANCE)
        # With nothing but a budget to stop it, one round makes the best use of that budget.
        effort = FIRST_ROUND if tolerance or session.abs_tolerance or session.has_time_limit else session.remaining
        while True:
            allowance = int(effort * self.solver.passes)
            allowance = allowance if 2 * allowance < session.remaining else session.remaining
            floor = session.remaining - allowance
            yield from self.improve(int(SHARE_FOR_SEARCH * allowance), effort // 2)
            if self.x is None:
                if not floor and self.unbounded is not None:
                    raise self.unbounded
                if not floor:
                    return False
            else:
                assessment = yield from self.assess(self.x, floor, int(SHARE_FOR_ESTIMATE * allowance))
                yield assessment
                is_last = not floor or self.size >= self.solver.largest
                enough = max(tolerance * abs(assessment.mean.value), session.abs_tolerance or 0)
                is_close = (tolerance or enough) and assessment.gap <= enough + 1e-12
                is_met = all(own.is_met for own in assessment.constraints.values())
                if is_close and ((self.has_seen_enough and is_met) or is_last):
                    return True
                if is_last and session.remaining > allowance:
                    session.remark("Solves were left over, because a larger sample would be too slow to solve.")
                if (is_last and not assessment.failure) or session.remaining < max(allowance // 4, 60):
                    return False
            effort *= 4

    def improve(self, allowance: int, largest: int) -> Asking[None]:
        solver, floor, is_first = self.solver, self.session.remaining - allowance, True
        while (left := self.session.remaining - floor) > 0:
            affordable = min(int(left / (1.2 * solver.passes)), solver.largest, largest)
            if affordable < 1.3 * self.size and not is_first:
                return
            # The last sample takes all that is left, so none before it may be nearly as large.
            size = max(GROWTH * self.size, SMALLEST_SAMPLE)
            size = max(affordable, 1) if affordable < 2.5 * size else size
            try:
                solved = yield from solver.solve(self.task(size, left, needs_bound=False, report=_provisional))
            except UnboundedSample as error:
                if size >= CONVINCING:
                    raise
                self.unbounded, self.size = error, size if self.x is None else self.size
                if size >= affordable or self.x is not None:
                    return
                continue
            if solved is not None:
                self.x, self.size = solved.x, size
            if solved is None or size >= affordable:
                return
            is_first = False

    def task(self, size: int, allowance: int, **more: object) -> Task:
        sample = Table.equally_likely(self.distribution.draw(size, self.session.rng))
        return Task(sample, self.x, allowance, EXACT_TOLERANCE, NOISE_SHARE, **more)  # type: ignore[arg-type]

    def assess(self, x: Floats, floor: int, for_estimate: int) -> Asking[Assessed]:
        """Estimate x, and bound its gap by multiple replications (Mak, Morton and Wood, 1999).

        In a fresh sample, x's cost less the sample's own optimum overstates x's gap on average. A bound below that
        optimum overstates it further, so a replication that runs out of solves is still valid.
        """
        solver, session = self.solver, self.session
        for_estimate = min(max(for_estimate, 2), MOST_ESTIMATE_PER_SCENARIO * solver.largest)
        batches = draw_batches(self.distribution, for_estimate, session.rng)
        scenarios = np.concatenate(batches)
        replies = yield from ScenarioBatch(x, scenarios).ask()
        totals = solver.problem.totals(x, replies.values)
        means = batch_means(totals, replies.feasible, len(batches))
        mean = Mean.of(means)
        constraints, outputs = sampled_constraints(solver.problem, x, replies, len(batches), session.confidence)

        gaps: list[float] = []
        largest = max(self.size if session.has_budget else self.size // 2, 1)
        while replies.feasible.all() and len(gaps) < GAP_BATCHES:
            # Half a share is held back, for a sample that needs more passes than the others.
            allowance = int((session.remaining - floor) / (GAP_BATCHES - len(gaps) + 0.5))
            size = int(np.clip(allowance / (1.5 * solver.passes + 1), 1, largest))
            overdraft = (session.remaining - floor - allowance) // (1 if len(gaps) + 1 == GAP_BATCHES else 2)
            task = self.task(size, allowance - size, overdraft=overdraft, sample_id=fresh_sample(session))
            scenarios = task.sample.rows
            replies = yield from ScenarioBatch(x, scenarios, task.sample_id).ask()
            if replies.feasible.all():
                solved = yield from solver.solve_if_bounded(replace(task, replies=replies))
                gaps.append(
                    math.inf if solved is None else solver.problem.totals(x, replies.values).mean() - solved.bound
                )
        interval = batch_interval(means, len(totals), abs(solver.problem.recourse_weight) * session.spread)
        assessed = Assessed(x, mean.value, False, mean=mean, gap=math.inf, interval=interval)
        assessed = replace(assessed, constraints=constraints, means=outputs)
        if not replies.feasible.all():
            failure = solver.problem.failure("infeasible", x, scenarios[np.argmin(replies.feasible)])
            failures = int(np.sum(~replies.feasible))
            yield from solver.exclude(x, scenarios, replies, is_sampled=True)
            return replace(assessed, failure=failure, failures=failures)
        gap = Mean.of(np.maximum(gaps, 0)).quantile(0.95) if np.isfinite(gaps).all() else math.inf
        # Samples that all agree with the decision show no spread, and so say nothing of their own error.
        disagreeing = sum(1 for found in gaps if found > 1e-9 * abs(mean.value))
        self.has_seen_enough = 2 * disagreeing >= GAP_BATCHES or GAP_BATCHES * len(scenarios) >= CONVINCING
        note = (
            f"The decision is the best for a sample of {self.size:,} scenarios, and the gap is a 95% bound from "
            f"{GAP_BATCHES} independent samples."
        )
        return replace(assessed, gap=gap, note=note)
