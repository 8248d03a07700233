"""The one loop: it answers a method's requests within the budget, the time limit and Ctrl-C.

It is a generator of orders for runs, so that it does not matter who makes them.
"""

import contextlib
import math
import time
from typing import Any, TypeVar

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.domains import on_steps
from pyrsm.problem.problem import Problem
from pyrsm.run.budget import Budget
from pyrsm.run.history import History, Runs
from pyrsm.run.jobs import Job, Order
from pyrsm.run.outcome import Ending
from pyrsm.run.protocol import Asking, Batch, Incumbent, Ordering, Randomness, Save, Session, SparePoints
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.streams import FIRST_SPARE_STREAM, Purpose, Stream
from pyrsm.solvers.programs import Clock

T = TypeVar("T")


class Stopped(Exception):
    """Something other than the method has ended the search."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Loop:
    """Follows any generator of requests, and writes the history. `Solve` adds all that it takes to make a result."""

    def __init__(self, problem: Problem, runner: Runner, settings: Settings, runs: int) -> None:
        self.runner, self.settings, self.deadline = runner, settings, settings.time_limit
        self.was_cut_short = self.was_interrupted = self.has_raised = self.is_hurried = False
        self.history = History(problem, runner.simulator, settings.seed)
        self.session = Session(
            Budget(runs),
            Randomness(self.generator(0)),
            self.history.for_search,
            tolerance=settings.tolerance,
            abs_tolerance=settings.abs_tolerance,
            confidence=settings.confidence,
            has_budget=settings.budget is not None,
            has_time_limit=math.isfinite(settings.time_limit),
            is_random=any(box.is_random for box in runner.simulator.boxes.all),
        )
        self.spare: SparePoints | None = None  # of the batch that is being run
        self._steps, self._runs_per_stream = problem.steps, problem.inputs.size + 2
        self._prior_runs = 0 if settings.prior_runs is None else len(settings.prior_runs.streams)

    def generator(self, number: int) -> np.random.Generator:
        return np.random.default_rng(Stream(self.settings.seed, Purpose.METHOD, number).entropy())

    def must_stop(self) -> bool:
        return self.runner.elapsed > self.deadline

    def seconds_for_search(self) -> float:
        return self.deadline - self.runner.elapsed

    def runs_allowed(self) -> int:
        return self.session.remaining

    def note(self, news: Incumbent | Save) -> None:
        """Take note of the method's best decision so far, or of its state."""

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
                if isinstance(request, Incumbent | Save):
                    self.note(request)
                    reply = None
                    continue
                self._stop_if_cut_short()
                if len(request) > self.runs_allowed():
                    return None
                self.session.budget.charge(len(request))
                reply = yield from request.answer(self)

    def runs(self, batch: Batch) -> Ordering[Runs]:
        """Have the batch's runs made, with spare ones that fill it up, and return its own."""
        order = self.order(batch.points, batch.purpose, batch.streams.tolist())
        numbers, self.spare = [job.number for job in order.jobs], batch.spare
        if (filling := self.spare_order(-len(batch) % self.session.batch)) is not None:
            order = Order(np.vstack([order.points, filling.points]), order.jobs + filling.jobs)
        self.recall(order)
        is_complete = yield from self.hand_out(order)
        self.spare = None
        if self.has_raised:
            raise Stopped(Ending.EXCEPTION)
        if self.was_interrupted or not is_complete:
            raise KeyboardInterrupt if self.was_interrupted else Stopped(Ending.TIME_LIMIT)
        return self.history.numbered(numbers)

    def recall(self, order: Order) -> None:
        """Give the order the replies that are on record."""

    def order(self, points: Floats, purpose: Purpose, streams: list[int]) -> Order:
        points, seed = on_steps(self._steps, points), self.settings.seed  # a solver's integers are only nearly so
        runs = zip(points, streams, self.history.take_numbers(len(streams)), strict=True)
        inputs_at = self.runner.simulator.inputs_at
        return Order(points, [Job(inputs_at(x), Stream(seed, purpose, own), number) for x, own, number in runs])

    def spare_order(self, runs: int) -> Order | None:
        """More runs that the method could use beside those that it waits for, as far as the budget goes."""
        if self.spare is None or (runs := min(runs, self.session.remaining)) < 1:
            return None
        return self.extra_order(self.spare(runs, self.generator(FIRST_SPARE_STREAM + self.history.next_number)))

    def extra_order(self, points: Floats, shares_streams: bool = True) -> Order:
        """Runs that the method did not ask for. They have streams of their own, so that its choices stay the same."""
        self.session.budget.charge(len(points))
        numbers = self._prior_runs + self.history.next_number + np.arange(len(points))
        streams = 2 * (numbers // self._runs_per_stream) if shares_streams else 2 * numbers + 1
        return self.order(points, Purpose.SEARCH, (FIRST_SPARE_STREAM + streams).tolist())

    def hand_out(self, order: Order) -> Ordering[bool]:
        """Hand out the runs that are missing, `batch_size` at a time. Return whether they were all made."""
        self.history.add(order)
        missing, size = order.missing, self.settings.batch_size or len(order.jobs) + 1
        for first in range(0, len(missing), size):
            yield (part := order.part(missing[first : first + size]))
            self.history.add(part)
            if part.missing:
                return False
        return True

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
