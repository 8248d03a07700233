"""A solve over all the scenarios, whose objective and gap are exact."""

from dataclasses import replace
from functools import partial

from pyrsm.errors import count
from pyrsm.report import advice
from pyrsm.run.protocol import Incumbent, Search
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.first_plans import FirstPlans
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.risk_limits import exact_constraints
from pyrsm.twostage.sample_solver import EXACT_TOLERANCE, SampleSolver, Solved, Task
from pyrsm.twostage.sampling import GROWTH, SMALLEST_SAMPLE, provisional
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.solve import Assessed


def _exact(problem: TwoStageProblem, every: Table, solved: Solved) -> Incumbent:
    return Assessed(
        **vars(provisional(solved)),
        mean=Mean(solved.value),
        gap=max(solved.value - solved.bound, 0),
        constraints=exact_constraints(problem, solved.x, solved.means),
        means=solved.means,
        costs=None if solved.costs is None else (solved.costs, every.probabilities),
        duals=solved.duals,
    )


def solve_all(solver: SampleSolver, warm_up: bool) -> Search:
    """`warm_up` first solves small samples, whose passes are cheap, to start near the optimum."""
    session, distribution = solver.session, solver.second.distribution
    every, tolerance, start = distribution.enumerated(), session.tolerance or EXACT_TOLERANCE, None
    size = len(every.rows)
    session.remark(f"The objective and the gap are exact, over {count(size, 'scenario')}.")
    yield from (plans := FirstPlans(solver, every, partial(_exact, solver.problem, every))).run(session.remaining)
    for part in reversed(
        [size // GROWTH**level for level in range(1, 5) if warm_up and size // GROWTH**level >= SMALLEST_SAMPLE]
    ):
        task = Task(Table.equally_likely(every.draw(part, session.rng)), start, session.remaining // 8, 1e-4)
        solved = yield from solver.solve_if_bounded(replace(task, needs_bound=False, report=provisional))
        start = start if solved is None else solved.x
    task = Task(every, start, session.remaining, tolerance, report=plans.report, incumbent=plans.best)
    found = yield from solver.solve(task)
    if (solved := plans.joined(found)) is None:
        return False
    yield replace(plans.report(solved), is_iteration=False)
    gap, has_solves_left = solved.value - solved.bound, found is not None and session.remaining >= size
    is_wide = gap > max(100 * tolerance * abs(solved.value), 1e-5 * session.spread, 1e-8)
    if is_wide and has_solves_left and not any(remark.warning for remark in session.remarks):
        session.warn(advice.WIDE_GAP)
    return gap <= tolerance * abs(solved.value) or has_solves_left
