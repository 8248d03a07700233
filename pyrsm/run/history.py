"""All the runs of a solve, whoever asked for them. The loop writes them, and everything else reads views."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.problem import Problem
from pyrsm.run.crashes import Crashes
from pyrsm.run.jobs import ROUNDING, Job, Order, Reply
from pyrsm.run.simulator import Simulator
from pyrsm.run.streams import Purpose, Stream
from pyrsm.run.table import Table

PRIOR = len(Purpose)  # in place of a purpose, for the runs that another solve made


def stream_keys(streams: Indices, purposes: Indices | int = Purpose.SEARCH) -> Indices:
    """By which a view knows these streams."""
    return streams * (PRIOR + 1) + purposes


@dataclass(frozen=True, eq=False)
class Runs:
    """A view of the history, with one row for each run. The runs of one stream lie side by side.

    Attributes:
        variables: The variable behind each column of `points`. These are the simulated inputs.
        points: Where each run was made.
        streams: Runs with equal numbers here shared their random numbers.
        outputs: One column for each of the problem's outputs. A missing one is NaN, as are all of a failed run.
        gradients: Runs by outputs by inputs. The last axis is empty if no simulation returns them.
        numbers: These name the runs, and rise in the order in which they were asked for.
    """

    variables: Indices
    points: Floats
    streams: Indices
    outputs: Floats
    gradients: Floats
    numbers: Indices

    def __len__(self) -> int:
        return self.numbers.size

    def __getitem__(self, rows: Mask | Indices) -> Self:
        points, outputs, gradients = self.points[rows], self.outputs[rows], self.gradients[rows]
        return type(self)(self.variables, points, self.streams[rows], outputs, gradients, self.numbers[rows])

    @property
    def has_finished(self) -> Mask:
        return np.isfinite(self.outputs).sum(axis=1) >= min(self.outputs.shape[1], 1)

    @property
    def finished(self) -> Self:
        return self if (has_finished := self.has_finished).all() else self[has_finished]

    def in_order(self) -> Self:
        """In the order in which they were asked for, and no longer by stream."""
        return self[np.argsort(self.numbers, kind="stable")]

    def is_at(self, x: Floats) -> Mask:
        """Which runs were made at this decision's inputs, to within rounding."""
        return np.all(np.isclose(self.points, x[self.variables], rtol=ROUNDING, atol=1e-15), axis=1)

    def within(self, problem: Problem) -> Self:
        """For a problem that holds some of the inputs fixed: the runs at those values, in its own inputs."""
        if (is_free := problem.is_input[self.variables]).all():
            return self
        own = self[np.all(self.points[:, ~is_free] == problem.start[self.variables[~is_free]], axis=1)]
        gradients = own.gradients[..., is_free] if own.gradients.shape[-1] else own.gradients
        return replace(own, variables=self.variables[is_free], points=own.points[:, is_free], gradients=gradients)

    def decisions(self, others: Floats) -> Floats:
        """Each run as a whole decision, which takes its other variables from this one."""
        decisions = np.tile(others, (len(self), 1))
        decisions[:, self.variables] = self.points
        return decisions


