"""The L-shaped method on one sample after another: a descent on the relaxation, and then a search among integers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError
from pyrsm.run.protocol import Asking, Incumbent, Session
from pyrsm.solvers.programs import LinearProgram, SolverStopped, Status
from pyrsm.solvers.scaling import linear_cost_unit
from pyrsm.twostage.cuts import IntegerCuts, kinds_for
from pyrsm.twostage.descent import Descent
from pyrsm.twostage.dual_pool import DualPool
from pyrsm.twostage.extensive import MOST_ENTRIES, extensive_program, first_stage_program
from pyrsm.twostage.extensive_solver import ExtensiveSolver
from pyrsm.twostage.integer_search import IntegerSearch
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import ExtensiveForm
from pyrsm.twostage.sample_solver import SampleSolver, Solved, Task
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.units import units_of

MOST_FEASIBILITY_CUTS = 10  # from one pass
FEW_SCENARIOS, MOST_ENTRIES_OPENING = 10, 100_000
FIRST_RADIUS = 0.03  # as a share of the opening decision
# With hundreds of first-stage variables, cuts may need thousands of passes. A moderate extensive form is quicker.
SLOW_PASSES, MOST_ENTRIES_EXTENSIVE = 40, 300_000
# It takes as many cuts as variables to pin down one vertex of the master. If that alone takes so many passes, a larger
# extensive form is quicker too.
HOPELESS_PASSES, MOST_ENTRIES_HOPELESS = 10, 2_000_000
# What an extensive form with integers costs, in passes: so many for each scenario if each has integers of its own,
# and otherwise so many for the root of their number.
PASSES_WITH_INTEGER_RECOURSE, PASSES_WITH_LINEAR_RECOURSE = 30, 2
ROOT_TOLERANCE = 1e-3
HUGE_COST = 1e7  # in the cost's unit; cuts this steep lose digits that the extensive form keeps


def usual_passes(problem: TwoStageProblem) -> float:
    """A first guess at what one sample takes."""
    read = int(problem.second_stage.reads.sum())
    return 8 + 2 * math.sqrt(read) + (min(2.0 ** min(read, 20), 20 * read) if problem.second_stage.has_integers else 0)


def _with_bound(report: Callable[[Solved], Incumbent], known: Solved, relaxed: Solved) -> Incumbent:
    """A relaxation's decision is no answer, but its bound holds."""
    return replace(report(replace(known, bound=relaxed.bound)), is_iteration=False)


