"""Hand out work in chunks, and take each answer as it comes. A worker that dies costs a retry."""

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cloudpickle
from loky import cpu_count

from pyrsm.errors import UsageError
from pyrsm.report import advice
from pyrsm.run.command import Command
from pyrsm.run.jobs import Boxes
from pyrsm.run.parallel import worker
from pyrsm.run.parallel.dask import DaskExecutor
from pyrsm.run.parallel.executors import as_executor, end_workers, local_worker
from pyrsm.run.program import end_programs

CHUNK_SECONDS = 0.03  # long beside the journey, and little to lose in a crash
POLL_SECONDS = 0.05
SECONDS_TO_START = 1.0
MOST_DEATHS = 3


class Lethal:
    """The answer for an item that killed its worker every time."""


class Overdue:
    """The answer for an item that was ended at the timeout."""


class _Stopwatch:
    """Runs from when a worker is ready, so that neither its start nor loading the simulator counts."""

    def __init__(self, ready: futures.Future[Any]) -> None:
        self._began = math.inf
        ready.add_done_callback(self._start)

    def _start(self, _: object) -> None:
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began


@dataclass(frozen=True)
class _Task:
    """A chunk of items, by their positions."""

    positions: Sequence[int]
    lane: int | None = None  # the worker that it prefers
    deaths: int = 0
    with_payload: bool = False
    stopwatch: _Stopwatch | None = None


Flying = dict[futures.Future[Any], tuple[_Task, futures.Executor]]


