"""A solve from its checks to its result, and what it needs of a method."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, pairwise
from typing import ClassVar, Generic, TypeVar

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError
from pyrsm.problem.domains import on_steps
from pyrsm.problem.problem import Problem
from pyrsm.report import advice
from pyrsm.result import Estimate, Iteration, Result, Status
from pyrsm.run.journal.journal import Journal, Plan
from pyrsm.run.loop import Loop, Stopped
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import EarlierRuns, Incumbent, Ordering, Search, Session
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator

P = TypeVar("P", bound=Problem)


class Method(ABC, Generic[P]):
    """A method's options. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    takes_earlier_runs: ClassVar[bool] = False  # whether it reads `Session.earlier`
    chooses_scales: ClassVar[bool] = False  # whether it gets log scales unasked
    plans_by_budget: ClassVar[bool] = False  # whether it needs most of its budget to get to a good answer

    def check(self, problem: P) -> None:
        """Refuse a problem that the method cannot handle."""

    def default_budget(self, problem: P) -> int:
        return 2000

    @abstractmethod
    def solve(self, problem: Problem, simulator: Simulator, settings: Settings) -> Outcome:
        """Run the kind of `Solve` that suits this method."""

    @abstractmethod
    def least_runs(self, problem: P) -> int:
        """The runs that one step needs; zero if no simulated input is free to move."""

    def warm_start(self, problem: P, earlier: EarlierRuns) -> Incumbent | None:
        """Where to begin, given runs from elsewhere. None leaves the start as it is."""
        return None

    def takes_spare_runs(self, problem: P) -> bool:
        return self.takes_earlier_runs and self.least_runs(problem) > 0

    def opening_runs(self, problem: P, session: Session, runs: int) -> tuple[Floats, Indices]:
        """If it `takes_spare_runs`: the points and streams of spare runs, until it has set `Session.spare`."""
        raise NotImplementedError

    def begin(self, problem: P, session: Session) -> Search:
        return self.search(problem, session)

    @abstractmethod
    def search(self, problem: P, session: Session) -> Search:
        """Improve on the problem's start."""


