"""The gateway to the simulator. It counts runs, watches the clock, and keeps the journal."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.report import advice, text
from pyrsm.report.progress import progress_bar
from pyrsm.run.interrupt import Interrupts
from pyrsm.run.jobs import Boxes, Job, Order, Reply
from pyrsm.run.journal.journal import Journal
from pyrsm.run.parallel import worker
from pyrsm.run.parallel.pool import MOST_DEATHS, Lethal, Overdue, Pool
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator

T = TypeVar("T")
LETHAL = f"A worker died {MOST_DEATHS} times at the same run."


class Runner:
    """As a context manager, it also looks after Ctrl-C and the workers."""

    def __init__(
        self, simulator: Simulator, settings: Settings, total: int | None, journal: Journal | None = None
    ) -> None:
        self.simulator, self.settings, self.journal, self.seed = simulator, settings, journal, settings.seed
        self.nfev = self.reused = 0
        self.skipped: list[str] = []
        self.interrupts, self.bar = Interrupts(), progress_bar(total, settings.progress)
        self._began, self._simulating, self._events = settings.began, 0.0, dict[advice.Remark, None]()
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._exits.callback(self.bar.close)
        self._exits.enter_context(self.interrupts)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None:
            vars(error).setdefault("pyrsm_result", None)  # a call that seeks no decision has none to give
        self._exits.close()

    @cached_property
    def _pool(self) -> Pool | None:
        """Started at the first run that the journal lacks."""
        settings = self.settings
        if settings.workers == 1 and settings.executor is None and settings.run_timeout == math.inf:
            return None
        pool = Pool(
            self.simulator.boxes, settings.workers, settings.executor, self._events.setdefault, settings.run_timeout
        )
        self._exits.callback(pool.close)
        return pool

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def seconds_for(self, runs: int) -> float:
        """By the runs so far."""
        if (pool := vars(self).get("_pool")) is not None:
            return -(-runs // pool.width) * pool.seconds_per_item
        return runs * self._simulating / max(self.nfev - self.reused, 1)

    def remarks(self) -> list[advice.Remark]:
        remarks = [*self._events, *([] if self.journal is None else self.journal.remarks(self.reused))]
        remarks += [remark for box in self.simulator.boxes.simulations for remark in box.remarks]
        if self.skipped:
            remarks.append(advice.EXCEPTIONS.about(text.count(len(self.skipped), "run"), self.skipped[0]))
        return remarks

    def fill(self, order: Order, must_stop: Callable[[], bool] = bool, waits: bool = True) -> None:
        """Make the runs that are missing, unless stopped first. Then it `waits` for those that workers have begun."""
        boxes, skips, missing = self.simulator.boxes, self.settings.skips_errors, order.missing
        if missing and self._pool is not None:
            return self._fill_on(self._pool, order, must_stop, waits)
        for at in missing:
            self.interrupts.deliver()
            if must_stop():
                return
            began = time.monotonic()
            try:
                self.record(order, at, self.interrupts.allowed_in(boxes.run, order.jobs[at], skips))
            finally:
                self._simulating += time.monotonic() - began
                self._count(1)

    def _fill_on(self, pool: Pool, order: Order, must_stop: Callable[[], bool], waits: bool) -> None:
        """An exception waits for the runs that other workers have begun, so that none is lost."""
        boxes, skips, missing = self.simulator.boxes, self.settings.skips_errors, order.missing
        action, jobs = partial(Boxes.run, skip_errors=skips), [order.jobs[at] for at in missing]
        errors: list[BaseException] = []
        stops = self._or_interrupt(lambda: bool(errors) or must_stop())
        for position, reply in pool.map(action, jobs, stops, waits=waits):
            if not isinstance(reply, Reply) or reply.error:
                self.interrupts.deliver()  # the same signal may have ended the run, which is then no failure
            if isinstance(reply, Reply):
                self.accept(order, missing[position], reply)
            elif isinstance(reply, worker.Raised):
                errors.append(reply.error)
            elif skips:
                self.accept(order, missing[position], boxes.failed(self._cause(reply)))
            else:
                errors.append(self._error(reply, jobs[position]))
        if errors:
            raise errors[0]

    def _cause(self, fault: Lethal | Overdue) -> str:
        seconds = self.settings.run_timeout
        return LETHAL if isinstance(fault, Lethal) else f"A run was ended after its run_timeout of {seconds:g} seconds."

    def _error(self, fault: Lethal | Overdue, job: Job) -> Exception:
        cause, where = self._cause(fault), self.simulator.boxes.describe(job)
        if isinstance(fault, Lethal):
            return UsageError(f"{cause} {where} Mend the simulator there, or pass on_error='skip'.")
        error = TimeoutError(f"{cause} Mend the simulator there, allow more time, or solve with on_error='skip'.")
        error.add_note(where)
        return error

    def reuse(self, replies: Sequence[Reply]) -> None:
        """Count runs from the journal."""
        self.skipped += [reply.error for reply in replies if reply.error]
        self._count(len(replies), is_reused=True)

    def accept(self, order: Order, at: int, reply: Reply) -> None:
        """A run that was made elsewhere."""
        self.record(order, at, reply)
        self._count(1)

    def share_out(
        self, action: Callable[[Boxes, Any], T], items: list[Any], must_stop: Callable[[], bool], homes: list[int]
    ) -> Iterator[tuple[int, T]]:
        """Work other than runs, as in `Pool.map`. Ctrl-C is delivered between items, where no solver can swallow it."""
        stops = self._or_interrupt(must_stop)
        if not items or self._pool is None:
            yield from ((at, action(self.simulator.boxes, item)) for at, item in enumerate(items) if not stops())
            return
        for position, answer in self._pool.map(action, items, stops, homes):
            if isinstance(answer, worker.Raised | Lethal):
                raise UsageError(f"{LETHAL} Use fewer workers.") if isinstance(answer, Lethal) else answer.error
            yield position, answer

    def recall_solves(self, key: str, read: Callable[[dict[str, Any]], T]) -> T | None:
        if self.journal is None or (found := self.journal.recall_solves(key, read)) is None:
            return None
        self._count(found[0], is_reused=True)
        return found[1]

    def record_solves(self, key: str, x: Floats, solves: int, record: Callable[[], dict[str, Any]] | None) -> None:
        self._count(solves)
        if self.journal is not None and record is not None:
            self.journal.record_solves(key, x, solves, record())

    def _or_interrupt(self, must_stop: Callable[[], bool]) -> Callable[[], bool]:
        def asks() -> bool:
            self.interrupts.deliver()
            return must_stop()

        return asks

    def record(self, order: Order, at: int, reply: Reply) -> None:
        """Keep a reply, in the journal too, without counting it."""
        if self.journal is not None:
            self.journal.record(order.jobs[at], reply, order.points[at])
        order.replies[at] = reply
        if reply.error:
            self.skipped.append(reply.error)

    def _count(self, runs: int, is_reused: bool = False) -> None:
        self.nfev, self.reused = self.nfev + runs, self.reused + runs * is_reused
        self.bar.update(runs)
