"""The second stage as one more simulator."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.problem.symbolic import each_depends_on, pick
from pyrsm.run.black_box import Box
from pyrsm.run.jobs import Boxes
from pyrsm.run.journal.identity import checksum, pattern
from pyrsm.solvers.checks import SHARE
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Clock, NonlinearProgram, Solution, SolverStopped
from pyrsm.twostage.duals import multipliers
from pyrsm.twostage.extensive import extensive_program, first_guess
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.recourse_solver import RecourseSolver
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.units import units_of

SHARES = 8  # of a batch, so that workers have one each
TRIAL_NODES = 200
_ONE_AT_A_TIME = threading.Lock()  # neither CasADi's symbols nor Ipopt are safe across threads


class SecondStageBox(Box):
    """Its input is the whole decision. A run draws a scenario from its stream, and solves it."""

    label, output_count = "The second stage", 1

    def __init__(self, problem: TwoStageProblem) -> None:
        self._problem, self._second = problem, problem.second_stage
        self.input_count = problem.start.size
        self._sample: object = None
        self._bases: dict[int, list[Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SecondStageBox, (self._problem,)

    def for_thread(self) -> Box:
        """Its solver is warm, and not safe across threads."""
        return SecondStageBox(self._problem)

    def identity(self, x: Floats) -> dict[str, Any]:
        stages, data = self._second.stages, self._second.distribution
        forms = [part.full() for own in stages for part in own.form(x, 1.5 + pattern(len(own.names), 4), data.mean)]
        tables = [factor.rows for factor in data.factors if isinstance(factor, Table)]
        sums = map(checksum, [data.mean, data.draw(8, np.random.default_rng(0)), *tables])
        # At the mean of the data, a term in a datum of mean zero would not show.
        other = data.mean + 0.1 * (1 + np.abs(data.mean)) * np.abs(pattern(data.mean.size, 7))
        shifted = [part.full() for own in stages for part in own.form(x, 1.5 + pattern(len(own.names), 4), other)]
        weights = [factor.probabilities for factor in data.factors if isinstance(factor, Table)]
        later: dict[str, Any] = {}
        if self._problem.expectations:
            later["expected values"] = checksum(
                stages[0].averaged(x, 1.5 + pattern(len(stages[0].names), 4), other).full()
            )
        if self._second.linear is None:
            later["second stage's start"] = [checksum(own.start) for own in stages]
        return later | {
            "second stage": list(map(checksum, forms)),
            "second stage's integers": [checksum(own.integer.astype(float)) for own in stages],
            "random data": [len(data.names), *sums],
            "use of the random data": list(map(checksum, [*weights, *shifted])),
        }

    def chunk(self, scenarios: int, is_relaxed: bool) -> int:
        """How many to solve between looks at the clock. It depends on neither clock nor workers, so results repeat."""
        most = int(np.clip(400_000 // self._second.size, 1, 4096)) if self._second.has_duals or is_relaxed else 1
        return int(np.clip(-(-scenarios // SHARES), max(most // SHARES, 1), most))

    def run(self, inputs: Floats, entropy: np.random.SeedSequence) -> tuple[list[float], Floats | None]:
        if self._problem.expectations:
            raise UsageError(
                "With an expected value, the scenarios' decisions are chosen together, so one scenario is no run of a "
                "simulation. Call pyrsm.solve with the method 'auto', on a model that has no Simulation."
            )
        scenarios = self._second.distribution.draw(1, np.random.default_rng(entropy))
        replies = self.solve(Chunk(inputs, scenarios))
        if not replies.feasible[0]:
            raise UsageError(
                f"{self._problem.failure('infeasible', inputs, scenarios[0])} Use the method 'auto', which adds "
                "feasibility cuts, or give the second stage a costly way out, such as buying what is missing."
            )
        sign = self._second.sign
        return [sign * replies.values[0]], sign * replies.slopes if self._second.has_duals else None

    def solve(self, chunk: "Chunk") -> Replies:
        x, scenarios = chunk.x, chunk.scenarios
        if chunk.is_trial and self._problem.original is not None:
            return self._original.solve(chunk._replace(x=x[: self._original.input_count]))
        if self._linear is None or (self._second.has_integers and not chunk.is_relaxed):
            found = self.solutions(x, scenarios, chunk.deadline, most_nodes=TRIAL_NODES if chunk.is_trial else None)
            replies = Replies.of_values(found, x.size)
            points = [own.point for own in found if own.point is not None]
            if chunk.is_trial and self._linear is not None and len(points) == len(found):
                replies = replace(replies, points=np.array(points))
        elif chunk.sample is None:
            replies = self._linear.solve(x, scenarios)
        else:
            if chunk.sample != self._sample:
                self._sample, self._bases = chunk.sample, {}
            replies = self._linear.solve(x, scenarios, self._bases.setdefault(chunk.position, [None] * len(scenarios)))
        if np.isneginf(replies.values).any():
            scenario = scenarios[np.argmin(replies.values)]
            raise UsageError(f"{self._problem.failure('unbounded', x, scenario)} Add a bound or a constraint to it.")
        return replies

    @cached_property
    def _linear(self) -> RecourseSolver | None:
        if (stage := self._second.linear) is None:
            return None
        return RecourseSolver(stage, self._second.stages[0].integer, units_of(self._problem), self._problem.integer)

    @cached_property
    def _original(self) -> "SecondStageBox":
        assert self._problem.original is not None
        return SecondStageBox(self._problem.original)

    def solutions(
        self, x: Floats, scenarios: Floats, clock: Clock, with_duals: bool = False, most_nodes: int | None = None
    ) -> list[Solution]:
        """Each scenario's own optimum, whose point is y."""
        if self._linear is not None:
            return self._linear.solutions(x, scenarios, clock, with_duals, most_nodes)
        with _ONE_AT_A_TIME:
            return [self._nonlinear(x, scenario, clock, with_duals) for scenario in scenarios]

    def _nonlinear(self, x: Floats, scenario: Floats, clock: Clock, with_duals: bool) -> Solution:
        stage = self._second.stage_for(scenario)
        cost, body, *limits = stage.form(x, y := stage.symbols()[1], scenario)
        row_lower, row_upper, lower, upper = (ca.evalf(limit).full().ravel() for limit in limits)
        # A row that x alone decides may be off by the first stage's tolerance, which no y can mend.
        margins = np.zeros(row_lower.size)
        if (is_decided := ~each_depends_on(body, y)).any():
            margins[is_decided] = SHARE * (1 + np.abs(ca.evalf(pick(body, is_decided)).full().ravel()))
        program = NonlinearProgram(y, cost, body, row_lower - margins, row_upper + margins, lower, upper, stage.integer)
        found = Solvers(clock=clock).solve(program, start=stage.start)
        if not (with_duals and found.point is not None and stage.integer.any()):
            return found
        held = multipliers(program, found.point, clock)
        return replace(found, duals=np.full(margins.size, np.nan) if held is None else held[0])

    def solve_alone(self, scenario: Floats, start: Floats | None, solvers: Solvers) -> Solution:
        """Both stages, as if this scenario were certain. `start` is a decision that is feasible in it."""
        problem, alone = self._problem, Table.equally_likely(scenario[None])
        with _ONE_AT_A_TIME:
            program = extensive_program(problem, alone)
            return solvers.solve(program, start=first_guess(problem, alone, problem.start), incumbent=start)


class Chunk(NamedTuple):
    """`sample` and `position` name scenarios that will come again, so that each resumes from its own basis.

    A trial makes no cuts. So its costs are those before any cvar was rewritten, and a long search among integers
    settles for the best point that it has.
    """

    x: Floats
    scenarios: Floats
    sample: int | None = None
    position: int = 0
    is_relaxed: bool = False
    deadline: Clock = Clock()
    is_trial: bool = False


def box_in(boxes: Boxes) -> SecondStageBox:
    return next(box for box in boxes.all if isinstance(box, SecondStageBox))


def solve_chunk(boxes: Boxes, chunk: Chunk) -> Replies | None:
    """None if the deadline came first."""
    try:
        return box_in(boxes).solve(chunk)
    except SolverStopped:
        return None