class CuttingPlanes(SampleSolver):
    """Keeps from one sample to the next what holds for all: feasibility cuts, duals, and the size of a good step."""

    largest = 50_000

    def __init__(self, problem: TwoStageProblem, session: Session, cut_groups: int | None) -> None:
        super().__init__(problem, session)
        assert self.second.linear is not None
        self.stage, self.first, self.cut_groups = self.second.linear, first_stage_program(problem), cut_groups
        self.passes, self.kinds = usual_passes(problem), kinds_for(problem)
        self.feasibility_cuts: list[tuple[Floats, float]] = []
        self.last_failure = ""
        self.pool: DualPool | None = None
        self.extensive: ExtensiveSolver | None = None

        self.scaling, later, typical = units_of(problem)
        self.sizes = self.scaling.columns
        costs = self.weight * typical.cost * np.append(self.sizes, later.columns)
        self.unit = linear_cost_unit(costs := np.append(self.first.cost * self.sizes, costs))
        self._has_huge_costs = np.abs(costs).max(initial=0) > HUGE_COST * self.unit
        # The box is as wide in each variable as moves the second stage's rows by one amount.
        technology = self.stage.matrix(typical.coefficients / later.rows[self.stage.rows])[:, : problem.start.size]
        reach = abs(technology).toarray().max(axis=0, initial=0) * self.sizes
        self.scale = self.sizes / np.where(reach > 0, reach, np.median(reach[reach > 0]) if reach.any() else 1)
        self.radius = self.first_radius = math.nan
        self.reach = math.inf  # finite once a sample has left the decision where it was

    def solve(self, task: Task) -> Asking[Solved | None]:
        size, before = len(task.sample.rows), self.session.remaining
        most_passes, solved = self._most_passes(size), None
        if self._has_huge_costs and self.extensive is None and math.isfinite(most_passes):
            self._hand_over("Some costs are far larger than others")
        if self.extensive is None or math.isinf(most_passes):
            start = (yield from self.opening(task)) if task.start is None else task.start
            search = self._with_integers if self.has_integers else self._continuous
            solved, has_converged, is_slow = yield from search(task, start, most_passes)
            used = (before - self.session.remaining) / size + (task.replies is not None)
            self.passes = (self.passes + max(used, 3)) / 2 if has_converged else 1.2 * max(self.passes, used)
            if not is_slow:
                return solved
            self._hand_over("Cuts converged slowly here")
            is_sampled_search = bool(task.noise_share and not task.needs_bound)
            self.averages = is_sampled_search and not (self.has_integers or self.feasibility_cuts)
            if self.averages and solved is not None:
                return solved
        assert self.extensive is not None
        if (report := task.report) is not None:
            task = replace(task, report=lambda found: report(found.joined(solved)))
        found = yield from self.extensive.solve(
            replace(
                task,
                allowance=task.allowance - before + self.session.remaining,
                incumbent=solved.joined(task.incumbent) if solved else task.incumbent,
            )
        )
        return solved if found is None else found.joined(solved)

    def _hand_over(self, reason: str) -> None:
        self.extensive = self.extensive or ExtensiveSolver(self.problem, self.session)
        self.passes, self.largest = self.extensive.passes, max(MOST_ENTRIES_EXTENSIVE // self.second.size, 1)
        self.largest = self.extensive.largest if self.second.has_integers else self.largest
        self.session.remark(f"{reason}, so the extensive form took over.")

    def _most_passes(self, size: int) -> float:
        """After so many, the extensive form looks better. Work is counted, not timed, so that results repeat."""
        if self.cut_groups is not None or self.problem.stochastic is not None:
            return math.inf
        if self.has_integers and size * self.second.size <= MOST_ENTRIES:
            is_linear = not self.second.has_integers
            return PASSES_WITH_LINEAR_RECOURSE * math.sqrt(size) if is_linear else PASSES_WITH_INTEGER_RECOURSE * size
        return SLOW_PASSES if size * self.second.size <= MOST_ENTRIES_EXTENSIVE else math.inf

    def is_hopeless(self, size: int, groups: int) -> bool:
        """Whether to hand over at once, given the cuts that each pass adds."""
        if self.has_integers or self.cut_groups is not None or self.problem.stochastic is not None:
            return False
        return self.problem.inputs.size >= HOPELESS_PASSES * groups and size * self.second.size <= MOST_ENTRIES_HOPELESS

    def _continuous(self, task: Task, start: Floats, most_passes: float) -> Asking[tuple[Solved | None, bool, bool]]:
        """Also whether it converged, and whether it gave up."""
        solved = yield from (descent := Descent(self, replace(task, start=start), most_passes)).run()
        if solved is not None:
            is_proved = descent.has_converged and task.needs_bound
            solved = replace(solved, duals=partial(descent.duals, solved.x, is_proved, []))
        return solved, descent.has_converged, descent.is_slow

    def _with_integers(self, task: Task, start: Floats, most_passes: float) -> Asking[tuple[Solved | None, bool, bool]]:
        """The descent leaves cuts that bound the master, and that are tight near the relaxation's optimum."""
        floor, replies = self.session.remaining - task.allowance, None if self.second.has_integers else task.replies
        report, known = task.report, task.incumbent
        bounds = None if report is None or known is None else partial(_with_bound, report, known)
        relaxed = replace(
            task, start=start, replies=replies, report=bounds, needs_bound=True, overdraft=0, incumbent=None
        )
        yield from (root := Descent(self, replace(relaxed, tolerance=ROOT_TOLERANCE), most_passes)).run()
        solved = yield from (search := IntegerSearch(root, task, floor, most_passes)).run()
        if solved is not None and root.best is not None:
            solved = replace(solved, duals=partial(root.duals, solved.x, True, search.cuts))
        can_hand_over = math.isfinite(most_passes) and self.session.remaining - floor >= len(task.sample.rows)
        return (
            solved,
            search.has_converged,
            can_hand_over and not search.has_converged and task.clock.seconds_left() > 0,
        )

    def opening(self, task: Task) -> Asking[Floats]:
        """The best decision for a few scenarios, or for the mean one; failing that, any that the first stage allows."""
        problem, distribution = self.problem, self.second.distribution
        few = min(FEW_SCENARIOS, MOST_ENTRIES_OPENING // self.second.size, len(task.sample.rows) // 5)
        if few > 1 and task.allowance > 2 * len(task.sample.rows) and not self.has_integers:
            sample = Table.equally_likely(distribution.draw(few, self.session.rng))
            found = yield from ExtensiveForm(problem, sample, problem.start, 1e-3).ask()
        else:
            for_the_mean = extensive_program(problem, Table.equally_likely(distribution.mean[None]))
            assert isinstance(for_the_mean, LinearProgram)
            found = problem.solvers.solve(for_the_mean.relaxed())
        if found.point is None:
            found = problem.solvers.solve(replace(self.first.relaxed(), cost=0 * self.first.cost))
        if found.point is None:
            raise SolverStopped if found.status is Status.STOPPED else self.infeasible()
        x = found.point[: problem.start.size]
        self.radius = self.first_radius = FIRST_RADIUS * (np.abs(x / self.scale).max() or 10.0)
        return x

    def exclude(self, x: Floats, scenarios: Floats, replies: Replies, is_sampled: bool) -> Asking[None]:
        self.averages = False  # a mean of decisions is feasible in fewer scenarios than the most cautious of them
        if self.extensive is not None:
            yield from self.extensive.exclude(x, scenarios, replies, is_sampled)
        if isinstance(kind := self.kinds[-1], IntegerCuts):
            replies = kind.through(x, replies, replies)
        yield from self.cut_off(x, scenarios, replies, is_sampled)

    def cut_off(self, x: Floats, scenarios: Floats, replies: Replies, is_sampled: bool) -> Asking[None]:
        """Keep the feasibility cuts among these."""
        failed = np.flatnonzero(~replies.feasible)
        failed = failed[np.argsort(-replies.values[failed], kind="stable")]
        self.last_failure = self.problem.failure("infeasible", x, scenarios[failed[0]])
        cuts = [(replies.slopes[at], replies.values[at]) for at in failed]
        if is_sampled and (worst := (yield from self._worst_case(x, scenarios[failed[0]], cuts[0][1]))):
            cuts.insert(0, worst)
        # Of parallel cuts the deepest comes first, and makes the others idle.
        deepest: dict[bytes, tuple[Floats, float]] = {}
        for slopes, violation in cuts:
            if (size := np.abs(slopes * self.sizes).max()) < 1e-12:
                raise self.infeasible()
            direction = (np.round(slopes * self.sizes / size, 9) + 0.0).tobytes()
            deepest.setdefault(direction, (slopes / size, (slopes @ x - violation) / size))
        self.feasibility_cuts += list(deepest.values())[:MOST_FEASIBILITY_CUTS]

    def _worst_case(self, x: Floats, scenario: Floats, violation: float) -> Asking[tuple[Floats, float] | None]:
        """A sample never holds the very worst scenario, so push this one to the ends of the data's range."""
        ends = self.second.distribution.extremes(scenario)
        if not 0 < len(ends) < self.session.remaining // 10:
            return None
        probes, worst = np.tile(scenario, (len(ends), 1)), scenario.copy()
        for probe, (column, end) in zip(probes, ends, strict=True):
            probe[column] = end
        replies = yield from self.kinds[0].at(x, probes, None, None)
        for at in np.argsort(replies.values):
            if not replies.feasible[at] and replies.values[at] > violation:
                worst[ends[at][0]] = ends[at][1]
        replies = yield from self.kinds[0].at(x, worst[None], None, None)
        if replies.feasible[0]:
            return None
        self.last_failure = self.problem.failure("infeasible", x, worst)
        return replies.slopes[0], replies.values[0]

    def infeasible(self) -> InfeasibleError:
        if not self.last_failure:
            return InfeasibleError(
                "The model is infeasible: no integer decision satisfies the first stage's constraints."
            )
        return InfeasibleError(
            f"The model is infeasible: no decision makes the second stage feasible in every scenario. "
            f"{self.last_failure} Loosen a constraint, or give the second stage a costly way out."
        )
