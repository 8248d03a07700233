"""What the two-stage methods have in common: each can minimize the average cost over a sample of scenarios."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError, UsageError
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Incumbent, Session
from pyrsm.solvers.programs import Clock, Deadline
from pyrsm.twostage.duals import Duals
from pyrsm.twostage.links import with_links
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.scenarios import Table

EXACT_TOLERANCE = 1e-6
NOISE_SHARE = 0.01


class UnboundedSample(UsageError):
    """A larger sample may still have an optimum."""


class InfeasibleSample(UnboundedSample, InfeasibleError):
    """The same, where an unlucky sample's mean or cvar cannot be kept within its limit."""


@dataclass(frozen=True, eq=False)
class Solved:
    """The best decision found for a sample, its objective there, and a bound below the sample's optimum."""

    x: Floats
    value: float
    bound: float = -math.inf
    means: Floats | None = None  # the second stage's mean and cvars, if constraints hold them
    costs: Floats | None = None  # the second stage's, in each scenario of the sample
    later: Floats | None = None  # each scenario's y, if a solver could start from it
    duals: Callable[[Clock], Duals] | None = None  # works out the first stage's, which takes one more solve

    def joined(self, other: "Solved | None") -> "Solved":
        """The better decision, with the better bound."""
        other = other or self
        better = min(self, other, key=lambda own: own.value)
        return replace(better, bound=max(self.bound, other.bound), duals=self.duals or other.duals)


@dataclass(frozen=True, eq=False)
class Task:
    """A sample to solve, and how well."""

    sample: Table
    start: Floats | None
    allowance: int  # of second-stage solves
    tolerance: float  # relative
    noise_share: float = 0.0  # a gap below this share of the sample's standard error is good enough too
    needs_bound: bool = True
    overdraft: int = 0  # further solves, for as long as the bound is far off
    replies: Replies | None = None  # at the start, if they are known
    sample_id: int | None = None  # under which those replies were asked for
    report: Callable[[Solved], Incumbent] | None = None  # turns each iteration's state into a history entry
    incumbent: Solved | None = None  # a decision that is known to be feasible in this sample
    clock: Clock = field(default_factory=Clock)  # when it runs out, the solver hands back what it has


class SampleSolver(ABC):
    """Minimizes the first stage's cost plus a sample's mean recourse cost."""

    passes: float  # over a sample that a solve is expected to need
    largest: int  # sample that it should be given
    least_passes = 0  # without which it has no answer at all
    is_extensive = False
    averages = False  # whether the mean of small samples' optima is to stand in for the optimum of a large one

    def __init__(self, problem: TwoStageProblem, session: Session) -> None:
        self.problem, self.session = problem, session
        self.second, self.weight = problem.second_stage, problem.recourse_weight
        self.has_integers = bool(problem.integer.any() or self.second.has_integers)

    @cached_property
    def whole(self) -> TwoStageProblem:
        """The problem as its extensive form states it."""
        return with_links(self.problem)

    def fresh_task(self, size: int, start: Floats | None, allowance: int, clock: Clock) -> Task:
        """On a new sample."""
        sample = Table.equally_likely(self.second.distribution.draw(size, self.session.rng))
        return Task(sample, start, allowance, EXACT_TOLERANCE, NOISE_SHARE, clock=clock)

    def share_of_time(self, share: float) -> Clock:
        """Of the time that is left."""
        return Deadline(share * (clock := self.problem.solvers.clock).seconds_left(), clock)

    def note_limit(self, task: Task, remark: advice.Remark) -> None:
        """A solver has ended at a limit of its own, with the gap still open."""
        self.session.warn(remark)
        self.session.is_limited = task.needs_bound and not task.noise_share

    @abstractmethod
    def solve(self, task: Task) -> Asking[Solved | None]:
        """None if the allowance ran out before a decision was found that is feasible in the whole sample."""

    def solve_if_bounded(self, task: Task) -> Asking[Solved | None]:
        try:
            return (yield from self.solve(task))
        except UnboundedSample:
            return None

    @abstractmethod
    def exclude(self, x: Floats, scenarios: Floats, replies: Replies, is_sampled: bool) -> Asking[None]:
        """Learn that x is infeasible in some of these scenarios, so that later solves avoid it."""
