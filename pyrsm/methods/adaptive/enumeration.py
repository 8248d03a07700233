"""A small space without noise is run through once, which proves its optimum.

That needs a simulation that takes no random numbers, and three runs at the start that agree. The best decisions are run
again, and those runs must agree too.
"""

from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.experiments import Experiments, Observations
from pyrsm.methods.adaptive.penalized import Scorer
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Asking, Batch

MOST_LISTED = 500
REPEATED = 3  # the best points, which are run again in case the start had no noise but they have


def run_through(experiments: Experiments, space: SearchSpace) -> Asking[bool]:
    """Return whether the answer that it has reported is the optimum. If not, the search is left with its runs."""
    problem, session = experiments.problem, experiments.session
    if session.is_random or (points := space.listed(min(MOST_LISTED, session.budget.end))) is None:
        return False

    def own_runs() -> Runs:
        runs = session.history()
        return runs[runs.numbers >= 0]

    def shows_noise(wanted: Floats, times: int) -> Asking[bool]:
        """Once each of these has been run so many times; or True if the budget does not allow that."""
        runs = own_runs()
        lacking = np.repeat(wanted, [max(times - runs.is_at(x).sum(), 0) for x in wanted], axis=0)
        if has_noise() or len(lacking) > session.remaining:
            return True
        if len(lacking):
            yield from Batch(lacking, session.fresh_streams(len(lacking)), spare=space.initial_design).ask()
        return has_noise()

    def has_noise() -> bool:
        seen = Observations(problem, own_runs(), experiments.outliers)
        return bool(seen.has_shown_noise.any() or seen.goes_missing_by_chance.any() or seen.loses_runs_by_chance)

    # Of two runs with a count or an indicator, both often agree by chance.
    if len(points) + 2 * REPEATED > session.budget.end or (yield from shows_noise(problem.start[None], REPEATED)):
        return False
    if (yield from shows_noise(points, 1)):
        return False
    runs = own_runs()
    if not len(runs := runs[np.isnan(runs.outputs[:, problem.modelled_outputs]).sum(axis=1) == 0]):  # else undefined
        return False
    scores = Scorer(problem).scores(runs[np.unique(runs.points, axis=0, return_index=True)[1]])
    misses = np.where(scores.is_decision, np.maximum(scores.excesses, 0).sum(axis=1), np.inf)
    order = np.lexsort([scores.objectives, misses])
    if not scores.is_decision.any() or (yield from shows_noise(scores.decisions[order[:REPEATED]], 2)):
        return False
    # Outputs that other points give too may be counts, or the usual value of a rare cost. Their noise takes many runs.
    outputs = runs.outputs[:, problem.modelled_outputs]
    is_best = runs.is_at(best := scores.decisions[order[0]])
    is_tied = np.any(outputs[~is_best] == outputs[is_best][0])
    if is_tied and (yield from shows_noise(best[None], experiments.tuning.runs_for_rare_events)):
        return False
    session.remark(f"All {len(points):,} decisions were run, and none showed noise.")
    yield replace(scores.incumbent(problem, int(order[0])), has_verdict=True, is_exact=True)
    return True