class Pool:
    """Local processes of our own, or the user's executor. Only the former can keep a `timeout`, in seconds an item."""

    def __init__(
        self, boxes: Boxes, workers: int, executor: Any, remark: Callable[[advice.Remark], None], timeout: float
    ) -> None:
        self._timeout = timeout
        self._boxes, self._remark, self._token, self._is_own = boxes, remark, uuid.uuid4().hex, executor is None
        self._seconds, self._items, self._earlier_threads = 0.0, 0, set(threading.enumerate())
        self._abandoned: dict[futures.Future[Any], futures.Executor] = {}  # at Ctrl-C; their workers are still busy
        self._starts: list[futures.Future[Any]] = []
        if self._is_own:
            self._payload  # noqa: B018  (a simulator that cannot be sent is refused before any process starts)
            self._lanes, self.width = [local_worker() for _ in range(workers)], workers
            self._starts = [lane.submit(int) for lane in self._lanes]  # so that all start up together
        else:
            lane, self.width = as_executor(executor)
            self._lanes = [lane]
        worker.LENT[self._token] = boxes

    def close(self) -> None:
        worker.LENT.pop(self._token, None)
        for box in self._boxes.simulations if self._abandoned else ():
            end_programs(box.function)
        if self._is_own:
            futures.wait(self._starts, SECONDS_TO_START)  # one that is killed while it starts may leak a semaphore
            self._end(self._lanes, {future: lane for future, lane in self._abandoned.items() if lane in self._lanes})
        # If Python exits while these are still letting go of their semaphores, loky warns of a leak.
        for thread in set(threading.enumerate()) - self._earlier_threads if self._is_own else ():
            if thread.name == "QueueFeederThread":
                thread.join(0.5)

    def _end(self, lanes: list[futures.Executor], busy: dict[futures.Future[Any], futures.Executor]) -> None:
        has_programs = any(isinstance(box.function, Command) for box in self._boxes.simulations)
        end_workers(lanes, busy if has_programs else {})

    @property
    def seconds_per_item(self) -> float:
        return self._seconds / max(self._items, 1)

    def map(
        self,
        action: Callable[[Boxes, Any], Any],
        items: Sequence[Any],
        must_stop: Callable[[], bool],
        homes: Sequence[int] | None = None,
        waits: bool = True,
    ) -> Iterator[tuple[int, Any]]:
        """Positions and answers, in any order. Items with the same number in `homes` go to the same local worker.

        After `must_stop`, or an exception from an item, what has begun is still waited for if it `waits`.
        """
        size = max(min(int(CHUNK_SECONDS / (self.seconds_per_item or math.inf)), -(-len(items) // self.width)), 1)
        size = size if self._timeout == math.inf else 1  # ending a worker must cost no other item
        waiting = deque(_Task(range(first, min(first + size, len(items)))) for first in range(0, len(items), size))
        if homes is not None:
            waiting = deque(_Task([at], home) for at, home in enumerate(homes))
        flying: Flying = {}
        raised: worker.Raised | None = None
        has_stopped = False
        try:
            while waiting or flying:
                if must_stop() or raised is not None or has_stopped:
                    if not waits:
                        break
                    waiting.clear()
                    flying, has_stopped = flying if has_stopped else self._begun(flying), True
                self._launch(waiting, flying, action, items)
                finished = futures.wait([*flying, *self._abandoned], POLL_SECONDS, futures.FIRST_COMPLETED).done
                for future in finished:
                    if self._abandoned.pop(future, None):
                        continue
                    task, lane = flying.pop(future)
                    if _has_died(future):
                        self._revive(lane, future)
                        if task.deaths + 1 < MOST_DEATHS:
                            waiting += (replace(task, positions=[at], deaths=task.deaths + 1) for at in task.positions)
                        else:
                            yield task.positions[0], Lethal()
                    elif (done := future.result()) is None:
                        waiting.appendleft(replace(task, with_payload=True))
                    else:
                        self._seconds, self._items = self._seconds + done.seconds, self._items + len(task.positions)
                        yield from zip(task.positions, done.answers, strict=False)
                        raised = raised or done.raised
                yield from self._end_overdue(flying)
        finally:
            self._abandoned |= {future: lane for future, (_, lane) in flying.items() if not future.cancel()}
        if raised is not None:
            yield -1, raised  # a generator cannot raise StopIteration as itself

    def _begun(self, flying: Flying) -> Flying:
        """The other tasks are cancelled."""
        begun = self._lanes[0].withdraw(flying) if isinstance(self._lanes[0], DaskExecutor) else set()
        return {future: entry for future, entry in flying.items() if future in begun or not future.cancel()}

    def _end_overdue(self, flying: Flying) -> Iterator[tuple[int, Overdue]]:
        for future, (task, lane) in list(flying.items()):
            if task.stopwatch is not None and task.stopwatch.seconds > self._timeout and not future.done():
                del flying[future]
                self._end([lane], {future: lane})
                self._lanes[self._lanes.index(lane)] = local_worker()
                yield task.positions[0], Overdue()

    def _launch(self, waiting: deque[_Task], flying: Flying, action: Callable[..., Any], items: Sequence[Any]) -> None:
        """Our own workers get one task at a time. The user's executor gets all, and shares them out itself."""
        busy = {lane for _, lane in flying.values()} | set(self._abandoned.values())
        for number, lane in enumerate(self._lanes):
            while not (self._is_own and lane in busy):
                task = next((t for t in waiting if t.lane is None or t.lane % len(self._lanes) == number), None)
                if task is None:
                    break
                waiting.remove(task)
                payload, chosen = self._payload if task.with_payload else None, [items[at] for at in task.positions]
                try:
                    if self._timeout < math.inf:
                        ready = lane.submit(partial(worker.perform, self._token, payload, action, []))
                        task = replace(task, stopwatch=_Stopwatch(ready))
                    future = lane.submit(partial(worker.perform, self._token, payload, action, chosen))
                except futures.BrokenExecutor as broken:
                    future = futures.Future()
                    future.set_exception(broken)
                flying[future] = task, lane
                busy.add(lane)

    def _revive(self, lane: futures.Executor, future: futures.Future[Any]) -> None:
        if lane not in self._lanes or not isinstance(future.exception(), futures.BrokenExecutor):
            return  # that is done already, or the cluster does it
        if self._is_own:
            lane.shutdown(wait=False)
            self._lanes[self._lanes.index(lane)] = local_worker()
            self._remark(advice.WORKER_DIED)
        else:
            self._is_own, self.width = True, min(self.width, cpu_count())
            self._lanes = [local_worker() for _ in range(self.width)]
            self._remark(advice.EXECUTOR_BROKE)

    @cached_property
    def _payload(self) -> bytes:
        try:
            return cloudpickle.dumps(self._boxes)
        except Exception as error:
            threads = "use threads: executor=concurrent.futures.ThreadPoolExecutor(N)"
            raise UsageError(
                f"The simulator cannot be sent to another process ({error}). Open files, locks and connections "
                f"inside the function, or {threads if self._timeout == math.inf else 'leave run_timeout out'}."
            ) from error


def _has_died(future: futures.Future[Any]) -> bool:
    error = future.exception()
    return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"  # the latter is Dask's
