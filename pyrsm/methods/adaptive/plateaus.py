"""Leaving a plateau. A threshold or a count often has no effect near the centre, and a large one further off.

An exactly level response gets up to a third of the runs at distant points. With continuous inputs, that happens only if
no input has an effect and no constraint is simulated. If noise hides every effect, distant points compete after a fifth
of the runs and again after half, as they do along each integer input that shows no effect.
"""

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.experiments import Experiments, Observations
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.selection import Selection, SelectionState
from pyrsm.methods.adaptive.standing import Candidate
from pyrsm.methods.adaptive.stepping import Move
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.run.protocol import Asking
from pyrsm.subproblems.scatter import scattered
from pyrsm.surfaces.classifier import dependence_pvalue

REACHES = 1, 2, 4, 8, 30, 100  # of the far points, in the inputs' sizes
LOOKS = 0.2, 0.5  # the shares of its runs after which a descent looks far off


def off_a_plateau(
    experiments: Experiments, model: LocalModel, surrogate: Surrogate, move: Move, share_spent: float, looks: int
) -> Asking[tuple[Floats | None, int]]:
    """A far decision that plainly beats the centre, if the inputs show no effect; and the number of `looks` so far.

    It looks at once if the response is exactly level. Otherwise it waits for noise to average out.
    """
    session, tuning, is_level = experiments.session, experiments.tuning, _is_level(surrogate.runs)
    if model.penalty or looks >= len(LOOKS) or not (is_level or share_spent >= LOOKS[looks]):
        return None, looks
    allowance = int(session.remaining * (1 / 3 if is_level else tuning.exploring_share / max(1 - share_spent, 0.5)))
    experiments = experiments.until(session.budget.spent + allowance)
    is_flat = is_level or _shows_no_effect(surrogate.runs, tuning.significance)
    while len(points := _far_points(experiments, model, surrogate, move, is_flat)):
        candidates = [Candidate(x, np.ones(x.size, bool)) for x in (move.x, *points)]
        if 2 * len(candidates) > experiments.session.remaining:
            break
        selection = Selection(experiments, SelectionState(candidates, first_runs=2, has_favourite=True), [model])
        while (yield from selection.run_round(selection.ranked())):
            pass
        if (ranked := selection.ranked()) and ranked[0].candidate is not candidates[0]:
            return ranked[0].candidate.x, looks + 1
        if not is_level:
            break
    return None, looks + 1


def _far_points(experiments: Experiments, model: LocalModel, surrogate: Surrogate, move: Move, is_flat: bool) -> Floats:
    """In all directions if no input has an effect. Otherwise along each finely stepped integer that has none."""
    problem, region, session, centre = model.problem, model.region, experiments.session, move.x
    if is_flat:
        sized = region.rescaled(problem.magnitude[problem.inputs])
        points = np.vstack([scattered(sized, centre, reach, 2, session.rng) for reach in REACHES])
    else:
        steps = np.diag(model.sampling.spread)
        means, variances = surrogate.predict(surrogate.centre + np.vstack([steps, -steps, 0 * steps[0]]))
        rises, errors = (means[:-1] - means[-1]) @ move.weights, np.sqrt(variances[:-1] @ move.weights**2)
        is_idle = np.any((rises <= 3 * errors).reshape(2, -1), axis=0) & ~model.coarse[problem.inputs]
        axes = np.eye(len(steps))[is_idle & problem.integer[problem.inputs].any()]
        offsets = np.vstack([side * reach * axes for reach in REACHES[1:4] for side in (1, -1)])
        points = np.clip(region.points(centre, offsets), problem.lower, problem.upper)
        points = region.allowed(centre, points[region.holds(centre, points)])
    points = np.array([x for x in np.unique(points, axis=0) if np.any(x != centre) and model.subproblem.holds(x)])
    return session.rng.permutation(points)[: session.remaining // 2 - 1] if is_flat else points


def _is_level(runs: Observations) -> bool:
    """Whether the runs of each stream gave the very same outputs."""
    is_same_stream = np.diff(runs.streams) == 0
    return bool(is_same_stream.any() and not np.nan_to_num(np.diff(runs.outputs, axis=0)[is_same_stream]).any())


def _shows_no_effect(runs: Observations, significance: float) -> bool:
    """Whether no output has shown a slope or a bend, within streams, nor any trend from one stream to the next."""
    points = runs.points - runs.points.mean(axis=0)
    features, ranks = np.hstack([points, points**2]), stats.rankdata(runs.outputs, axis=0, nan_policy="omit")
    return all(
        dependence_pvalue(features[has], own[has], groups[has]) > significance / 2
        for own, has in zip(ranks.T, np.isfinite(ranks.T), strict=True)
        for groups in (runs.streams, 0 * runs.streams)
    )
