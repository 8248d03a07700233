"""Choose each input's scale, and let a method search on those scales while the loop keeps the user's values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.problem.problem import Problem
from pyrsm.problem.space import SearchSpace, asked_for_log, spanning_decades
from pyrsm.run.protocol import Asking, Batch, EarlierRuns, Incumbent, Responses, Search, Session, relayed

RUNGS = 5  # two more than a parabola needs
SHARE_FOR_LADDERS = 0.2  # of the runs, at most
BETTER_FIT = 0.5  # the share of the squared misfit on the linear scale, below which the log scale is taken


class Scales:
    """The scales of one solve. Those that are in doubt stay linear until a budget has the runs to settle them."""

    def __init__(self, problem: Problem, chooses: bool) -> None:
        self.space = SearchSpace.of(problem, asked_for_log(problem))
        self._doubtful = spanning_decades(problem) if chooses else np.zeros(0, np.intp)

    def settle(self, problem: Problem, session: Session, needed: int) -> Asking[None]:
        """Leave at least the `needed` runs.

        Bounds alone cannot tell a rate of 1e-6 from a 1e-6 that stands for "positive". So each such input climbs a
        ladder across its decades, and gets a log scale if a parabola fits that better. With few runs, several climb
        together.
        """
        spare = min(session.remaining - needed, int(SHARE_FOR_LADDERS * session.remaining))
        if (ladders := min(self._doubtful.size, spare // RUNGS)) < 1:
            return
        groups, points = np.array_split(self._doubtful, ladders), np.tile(problem.start, (ladders, RUNGS, 1))
        for group, ladder in zip(groups, points, strict=True):
            ladder[:, group] = np.geomspace(problem.lower[group], problem.upper[group], 2 * RUNGS + 1)[1::2]
        streams = np.repeat(session.fresh_streams(ladders), RUNGS)
        outputs, _ = yield from Batch(np.vstack(list(points)), streams).ask()
        is_logged, self._doubtful = asked_for_log(problem), self._doubtful[:0]
        for group, ladder, own in zip(groups, points, np.split(outputs, ladders), strict=True):
            is_logged[group] = _is_smoother_in_logs(problem, group, ladder, own)
        if is_logged.sum() > self.space.logged.size:
            session.spare = None
            self.space, session.resume = (
                SearchSpace.of(problem, is_logged),
                None,
            )  # a method's state is in the old values


def _is_smoother_in_logs(problem: Problem, group: Indices, ladder: Floats, outputs: Floats) -> bool:
    if (finished := np.isfinite(outputs).all(axis=1)).sum() < RUNGS - 1:
        return False
    modelled = problem.modelled_outputs
    outputs = outputs[finished][:, modelled[problem.reads[modelled][:, group].any(axis=1)]]
    outputs = outputs[:, np.any(outputs != outputs[0], axis=0)]
    outputs = outputs / np.abs(outputs).max(axis=0)  # squares of a huge penalty would overflow
    outputs = (outputs - outputs.mean(axis=0)) / outputs.std(axis=0)
    shares = (ladder[finished][:, group] / problem.upper[group]).mean(axis=1)
    return _misfit(np.flatnonzero(finished) / RUNGS, outputs) < BETTER_FIT * _misfit(shares, outputs)


def _misfit(places: Floats, outputs: Floats) -> float:
    basis = np.linalg.qr(np.vander(places, 3))[0]
    return float(np.sum((outputs - basis @ (basis.T @ outputs)) ** 2))


def search_in(
    space: SearchSpace, begin: Callable[[Problem, Session], Search], problem: Problem, session: Session
) -> Search:
    """A search that sees only its own values, and whose requests and incumbents are in the user's."""
    if not space.converts:
        return (yield from begin(problem, session))
    if (earlier := session.earlier) is not None:
        session.earlier = _in_search_values(space, earlier)
    _convert_arrived(space, session, 0)

    def converted(request: object) -> Asking[object]:
        if isinstance(request, Incumbent):
            x, local = space.to_user(request.x), request.local
            local = local and local._replace(slopes=local.slopes / space.stretch(x))
            return (yield replace(request, x=x, local=local))
        assert isinstance(request, Batch)
        batch, known = replace(request, points=space.to_user(request.points)), len(session.arrived)
        reply = _per_search_value(space, batch.points, (yield from batch.ask()))
        _convert_arrived(space, session, known)
        return reply

    try:
        return (yield from relayed(begin(space.searched(problem), session), converted))
    finally:
        session.earlier, session.arrived = earlier, []


def _convert_arrived(space: SearchSpace, session: Session, first: int) -> None:
    session.arrived[first:] = [own for runs in session.arrived[first:] if (own := _in_search_values(space, runs))]


def _in_search_values(space: SearchSpace, runs: EarlierRuns) -> EarlierRuns | None:
    """They may lie outside the bounds. Those that have no logarithm are too far away to tell anything."""
    if not (kept := np.all(runs.points[:, space.logged] > 0, axis=1)).any():
        return None
    points, streams, responses = runs.where(kept)
    return EarlierRuns(space.to_search(points, clips=False), streams, _per_search_value(space, points, responses))


def _per_search_value(space: SearchSpace, points: Floats, responses: Responses) -> Responses:
    if not responses.gradients.size:
        return responses
    return responses._replace(gradients=responses.gradients * space.stretch(points)[:, None])
