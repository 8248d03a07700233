"""A solve from its checks to its result, and what it needs of a method."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.problem.domains import on_steps
from pyrsm.problem.problem import Problem
from pyrsm.report import advice
from pyrsm.result import Estimate, Iteration, Result, Status
from pyrsm.run.findings import Findings
from pyrsm.run.history import Runs
from pyrsm.run.journal.journal import Journal
from pyrsm.run.loop import Loop, Stopped
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import Incumbent, Ordering, Save, Search, Session
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator

P = TypeVar("P", bound=Problem)


class Method(ABC, Generic[P]):
    """A method's options. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    is_adaptive: ClassVar[bool] = False  # whether it reads the history, and gets log scales unasked
    plans_by_budget: ClassVar[bool] = False  # whether it needs most of its budget to get to a good answer
    takes_abs_tolerance: ClassVar[bool] = False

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

    def warm_start(self, problem: P, runs: Runs) -> Incumbent | None:
        """Where to begin, given runs that this search did not make. None leaves the start as it is."""
        return None

    def findings(self, problem: P, session: Session, best: Incumbent) -> Findings:
        """What the runs so far say of the optimum, beside this answer."""
        return Findings(None, "")

    def watches_its_gap(self, problem: P, runs: int) -> bool:
        """Whether its search ends by itself at `abs_tolerance`. If not, it gets its runs in stages."""
        return False

    def takes_spare_runs(self, problem: P) -> bool:
        return self.is_adaptive and self.least_runs(problem) > 0

    def initial_design(self, problem: P, runs: int, rng: np.random.Generator) -> Floats:
        """If it `takes_spare_runs`: so many points that would be of use before its search has begun."""
        raise NotImplementedError

    def begin(self, problem: P, session: Session) -> Search:
        return self.search(problem, session)

    @abstractmethod
    def search(self, problem: P, session: Session) -> Search:
        """Improve on the problem's start."""


class Solve(Loop, ABC, Generic[P]):
    """Checks all that can be checked without a run. The journal stays open, and locked, until `exits` closes."""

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
            self.budget = method.default_budget(self.problem) if settings.budget is None else settings.budget
            shown = self.checked_budget()
            if journal is not None:
                journal.begin(problem, simulator, settings.seed)
            self.exits = exits.pop_all()
        super().__init__(self.problem, Runner(simulator, settings, shown, journal), settings, self.budget)
        self.best = Incumbent(self.problem.start, math.nan)
        self.iterations: list[Any] = []

    @abstractmethod
    def started(self, problem: P) -> P:
        """The problem as the method is to see it."""

    @abstractmethod
    def checked_budget(self) -> int | None:
        """Refuse a budget that is too small. Return the runs to expect, or None if the budget is only a backstop."""

    @abstractmethod
    def search(self) -> Ordering[Ending]:
        """Follow the method to its end, from wherever the journal has left it."""

    @abstractmethod
    def finish(self, ending: Ending) -> Ordering[Outcome]:
        """Assess the best decision."""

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
            ending = yield from self.search()
        except Stopped as stopped:
            ending = stopped.ending
        except KeyboardInterrupt:
            ending = Ending.INTERRUPT
        yield from self._conclude(ending)

    def _conclude(self, ending: Ending) -> Ordering[None]:
        self.outcome = yield from self.finish(ending)
        if self.runner.journal is not None and not self.has_raised:
            self.runner.journal.record_answer(self.outcome.result.x)

    def ending_of(self, search: Search) -> Ordering[Ending]:
        self.session.has_given_up = False
        if (yield from self.follow(search)):
            return Ending.CONVERGED
        return Ending.GIVING_UP if self.session.has_given_up else Ending.BUDGET

    def note(self, news: Incumbent | Save) -> None:
        if isinstance(news, Incumbent):
            self.record(news)

    def record(self, incumbent: Incumbent) -> None:
        self.best = incumbent = replace(incumbent, x=on_steps(self.problem.steps, incumbent.x))
        if not incumbent.is_iteration:
            return
        x = self.problem.completed(incumbent.x, incumbent.local and incumbent.local.means)
        x, sign = x[self.problem.shown].copy(), self.problem.sign
        fun, bound = sign * incumbent.value, sign * incumbent.bound
        nfev, nit = self.runner.nfev, len(self.iterations) + 1
        self.iterations.append(Iteration(x, fun, nfev, nit, incumbent.stderr, bound, incumbent.unmet))
        self.runner.bar.set_postfix_str(f"objective {fun:.6g}", refresh=False)
        self.call_back(self.iterations[-1])

    def call_back(self, entry: Any) -> None:
        if self.settings.callback is not None:
            try:
                self.runner.interrupts.allowed_in(self.settings.callback, entry)
            except StopIteration:
                raise Stopped(Ending.CALLBACK) from None

    def result(
        self,
        ending: Ending,
        x: Floats,
        estimate: Estimate | None,
        remarks: list[str],
        fault: Status | None,
        warnings: Sequence[str],
    ) -> Result:
        """`fault` is what is wrong with the answer x, if anything. Remarks that call for action join the warnings."""
        if estimate is None or math.isnan(estimate.mean):
            estimate = Estimate(self.problem.sign * self.best.value, math.nan, (math.nan, math.nan), 0, 0)
            if not math.isnan(self.best.value):
                remarks = [*remarks, "There is no fresh estimate: the objective shown is the search's own."]
        shown, opening = self.problem.shown, ending.value.format(method=self.method.name)
        said = [*self.session.remarks, *map(advice.Remark, remarks), *self.remarks_on_runs()]
        message = " ".join(filter(None, [opening, *(remark.sentence for remark in said)]))
        status = ending.status(fault or (None if math.isfinite(estimate.stderr) else "error"))
        warnings = [*warnings, *(remark.warning for remark in said if remark.warning)]
        if not (math.isfinite(estimate.stderr) or math.isnan(estimate.mean)):
            warnings.append(advice.NO_INTERVAL)
        return Result(
            x=x[shown].copy(),
            values=self.problem.values_at(x),
            fun=estimate.mean,
            stderr=estimate.stderr,
            interval=estimate.interval,
            gap=None,
            success=status in ("budget", "converged", "solver_limit"),
            message=message,
            nfev=self.runner.nfev,
            nit=len(self.iterations),
            failures=self.history.failures,
            seed=self.runner.seed,
            history=tuple(self.iterations),
            reused=self.runner.reused,
            sense="minimize" if self.problem.sign > 0 else "maximize",
            status=status,
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def remarks_on_runs(self) -> list[advice.Remark]:
        smallest = self.history.crashes.smallest
        return self.runner.remarks() + [advice.HUGE_OUTPUTS.about(f"{smallest:.3g}")] * math.isfinite(smallest)


def refuse_too_small(budget: int, needed: int, method: str, final_runs: Callable[[int], int] = lambda _: 0) -> None:
    """`final_runs` gives the part of any budget that the search does not get."""
    if budget - final_runs(budget) < needed:
        least = next(total for total in count(needed) if total - final_runs(total) >= needed)
        raise UsageError(
            f"A budget of {budget} is too small for {method} on this problem: "
            f"one step and the final estimate need a budget of at least {least}."
        )
