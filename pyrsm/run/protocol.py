"""How a method and the loop talk.

A method is a generator. It yields a request and receives the reply, and it yields an `Incumbent` after each
iteration. It returns True if it converged.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.problem import Problem
from pyrsm.report.advice import Remark
from pyrsm.run.jobs import Order
from pyrsm.run.streams import Purpose

if TYPE_CHECKING:
    from pyrsm.run.loop import Loop


class Linearization(NamedTuple):
    """What a method's surrogate says at a decision."""

    means: Floats
    slopes: Floats  # outputs by variables
    binding: Mask  # for each side of a stochastic constraint


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The decision to hand back if the solve ended now. It satisfies the algebraic constraints."""

    x: Floats
    value: float
    is_iteration: bool = True  # and so gets an entry in the history
    unmet: tuple[str, ...] = ()  # the stochastic constraints that it could not be shown to meet
    has_verdict: bool = False  # whether it has been shown to meet the others
    stderr: float = math.nan  # of the value
    bound: float = math.nan  # on the optimum over the scenarios in hand
    local: Linearization | None = None


T = TypeVar("T")
Ordering = Generator[Order, None, T]
Asking = Generator["Request[Any] | Incumbent", object, T]
Search = Asking[bool]


class Request(ABC, Generic[T]):
    """Work that a method asks for, and that is charged to the budget. Its reply is a `T`."""

    def ask(self) -> Asking[T]:
        return cast(T, (yield self))

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def answer(self, loop: "Loop") -> Ordering[T]: ...


class Responses(NamedTuple):
    """One row for each run. A failed run is all NaN, and so is a gradient that is not known."""

    outputs: Floats
    gradients: Floats  # runs by outputs by variables; it has no variables unless gradients were asked for


class EarlierRuns(NamedTuple):
    """Runs that the search did not ask for, in the order of their streams."""

    points: Floats
    streams: Indices
    responses: Responses

    @classmethod
    def joined(cls, parts: "list[EarlierRuns]") -> "EarlierRuns":
        points, streams, responses = zip(*parts, strict=True)
        outputs, gradients = zip(*responses, strict=True)
        slopes = np.concatenate(gradients) if gradients[0].size else gradients[0]
        return cls(np.vstack(points), np.concatenate(streams), Responses(np.vstack(outputs), slopes))

    def where(self, rows: Mask | Indices) -> "EarlierRuns":
        outputs, gradients = self.responses
        responses = Responses(outputs[rows], gradients[rows] if gradients.size else gradients)
        return EarlierRuns(self.points[rows], self.streams[rows], responses)


@dataclass(frozen=True, eq=False)
class Batch(Request[Responses]):
    """Run each point on the stream beside it."""

    points: Floats
    streams: Indices
    with_gradients: bool = False

    def __len__(self) -> int:
        return len(self.streams)

    def answer(self, loop: "Loop") -> Ordering[Responses]:
        order = yield from loop.runs(self.points, Purpose.SEARCH, self.streams.tolist())
        return Responses(loop.runner.outputs(order), loop.runner.gradients(order, self.with_gradients))


@dataclass(eq=False)
class Session:
    """What the loop lends a method."""

    remaining: int  # runs left for the search; the loop counts them down
    rng: np.random.Generator  # for the method's own choices
    tolerance: float | None = None
    confidence: float = 0.95
    has_budget: bool = True  # False if the user gave none
    has_time_limit: bool = False
    remarks: list[Remark] = field(default_factory=list)
    resume: "Callable[[Problem, Session], Search] | None" = None  # how the method goes on, should the budget be raised
    earlier: EarlierRuns | None = None
    batch: int = 1  # the loop fills each request up to a multiple of this, with spare runs
    spare: Callable[[int], tuple[Floats, Indices]] | None = None  # so many more runs that the method could use now
    has_use_for_spare: bool = True  # if not, only a batch that must be full gets any
    arrived: list[EarlierRuns] = field(default_factory=list)  # spare and added runs, until the method takes them
    has_given_up: bool = False  # the method ended with runs to spare, but did not converge
    streams_used: int = 0
    spread: float = 0.0  # two-stage only: the range of the costs in the latest scenarios that differed at one decision

    def fresh_streams(self, number: int) -> Indices:
        self.streams_used += number
        return np.arange(self.streams_used - number, self.streams_used)

    def take_arrived(self) -> EarlierRuns | None:
        """On streams that are numbered anew, since part of a stream's runs may have been taken before."""
        if not self.arrived:
            return None
        runs = EarlierRuns.joined(self.arrived)
        self.arrived.clear()
        known, owners = np.unique(runs.streams, return_inverse=True)
        return runs._replace(streams=self.fresh_streams(known.size)[owners]).where(np.argsort(owners, kind="stable"))

    def remark(self, sentence: str) -> None:
        """For the result's message alone, since it calls for no action."""
        self.warn(Remark(sentence))

    def warn(self, remark: Remark) -> None:
        if remark not in self.remarks:
            self.remarks.append(remark)


def relayed(asking: Asking[T], relay: Callable[[Request[Any] | Incumbent], Asking[object]]) -> Asking[T]:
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
    outputs, _ = yield from Batch(np.repeat(points, shape[1], axis=0), np.broadcast_to(streams, shape).ravel()).ask()
    return outputs.reshape(*shape, outputs.shape[-1])
