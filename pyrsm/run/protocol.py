"""How a method and the loop talk.

A method is a generator. It yields a request and receives the reply. It yields an `Incumbent` after each iteration,
and it may yield a `Save` wherever it could be taken up again. It returns True if it converged.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.report.advice import Remark
from pyrsm.run.budget import Budget
from pyrsm.run.history import Runs
from pyrsm.run.jobs import Order
from pyrsm.run.saving import savable
from pyrsm.run.streams import Purpose

if TYPE_CHECKING:
    from pyrsm.run.loop import Loop


@savable
class Linearization(NamedTuple):
    """What a method's surrogate says at a decision."""

    means: Floats
    slopes: Floats  # outputs by variables
    binding: Mask  # for each side of a stochastic constraint
    runs: int = 0  # that the means rest on, if they are noisy


@savable
@dataclass(frozen=True, eq=False)
class Incumbent:
    """The decision to hand back if the solve ended now. It satisfies the algebraic constraints."""

    x: Floats
    value: float
    is_iteration: bool = True  # and so gets an entry in the result's history
    unmet: tuple[str, ...] = ()  # the stochastic constraints that it could not be shown to meet
    has_verdict: bool = False  # whether it has been shown to meet the others
    stderr: float = math.nan  # of the value
    bound: float = math.nan  # on the optimum over the scenarios in hand
    local: Linearization | None = None
    is_exact: bool = False  # whether repeated runs have shown no noise, so that a few final ones will do


class Save(NamedTuple):
    """The method can go on from this state and the history alone. It gets the state back as `Session.state`."""

    state: Any


T = TypeVar("T")
Ordering = Generator[Order, None, T]
Asking = Generator["Request[Any] | Incumbent | Save", object, T]
Search = Asking[bool]
SparePoints = Callable[[int, np.random.Generator], Floats]


class Request(ABC, Generic[T]):
    """Work that a method asks for, and that is charged to the budget. Its reply is a `T`."""

    def ask(self) -> Asking[T]:
        return cast(T, (yield self))

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def answer(self, loop: "Loop") -> Ordering[T]: ...


class Responses(NamedTuple):
    """One row for each run. A missing output is NaN, like all of a failed run and a gradient that is not known."""

    outputs: Floats
    gradients: Floats  # runs by outputs by variables; it has no variables unless gradients were asked for
    numbers: Indices = np.zeros(0, np.intp)  # by which the history knows the runs


@dataclass(frozen=True, eq=False)
class Batch(Request[Responses]):
    """Run each point on the stream beside it.

    `spare` gives so many more points that would be of use now. They fill a batch of a given size, or keep a worker
    busy. Their runs join the history, and are not part of the reply.
    """

    points: Floats
    streams: Indices
    with_gradients: bool = False
    spare: SparePoints | None = None
    purpose: Purpose = Purpose.SEARCH

    def __len__(self) -> int:
        return len(self.streams)

    def answer(self, loop: "Loop") -> Ordering[Responses]:
        runs = yield from loop.runs(self)
        gradients = np.zeros((*runs.outputs.shape, self.points.shape[1] * self.with_gradients))
        if self.with_gradients:
            gradients[..., runs.variables] = runs.gradients if runs.gradients.size else np.nan
        return Responses(runs.outputs, gradients, runs.numbers)


@dataclass(eq=False)
class Randomness:
    """A generator for the method's own choices, and the count of the streams that it has given to runs."""

    rng: np.random.Generator
    streams_used: int = 0


@dataclass(eq=False)
class Session:
    """What the loop lends a method."""

    budget: Budget
    randomness: Randomness
    history: Callable[[], Runs]  # all the runs so far that a search may see
    state: Any = None  # what the method last saved
    batch: int = 1  # the loop fills each request up to a multiple of this, with spare runs
    tolerance: float | None = None
    abs_tolerance: float | None = None
    confidence: float = 0.95
    has_budget: bool = True  # False if the user gave none
    has_time_limit: bool = False
    is_random: bool = True  # False if no simulation is given random numbers, though one may have its own
    remarks: list[Remark] = field(default_factory=list)
    is_limited: bool = False  # a solver's own limit kept the last exact solve from closing its gap
    has_given_up: bool = False  # the method ended with runs to spare, but did not converge
    spread: float = 0.0  # two-stage only: the range of the costs in the latest scenarios that differed at one decision

    @property
    def remaining(self) -> int:
        return self.budget.left

    @property
    def rng(self) -> np.random.Generator:
        return self.randomness.rng

    def until(self, end: int) -> Self:
        """The same session for a phase, which ends once so many runs have been spent in all."""
        return replace(self, budget=self.budget.until(end))

    def fresh_streams(self, number: int) -> Indices:
        self.randomness.streams_used += number
        return np.arange(self.randomness.streams_used - number, self.randomness.streams_used)

    def remark(self, sentence: str) -> None:
        """For the result's message alone, since it calls for no action."""
        self.warn(Remark(sentence))

    def warn(self, remark: Remark) -> None:
        if remark not in self.remarks:
            self.remarks.append(remark)


def relayed(asking: Asking[T], relay: Callable[[Request[Any] | Incumbent | Save], Asking[object]]) -> Asking[T]:
    """The same search, with `relay` in between: it passes on what the search yields, and returns the reply."""
    reply = None
    with contextlib.closing(asking):
        while True:
            try:
                request = asking.send(reply)
            except StopIteration as finished:
                return finished.value
            reply = yield from relay(request)


def replicate(points: Floats, streams: Indices) -> Asking[Floats]:
    """Outputs as points by streams by outputs. `streams` is one row that all share, or a row per point."""
    shape = len(points), streams.shape[-1]
    responses = yield from Batch(np.repeat(points, shape[1], axis=0), np.broadcast_to(streams, shape).ravel()).ask()
    return responses.outputs.reshape(*shape, responses.outputs.shape[-1])
