"""Choose each input's scale, and let a method search on those scales while the loop keeps the user's values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.problem.problem import Problem
from pyrsm.problem.scales import Scales, lowest_positive
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Asking, Batch, Incumbent, Search, Session, SparePoints, relayed
from pyrsm.subproblems.region import Region

RUNGS = 5  # two more than a parabola needs
SHARE_FOR_LADDERS = 0.2  # of the runs, at most
UNEXPLAINED = 0.1  # the share of its variance that a parabola may leave, in an output that shows an effect
BETTER_FIT = 0.5  # the share of the squared misfit on the linear scale, below which the log scale is taken


def in_need_of_logs(
    problem: Problem, session: Session, inputs: Indices, needed: int, spare: SparePoints | None
) -> Asking[Indices | None]:
    """Those of these inputs that need a log scale. None if finding out would not leave the `needed` runs.

    Bounds alone cannot tell a rate of 1e-6 from a 1e-6 that stands for "positive". So each such input climbs a
    ladder across its decades, and gets a log scale if a parabola fits that better. With few runs, several climb
    together.
    """
    runs = min(session.remaining - needed, int(SHARE_FOR_LADDERS * session.remaining))
    if (ladders := min(inputs.size, runs // RUNGS)) < 1:
        return None
    groups, points = np.array_split(inputs, ladders), np.tile(problem.start, (ladders, RUNGS, 1))
    for group, ladder in zip(groups, points, strict=True):
        ladder[:, group] = np.geomspace(lowest_positive(problem)[group], problem.upper[group], 2 * RUNGS + 1)[1::2]
    allowed = Region(problem, problem.magnitude[problem.inputs]).allowed(problem.start, np.vstack(list(points)))
    streams = np.repeat(session.fresh_streams(ladders), RUNGS)
    responses = yield from Batch(allowed, streams, spare=spare).ask()
    trials = zip(groups, np.split(allowed, ladders), np.split(responses.outputs, ladders), strict=True)
    return np.array([at for trial in trials if _is_smoother_in_logs(problem, *trial) for at in trial[0]], np.intp)


def _is_smoother_in_logs(problem: Problem, group: Indices, ladder: Floats, outputs: Floats) -> bool:
    if (finished := np.isfinite(outputs).sum(axis=1) > 0).sum() < RUNGS - 1:
        return bool(finished[:2].all() and not finished[-2:].any())  # what works is a sliver of the linear scale
    modelled = problem.modelled_outputs
    outputs = outputs[finished][:, modelled[problem.reads[modelled][:, group].any(axis=1)]]
    outputs = outputs[:, np.ptp(outputs, axis=0) > 0]  # which one that is missing on a rung is not
    outputs = outputs / np.abs(outputs).max(axis=0)  # squares of a huge penalty would overflow
    outputs = (outputs - outputs.mean(axis=0)) / outputs.std(axis=0)
    shares = np.maximum(ladder[finished], lowest_positive(problem))[:, group] / problem.upper[group]
    misfits = np.array([_misfits(own.mean(axis=1), outputs) for own in (np.log(shares), shares)])
    is_telling = misfits.min(axis=0) < UNEXPLAINED  # an output that is all noise would drown the others
    in_logs, linear = misfits[:, is_telling | ~is_telling.any()].sum(axis=1)
    return bool(in_logs < BETTER_FIT * linear)


def _misfits(places: Floats, outputs: Floats) -> Floats:
    basis = np.linalg.qr(np.vander(places, 3))[0]
    return np.mean((outputs - basis @ (basis.T @ outputs)) ** 2, axis=0)


def search_in(
    scales: Scales, begin: Callable[[Problem, Session], Search], problem: Problem, session: Session
) -> Search:
    """A search that sees only its own values, and whose requests and incumbents are in the user's."""
    if not scales.converts:
        return (yield from begin(problem, session))

    def converted(request: object) -> Asking[object]:
        if isinstance(request, Incumbent):
            x, local = scales.to_user(request.x), request.local
            local = local and local._replace(slopes=local.slopes / scales.stretch(x))
            return (yield replace(request, x=x, local=local))
        if not isinstance(request, Batch):
            return (yield request)  # type: ignore[misc]
        points = scales.to_user(request.points)
        reply = yield from replace(request, points=points, spare=spare_in(scales, request.spare)).ask()
        stretch = scales.stretch(points)[:, None] if request.with_gradients else 1
        return reply._replace(gradients=reply.gradients * stretch)

    own = session_in(scales, session)
    has_converged = yield from relayed(begin(scales.searched(problem), own), converted)
    session.has_given_up = own.has_given_up
    return has_converged


def session_in(scales: Scales, session: Session) -> Session:
    return replace(session, history=lambda: _in_search_values(scales, session.history()))


def spare_in(scales: Scales, spare: SparePoints | None) -> SparePoints | None:
    """The same points in the user's values."""
    return None if spare is None else lambda runs, rng: scales.to_user(spare(runs, rng))


def _in_search_values(scales: Scales, runs: Runs) -> Runs:
    """They may lie outside the bounds. Those that have no logarithm are too far away to tell anything."""
    scales = scales.among(runs.variables)
    runs = runs[np.all(runs.points[:, scales.logged] > 0, axis=1)]
    stretch = scales.stretch(runs.points)[:, None] if runs.gradients.size else 1
    return replace(runs, points=scales.to_search(runs.points, clips=False), gradients=runs.gradients * stretch)