class Solve(Loop, ABC, Generic[P]):
    """Checks all that can be checked without a run. The journal stays open, and locked, until `exits` closes.

    If the journal holds a solve with a smaller budget, that is replayed first, and the search then carries on.
    """

    outcome: Outcome

    def __init__(self, problem: P, simulator: Simulator, method: Method[P], settings: Settings) -> None:
        method.check(problem)
        self.method, journal = method, None
        with contextlib.ExitStack() as exits:
            if settings.journal is not None:
                journal = exits.enter_context(contextlib.closing(Journal(settings.journal)))
                problem = replace(problem, start=journal.start_of(problem, simulator))
                settings = journal.seeded(settings)
            self.settings, self.deadline = settings, settings.time_limit
            self.problem = self.started(problem)
            budget = method.default_budget(self.problem) if settings.budget is None else settings.budget
            self.check_budget(budget, method.least_runs(self.problem), method.name)
            self.check_batches(budget)
            planned, is_staged = self.planned_runs(budget, settings), self.is_staged(budget)
            self.plan = Plan(method.name, [budget], staged=(budget,) * is_staged)
            if journal is not None:
                journal.begin(problem, simulator, settings.seed)
                self.plan = self.plan if planned is None else journal.plan(method.name, budget, is_staged)
            self.exits = exits.pop_all()
        self.begin(Runner(simulator, settings, planned, journal), settings)

    def begin(self, runner: Runner, settings: Settings) -> None:
        """At the first budget of the plan."""
        self.budget = self.plan.budgets[0]
        self.reserve = self.reserve_of(self.budget)
        super().__init__(runner, settings, self.budget - self.reserve)
        self.best, self.history = Incumbent(self.problem.start, math.nan), list[Iteration]()

    @abstractmethod
    def started(self, problem: P) -> P:
        """The problem as the method is to see it."""

    @abstractmethod
    def finish(self, ending: Ending) -> Ordering[Outcome]:
        """Judge the best decision."""

    def planned_runs(self, budget: int, settings: Settings) -> int | None:
        """None if the budget is only a backstop."""
        return budget

    def is_staged(self, budget: int) -> bool:
        """Whether the method is to get this budget a part at a time."""
        return False

    @staticmethod
    def final_runs(budget: int) -> int:
        """Those that are kept for `finish`."""
        return 0

    def reserve_of(self, budget: int) -> int:
        return self.final_runs(budget)

    def check_batches(self, budget: int) -> None:
        if self.settings.batch_size is not None:
            raise UsageError(f"batch_size is for a simulation's runs. Leave it out for {self.method.name}.")

    @classmethod
    def check_budget(cls, budget: int, needed: int, method: str) -> None:
        if budget - cls.final_runs(budget) < needed:
            least = next(total for total in count(needed) if total - cls.final_runs(total) >= needed)
            raise UsageError(
                f"A budget of {budget} is too small for {method} on this problem: "
                f"one step and the final estimate need a budget of at least {least}."
            )

    def run(self) -> Outcome:
        with self.exits:
            self.complete(self.steps())
        return self.outcome

    def salvage(self, steps: Ordering[None]) -> object:
        deque(steps, 0)
        if not hasattr(self, "outcome"):  # the exception came from the steps themselves
            deque(self._conclude(Ending.EXCEPTION), 0)
        return self.outcome.result

    def steps(self) -> Ordering[None]:
        """Fill each order before the next step. The last leaves an `outcome`."""
        try:
            ending = yield from self.first_search()
            for earlier, budget in pairwise(self.plan.budgets):
                left, reserve = self.session.remaining + budget - earlier, self.reserve_of(budget)
                self.budget = budget
                if left - reserve >= max(self.method.least_runs(self.problem), 1):
                    ending = yield from self.search_again(ending, left - reserve, reserve)
                else:  # too little for a step and a new final estimate
                    more = min(max(reserve - self.reserve, 0), left)
                    self.session.remaining, self.reserve = left - more, self.reserve + more
        except Stopped as stopped:
            ending = stopped.ending
        except KeyboardInterrupt:
            ending = Ending.INTERRUPT
        yield from self._conclude(ending)

    def _conclude(self, ending: Ending) -> Ordering[None]:
        self.outcome = yield from self.finish(ending)
        if self.runner.journal is not None and not self.has_raised:
            self.runner.journal.record_answer(self.outcome.result.x)

    def first_search(self) -> Ordering[Ending]:
        return self.search(self.problem)

    def search_again(self, ending: Ending, runs: int, reserve: int) -> Ordering[Ending]:
        """From the answer, with a larger budget."""
        self.session.remaining, self.reserve = runs, reserve
        return self.search(self.problem.started_at(self.best.x))

    def search(self, problem: P) -> Ordering[Ending]:
        self.session.has_given_up = False
        if (yield from self.follow(self.searching(problem))):
            return Ending.CONVERGED
        return Ending.GIVING_UP if self.session.has_given_up else Ending.BUDGET

    def searching(self, problem: P) -> Search:
        return (self.session.resume or self.method.begin)(problem, self.session)

    def record(self, incumbent: Incumbent) -> None:
        self.best = incumbent = replace(incumbent, x=on_steps(self.problem.steps, incumbent.x))
        if not incumbent.is_iteration:
            return
        x = self.problem.completed(incumbent.x, incumbent.local and incumbent.local.means)
        x, sign = x[self.problem.shown].copy(), self.problem.sign
        fun, bound = sign * incumbent.value, sign * incumbent.bound
        nfev, nit = self.runner.nfev, len(self.history) + 1
        self.history.append(Iteration(x, fun, nfev, nit, incumbent.stderr, bound, incumbent.unmet))
        self.runner.bar.set_postfix_str(f"objective {fun:.6g}", refresh=False)
        if self.settings.callback is not None:
            try:
                self.runner.interrupts.allowed_in(self.settings.callback, self.history[-1])
            except StopIteration:
                raise Stopped(Ending.CALLBACK) from None

    def result(
        self,
        ending: Ending,
        estimate: Estimate | None,
        remarks: list[str],
        fault: Status | None,
        warnings: Sequence[str],
    ) -> Result:
        """`fault` is what is wrong with the answer, if anything. Remarks that call for action join the warnings."""
        if estimate is None or math.isnan(estimate.mean):
            estimate = Estimate(self.problem.sign * self.best.value, math.nan, (math.nan, math.nan), 0, 0)
            if not math.isnan(self.best.value):
                remarks = [*remarks, "There is no fresh estimate: the objective shown is the search's own."]
        shown, opening = self.problem.shown, ending.value.format(method=self.method.name)
        said = [*self.session.remarks, *map(advice.Remark, remarks), *self.runner.remarks()]
        message = " ".join(filter(None, [opening, *(remark.sentence for remark in said)]))
        status = ending.status(fault or (None if math.isfinite(estimate.stderr) else "error"))
        warnings = [*warnings, *(remark.warning for remark in said if remark.warning)]
        if not (math.isfinite(estimate.stderr) or math.isnan(estimate.mean)):
            warnings.append(advice.NO_INTERVAL)
        return Result(
            x=self.best.x[shown].copy(),
            values=self.problem.values_at(self.best.x),
            fun=estimate.mean,
            stderr=estimate.stderr,
            interval=estimate.interval,
            gap=None,
            success=status in ("budget", "converged"),
            message=message,
            nfev=self.runner.nfev,
            nit=len(self.history),
            failures=self.runner.failures,
            seed=self.runner.seed,
            history=tuple(self.history),
            reused=self.runner.reused,
            sense="minimize" if self.problem.sign > 0 else "maximize",
            status=status,
            warnings=tuple(dict.fromkeys(warnings)),
        )
