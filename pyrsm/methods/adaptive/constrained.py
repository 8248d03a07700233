"""The search under constraints on simulated means, or with integer inputs: a descent, and then a selection."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.descent import Descent
from pyrsm.methods.adaptive.final_selection import FinalSelection
from pyrsm.methods.adaptive.global_search import GlobalSearch, global_runs
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Incumbent, Request, Search, Session, relayed
from pyrsm.subproblems.region import Region


def constrained_search(
    problem: Problem, session: Session, tuning: Tuning, width: float = 1, earlier: FinalSelection | None = None
) -> Search:
    budget, start, is_whole = session.remaining, problem.start, (problem.integer & ~problem.switches)[problem.inputs]
    is_mixed = (
        is_whole.any() and not is_whole.all() and tuning.share_with_integers_held * budget >= 5 * tuning.least_batch
    )
    least = max(int(tuning.least_selection_share * budget), tuning.least_for_selection)
    least = max(
        least, min(tuning.runs_for_rare_events, int(tuning.most_selection_share * budget)) * bool(problem.stochastic)
    )
    most = max(
        min(
            int((tuning.most_share_if_mixed if is_mixed else tuning.most_selection_share) * budget),
            budget - max(tuning.least_batch, session.batch),
        ),
        least,
    )
    closest: tuple[float, Descent] | None = None
    if earlier is not None and most < earlier.runs:  # a new selection would be shorter, and so need wider margins
        return (yield from earlier.run())
    earlier = earlier if earlier and np.array_equal(earlier.descent.problem.inputs, problem.inputs) else None
    overview = None
    if earlier is None and width == 1 and global_runs(problem, budget, tuning) >= session.batch:
        yield from (overview := GlobalSearch(problem, session, tuning)).explore()
        start = overview.best.x
    while True:
        descent = earlier.descent.carry_on(most) if earlier else Descent(problem, session, start, most, width, tuning)
        if overview is not None and closest is None:
            descent.take_over(*overview.handed_over())
        violation = yield from _descend(descent, least, most)
        if descent.surrogate.fits and (closest is None or violation < closest[0]):
            closest = violation, descent
        if not violation or session.remaining - most < 3 * tuning.least_batch or not descent.surrogate.fits:
            break
        start, earlier = _elsewhere(descent), None
    if closest is None:
        return False
    if is_mixed and closest[1].coarse.any():
        return (yield from _integers_first(closest[1], int(tuning.share_with_integers_held * budget)))
    selection = earlier.after(closest[1]) if earlier else FinalSelection(closest[1])
    session.resume = partial(constrained_search, tuning=tuning, earlier=selection)
    return (yield from selection.run())


def _integers_first(descent: Descent, reserve: int) -> Search:
    """Select the integers, and then search again with them held: a region that spans integers is too coarse."""
    problem, session, held, tuning = descent.problem, descent.session, descent.coarse, descent.tuning
    selection = FinalSelection(descent, min(reserve, session.remaining - tuning.least_for_selection))
    yield from selection.run()
    if not (ranked := selection.ranked(planned=True)):
        return False
    x, session.resume = ranked[0].x, None
    fixed = replace(
        problem.started_at(x), lower=np.where(held, x, problem.lower), upper=np.where(held, x, problem.upper)
    )
    if not Region(fixed, fixed.magnitude[fixed.inputs]).dimension:
        return (yield from FinalSelection(descent).run())
    answers: list[Incumbent] = []
    has_converged = yield from _watched(
        constrained_search(fixed, session, tuning, tuning.width_with_integers_held), answers
    )
    if answers and answers[-1].unmet and not (safe := selection.ranked(planned=False)[0].incumbent()).unmet:
        yield replace(safe, is_iteration=False)
    return has_converged


def _watched(search: Search, answers: list[Incumbent]) -> Search:
    """The same search, which also keeps its incumbents."""

    def kept(request: Request[Any] | Incumbent) -> Asking[object]:
        if isinstance(request, Incumbent):
            answers.append(request)
        return (yield request)

    return relayed(search, kept)


def _descend(descent: Descent, least: int, most: int) -> Asking[float]:
    """Until the runs are spent, or it converges, or is stuck outside the constraints. Return its violation if so."""
    penalty, tuning, violations, centres = descent.penalty, descent.tuning, [math.inf], list[bytes]()
    inputs, most_if_settled = descent.problem.inputs, int(tuning.share_if_settled * descent.session.remaining)
    while not descent.has_converged and descent.runs_left >= tuning.least_batch:
        incumbent = yield from descent.iterate()
        if not descent.surrogate.fits:  # nothing shows yet that the simulator works here
            continue
        yield incumbent
        descent.reserve = _plan(descent, least, most)
        if descent.session.batch == 1:  # the selection pays for spare runs, or the descent would get too few steps
            descent.reserve = max(
                descent.reserve - descent.observations.unasked, min(descent.reserve, max(least, most // 2))
            )
        centres.append(descent.centre[inputs].tobytes())
        if (
            descent.coarse[inputs].all()
            and not incumbent.unmet
            and len(descent.observations) >= tuning.settled_after * descent.budget
            and set(centres[-tuning.settled_iterations :]) <= set(centres[: -tuning.settled_iterations])
        ):
            descent.reserve = max(descent.reserve, most_if_settled)
        sides = penalty.violation(incumbent.x, descent.means_at(incumbent.x))
        violation, is_outside = sides.sum(), incumbent.unmet and np.any(sides > tuning.far_outside * penalty.margins)
        violations = [*violations, violation] if is_outside else [math.inf]
        if len(violations) > tuning.patience and min(violations[-tuning.patience :]) > 0.97 * min(
            violations[: -tuning.patience]
        ):
            return float(violation)
    return float(violations[-1]) if descent.has_converged and len(violations) > 1 else 0.0


def _plan(descent: Descent, least: int, most: int) -> int:
    """Aim the descent at the margins that the selection will need. Return the runs to keep for the selection."""
    problem, penalty, means = descent.problem, descent.penalty, descent.means_at(descent.centre)
    slopes = penalty.slopes(descent.centre, means)[:, problem.modelled_outputs]
    spread = np.sqrt(slopes**2 @ descent.surrogate.variances)
    slack = penalty.margins - penalty.excess(descent.centre, means)
    descent.aim(stats.norm.ppf(descent.session.confidence) * spread / np.sqrt(most))
    if not penalty and problem.integer[problem.inputs].all():
        # A selection moves by ones, which says little along an input that is still sampled widely.
        return max(int(most * descent.coarse[problem.inputs].mean() ** 2), least)
    if descent.coarse.any() or np.any(slack <= 0):
        return most
    return int(np.clip(np.max((descent.tuning.clear_slack * spread / slack) ** 2, initial=0), least, most))


def _elsewhere(descent: Descent) -> Floats:
    """A new start: where some run met the constraints, or else a random decision far from the centre."""
    problem, subproblem, centre, rng = descent.problem, descent.subproblem, descent.centre, descent.session.rng
    is_input = problem.is_input
    reach = np.minimum(problem.upper - problem.lower, 20 * problem.magnitude)[is_input]
    far = descent.region.folded(centre, reach * rng.uniform(-1, 1, (1, reach.size)), 1)
    (point,) = descent.region.allowed(centre, far)
    inputs, outputs = descent.observations.points, descent.observations.outputs
    for run in rng.permutation(len(inputs)):
        there = centre.copy()
        there[is_input] = inputs[run]
        if not descent.region.holds(centre, there[None])[0] or np.any(there[problem.integer] % 1):
            continue  # a prior run may be no decision
        if not subproblem.penalty.violation(there, subproblem.all_means(outputs[run])).any():
            point = there
            break
    x = subproblem.settle(point, descent.surrogate.surfaces(centre[is_input]), 1, is_input | problem.switches)
    return centre if x is None else x
