"""A run as it travels: to a worker, into the journal, or to whoever makes it by ask and tell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.black_box import BlackBox, Box, SimulatorRaised
from pyrsm.run.streams import Stream

ROUNDING = 1e-9  # of an input's size: another CPU moves a point by less, and no method steps by so little


class Job(NamedTuple):
    """One run to make."""

    inputs: Floats  # of all the simulations, end to end
    stream: Stream
    number: int = 0  # by which the history knows it


class Reply(NamedTuple):
    """What one run gave."""

    outputs: list[float]  # of all the simulations, end to end
    gradients: list[Floats | None] | None = None  # each simulation's outputs by its inputs
    error: str = ""  # the exception that was skipped


@dataclass(eq=False)
class Order:
    """Jobs, and the replies that have come in. A solve that is stopped leaves some missing."""

    points: Floats
    jobs: list[Job]
    replies: dict[int, Reply] = field(default_factory=dict)
    stored: set[int] = field(default_factory=set)  # the replies that the history has

    @property
    def missing(self) -> list[int]:
        return [at for at in range(len(self.jobs)) if at not in self.replies]

    def part(self, places: Sequence[int]) -> "Order":
        """Some jobs that have no reply yet, as an order of their own."""
        return Order(self.points[list(places)], [self.jobs[at] for at in places])


class Boxes:
    """The user's code: all that a worker needs. Each thread has its own."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        self.all, self.simulations = boxes, [box for box in boxes if isinstance(box, BlackBox)]
        self.parts = [slice(*ends) for ends in pairwise(accumulate((box.input_count for box in self.all), initial=0))]
        self._latest: dict[int, tuple[Stream, np.random.SeedSequence]] = {}

    def failed(self, error: str) -> Reply:
        return Reply([math.nan] * sum(box.output_count for box in self.all), error=error)

    def run(self, job: Job, skip_errors: bool) -> Reply:
        outputs: list[float] = []
        gradients = []
        for number, (box, part) in enumerate(zip(self.all, self.parts, strict=True)):
            try:
                values, slopes = box.run(job.inputs[part], self._entropy(job.stream, number))
            except SimulatorRaised as raised:
                if skip_errors:
                    return self.failed(f"{type(raised.error).__name__}: {raised.error}")
                error = raised.error
            except Exception as mistake:  # a reply that cannot be read is never skipped
                error = mistake
            else:
                outputs += values
                gradients.append(slopes)
                continue
            vars(error).setdefault("__notes__", []).append(self.describe(job, number))  # its class may be frozen
            raise error
        return Reply(outputs, gradients if any(slopes is not None for slopes in gradients) else None)

    def _entropy(self, stream: Stream, number: int) -> np.random.SeedSequence:
        """Making it costs as much as a cheap run, so a stream's runs share it, unless one changed it by spawning."""
        latest = self._latest.get(number)
        if latest is None or latest[0] != stream or latest[1].n_children_spawned:
            latest = self._latest[number] = stream, stream.entropy(number)
        return latest[1]

    def describe(self, job: Job, number: int = 0) -> str:
        box = self.all[number]
        arguments = box.arguments(job.inputs[self.parts[number]])
        point = ", ".join(str(own.tolist() if isinstance(own, np.ndarray) else own) for own in arguments)
        return f"{box.label} was run at the point ({point}), on {job.stream}."
