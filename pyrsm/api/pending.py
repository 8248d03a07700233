"""The runs that an Optimizer has handed out and that were not yet told."""

from dataclasses import dataclass

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.run.jobs import Job, Order, Reply
from pyrsm.run.journal.records import digest
from pyrsm.run.simulation_solve import SimulationSolve
from pyrsm.run.streams import Purpose, Stream

LEAST_OVERTAKEN = 3
FIRST_ADDED_STREAM = 2**32  # downward from minus this


@dataclass(eq=False)
class PendingRun:
    """One run that is under way."""

    order: Order
    at: int
    overtaken: int = 0  # by so many runs that left after it and were told
    twin: "PendingRun | None" = None  # the same point on another stream; whichever is told first answers the method

    @property
    def job(self) -> Job:
        return self.order.jobs[self.at]


class PendingRuns:
    """No clock is read: a run is overdue when as many later ones have come back as are pending."""

    def __init__(self, solve: SimulationSolve) -> None:
        self._solve, self._pending, self._is_piecemeal = solve, list[PendingRun](), False
        self._added: set[int] = set()

    def __len__(self) -> int:
        return len(self._pending)

    def awaited(self, order: Order) -> list[PendingRun]:
        """All that the method waits for, handed out before or not."""
        self._hand_out(order, len(order.jobs))
        self._is_piecemeal = False
        return sorted((own for own in self._pending if own.order is order), key=lambda own: own.at)

    def untold(self, order: Order) -> list[PendingRun]:
        """What a `tell` that names no runs means: those of `awaited`, or after `new` all that are pending."""
        return list(self._pending) if self._is_piecemeal and self._pending else self.awaited(order)

    def new(self, order: Order, runs: int) -> list[PendingRun]:
        """The method's own runs, then twins of those that are overdue, and then spare ones."""
        found, self._is_piecemeal = self._hand_out(order, runs), True
        found += self._twins(order, runs - len(found), max(len(self), LEAST_OVERTAKEN))
        if (spare := self._solve.spare_order(runs - len(found))) is not None:
            found += self._hand_out(spare, runs)
        # With nothing else to hand out, no more runs could overtake them.
        return found or self._twins(order, runs, 1)

    def find(self, jobs: list[Job], order: Order | None) -> list[PendingRun]:
        """By content, since a run may have come back through a queue as a copy, or be from before a restart."""
        waiting: dict[object, list[PendingRun]] = {}
        out = {own.at for own in self._pending if own.order is order}
        unasked = [] if order is None else [PendingRun(order, at) for at in order.missing if at not in out]
        for run in reversed(self._pending + unasked):
            waiting.setdefault(_key(run.job), []).append(run)
        for job in jobs:
            if _key(job) not in waiting:
                waiting[_key(job)] = self._from_before(job)
        try:
            return [waiting[_key(job)].pop() for job in jobs]
        except IndexError:
            raise UsageError("One of these runs is not waited for. Pass runs from ask(), and tell each once.") from None

    def _from_before(self, job: Job) -> list[PendingRun]:
        """A spare run that was out when Python was closed. The journal does not know it, so it is charged now."""
        solve, stream = self._solve, job.stream
        is_search_stream = stream.seed == solve.runner.seed and stream.purpose == Purpose.SEARCH
        is_ours = solve.runner.journal is not None and is_search_stream
        if not is_ours or solve.history.has(job) or (order := self._order_for(job.inputs, stream)) is None:
            return []
        solve.session.budget.charge(1)
        return [PendingRun(order, 0)]

    def _order_for(self, inputs: Floats, stream: Stream) -> Order | None:
        points = self._solve.runner.simulator.decisions_for(inputs[None], self._solve.problem)
        if np.isnan(points).any():
            return None
        return Order(points, [Job(inputs, stream, self._solve.history.take_numbers(1)[0])])

    def tell(self, runs: list[PendingRun], replies: list[Reply], awaited: Order | None) -> None:
        """Spare runs are recorded first. The method sees them when its own are in, and so will a replay."""
        for run, reply in sorted(zip(runs, replies, strict=True), key=lambda pair: pair[0].order is awaited):
            if (twin := run.twin) is not None:
                run.twin = twin.twin = None
                if twin.order is awaited:
                    own, other = run.job, twin.job
                    run.order.jobs[run.at] = other._replace(number=own.number)
                    twin.order.jobs[twin.at] = own._replace(number=other.number)
                    run.order, run.at, twin.order, twin.at = twin.order, twin.at, run.order, run.at
            self._solve.runner.accept(run.order, run.at, reply)
            if run in self._pending:
                for earlier in self._pending[: self._pending.index(run)]:
                    earlier.overtaken += 1
                self._pending.remove(run)
        for order in dict.fromkeys(run.order for run in runs):
            self._solve.history.add(order)

    def add(self, inputs: Floats, reply: Reply) -> None:
        """A run of the user's own choosing, which is not charged. Its content names its stream, so it counts once."""
        solve, number = self._solve, -FIRST_ADDED_STREAM - int(digest(inputs, np.array(reply.outputs))[:9], 16)
        while number in self._added:
            number -= 1
        self._added.add(number)
        if solve.history.has(Job(inputs, stream := Stream(solve.runner.seed, Purpose.SEARCH, number))):
            return
        if (order := self._order_for(inputs, stream)) is None:
            raise UsageError(
                f"No decision of this model gives the inputs {inputs.tolist()}. "
                "Check those that are fixed, or that follow from others."
            )
        solve.runner.record(order, 0, reply)
        solve.history.add(order)

    def _hand_out(self, order: Order, most: int) -> list[PendingRun]:
        gone = {own.at for own in self._pending if own.order is order}
        found = [PendingRun(order, at) for at in order.missing if at not in gone][:most]
        self._pending += found
        return found

    def _twins(self, order: Order, most: int, overtaken: int) -> list[PendingRun]:
        """A twin may be lost too, and is then replaced. The final estimate pays for one if the search cannot."""
        late = [own for own in self._pending if own.order is order and (own.twin or own).overtaken >= overtaken]
        found = []
        for run in late[:most]:
            if not self._solve.is_searching or self._solve.room <= 2:
                break
            (twin,) = self._hand_out(self._solve.extra_order(order.points[[run.at]], shares_streams=False), 1)
            if run.twin is not None:
                run.twin.twin = None
            run.twin, twin.twin = twin, run
            found.append(twin)
        return found


def _key(job: Job) -> tuple[Stream, bytes]:
    return job.stream, job.inputs.tobytes()
