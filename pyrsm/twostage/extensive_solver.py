"""Solve a sample through its extensive form: for a second stage whose duals make no valid cuts."""

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError, UsageError, count
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Session
from pyrsm.solvers.programs import Solution, SolverStopped, Status
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import ExtensiveForm, ScenarioBatch
from pyrsm.twostage.sample_solver import SampleSolver, Solved, Task, UnboundedSample
from pyrsm.twostage.scenarios import Table

MOST_ENTRIES = 200_000  # of a sampled extensive form
MOST_INTEGERS = 1000
SAMPLED_TOLERANCE = 1e-3  # a sample's own error is larger
MOST_SUSPECTS = 200
MOST_NODES = 2000  # the last digits of an integer program's gap can take days


class ExtensiveSolver(SampleSolver):
    """Hands each sample's extensive form to one solver."""

    passes = 1.0

    def __init__(self, problem: TwoStageProblem, session: Session) -> None:
        super().__init__(problem, session)
        integers = max(int(stage.integer.sum()) for stage in self.second.stages)
        self.largest = max(min(MOST_ENTRIES // self.second.size, MOST_INTEGERS // integers if integers else 2000), 10)
        self._must_suit = np.zeros((0, len(self.second.distribution.names)))

    def solve(self, task: Task) -> Asking[Solved | None]:
        problem, rows = self.problem, np.vstack([task.sample.rows, self._must_suit])[: task.allowance]
        if len(rows) < len(task.sample.rows):
            return None
        sample = Table(rows, np.append(task.sample.probabilities, np.zeros(len(rows) - len(task.sample.rows))))
        start = self.problem.start if task.start is None else task.start
        tolerance = max(task.tolerance, SAMPLED_TOLERANCE if task.noise_share else 0)
        is_patient = self.session.tolerance is not None or self.session.has_time_limit
        found = yield from ExtensiveForm(problem, sample, start, tolerance, None if is_patient else MOST_NODES).ask()
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            raise (yield from self._diagnosis(found, sample, start))
        if found.status is Status.LIMITED:
            of_nodes = advice.NODE_LIMIT.about(f"{MOST_NODES:,}")
            self.note_limit(task, advice.SOLVER_LIMIT.about(found.reason) if found.reason else of_nodes)
        if found.point is None:
            return None
        solved = Solved(found.point[: start.size], found.value, found.bound)
        if task.report is not None:
            yield task.report(solved)
        if found.status is Status.STOPPED:
            raise SolverStopped
        is_loose = found.value - found.bound > 1e-6 * abs(found.value)
        if is_loose and not task.noise_share and self.session.remaining >= len(rows):
            # A search that stopped short may also have left the second stages short of their optima.
            replies = yield from ScenarioBatch(solved.x, sample.rows).ask()
            value = float(sample.probabilities @ problem.totals(solved.x, replies.values))
            solved = Solved(solved.x, min(value, solved.value), solved.bound) if replies.feasible.all() else solved
        return solved

    def exclude(self, x: Floats, scenarios: Floats, replies: Replies, is_sampled: bool) -> Asking[None]:
        """Later samples carry these scenarios at a probability of zero."""
        self._must_suit = np.vstack([self._must_suit, scenarios[~replies.feasible][:10]])
        yield from ()

    def _diagnosis(self, found: Solution, sample: Table, start: Floats) -> Asking[UsageError]:
        """Find a decision that suits one scenario, and a scenario that it does not suit."""
        problem = self.problem
        if found.status is Status.UNBOUNDED:
            advice = "Add a bound or a constraint to the first stage."
            if self.session.remaining:  # the driver raises its own error if it is the second stage
                yield from ScenarioBatch(start, sample.rows[: min(self.session.remaining, MOST_SUSPECTS)]).ask()
            return UnboundedSample(f"The objective is unbounded over {count(len(sample.rows), 'scenario')}. {advice}")
        detail = ""
        if self.session.remaining > 1:
            alone = yield from ExtensiveForm(
                problem, Table.equally_likely(sample.rows[:1]), start, SAMPLED_TOLERANCE
            ).ask()
            x = start if alone.point is None else alone.point[: start.size]
            suspects = sample.rows[: min(self.session.remaining, MOST_SUSPECTS)]
            replies = yield from ScenarioBatch(x, suspects).ask()
            if not replies.feasible.all():
                detail = f"{problem.failure('infeasible', x, suspects[np.argmin(replies.feasible)])} "
        return InfeasibleError(
            f"The model is infeasible: no decision was found that makes the second stage feasible in every scenario. "
            f"{detail}Loosen a constraint, or give the second stage a costly way out."
        )
