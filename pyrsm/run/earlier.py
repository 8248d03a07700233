"""Runs on record, restated as observations for a new search."""

from functools import cache

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.report import advice, text
from pyrsm.run.jobs import Job, Reply
from pyrsm.run.journal.records import RunKey, digest
from pyrsm.run.protocol import EarlierRuns, Responses
from pyrsm.run.runner import Runner
from pyrsm.run.simulator import Simulator
from pyrsm.run.streams import Purpose, Stream
from pyrsm.run.table import Runs

PRIOR = "prior"  # in place of a purpose, for runs that another solve made
FIRST_ADDED_STREAM, FIRST_PRIOR_STREAM = 2**32, 2**40  # beyond any final stream

KeyedRuns = list[tuple[RunKey, Reply]]


def added_stream(inputs: Floats, reply: Reply, taken: set[int]) -> int:
    """A negative number marks a run that the user added. Its content decides which, so a journal knows it again."""
    number = -FIRST_ADDED_STREAM - int(digest(inputs, np.array(reply.outputs))[:9], 16)
    while number in taken:
        number -= 1
    taken.add(number)
    return number


def keyed(prior: Runs) -> KeyedRuns:
    """A run whose stream is not known has one of its own."""
    numbers: dict[str | int, int] = {}
    return [
        (
            (PRIOR, numbers.setdefault(stream or at, FIRST_PRIOR_STREAM + len(numbers)), inputs.tobytes()),
            Reply(outputs.tolist()),
        )
        for at, (inputs, outputs, stream) in enumerate(zip(*prior, strict=True))
    ]


def as_table(recorded: KeyedRuns, seed: int) -> Runs:
    jobs = [Job(np.frombuffer(x), Stream(seed, Purpose[purpose.upper()], n)) for (purpose, n, x), _ in recorded]
    return Runs.of(jobs, [reply for _, reply in recorded])


def screened(runs: KeyedRuns, runner: Runner) -> KeyedRuns:
    """With those that mark a crash turned into failures, as new runs would be."""
    keys = [key for key, _ in runs]
    replies = runner.screened([reply for _, reply in runs], [np.frombuffer(key[2]) for key in keys])
    return list(zip(keys, replies, strict=True))


def remarks_on_prior(prior: KeyedRuns, earlier: EarlierRuns | None, is_fitted: bool) -> list[advice.Remark]:
    """What became of the prior runs, of which those that could be used are among the `earlier` ones."""
    if not prior:
        return []
    used = 0 if earlier is None else int(np.sum(earlier.streams < -FIRST_PRIOR_STREAM))
    failed, use = sum(reply.has_failed for _, reply in prior), "informed the search" if is_fitted else "chose the start"
    lacking = f" {failed:,} had no result." if failed else ""
    remarks = [advice.Remark(f"{used:,} of {text.count(len(prior), 'prior run')} {use}.{lacking}")]
    if foreign := len(prior) - failed - used:
        remarks.append(advice.FOREIGN_RUNS.about(text.count(foreign, "prior run")))
    return remarks


def as_observations(runs: KeyedRuns, problem: Problem, simulator: Simulator) -> tuple[EarlierRuns | None, Floats]:
    """Also where to start: the most central of the latest runs, since a search ends around its answer."""
    decision = cache(lambda inputs: simulator.decision_for(np.frombuffer(inputs), problem))
    # Final and prior streams are numbered downward, apart from the search's.
    known = [
        (number if purpose == "search" else -1 - number, x, reply)
        for (purpose, number, inputs), reply in runs
        if not reply.has_failed and (x := decision(inputs)) is not None
    ]
    if not known:
        return None, problem.start
    latest = np.array([x for _, x, _ in known[-len(known) // 10 :]])
    start = latest[np.argmin(np.abs((latest - np.median(latest, axis=0)) / problem.magnitude).sum(axis=1))]
    streams, points, replies = zip(*sorted(known, key=lambda run: run[0]), strict=True)
    gradients = [simulator.gradients(x, own) for x, own in zip(points, replies, strict=True) if problem.has_gradients]
    return EarlierRuns(
        np.array(points), np.array(streams), Responses(simulator.outputs(replies), np.array(gradients))
    ), start
