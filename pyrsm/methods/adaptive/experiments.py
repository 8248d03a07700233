"""How every phase of the default method makes runs, and reads them back from the history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import UsageError
from pyrsm.methods.adaptive.corrections import Corrections
from pyrsm.methods.adaptive.outliers import Outliers
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.report import advice
from pyrsm.run.crashes import LARGEST_OUTPUT
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Asking, Batch, Save, Session, SparePoints

MOST_REPEATS = 2  # of a point whose run stood out


class Observations:
    """A view of the history as a fit needs it: the finished runs, in the inputs and the modelled outputs.

    Attributes:
        excess: For each output of each run, how far it stands out if it is set aside as an outlier; else zero.
        shifts: What the outliers add to each mean, where its level bears on the decision.
    """

    def __init__(self, problem: Problem, runs: Runs, outliers: Outliers) -> None:
        modelled = problem.modelled_outputs
        finished = runs[~(has_failed := problem.has_failed(runs.outputs))]
        self.points, self.streams, self.outputs = finished.points, finished.streams, finished.outputs[:, modelled]
        self.gradients = finished.gradients[:, modelled]
        self._failures = runs.points[has_failed & np.isin(runs.streams, self.streams)]
        self.excess, self.shifts = outliers.set_aside(finished.numbers), outliers.shifts(problem, finished.numbers)
        self.has_steep_tail = outliers.shape_the_mean
        if np.any(np.abs(self.outputs) > LARGEST_OUTPUT):  # the history saw nothing smaller
            raise UsageError(
                f"All runs around the start returned more than {LARGEST_OUTPUT:g} in size, which is too large to fit. "
                "Start elsewhere, or scale the simulation's outputs down."
            )

    def __len__(self) -> int:
        return self.streams.size

    @cached_property
    def arms(self) -> Floats:
        """Each run's offset from the middle of its stream's runs."""
        _, starts, owner, sizes = np.unique(self.streams, return_index=True, return_inverse=True, return_counts=True)
        return self.points - (np.add.reduceat(self.points, starts) / sizes[:, None])[owner]

    @cached_property
    def _before(self) -> Indices:
        """For each run, the one before it at the same point; or -1."""
        order = np.argsort(np.sum(self.points * np.sin(1 + np.arange(self.points.shape[1])), axis=1), kind="stable")
        is_repeat = np.all(self.points[order[1:]] == self.points[order[:-1]], axis=1)
        before = np.full(len(self), -1)
        before[order[1:][is_repeat]] = order[:-1][is_repeat]
        return before

    @cached_property
    def goes_missing_by_chance(self) -> Mask:
        """For each output, whether one point has both had it and lacked it."""
        is_gap, repeats = np.isnan(self.outputs), self._before >= 0
        return np.any(is_gap[repeats] != is_gap[self._before[repeats]], axis=0)

    @cached_property
    def is_usable(self) -> Mask:
        """False for a run that lacks an output which may be undefined there, as a wait is in an unstable queue."""
        return np.isnan(self.outputs[:, ~self.goes_missing_by_chance]).sum(axis=1) == 0

    @cached_property
    def failed_points(self) -> Floats:
        """Where runs failed on streams that worked elsewhere, or were not usable."""
        is_telling = np.isin(self.streams, self.streams[self.is_usable])
        return np.vstack([self._failures, self.points[~self.is_usable & is_telling]])

    @cached_property
    def contrasts(self) -> Indices:
        """Rows of four runs: two neighbours on one stream, and the same two points on an earlier one."""
        repeats = np.flatnonzero((self._before >= 0) & (self.streams[self._before] != self.streams))
        rows = np.column_stack([repeats[:-1], repeats[1:], self._before[repeats[:-1]], self._before[repeats[1:]]])
        rows = rows[np.all(self.streams[rows[:, ::2]] == self.streams[rows[:, 1::2]], axis=1)]
        return rows[~np.isin(rows[:, 0], rows[:, 1])]

    @cached_property
    def has_shown_noise(self) -> Mask:
        """For each output, whether two runs at one point have ever differed."""
        own, earlier = self.outputs[self._before >= 0], self.outputs[self._before[self._before >= 0]]
        return np.any(np.abs(own - earlier) > 1e-13 * np.abs(own), axis=0)

    @property
    def is_noise_free(self) -> bool:
        """Whether every contrast is zero, to rounding, so that differences on one stream are exact."""
        contrasts = np.abs(np.tensordot(self.outputs[self.contrasts], [1, -1, -1, 1], (1, 0)))
        return not np.any(contrasts > 1e-13 * np.abs(self.outputs[self.contrasts]).sum(axis=1))

    @property
    def loses_runs_by_chance(self) -> bool:
        """Whether outliers are set aside, or one point has both failed and worked."""
        failed = {point.tobytes() for point in self._failures}
        return bool(self.excess.any() or (failed and any(point.tobytes() in failed for point in self.points)))


@dataclass(frozen=True, eq=False)
class Experiments:
    """What a phase is given. It yields `checkpoint` wherever the search could be taken up again."""

    problem: Problem
    session: Session
    tuning: Tuning
    outliers: Outliers
    corrections: Corrections
    checkpoint: Save
    uncorrected: Callable[[], Runs]

    @classmethod
    def of(
        cls,
        problem: Problem,
        session: Session,
        tuning: Tuning,
        outliers: Outliers,
        corrections: Corrections,
        save: Save,
    ) -> Self:
        """Its session's history has the corrections."""
        own = replace(session, history=lambda: corrections.applied(problem, session.history()))
        return cls(problem, own, tuning, outliers, corrections, save, session.history)

    def until(self, end: int) -> Self:
        """For a phase that ends once so many runs have been spent in all."""
        return replace(self, session=self.session.until(end))

    def observations(self, problem: Problem, before: int | None = None) -> Observations:
        """Those that bear on a problem which may hold some inputs fixed, and whose numbers are below `before`."""
        runs = self.session.history().within(problem)
        return Observations(problem, runs if before is None else runs[runs.numbers < before], self.outliers)

    def run(
        self, points: Floats, streams: Indices, spare: SparePoints | None, seeks_outliers: bool = True
    ) -> Asking[Floats]:
        """Make these runs, and return their modelled outputs: NaN where missing, and for all of an outlier."""
        problem, session, outliers = self.problem, self.session, self.outliers
        responses = yield from Batch(points, streams, spare=spare).ask()
        self.corrections.review(problem, runs := self.uncorrected(), self.tuning)
        runs = self.corrections.applied(problem, runs).finished
        suspect = outliers.review(problem, runs, self.tuning) if seeks_outliers else None
        if suspect is not None and suspect.number in responses.numbers and session.remaining > self.tuning.least_batch:
            # Only a second run at the same point can tell an outlier from a steep response.
            point, is_by_chance = points[responses.numbers == suspect.number], False
            for _ in range(MOST_REPEATS):
                again = yield from Batch(point, session.fresh_streams(1), spare=spare).ask()
                if is_by_chance := suspect.is_refuted_by(again.outputs[0, problem.modelled_outputs]):
                    break
            outliers.settle(suspect, is_by_chance)
            outliers.review(problem, runs, self.tuning)
        outputs = responses.outputs[:, problem.modelled_outputs] + outliers.shifts(problem, runs.numbers)
        if (is_outlier := np.any(outliers.set_aside(responses.numbers), axis=1)).any():
            session.warn(advice.OUTLIERS)
        if (is_penalty := self.corrections.are_penalties(responses.outputs[:, problem.modelled_outputs])).any():
            session.warn(advice.PENALTY.about(f"{np.nanmax(self.corrections.penalties):g}"))
        return np.where((is_outlier | is_penalty)[:, None], np.nan, outputs)


def shared_streams(session: Session, runs: int, per_stream: int) -> Indices:
    return session.fresh_streams(-(-runs // per_stream)).repeat(per_stream)[:runs]
