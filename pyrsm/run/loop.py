"""The one loop: it answers a method's requests within the budget, the time limit and Ctrl-C.

It is a generator of orders for runs, so that it does not matter who makes them.
"""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.jobs import Order
from pyrsm.run.outcome import Ending
from pyrsm.run.protocol import Asking, Incumbent, Ordering, Session
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.streams import Purpose, Stream
from pyrsm.solvers.programs import Clock

T = TypeVar("T")


class Stopped(Exception):
    """Something other than the method has ended the search."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Loop:
    """Follows any generator of requests. `Solve` adds all that it takes to make a result."""

    def __init__(self, runner: Runner, settings: Settings, runs: int) -> None:
        self.runner, self.settings, self.deadline = runner, settings, settings.time_limit
        self.was_cut_short = self.was_interrupted = self.has_raised = self.is_hurried = False
        self.session = Session(
            remaining=runs,
            rng=np.random.default_rng(Stream(settings.seed, Purpose.METHOD, 0).entropy()),
            tolerance=settings.tolerance,
            confidence=settings.confidence,
            has_budget=settings.budget is not None,
            has_time_limit=math.isfinite(settings.time_limit),
        )

    def must_stop(self) -> bool:
        return self.runner.elapsed > self.deadline

    def seconds_for_search(self) -> float:
        return self.deadline - self.runner.elapsed

    def record(self, incumbent: Incumbent) -> None:
        """Take note of the method's best decision so far."""

    def complete(self, steps: Ordering[T]) -> T:
        """Make the runs of each order, as far as `must_stop` allows."""
        with self.runner:
            try:
                while True:
                    try:
                        order = next(steps)
                    except StopIteration as finished:
                        return finished.value
                    try:
                        self.runner.fill(order, self.must_stop, waits=not self.is_hurried)
                    except KeyboardInterrupt:
                        self.was_interrupted = True
            except (Exception, SystemExit) as error:
                self.has_raised, found = True, None
                with contextlib.suppress(Exception):  # nothing may take the place of the user's exception
                    found = self.salvage(steps)
                vars(error)["pyrsm_result"] = found
                raise

    def salvage(self, steps: Ordering[Any]) -> object:
        """After an exception: the result so far, without another run."""
        return None

    def last_word(self, ending: Ending) -> Ending:
        """The final estimate too may have been stopped."""
        return Ending.EXCEPTION if self.has_raised else Ending.INTERRUPT if self.was_interrupted else ending

    def order(self, points: Floats, purpose: Purpose, numbers: Sequence[int]) -> Order:
        return self.runner.order(points, purpose, numbers)

    def runs(self, points: Floats, purpose: Purpose, numbers: Sequence[int]) -> Ordering[Order]:
        if (order := self.order(points, purpose, numbers)).missing:
            yield order
        if self.has_raised:
            raise Stopped(Ending.EXCEPTION)
        if self.was_interrupted or order.missing:
            raise KeyboardInterrupt if self.was_interrupted else Stopped(Ending.TIME_LIMIT)
        return order

    def follow(self, asking: Asking[T]) -> Ordering[T | None]:
        """Answer its requests until it ends. None if it asks for more than the budget has left."""
        reply = None
        with contextlib.closing(asking):
            while True:
                try:
                    request = asking.send(reply)
                except StopIteration as finished:
                    self._stop_if_cut_short()
                    return finished.value
                if isinstance(request, Incumbent):
                    self.record(request)
                    reply = None
                    continue
                self._stop_if_cut_short()
                if len(request) > self.session.remaining:
                    return None
                self.session.remaining -= len(request)
                reply = yield from request.answer(self)

    def _stop_if_cut_short(self) -> None:
        """A solver that was stopped may still have found a decision, which the method has now had time to report."""
        if self.was_cut_short:
            self.runner.interrupts.deliver()
            raise Stopped(Ending.TIME_LIMIT)


class LoopClock(Clock):
    """Stops a solver when the search must stop, or at Ctrl-C. A solve has no runner until its checks are done."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    def seconds_left(self) -> float:
        if hasattr(loop := self._loop, "runner"):
            return loop.seconds_for_search()
        return loop.deadline - (time.monotonic() - loop.settings.began)

    def must_stop(self) -> bool:
        return self.seconds_left() < 0 or (hasattr(self._loop, "runner") and self._loop.runner.interrupts.pending)
