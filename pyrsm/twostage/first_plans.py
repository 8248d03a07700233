"""A feasible decision and a bound, before a sample is solved: from the start, the mean, or one scenario.

With integers or a time limit, a solve tries after its start the best plan for the mean scenario. If that fails in some
scenarios, it tries the plan for the one in which it failed worst, and so on. Without a time limit it tries two such
plans. With one, it goes on for up to half the time, while some scenario has defeated every plan. With integers or the
extensive form, it then tries the other scenarios' plans, within the first tenth of the time. The best plan is the
answer until a better one is found, and the integer search starts from it.

The mean scenario also bounds the optimum, by Jensen's inequality, unless a cost or a coefficient of a second-stage
variable is random. Otherwise, under a time limit, each scenario is solved with a first stage of its own and no
integers, which also gives a bound.

These programs do not count against the budget, but the evaluation of each plan does. A sampled solve compares its
decision with the start in fresh scenarios, and keeps the start unless it gains more than a standard error.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import listing
from pyrsm.run.protocol import Asking, Incumbent
from pyrsm.solvers.programs import Clock
from pyrsm.twostage.relaxations import for_one, for_the_mean, mean_gives_a_bound, wait_and_see_bound
from pyrsm.twostage.requests import Attempt
from pyrsm.twostage.risk_limits import SampledLimits
from pyrsm.twostage.sample_solver import SampleSolver, Solved
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.trials import Trial, broken_limits, first_stage_faults, try_decision

SHARE_FOR_PLANS, SHARE_FOR_LONG_SHOTS = 0.5, 0.1  # of the time
UNHURRIED_TRIES = 2  # scenarios whose plans are tried if there is no time limit


class FirstPlans:
    """Keeps the best decision and the best bound for one sample, also while a solver goes on from them."""

    def __init__(
        self,
        solver: SampleSolver,
        sample: Table,
        describe: Callable[[Solved], Incumbent],
        margins: SampledLimits | None = None,
    ) -> None:
        """In a sample that stands for more scenarios, a decision must keep the `margins` to the limits."""
        self._margins = margins
        self._solver, self._problem, self._session = solver, solver.problem, solver.session
        self._sample, self._describe, self._size = sample, describe, len(sample.rows)
        self._bound, self._tried = -math.inf, set[bytes]()
        self.best: Solved | None = None
        self.start: Solved | None = None  # the user's, if it is feasible

    def joined(self, found: Solved | None) -> Solved | None:
        """The best of all that is known."""
        if (best := self.best if found is None else found.joined(self.best)) is not None:
            self.best = best = replace(best, bound=min(max(best.bound, self._bound), best.value))
        return best

    def report(self, found: Solved) -> Incumbent:
        return self._describe(self.joined(found) or found)

    def run(self, allowance: int) -> Asking[None]:
        """Without integers or a time limit the method itself soon has a decision, so only the start is tried."""
        solver, session, floor = self._solver, self._session, self._session.remaining - allowance
        clock = solver.share_of_time(SHARE_FOR_PLANS)
        if self._problem.has_start and allowance >= (1 + solver.least_passes) * self._size:
            yield from self._try_start(clock)
        wants_plans = bool(self._problem.names) and (solver.has_integers or session.has_time_limit)
        if not (wants_plans or mean_gives_a_bound(solver.whole)):
            return
        mean = for_the_mean(solver.whole, self._sample, clock)
        self._bound = mean.bound
        if self.best is not None:
            yield replace(self.report(self.best), is_iteration=False)
        if wants_plans:
            yield from self._try_plans(mean.point, floor + int(2 * solver.passes * self._size), clock)
        if session.has_time_limit and math.isinf(self._bound) and (solver.has_integers or solver.is_extensive):
            self._bound = wait_and_see_bound(solver.whole, self._sample, solver.share_of_time(SHARE_FOR_PLANS / 2))
            if self.best is not None:
                yield replace(self.report(self.best), is_iteration=False)

    def consider(self, x: Floats, clock: Clock) -> Asking[Trial]:
        """Keep x if it is feasible."""
        self._tried.add(x.tobytes())
        trial = yield from try_decision(self._problem, x, self._sample, clock)
        if trial.solved is None or broken_limits(self._problem, trial.solved):
            return trial._replace(solved=None)
        if self._margins is None or trial.replies is None or not self._margins.cuts(x, trial.replies)[1].size:
            yield self.report(trial.solved)
        return trial

    def _try_start(self, clock: Clock) -> Asking[None]:
        problem, x = self._problem, self._problem.start
        if faults := first_stage_faults(problem, x):
            self._session.remark(f"The start was not used, because it is infeasible in {listing(faults, 3)}.")
            return
        self.start, replies = yield from self.consider(np.where(problem.integer, np.round(x), x), clock)
        if self.start is None:
            fault = "could not be solved" if replies is None else "is infeasible, or breaks a limit"
            self._session.remark(f"The start was not used, because its second stage {fault}.")

    def _try_plans(self, point: Floats | None, floor: int, clock: Clock) -> Asking[None]:
        """After the mean's plan, that of the scenario in which the last plan failed worst.

        A scenario whose plan suits all is likely among those in which every plan has failed. The others are long shots.
        """
        solver, session, rows = self._solver, self._session, self._sample.rows
        long_shots, is_long_shot = solver.share_of_time(SHARE_FOR_LONG_SHOTS), False
        is_untried, hardness, suspects = np.ones(self._size, bool), np.zeros(self._size), np.zeros(0, np.intp)
        while session.remaining - floor >= self._size + suspects.size:
            if point is not None and (x := point[: self._problem.start.size]).tobytes() not in self._tried:
                failed = yield from self._failures(x, suspects, hardness)
                if not failed.size:
                    solved, replies = yield from self.consider(x, clock)
                    if solved is not None:
                        return
                    is_long_shot |= bool(suspects.size)
                    if replies is not None:
                        failed = np.flatnonzero(~replies.feasible)
                        hardness = np.where(replies.feasible == replies.feasible.all(), replies.values, -np.inf)
                suspects = failed
            is_likely = is_untried & np.isin(np.arange(self._size), suspects)
            tries = self._size - is_untried.sum()
            if tries >= UNHURRIED_TRIES:
                takes_long_shots = (solver.has_integers or solver.is_extensive) and not long_shots.must_stop()
                is_worthwhile = takes_long_shots or (is_likely.any() and not is_long_shot)
                if self.best is not None or not (session.has_time_limit and is_worthwhile):
                    return
            if tries == self._size or clock.must_stop():
                return
            choices = np.flatnonzero(is_likely if is_likely.any() else is_untried)
            is_untried[at := choices[np.argmax(hardness[choices])]] = False
            point = for_one(solver.whole, rows[at], clock).point

    def _failures(self, x: Floats, suspects: Indices, hardness: Floats) -> Asking[Indices]:
        """Those of the suspects in which x is infeasible. Their `hardness` becomes the size of the violation."""
        if not suspects.size:
            return suspects
        replies = yield from Attempt(x, self._sample.rows[suspects]).ask()
        if replies is None:
            return suspects
        hardness[suspects] = replies.values
        return suspects[~replies.feasible]
