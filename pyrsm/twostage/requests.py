"""What a two-stage method asks for. The work goes to the workers and the journal, as a simulation's runs do."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import SolverError
from pyrsm.run.journal.records import digest, packed, unpacked
from pyrsm.run.loop import Loop, LoopClock
from pyrsm.run.protocol import Ordering, Request, Session
from pyrsm.run.runner import Runner
from pyrsm.solvers.programs import Clock, Deadline, Solution, SolverStopped, Status
from pyrsm.twostage.box import Chunk, box_in, solve_chunk
from pyrsm.twostage.extensive import extensive_program, first_guess
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.scenarios import Table


@dataclass(frozen=True, eq=False)
class ScenarioBatch(Request[Replies]):
    """Solve the second stage at x in each scenario."""

    x: Floats
    scenarios: Floats
    sample: int | None = None  # names scenarios that will come again, so that each resumes from its own basis
    is_relaxed: bool = False  # if so, the second stage's integers are taken to be continuous
    is_trial: bool = False  # as in a Chunk
    position: int = 0  # of its first scenario in that sample

    def __len__(self) -> int:
        return len(self.scenarios)

    def answer(self, loop: Loop) -> Ordering[Replies]:
        yield from ()
        replies = self.solve(loop.runner, LoopClock(loop))
        if (costs := replies.values[replies.feasible & np.isfinite(replies.values)]).size:
            loop.session.spread = float(np.ptp(costs)) or loop.session.spread
        return replies

    def solve(self, runner: Runner, clock: Clock) -> Replies:
        """In chunks, between which the clock and Ctrl-C are looked at."""
        size = box_in(runner.simulator.boxes).chunk(len(self), self.is_relaxed)
        deadline = Deadline(clock.seconds_left(), clock)
        chunks = [
            Chunk(
                self.x,
                self.scenarios[at : at + size],
                self.sample,
                self.position + at,
                self.is_relaxed,
                deadline,
                self.is_trial,
            )
            for at in range(0, len(self), size)
        ]
        kinds = [np.ones(1)] * self.is_relaxed + [np.ones(2)] * self.is_trial
        keys = [digest(*chunk[:2], *kinds) if runner.journal else "" for chunk in chunks]
        parts = [runner.recall_solves(key, _read_replies) for key in keys]
        missing = [at for at, part in enumerate(parts) if part is None]
        for at, replies in runner.share_out(solve_chunk, [chunks[at] for at in missing], clock.must_stop, missing):
            if replies is not None:
                parts[missing[at]] = replies
                runner.record_solves(keys[missing[at]], self.x, len(replies.values), partial(_replies_record, replies))
        if None in parts:
            raise SolverStopped
        return Replies.joined([part for part in parts if part is not None])


@dataclass(frozen=True, eq=False)
class Attempt(Request[Replies | None]):
    """The trial of a decision that the solve can do without. None if a solver fails on it."""

    x: Floats
    scenarios: Floats

    def __len__(self) -> int:
        return len(self.scenarios)

    def answer(self, loop: Loop) -> Ordering[Replies | None]:
        try:
            return (yield from ScenarioBatch(self.x, self.scenarios, is_trial=True).answer(loop))
        except SolverError:
            return None


@dataclass(frozen=True, eq=False)
class ExtensiveForm(Request[Solution]):
    """Solve both stages together over a sample. It counts as one solve for each scenario."""

    problem: TwoStageProblem
    sample: Table
    start: Floats
    tolerance: float
    most_nodes: int | None = None
    incumbent: Floats | None = None  # a feasible point, with NaN where it is not known
    clock: Clock = field(default_factory=Clock)  # it may stop this solver call alone

    def __len__(self) -> int:
        return len(self.sample.rows)

    def answer(self, loop: Loop) -> Ordering[Solution]:
        yield from ()
        runner, sample = loop.runner, self.sample
        problem, effort = self.problem, np.array([self.tolerance, self.most_nodes or 0])
        # With links, the same form is also solved with the first stage held.
        key = digest(self.start, sample.rows, sample.probabilities, effort, *[problem.upper] * bool(problem.links))
        if (found := runner.recall_solves(key, _read_solution)) is None:
            is_hurried = self.clock.seconds_left() < problem.solvers.clock.seconds_left()
            found = (replace(problem.solvers, clock=self.clock) if is_hurried else problem.solvers).solve(
                extensive_program(problem, sample),
                self.tolerance,
                first_guess(problem, sample, self.start),
                self.most_nodes,
                self.incumbent,
            )
            is_stopped = found.status is Status.STOPPED
            loop.was_cut_short = is_stopped and (not is_hurried or problem.solvers.clock.must_stop())
            record = None if is_stopped else partial(_solution_record, found)
            runner.record_solves(key, self.start, len(self), record)
        return found


def fresh_sample(session: Session) -> int:
    return 1 + int(session.fresh_streams(1)[0])


def _replies_record(replies: Replies) -> dict[str, Any]:
    return {"replies": {name: packed(part) for name, part in vars(replies).items() if part is not None}}


def _read_replies(record: dict[str, Any]) -> Replies:
    parts: dict[str, Any] = {name: unpacked(part) for name, part in record["replies"].items()}
    return Replies(**parts | {"feasible": parts["feasible"].astype(bool)})


def _solution_record(found: Solution) -> dict[str, Any]:
    point = None if found.point is None else packed(found.point)
    return {"whole": [found.status.value, point, packed(np.array([found.value, found.bound]))], "reason": found.reason}


def _read_solution(record: dict[str, Any]) -> Solution:
    status, point, numbers = record["whole"]
    found = Solution(Status(status), None if point is None else unpacked(point), *unpacked(numbers).tolist())
    return replace(found, reason=record.get("reason", ""))
