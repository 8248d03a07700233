"""Findings among discrete decisions, from the runs at each."""

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import special

from pyrsm.arrays import Indices
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.lists import selection_among
from pyrsm.methods.adaptive.selection import SelectionState
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.adaptive.standing import Candidate, Standing
from pyrsm.methods.selection.feasibility import unmet
from pyrsm.report import gap_scope
from pyrsm.run.findings import Alternative, Effect, Findings, Move
from pyrsm.run.protocol import Incumbent
from pyrsm.surfaces.regression import ROUNDING
from pyrsm.surfaces.replicates import replicate_groups

MOST_RIVALS = 50  # of a search that did not list them: the decisions that it ran most


def among_discrete(
    experiments: Experiments, space: SearchSpace, best: Incumbent, listing: SelectionState | None
) -> Findings | None:
    """None if the answer has no runs of its own. There is a gap only if all decisions were run."""
    problem, history = experiments.problem, experiments.session.history()
    if listing is None:
        groups = sorted(replicate_groups(history.points, history.streams), key=len, reverse=True)[:MOST_RIVALS]
        most_run = history[np.array([own[0] for own in groups], int)].decisions(best.x)
        points = space.listed(len(history)) if best.is_exact else space.allowed_among(most_run)
        if points is None or not len(points):
            return None
        state = SelectionState([Candidate(x, problem.is_input) for x in points], 0, is_list=True)
    else:
        state = copy.deepcopy(listing)
    selection = selection_among(experiments, state)
    ranked = selection.ranked(is_over=True)
    answers = (own for own in ranked if np.allclose(own.x[problem.inputs], best.x[problem.inputs], ROUNDING, 0))
    if (leader := next(answers, None)) is None:
        return None
    rivals = selection.rivals(leader)
    if best.is_exact:
        rivals = replace(rivals, leads=[replace(own, stderr=0.0, freedom=math.inf, growth=0.0) for own in rivals.leads])
    found = [Alternative(best.x, len(leader))]
    for own, lead, is_out in zip(rivals.others, rivals.leads, rivals.are_ruled_out.tolist(), strict=True):
        reach = -special.stdtrit(max(lead.freedom, 1), 0.025) * lead.stderr
        interval, is_out = (lead.value - reach, lead.value + reach), is_out or (best.is_exact and bool(_breaks(own)))
        found.append(Alternative(own.x, len(own), lead.value, interval, _breaks(own), is_out))
    found[1:] = sorted(found[1:], key=lambda own: (bool(own.breaks), own.behind))
    gap = 0.0 if best.is_exact else rivals.gap() if listing and not selection.unjudged() else math.inf
    sentence = gap_scope.GAP_OVER_LIST.format(len(state.candidates)) if gap < math.inf else gap_scope.NO_GAP_FEW_RUNS
    return Findings(gap if gap < math.inf else None, sentence, found, _effects(space, found, gap < math.inf))


def _breaks(own: Standing) -> tuple[str, ...]:
    return unmet(own.problem, own.evidence.excess > 0)


def _effects(space: SearchSpace, found: list[Alternative], is_complete: bool) -> dict[int, Effect]:
    """From the rivals that differ from the answer in one input alone."""
    answer, *rivals = found
    inputs, effects = space.problem.inputs, {}
    standing = np.array([own.x for own in found if not own.is_ruled_out])

    def moves(variables: Indices) -> list[Move]:
        others = np.setdiff1d(inputs, variables)
        return [Move(own.x, own.behind, own.breaks) for own in rivals if np.all((own.x == answer.x)[others])]

    for at in space.ordered.tolist():
        steps = {round(own.x[at] - answer.x[at]): own for own in moves(np.array([at]))}
        ends = standing[[standing[:, at].argmin(), standing[:, at].argmax()]]
        effects[at] = Effect(ends if is_complete else None, steps.get(-1), steps.get(1))
    return effects | {int(own[0]): option_effect(moves(own)) for own in space.problem.option_binaries}


def option_effect(moves: list[Move]) -> Effect:
    moves = sorted(moves, key=lambda own: own.behind)
    return Effect(None, moves[0], moves[-1]) if moves else Effect()
