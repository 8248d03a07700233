"""Solve a sample through its extensive form: for a second stage whose duals make no valid cuts."""

from dataclasses import replace
from functools import partial

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError, UsageError, count, listing
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Session
from pyrsm.solvers.programs import Solution, SolverStopped, Status
from pyrsm.twostage.duals import extensive_duals
from pyrsm.twostage.extensive import outputs_in
from pyrsm.twostage.links import needs_links
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import ExtensiveForm, ScenarioBatch
from pyrsm.twostage.sample_solver import SampleSolver, Solved, Task, UnboundedSample
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.trials import MOST_NODES, ROUNDING, try_decision, with_outputs

MOST_ENTRIES = 200_000  # of a sampled extensive form
MOST_INTEGERS = 1000
SAMPLED_TOLERANCE = 1e-3  # a sample's own error is larger
MOST_SUSPECTS = 200


class ExtensiveSolver(SampleSolver):
    """Hands each sample's extensive form to one solver."""

    passes, least_passes, is_extensive = 1.0, 1, True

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
        known = yield from self._first_point(task, len(rows))
        tolerance = max(task.tolerance, SAMPLED_TOLERANCE if task.noise_share else 0)
        most_nodes = None if self.session.tolerance is not None or self.session.has_time_limit else MOST_NODES
        found = yield from ExtensiveForm(self.whole, sample, start, tolerance, most_nodes, known, task.clock).ask()
        if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            raise (yield from self._diagnosis(found, sample, start))
        if found.status is Status.LIMITED:
            of_nodes = advice.NODE_LIMIT.about(f"{MOST_NODES:,}")
            self.note_limit(task, advice.SOLVER_LIMIT.about(found.reason) if found.reason else of_nodes)
        if found.point is not None:
            solved = self._solved(found, sample, len(task.sample.rows))
        elif task.incumbent is not None:
            solved = replace(task.incumbent, bound=max(found.bound, task.incumbent.bound))
        else:
            return None
        if task.report is not None:
            yield task.report(solved)
        if found.status is Status.STOPPED and not task.noise_share:
            raise SolverStopped
        # A search that stopped short may also have left the second stages short of their optima, and so may one
        # whose objective does not count every scenario's cost.
        is_loose = solved.value - solved.bound > 1e-6 * abs(solved.value)
        is_blind = needs_links(problem) and not (problem.uses[0].any() if problem.expectations else self.weight > 0)
        if (
            (is_blind or (is_loose and not problem.expectations))
            and not task.noise_share
            and self.session.remaining >= len(rows)
        ):
            again = (yield from try_decision(problem, solved.x, sample, task.clock)).solved
            if again is not None and again.value <= solved.value + ROUNDING * abs(solved.value):
                solved = replace(again, bound=solved.bound, duals=solved.duals)
        return solved

    def _first_point(self, task: Task, scenarios: int) -> Asking[Floats | None]:
        """The incumbent as the columns of a linear program with integers, with NaN where the solver must fill them in.

        It would search for missing integers outside its time limit, so the second stage's are found here.
        """
        known, size = task.incumbent, len(task.sample.rows)
        if known is None or not self.has_integers or self.whole.second_stage.linear is None:
            return None
        if self.second.has_integers and known.later is None and task.allowance >= scenarios + size:
            known = (yield from try_decision(self.problem, known.x, task.sample, task.clock)).solved or known
        first = np.full(self.whole.start.size, np.nan)
        first[: known.x.size] = known.x
        if known.later is None:
            return first
        later = np.full((scenarios, len(self.whole.second_stage.stages[0].names)), np.nan)
        later[: len(known.later), : known.later.shape[1]] = known.later
        return np.append(first, later)

    def _solved(self, found: Solution, sample: Table, size: int) -> Solved:
        """The first `size` scenarios are the task's."""
        problem, point = self.problem, found.point
        assert point is not None
        outputs, own = (
            outputs_in(problem, self.whole, sample, point),
            Table(sample.rows[:size], sample.probabilities[:size]),
        )
        solved = with_outputs(problem, point[: problem.start.size], outputs[:size], own)
        return replace(solved, bound=found.bound, duals=partial(extensive_duals, self.whole, sample, point))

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
        if problem.stochastic is not None:
            return InfeasibleError(
                f"The model is infeasible: no decision meets {listing(problem.stochastic.names)} over "
                f"{count(len(sample.rows), 'scenario')}, with a feasible second stage in each. Loosen the limit, or "
                "solve without it to see whether the second stage is at fault."
            )
        detail = ""
        if self.session.remaining > 1:
            alone = yield from ExtensiveForm(
                self.whole, Table.equally_likely(sample.rows[:1]), start, SAMPLED_TOLERANCE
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
