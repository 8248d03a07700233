"""The trust-region phase of a round: each descent takes its turn, and a lone one restarts while that pays."""

import math
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.descent import SMALLEST_GAIN, Descent, DescentState, Reserve, new_descent
from pyrsm.methods.adaptive.experiments import Experiments, shared_streams
from pyrsm.methods.adaptive.improvement import MOST_FITTED, thinned
from pyrsm.methods.adaptive.penalized import Scorer
from pyrsm.methods.adaptive.plateaus import REACHES
from pyrsm.methods.adaptive.rounds import Round
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Asking
from pyrsm.subproblems.scatter import scattered

FRUITLESS_RESTARTS = 2  # in a row, that end the search


def descend(experiments: Experiments, round_: Round) -> Asking[None]:
    """Only a lone descent reports its decisions. It ends as the round's descent if no restart has beaten it."""
    if len(round_.descents) > 1:
        for state, end in zip(round_.descents, round_.ends, strict=True):
            descent = Descent(experiments.until(end), state, Reserve(0, 0))
            while experiments.session.budget.spent <= end and not descent.is_over:
                yield from descent.iterate()
                yield experiments.checkpoint
        return
    while True:
        descent = Descent(experiments, round_.descents[0], Reserve(*round_.reserve))
        while not descent.is_over:
            if (yield from descent.iterate()):
                yield _best([*round_.restarts, descent.state]).best
            yield experiments.checkpoint
        tried = [*round_.restarts, descent.state]
        if not descent.has_converged or is_exhausted(tried) or descent.runs_left < experiments.tuning.least_batch:
            break
        round_.descents = [(yield from _restart(experiments, descent, tried))]
        round_.restarts = tried
    round_.descents = [best := _best(tried)]
    round_.restarts = [own for own in tried if own is not best]


def _best(descents: list[DescentState]) -> DescentState:
    """The first of those that are nearest to the constraints and lowest, to within rounding."""
    best, resolution = descents[0], 1e4 * SMALLEST_GAIN * max(own.gained for own in descents)
    for own in descents[1:]:
        is_better = (own.violation, own.best.value + resolution) < (best.violation, best.best.value)
        if (is_better or math.isnan(best.best.value)) and not math.isnan(own.best.value):
            best = own
    return best


def is_exhausted(descents: list[DescentState]) -> bool:
    """Whether the constraints are met, and the last restarts have found nothing better."""
    best = _best(descents := sorted(descents, key=lambda own: own.begun))
    return not best.violation and len(descents) - descents.index(best) > FRUITLESS_RESTARTS


def _restart(experiments: Experiments, descent: Descent, tried: list[DescentState]) -> Asking[DescentState]:
    """At the best run that is far from all the descents so far. If there is none, it first makes some.

    Unless they are stuck outside the constraints, only runs from before the first descent count. Later ones lie on
    the way to a known optimum.
    """
    session, problem, best = experiments.session, descent.model.problem, _best(tried)
    runs = session.history().within(problem)
    if (x := _best_elsewhere(runs if best.violation else runs[runs.numbers < tried[0].begun], descent, tried)) is None:
        known, size = runs.numbers.max(), problem.inputs.size + 2
        sized, centre = descent.model.region.rescaled(problem.magnitude[problem.inputs]), best.locality.centre
        points = np.vstack([scattered(sized, centre, reach, 2 * size, session.rng) for reach in REACHES[:3]])
        points = session.rng.permutation(points)[: descent.runs_left // 3]
        yield from experiments.run(points, shared_streams(session, len(points), size), None)
        runs = session.history().within(problem)
        x = _best_elsewhere(runs[runs.numbers > known], descent, tried)
    fresh = new_descent(experiments, best.locality.centre if x is None else x, best.locality.held)
    return replace(fresh, reserve=best.reserve)


def _best_elsewhere(runs: Runs, descent: Descent, tried: list[DescentState]) -> Floats | None:
    """A first restart from outside the constraints needs a run that met them."""
    problem, runs = descent.model.problem, runs.finished
    places = np.array([x[problem.inputs] for own in tried for x in (own.locality.start, own.locality.centre)])
    distances = np.sqrt(np.mean(((runs.points[:, None] - places) / tried[0].locality.sampling.first) ** 2, axis=2))
    if not len(runs := thinned(runs[distances.min(axis=1) > 1], MOST_FITTED)):
        return None
    scores, may_miss = Scorer(problem).scores(runs), len(tried) > 1 or not tried[0].violation
    if not (is_wanted := scores.is_decision & (np.all(scores.excesses <= 0, axis=1) | may_miss)).any():
        return None
    return scores.decisions[np.argmin(np.where(is_wanted, scores.penalized(descent.tuning), np.inf))]
