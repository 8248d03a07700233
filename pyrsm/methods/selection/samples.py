"""A few decisions with runs of their own, on streams that played no part in proposing it."""

import math

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.selection.differences import Difference, paired_difference, welch_difference
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Batch, Incumbent, Session
from pyrsm.surfaces.means import Mean
from pyrsm.surfaces.missing import MOST_DOUBLINGS, are_scarce


class Samples:
    """The runs at a centre (entry 0) and at candidates to replace it. Samples are topped up, never redone."""

    def __init__(self, problem: Problem, centre: Floats, session: Session, shared_streams: bool) -> None:
        self._problem, self._session, self._shared = problem, session, shared_streams
        self._difference, self._values = paired_difference if shared_streams else welch_difference, dict[int, Floats]()
        self.points: list[Floats] = []
        self._outputs: list[Floats] = []
        self._streams: Indices = np.zeros(0, np.intp)
        self.enter(centre)

    def enter(self, x: Floats) -> int:
        self.points.append(x)
        self._outputs.append(np.zeros((0, len(self._problem.reads))))
        return len(self.points) - 1

    def size(self, entry: int) -> int:
        return len(self._outputs[entry])

    def sample(self, entry: int, size: int) -> Asking[None]:
        """Bring the centre and this candidate up to `size` runs each; or more, while an output is too scarce."""
        yield from self._run(entry, size)
        for _ in range(MOST_DOUBLINGS):
            lacks = any(are_scarce(self._outputs[each])[self._problem.modelled_outputs].any() for each in (0, entry))
            if not lacks or 4 * (size := self.size(entry)) > self._session.remaining:
                break
            yield from self._run(entry, 2 * size)

    def _run(self, entry: int, size: int) -> Asking[None]:
        missing = {each: np.arange(self.size(each), size) for each in (0, entry)}
        positions = np.concatenate(list(missing.values()))
        if not positions.size:
            return
        if self._shared:
            fresh = self._session.fresh_streams(max(size - self._streams.size, 0))
            self._streams = np.concatenate([self._streams, fresh])
        owners = np.repeat(list(missing), [len(each) for each in missing.values()])
        streams = self._streams[positions] if self._shared else self._session.fresh_streams(positions.size)
        outputs = (yield from Batch(np.array(self.points)[owners], streams).ask()).outputs
        for each in missing:
            self._outputs[each] = np.vstack([self._outputs[each], outputs[owners == each]])

    def values(self, entry: int) -> Floats:
        if entry not in self._values or self._values[entry].size < self.size(entry):
            self._values[entry] = self._problem.per_run(self.points[entry], self._outputs[entry])
        return self._values[entry]

    def reduction(self, entry: int) -> Difference | None:
        """None if the candidate fails more often than the centre, beyond chance."""
        centre, candidate = self.values(0), self.values(entry)
        usual = np.isnan(centre[: candidate.size]).sum()
        if np.isnan(candidate).sum() > usual + 2 * math.sqrt(usual):
            return None
        return self._difference(centre, candidate)

    def measure(self, x: Floats, size: int) -> Asking[int]:
        """Run a new point, and return its entry."""
        entry = self.enter(x)
        yield from self.top_up(entry, size)
        return entry

    def top_up(self, entry: int, size: int) -> Asking[None]:
        """Bring an entry up to so many runs, if the budget allows."""
        for each in (0, entry):
            if 0 < size - self.size(each) <= self._session.remaining:
                yield from self.sample(each, size)

    def mean(self, entry: int) -> float:
        """Infinite for a point that failed, unless the first point shows that runs fail anywhere."""
        values = self.values(entry)
        failed = np.isnan(values)
        if failed.all() or (failed.mean() > 1 / 4 and entry and self.reduction(entry) is None):
            return math.inf
        return float(values[~failed].mean())

    def incumbent(self, entry: int) -> Incumbent:
        return Incumbent(self.points[entry], self.mean(entry), stderr=Mean.of(self.values(entry)).stderr)

    def is_lower(self, entry: int, other: int, significance: float) -> bool:
        """A one-sided t test. Without noise, any difference passes it."""
        found = self._difference(self.values(other), self.values(entry))
        return found is not None and found.exceeds(0, significance)


def lowest_mean(samples: Samples, others: list[Floats], size: int) -> Asking[Incumbent]:
    """Give the first decision and the others equal samples, and take the best."""
    for x in others:
        yield from samples.measure(x, size)
    return samples.incumbent(min(range(len(samples.points)), key=samples.mean))
