"""The search under limits on simulated means, or with integer inputs: a descent, and then a race."""

import math
from dataclasses import replace

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.descent import LEAST_BATCH, Descent
from pyrsm.methods.adaptive.race import Race
from pyrsm.methods.protocol import Asking, Incumbent, Search, Session
from pyrsm.problem import Problem
from pyrsm.subproblems.lattice import on_lattice
from pyrsm.subproblems.region import Region

LEAST_FOR_RACE = 4
LEAST_SHARE, MOST_SHARE = 0.05, 0.45  # of the runs, for the race
MOST_SHARE_IF_MIXED, SHARE_WITH_INTEGERS_HELD = 0.65, 0.4  # with both integer and continuous inputs
WIDTH_WITH_INTEGERS_HELD = 0.4
# If all inputs are integers, and so many iterations reach no new ones, the race makes better use of the runs.
SETTLED, SHARE_IF_SETTLED = 4, 0.85
CLEAR = 8  # standard errors of slack, at which a limit needs no more runs
FAR_OUTSIDE = 10  # margins
PATIENCE = 8  # iterations outside the limits that bring them no nearer


def constrained_search(problem: Problem, session: Session, width: float = 1) -> Search:
    budget, start, is_whole = session.remaining, problem.start, problem.integer[problem.inputs]
    is_mixed = is_whole.any() and not is_whole.all() and SHARE_WITH_INTEGERS_HELD * budget >= 5 * LEAST_BATCH
    least = max(int(LEAST_SHARE * budget), LEAST_FOR_RACE)
    most = max(min(int((MOST_SHARE_IF_MIXED if is_mixed else MOST_SHARE) * budget), budget - LEAST_BATCH), least)
    closest: tuple[float, Descent] | None = None
    earlier: Race | None = session.memory
    if earlier is not None and most < earlier.runs:  # a new race would be shorter, and so need wider margins
        return (yield from earlier.run())
    earlier = earlier if earlier and np.array_equal(earlier.descent.problem.inputs, problem.inputs) else None
    while True:
        descent = earlier.descent.carry_on(most) if earlier else Descent(problem, session, start, most, width)
        violation = yield from _descend(descent, least, most)
        if descent.knowledge.fits and (closest is None or violation < closest[0]):
            closest = violation, descent
        if not violation or session.remaining - most < 3 * LEAST_BATCH or not descent.knowledge.fits:
            break
        start, earlier = _elsewhere(descent), None
    if closest is None:
        return False
    if is_mixed and closest[1].coarse.any():
        return (yield from _integers_first(closest[1], int(SHARE_WITH_INTEGERS_HELD * budget)))
    session.memory = Race(closest[1])
    return (yield from session.memory.run())


def _integers_first(descent: Descent, reserve: int) -> Search:
    """Race for the integers, and then search again with them held: a cloud that spans integers is too coarse."""
    problem, session, held = descent.problem, descent.session, descent.coarse
    race = Race(descent, min(reserve, session.remaining - LEAST_FOR_RACE))
    yield from race.run()
    if not (ranked := race.ranked(planned=True)):
        return False
    x, session.memory = ranked[0].x, None
    fixed = replace(
        problem.started_at(x), lower=np.where(held, x, problem.lower), upper=np.where(held, x, problem.upper)
    )
    if not Region(fixed, fixed.magnitude[fixed.inputs]).dimension:
        return (yield from Race(descent).run())
    answers: list[Incumbent] = []
    has_converged = yield from _watched(constrained_search(fixed, session, WIDTH_WITH_INTEGERS_HELD), answers)
    if answers and answers[-1].unmet and not (safe := race.ranked(planned=False)[0].incumbent()).unmet:
        yield replace(safe, is_iteration=False)
    return has_converged


def _watched(search: Search, answers: list[Incumbent]) -> Search:
    """The same search, which also keeps its incumbents."""
    reply = None
    while True:
        try:
            request = search.send(reply)
        except StopIteration as finished:
            return bool(finished.value)
        answers += [request] if isinstance(request, Incumbent) else []
        reply = yield request


def _descend(descent: Descent, least: int, most: int) -> Asking[float]:
    """Until the runs are spent, or it converges or is stuck outside the limits. Return its violation if it is stuck."""
    penalty, violations, centres = descent.stepper.subproblem.penalty, [math.inf], list[bytes]()
    inputs, most_if_settled = descent.problem.inputs, int(SHARE_IF_SETTLED * descent.session.remaining)
    while not descent.has_converged and descent.runs_left >= LEAST_BATCH:
        incumbent = yield from descent.iterate()
        if not descent.knowledge.fits:  # nothing shows yet that the simulator works here
            continue
        yield incumbent
        descent.reserve = _plan(descent, least, most)
        centres.append(descent.centre[inputs].tobytes())
        if descent.coarse[inputs].all() and not incumbent.unmet and set(centres[-SETTLED:]) <= set(centres[:-SETTLED]):
            descent.reserve = max(descent.reserve, most_if_settled)
        sides = penalty.violation(incumbent.x, descent.means_at(incumbent.x))
        violation, is_outside = sides.sum(), incumbent.unmet and np.any(sides > FAR_OUTSIDE * penalty.margins)
        violations = [*violations, violation] if is_outside else [math.inf]
        if len(violations) > PATIENCE and min(violations[-PATIENCE:]) > 0.97 * min(violations[:-PATIENCE]):
            return float(violation)
    return float(violations[-1]) if descent.has_converged and len(violations) > 1 else 0.0


def _plan(descent: Descent, least: int, most: int) -> int:
    """Aim the descent at the margins that the race will need. Return the runs to keep for the race."""
    problem, penalty, means = descent.problem, descent.stepper.subproblem.penalty, descent.means_at(descent.centre)
    slopes = penalty.slopes(descent.centre, means)[:, problem.modelled_outputs]
    spread, slack = (
        np.sqrt(slopes**2 @ descent.knowledge.variances),
        penalty.margins - penalty.excess(descent.centre, means),
    )
    penalty.margins = stats.norm.ppf(descent.session.confidence) * spread / np.sqrt(most)
    if descent.coarse.any() or np.any(slack <= 0):
        return most
    return int(np.clip(np.max((CLEAR * spread / slack) ** 2, initial=0), least, most))


def _elsewhere(descent: Descent) -> Floats:
    """A new start: where some run met the limits, or else a random decision far from the centre."""
    problem, subproblem, centre, rng = descent.problem, descent.stepper.subproblem, descent.centre, descent.session.rng
    is_input = problem.is_input
    reach = np.minimum(problem.upper - problem.lower, 20 * problem.magnitude)[is_input]
    far = descent.region.folded(centre, reach * rng.uniform(-1, 1, (1, reach.size)), 1)
    (point,) = on_lattice(descent.region, centre, far)
    inputs, outputs = descent.knowledge.runs()
    for run in rng.permutation(len(inputs)):
        there = centre.copy()
        there[is_input] = inputs[run]
        if not subproblem.penalty.violation(there, subproblem.all_means(outputs[run])).any():
            point = there
            break
    x = subproblem.settle(point, descent.knowledge.surfaces(centre[is_input]), 1, is_input)
    return centre if x is None else x
