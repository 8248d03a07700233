"""The trust-region phase of a round: each descent takes its turn, and a lone one restarts while that pays."""

import math
from dataclasses import replace

import numpy as np

from pyrsm.methods.adaptive.descent import SMALLEST_GAIN, Descent, DescentState, Reserve, new_descent
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.exploration import MOST_GLOBAL_RUNS, thinned
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.penalized import Scorer
from pyrsm.methods.adaptive.rounds import Round
from pyrsm.run.protocol import Asking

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
        round_.restarts, round_.descents = tried, [_restart(experiments, descent.model, tried)]
    round_.descents = [best := _best(tried)]
    round_.restarts = [own for own in tried if own is not best]


def _best(descents: list[DescentState]) -> DescentState:
    """The first of those that are nearest to the constraints and lowest, to within rounding."""
    best = descents[0]
    for own in descents[1:]:
        resolution = 1e4 * SMALLEST_GAIN * own.gained
        is_better = (own.violation, own.best.value + resolution) < (best.violation, best.best.value)
        if (is_better or math.isnan(best.best.value)) and not math.isnan(own.best.value):
            best = own
    return best


def is_exhausted(descents: list[DescentState]) -> bool:
    """Whether the constraints are met, and the last restarts have found nothing better."""
    best = _best(descents := sorted(descents, key=lambda own: own.begun))
    return not best.violation and len(descents) - descents.index(best) > FRUITLESS_RESTARTS


def _restart(experiments: Experiments, model: LocalModel, tried: list[DescentState]) -> DescentState:
    """At the best run that is far from all the descents so far, or else at the best of those with a wider region.

    Unless they are stuck outside the constraints, only runs from before the first descent count. Later ones lie on
    the way to a known optimum.
    """
    problem, tuning, best = model.problem, experiments.tuning, _best(tried)
    runs = experiments.session.history().within(problem).finished
    runs = runs if best.violation else runs[runs.numbers < tried[0].begun]
    places = np.array([x[problem.inputs] for own in tried for x in (own.locality.start, own.locality.centre)])
    distances = np.sqrt(np.mean(((runs.points[:, None] - places) / tried[0].locality.sampling.first) ** 2, axis=2))
    x, width = best.locality.centre, 2.0 ** (1 + len(tried) - tried.index(best))
    if len(runs := thinned(runs[distances.min(axis=1) > 1], MOST_GLOBAL_RUNS)):
        scores = Scorer(problem).scores(runs)
        is_wanted = scores.is_decision & (
            np.all(scores.excesses <= 0, axis=1) | (best.violation == 0) | (len(tried) > 1)
        )
        if is_wanted.any():
            x = scores.decisions[np.argmin(np.where(is_wanted, scores.penalized(tuning), np.inf))]
            width = tuning.narrow_start
    return replace(new_descent(experiments, x, best.locality.held, width), reserve=best.reserve)
