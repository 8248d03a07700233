"""The runs that a journal has after its last checkpoint. A search that is taken up there asks for them again."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.jobs import ROUNDING, Job, Reply
from pyrsm.run.journal.records import RecordedRun
from pyrsm.run.streams import FIRST_SPARE_STREAM, Purpose


class Replay:
    """Each run is given out once, since a simulator without `rng` gives different replies to equal jobs."""

    def __init__(self, runs: Sequence[RecordedRun] = ()) -> None:
        self._waiting, self._reached = dict(enumerate(runs)), 0
        self._lines: defaultdict[tuple[Purpose, int], list[int]] = defaultdict(list)
        for line, run in self._waiting.items():
            self._lines[run.purpose, run.stream].append(line)
        self._unasked = [line for line, run in self._waiting.items() if not _was_asked_for(run)]
        self._sizes = np.median(np.abs([run.inputs for run in runs]), axis=0) if runs else np.zeros(0)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def asked_for(self) -> int:
        """How many of the runs that are left a method once asked for. The others were spare, or added by the user."""
        return sum(map(_was_asked_for, self._waiting.values()))

    def recall(self, job: Job) -> Reply | None:
        """That of the nearest run on the job's stream, if only rounding sets it apart."""
        nearest, least = None, ROUNDING
        for line in (lines := self._lines.get((job.stream.purpose, job.stream.number), [])):
            if line in self._waiting and (distance := self._distance(job.inputs, line)) < least:
                nearest, least = line, distance
            if not least:
                break
        if nearest is None:
            return None
        lines.remove(nearest)
        self._reached = max(self._reached, nearest)
        return self._waiting.pop(nearest).reply

    def _distance(self, inputs: Floats, line: int) -> float:
        differences = np.abs(inputs - self._waiting[line].inputs)
        return float(np.max(differences / (np.abs(inputs) + self._sizes + 1e-300), initial=0))

    def passed(self) -> list[RecordedRun]:
        """Take the spare and added runs that came in before the last run that was recalled."""
        lines = [line for line in self._unasked if line < self._reached]
        del self._unasked[: len(lines)]
        return [self._waiting.pop(line) for line in lines if line in self._waiting]

    def rest(self) -> list[RecordedRun]:
        """Take all that are left."""
        runs, self._waiting = list(self._waiting.values()), {}
        return runs


def _was_asked_for(run: RecordedRun) -> bool:
    return 0 <= run.stream < FIRST_SPARE_STREAM
