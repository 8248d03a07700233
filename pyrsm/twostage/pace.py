"""Samples that fit the time. Without a time limit it changes nothing, so that results repeat.

Under a time limit, the shares of the budget are also shares of the time. The solve may end before the limit, once a
further round would not fit.
"""

import math
import time

from pyrsm.solvers.programs import Clock

MARGIN = 1.5


class Pace:
    """How long the latest piece of work took for each scenario."""

    def __init__(self) -> None:
        self.seconds, self.is_hurried = 0.0, False
        self._began, self._most = time.perf_counter(), math.inf

    def fitting(self, size: int, clock: Clock) -> int:
        """At most `size` scenarios, and at least one. It also starts the stopwatch."""
        self._began = time.perf_counter()
        size = int(min(size, self._most))
        if math.isinf(left := clock.seconds_left()) or MARGIN * self.seconds * size <= left:
            return size
        self.is_hurried = True
        return max(int(left / (MARGIN * self.seconds)), 1) if self.seconds else 1

    def note(self, size: int, clock: Clock) -> bool:
        """Take the time. Return whether the clock ran out, so that the work would have taken longer."""
        was_cut_short = clock.seconds_left() <= 0
        self.seconds = (time.perf_counter() - self._began) / size * (1 + was_cut_short)
        if was_cut_short:  # time grows faster than size, so a quick smaller sample must not tempt us back
            self.is_hurried, self._most = True, max(size // 2, 1)
        return was_cut_short
