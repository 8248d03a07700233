"""How the runs after the global search are shared between descents and selections.

In each round the descents improve their decisions, and a selection then compares them. The better half goes on
(Karnin, Koren and Somekh, 2013). If the inputs are both integer and continuous, the winner gets one more round with its
integers held, because a sampling region that spans integers is too coarse for the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.descent import DescentState, new_descent
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.selection import SelectionState
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.adaptive.standing import Candidate, Standing
from pyrsm.run.saving import savable
from pyrsm.subproblems.algebraic import best_algebraic, needs_means


@savable
@dataclass(eq=False)
class Round:
    """The marks count all the runs spent.

    Attributes:
        ends: The mark at which each descent ends. A lone one may go on to the round's `end`, less its reserve.
        reserve: The least and the most runs that a lone descent leaves for the selection.
        restarts: The descents that have converged or got stuck, before the lone one that is under way.
        selection: None until the descents are over.
        fallback: A decision from the round before, which had runs of its own, in case this round meets no constraint.
    """

    descents: list[DescentState]
    ends: list[int]
    end: int
    reserve: tuple[int, int]
    restarts: list[DescentState]
    selection: SelectionState | None = None
    fallback: Floats | None = None


def contenders(experiments: Experiments, space: SearchSpace, starts: list[Floats]) -> list[DescentState]:
    """A descent from each start, with its options held, for as many as the runs can pay for."""
    tuning = experiments.tuning
    least = tuning.contender_per_input * (space.size + 1) if space.size else tuning.least_batch // 2
    while len(starts) > 1 and _runs_of_round(experiments, len(starts)) < least * len(starts):
        starts = starts[:-1]
    descents, width = [], tuning.narrow_start if space.is_box and len(experiments.session.history()) else 1
    for x in starts:
        if space.counts:
            held = space.held(space.combination_of(x), x)
            x = held.start if needs_means(held) else best_algebraic(held, held.start, np.ones(len(held.reads)))
        descents.append(new_descent(experiments, x, space.is_option, width))
    return descents


def _runs_of_round(experiments: Experiments, descents: int) -> int:
    """An equal share for each round that is to come, and one for the winner if it has a use for runs."""
    problem = experiments.problem
    has_ordered = problem.inputs.size > sum(own.size for own in problem.option_binaries)
    is_open = has_ordered or problem.stochastic is not None or needs_means(problem)
    return experiments.session.remaining // (math.ceil(math.log2(descents)) + is_open)


def new_round(experiments: Experiments, descents: list[DescentState], fallback: Floats | None = None) -> Round:
    problem, session, tuning = experiments.problem, experiments.session, experiments.tuning
    spent, left, batch = session.budget.spent, session.remaining, session.batch
    if len(descents) > 1:
        runs = _runs_of_round(experiments, len(descents))
        each = int((1 - tuning.leader_share) * runs) // len(descents)
        for descent in descents:
            descent.reserve = 0
        ends = [spent + each * (at + 1) for at in range(len(descents))]
        return Round(descents, ends, min(spent + runs + -runs % batch, spent + left), (0, 0), [])
    is_whole = (problem.integer & ~problem.switches)[problem.is_input & ~descents[0].locality.held]
    least = most = max(int(tuning.challenge_share * left), 4) // batch * batch
    if problem.stochastic is not None or is_whole.any():
        is_mixed = is_whole.any() and not is_whole.all()
        most = int((tuning.selection_share + 0.1 * is_mixed) * left)
        least = max(left // 20, 4, min(tuning.runs_for_rare_events, most) * (problem.stochastic is not None))
        most = max(min(most, left - max(tuning.least_batch, batch)), least)
    descents[0].reserve = most
    return Round(descents, [spent + left], spent + left, (least, most), [], fallback=fallback)


def new_selection(experiments: Experiments, round_: Round, models: list[LocalModel]) -> SelectionState:
    """Among the descents' decisions. A lone one meets its neighbours among the integers, and the start.

    It may move the round's end forward, to leave runs for a search with the integers held.
    """
    problem, session, tuning, model = experiments.problem, experiments.session, experiments.tuning, models[0]
    candidates = [Candidate(own.locality.centre, own.coarse, at) for at, own in enumerate(models)]
    is_constrained, is_lone = problem.stochastic is not None, len(models) == 1
    has_challengers = is_lone and bool(model.coarse.any())
    is_mixed = has_challengers and not np.all((model.coarse | problem.switches)[model.problem.inputs])
    later = int(tuning.second_search_share * (round_.end - round_.descents[0].begun))
    if is_mixed and later >= 5 * tuning.least_batch:
        round_.end -= min(later, max(session.remaining - tuning.least_batch, 0)) // session.batch * session.batch
    left, later = max(round_.end - session.budget.spent, 0), session.budget.end - round_.end
    has_tail = bool(problem.tails) or experiments.outliers.shape_the_mean.any()  # which a few runs would miss
    if is_lone and not (is_constrained or has_tail):
        others = [problem.start, *([] if has_challengers else [round_.descents[0].safest])]
        others += [own.locality.centre for own in round_.restarts]
        for x in others:
            if not any(np.array_equal(x, own.x) for own in candidates):
                candidates.append(Candidate(x, np.ones(x.size, bool)))
    if is_lone and not (is_constrained or has_challengers or not model.can_move):
        return SelectionState(candidates, first_runs=2, has_favourite=True)
    if is_constrained and round_.fallback is not None and round_.descents[0].best.unmet:
        candidates.append(Candidate(round_.fallback, problem.is_input | problem.switches, is_fallback=True))
    first = min(left // 30, tuning.first_runs) if has_challengers else left // (4 * len(models) if later else 16)
    closing = int(tuning.leader_share * left) * (is_constrained and not later)
    return SelectionState(candidates, max(first, 3), False, has_challengers, later, closing)


def survivors(
    experiments: Experiments, round_: Round, models: list[LocalModel], ranked: list[Standing]
) -> list[DescentState]:
    """The better half of the descents; or of a lone one, a new descent with the winner's integers held."""
    if len(models) > 1:
        order = list(dict.fromkeys([*(own.candidate.origin for own in ranked), *range(len(models))]))
        return [round_.descents[at] for at in order[: -(-len(order) // 2)]]
    x = ranked[0].x if ranked else models[0].locality.centre
    held = models[0].locality.held | models[0].coarse
    return [new_descent(experiments, x, held, experiments.tuning.narrow_start)]
