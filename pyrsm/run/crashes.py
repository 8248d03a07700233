"""Telling a huge number that marks a crash from a response that is truly large.

An output marks a crash if its size is at least `LEAST_MARKER`, it is `GAP` times the real values so far, which are not
all zero, and it is a round number or two different points gave it. Any size above `LARGEST_OUTPUT` counts too, once a
run has given less.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from pyrsm.arrays import Floats, Mask

LEAST_MARKER = 1e10  # a smaller constant may well be a rare cost
GAP = 1e7  # between a marker and the largest real output
LARGEST_OUTPUT = 1e75  # a fit squares variances, which would overflow
SIZES_KEPT = 8


def looks_like_a_marker(size: float) -> bool:
    """Whether it is huge, and a number that a programmer would write: 1e12, 9.99e37, 99999999999 or 2**63 - 1."""
    if not size >= LEAST_MARKER:
        return False
    is_round = any(float(f"{own:.3g}") == own or math.frexp(own)[0] == 0.5 for own in (size, size + 1))
    return is_round or size > LARGEST_OUTPUT


@dataclass
class _Sizes:
    """Of one output: the markers found, and the largest other sizes, each with the point that first gave it."""

    markers: set[float] = field(default_factory=set)
    largest: dict[float, bytes] = field(default_factory=dict)
    repeated: set[float] = field(default_factory=set)  # those that a second point gave too
    can_be_fitted: bool = False

    def crashed(self, sizes: Floats, points: Iterable[Floats]) -> Mask:
        self.can_be_fitted |= bool(np.any(sizes <= LARGEST_OUTPUT))
        if (top := float(sizes.max(initial=0))) < LEAST_MARKER:
            self.largest.setdefault(top, b"")
        else:
            for size, point in zip(sizes.tolist(), points, strict=True):
                if size not in self.markers and self.largest.setdefault(size, point.tobytes()) != point.tobytes():
                    self.repeated.add(size)
        limit = LARGEST_OUTPUT if self.can_be_fitted else math.inf
        ranked = sorted((size for size in self.largest if size <= limit), reverse=True)[:SIZES_KEPT]
        while len(ranked) > 1 and ranked[0] >= max(GAP * ranked[1], LEAST_MARKER) and ranked[1] > 0:
            if not (ranked[0] in self.repeated or looks_like_a_marker(ranked[0])):
                break
            self.markers.add(ranked.pop(0))
        self.largest = {size: self.largest[size] for size in ranked}
        self.repeated &= set(ranked)
        return np.zeros(sizes.size, bool) if top < LEAST_MARKER else np.isin(sizes, [*self.markers]) | (sizes > limit)


class Crashes:
    """A marker is a huge constant with nothing between it and the real outputs, which are `GAP` times smaller.

    A verdict rests on whole batches, so it does not depend on the order in which their runs came in.
    """

    def __init__(self, watched: Sequence[int]) -> None:
        """Only the `watched` outputs are judged: one that the model does not use may hold anything."""
        self._sizes = {output: _Sizes() for output in watched}
        self.smallest = math.inf  # of the outputs that were taken for crashes

    def among(self, outputs: Floats, points: Sequence[Floats] | Floats) -> Mask:
        """Learn from these runs, and tell which of them crashed."""
        crashed = np.zeros(len(outputs), bool)
        for output, known in self._sizes.items():
            finished = np.flatnonzero(is_finished := np.isfinite(outputs[:, output]))
            sizes = np.abs(outputs[finished, output])
            if (found := known.crashed(sizes, compress(points, is_finished))).any():
                crashed[finished[found]], self.smallest = True, min(self.smallest, sizes[found].min())
        return crashed

    def are_known(self, outputs: Floats) -> Mask:
        """Which of these runs gave a marker that has been found."""
        crashed = np.zeros(len(outputs), bool)
        for output, known in self._sizes.items():
            sizes = np.abs(outputs[:, output])
            crashed |= np.isin(sizes, [*known.markers]) | (known.can_be_fitted & (sizes > LARGEST_OUTPUT))
        return crashed

    def trust(self, outputs: Iterable[int]) -> None:
        """From now on, take these outputs for responses, however large they are."""
        for output in outputs:
            self._sizes.pop(output, None)