class History:
    """A run has a purpose, and no view for a search has the final ones. That keeps the final estimate honest.

    Views are sorted by stream and number, so nothing depends on the order in which the runs came in.
    """

    def __init__(self, problem: Problem, simulator: Simulator, seed: int) -> None:
        self._problem, self._simulator, self._seed = problem, simulator, seed
        self.crashes = Crashes(problem.modelled_outputs.tolist())
        boxes, inputs, outputs = simulator.boxes.all, problem.inputs.size, len(problem.reads)
        layout = [
            ("number", np.intp),
            ("purpose", np.intp),
            ("stream", np.intp),  # negative for a run that the user added
            ("point", float, (inputs,)),  # NaN if no decision of this model gives the run's inputs
            ("outputs", float, (outputs,)),
            ("gradients", float, (outputs, inputs * problem.has_gradients)),
            ("inputs", float, (sum(box.input_count for box in boxes),)),  # this and the next are the simulations' own
            ("replies", float, (sum(box.output_count for box in boxes),)),
        ]
        self._store, self._size = np.zeros(0, layout), 0
        self._prior_streams: list[str] = []
        self.next_number = 0

    @property
    def _rows(self) -> np.ndarray:
        return self._store[: self._size]

    def take_numbers(self, count: int) -> range:
        """For runs that are about to be asked for."""
        self.next_number += count
        return range(self.next_number - count, self.next_number)

    def add(self, order: Order) -> None:
        """Those of its runs that have come in since it was last added."""
        if not (new := sorted(order.replies.keys() - order.stored)):
            return
        order.stored.update(new)
        jobs, replies = [order.jobs[at] for at in new], [order.replies[at] for at in new]
        numbers = (job.number + 1 for job in jobs if job.stream.purpose is not Purpose.FINAL)
        self.next_number = max([self.next_number, *numbers])
        self._append(order.points[new], jobs, replies, [job.stream.purpose for job in jobs])

    def add_prior(self, table: Table) -> None:
        """Runs from another solve, which come before all others. One whose stream is not known has one of its own."""
        if not table.streams:
            return
        known: dict[str | int, int] = {}
        streams = [known.setdefault(name or at, len(known)) for at, name in enumerate(table.streams)]
        jobs = [
            Job(inputs, Stream(self._seed, Purpose.SEARCH, stream), at - len(streams))
            for at, (inputs, stream) in enumerate(zip(table.inputs, streams, strict=True))
        ]
        self._prior_streams = table.streams
        points = self._simulator.decisions_for(table.inputs, self._problem)
        self._append(points, jobs, [Reply(outputs) for outputs in table.outputs.tolist()], [PRIOR] * len(jobs))

    def _append(self, points: Floats, jobs: Sequence[Job], replies: Sequence[Reply], purposes: Sequence[int]) -> None:
        first, inputs = self._size, self._problem.inputs
        if first + len(jobs) > len(self._store):
            self._store = np.concatenate([self._rows, np.zeros(first + len(jobs), self._store.dtype)])
        self._size += len(jobs)
        new = self._rows[first:]
        new["number"] = [job.number for job in jobs]
        new["purpose"] = purposes
        new["stream"] = [job.stream.number for job in jobs]
        new["point"] = points[:, inputs]
        new["outputs"] = self._simulator.outputs(replies)
        new["inputs"] = [job.inputs for job in jobs]
        new["replies"] = [reply.outputs for reply in replies]
        if self._problem.has_gradients:
            new["gradients"] = [self._simulator.gradients(*run)[:, inputs] for run in zip(points, replies, strict=True)]
        is_lost = self._problem.has_failed(new["outputs"])
        new["outputs"][is_lost], new["gradients"][np.isnan(new["outputs"])] = np.nan, np.nan
        if (crashed := self.crashes.among(new["outputs"], new["inputs"])).any():
            # The same huge number may have passed for a response, before other runs showed it up.
            crashed = self.crashes.are_known(self._rows["outputs"]) | np.append(np.zeros(first, bool), crashed)
            self._rows["outputs"][crashed] = self._rows["replies"][crashed] = np.nan

    def _view(self, rows: Indices) -> Runs:
        store = self._store
        streams = stream_keys(store["stream"][rows], store["purpose"][rows])
        columns = (store[name][rows] for name in ("outputs", "gradients", "number"))
        return Runs(self._problem.inputs, store["point"][rows], streams, *columns)

    def of(self, *purposes: int) -> Runs:
        """The runs with these purposes, but for those at inputs that no decision of this model gives."""
        rows = self._rows
        kept = np.flatnonzero(np.isin(rows["purpose"], purposes) & ~np.isnan(rows["point"][:, :1]).any(axis=1))
        return self._view(kept[np.lexsort([rows[name][kept] for name in ("number", "purpose", "stream")])])

    def for_search(self) -> Runs:
        return self.of(PRIOR, Purpose.START, Purpose.SEARCH)

    def numbered(self, numbers: Sequence[int]) -> Runs:
        """These runs, which were the last to be asked for, in the same order."""
        is_recent = self._rows["number"] >= min(numbers, default=0)
        rows = np.flatnonzero(is_recent & (self._rows["purpose"] != Purpose.FINAL))
        places = dict(zip(self._rows["number"][rows].tolist(), rows.tolist(), strict=True))
        return self._view(np.array([places[number] for number in numbers], np.intp))

    def streams_of(self, purpose: Purpose) -> Indices:
        """The stream of each run with this purpose that the budget paid for."""
        streams = self._rows["stream"][self._rows["purpose"] == purpose]
        return streams[streams >= 0]

    def has(self, job: Job) -> bool:
        rows = self._rows[(self._rows["stream"] == job.stream.number) & (self._rows["purpose"] == job.stream.purpose)]
        return bool(np.isclose(rows["inputs"], job.inputs, rtol=ROUNDING, atol=1e-15).all(axis=1).any())

    @property
    def failures(self) -> int:
        """Among the runs that the budget paid for."""
        rows = self._rows[(self._rows["purpose"] != PRIOR) & (self._rows["stream"] >= 0)]
        return int(self._problem.has_failed(rows["outputs"]).sum())

    def missing_shares(self) -> dict[str, float]:
        """For each output by name, the share of this solve's finished runs that lack it."""
        rows, columns = self._rows, self._simulator.columns
        replies = rows["replies"][(rows["purpose"] != PRIOR) & ~self._problem.has_failed(rows["outputs"])]
        if columns is None or not len(replies):
            return {}
        return dict(zip(columns.outputs, np.mean(~np.isfinite(replies), axis=0).tolist(), strict=True))

    def frame(self) -> pd.DataFrame | None:
        """All the runs under the user's names, in the order in which they were asked for."""
        if (columns := self._simulator.columns) is None:
            return None
        is_final = self._rows["purpose"] == Purpose.FINAL  # these have the number of the search's next run
        rows = self._rows[np.lexsort([self._rows["stream"] * is_final, ~is_final, self._rows["number"]])]
        own = rows[["purpose", "stream"]][len(self._prior_streams) :].tolist()
        names = {key: str(Stream(self._seed, Purpose(key[0]), key[1])) * (key[1] >= 0) for key in set(own)}
        return columns.frame(Table(rows["inputs"], rows["replies"], self._prior_streams + [names[key] for key in own]))
