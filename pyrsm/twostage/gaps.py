"""A decision's gap, by multiple replications (Mak, Morton and Wood, 1999).

In a fresh sample, the decision's cost less the sample's own optimum overstates its gap on average. A bound below that
optimum overstates it further, so a replication that runs out of solves or of time is still valid.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.protocol import Asking
from pyrsm.solvers.programs import Clock
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.duals import Duals
from pyrsm.twostage.pace import Pace
from pyrsm.twostage.relaxations import for_the_mean, mean_gives_a_bound
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import ScenarioBatch, fresh_sample
from pyrsm.twostage.sample_solver import SampleSolver, Solved, Task

GAP_BATCHES = 8
FEWEST_BATCHES = 3  # when time is short
SHARE_FOR_AVERAGING = 0.75  # of the time


@dataclass(eq=False)
class Gaps:
    """One for each sample, unless a decision turned out to be infeasible."""

    values: list[float] = field(default_factory=list)
    scenarios: int = 0  # in all
    failure: tuple[Floats, Floats, Replies] | None = None  # the decision, the scenarios, and its replies there

    @property
    def bound(self) -> float:
        """With 95% confidence."""
        is_known = len(self.values) > 1 and np.isfinite(self.values).all()
        return Mean.of(np.maximum(self.values, 0)).quantile(0.95) if is_known else math.inf

    def add(self, solver: SampleSolver, x: Floats, scenarios: Floats, replies: Replies, bound: float) -> None:
        if replies.feasible.all():
            self.values.append(solver.problem.totals(x, replies.values).mean() - bound)
            self.scenarios += len(scenarios)
        else:
            self.failure = x, scenarios, replies


def replicated_gaps(solver: SampleSolver, x: Floats, floor: int, largest: int, pace: Pace) -> Asking[Gaps]:
    """It spends the solves down to `floor`, on samples of at most `largest` scenarios."""
    session, gaps = solver.session, Gaps()
    while gaps.failure is None and (to_come := GAP_BATCHES - len(gaps.values)):
        # Half a share is held back, for a sample that needs more passes than the others.
        allowance, clock = int((session.remaining - floor) / (to_come + 0.5)), solver.share_of_time(1 / (to_come + 0.5))
        if len(gaps.values) >= FEWEST_BATCHES and pace.seconds > clock.seconds_left():
            break
        size = pace.fitting(int(np.clip(allowance / (1.5 * solver.passes + 1), 1, largest)), clock)
        overdraft = (session.remaining - floor - allowance) // (1 if to_come == 1 else 2)
        task = solver.fresh_task(size, x, allowance - size, clock)
        task, bound = replace(task, overdraft=overdraft, sample_id=fresh_sample(session)), -math.inf
        replies = yield from ScenarioBatch(x, task.sample.rows, task.sample_id).ask()
        if replies.feasible.all():
            solved = yield from solver.solve_if_bounded(replace(task, replies=replies))
            bound, was_cut_short = -math.inf if solved is None else solved.bound, pace.note(size, clock)
            if math.isinf(bound) and was_cut_short and size > 1 and not gaps.values:
                continue  # the first sample only showed how large they may be
            if (was_cut_short or math.isinf(bound)) and mean_gives_a_bound(solver.whole):
                bound = max(bound, for_the_mean(solver.whole, task.sample, solver.share_of_time(0.5)).bound)
            if math.isinf(bound) and was_cut_short:
                continue
        gaps.add(solver, x, task.sample.rows, replies, bound)
    return gaps


class Averaging:
    """Where large samples are slow: the decision is the mean of several small samples' optima.

    The same samples bound its gap. Each one judges the mean of the others' optima, which never saw it. The decision is
    the mean of those means, and so by convexity is no worse than they are on average.
    """

    def __init__(self, solver: SampleSolver) -> None:
        self._solver, self.solved = solver, list[tuple[Task, Solved]]()

    def run(self, size: int, pace: Pace) -> Asking[Floats | None]:
        """None if too few samples could be solved."""
        solver, whole_time = self._solver, self._solver.share_of_time(SHARE_FOR_AVERAGING)
        for _ in range(2 * GAP_BATCHES):
            to_come, left = GAP_BATCHES - len(self.solved), solver.problem.solvers.clock.seconds_left()
            if not to_come or whole_time.must_stop() or solver.session.remaining < 2 * size:
                break
            share = 1.0 if math.isinf(left) else whole_time.seconds_left() / left / to_come
            clock = solver.share_of_time(share)
            task = solver.fresh_task(pace.fitting(size, clock), None, size, clock)
            solved = yield from solver.solve_if_bounded(task)
            was_cut_short = pace.note(len(task.sample.rows), clock)
            if solved is not None and math.isfinite(solved.bound):
                self.solved.append((task, solved))
            elif not was_cut_short:
                return None
        return self._mean(without=None) if len(self.solved) >= FEWEST_BATCHES else None

    def gaps(self, other: Floats | None = None) -> Asking[Gaps]:
        """Of the mean, or of an `other` decision that owes nothing to these samples."""
        gaps = Gaps()
        for task, solved in self.solved:
            x = self._mean(without=solved) if other is None else other
            replies = yield from ScenarioBatch(x, task.sample.rows).ask()
            gaps.add(self._solver, x, task.sample.rows, replies, solved.bound)
            if gaps.failure is not None:
                break
        return gaps

    def duals(self, clock: Clock) -> Duals:
        """The mean of the samples' own."""
        found = [each for _, own in self.solved if own.duals is not None and (each := own.duals(clock))[1]]
        if not found:
            return {}, []
        rows = {name: float(np.mean([own[name] for own, _ in found])) for name in found[0][0]}
        return rows, np.mean([reduced for _, reduced in found], axis=0).tolist()

    def _mean(self, without: Solved | None) -> Floats:
        problem = self._solver.problem
        mean = np.mean([own.x for _, own in self.solved if own is not without], axis=0)
        return np.clip(mean, problem.lower, problem.upper)
