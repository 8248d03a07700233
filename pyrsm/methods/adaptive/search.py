"""The default method: global search, trust region, selection. The loop then assesses the answer with fresh runs.

If the decisions are few enough to list, the selection takes them all, and does the whole work.

Each phase gets the history and its own part of the state, and changes no other. The state holds no run, so the search
can be taken up with whatever runs there are: from a journal, another solve or the user.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pyrsm.methods.adaptive.corrections import Corrections
from pyrsm.methods.adaptive.descent import DescentState
from pyrsm.methods.adaptive.enumeration import run_through
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.exploration import explore
from pyrsm.methods.adaptive.improvement import ExplorationState
from pyrsm.methods.adaptive.lists import affordable_list, new_listing, selection_among
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.outliers import Outliers
from pyrsm.methods.adaptive.rounds import Round, contenders, new_round, new_selection, survivors
from pyrsm.methods.adaptive.selection import Selection, SelectionState
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.adaptive.standing import Standing
from pyrsm.methods.adaptive.trust_region import descend, is_exhausted
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Save, Search, Session
from pyrsm.run.saving import savable


@savable
@dataclass(eq=False)
class SearchState:
    """`budget` is the one that it was planned for. `earlier` is the best descent of a smaller one."""

    budget: int
    outliers: Outliers
    corrections: Corrections
    exploration: ExplorationState
    round: Round | None = None
    earlier: DescentState | None = None
    listing: SelectionState | None = None  # if all the decisions are ranked as a list

    @classmethod
    def new(cls, problem: Problem, session: Session, tuning: Tuning) -> Self:
        outliers, corrections = Outliers.none(problem, tuning), Corrections.none(problem)
        return cls(session.budget.end, outliers, corrections, ExplorationState(session.budget.spent))


def search(problem: Problem, session: Session, tuning: Tuning) -> Search:
    state = session.state if isinstance(session.state, SearchState) else SearchState.new(problem, session, tuning)
    space = SearchSpace(problem, tuning)
    experiments = Experiments.of(problem, session, tuning, state.outliers, state.corrections, Save(state))
    if session.budget.end > state.budget:
        _replan(experiments, space, state)

    if state.round is None and state.listing is None:
        if (yield from run_through(experiments, space)):
            return True
        if (points := affordable_list(space, session.remaining, tuning)) is not None:
            state.listing = yield from new_listing(experiments, points)
    if state.listing is not None:
        if not (ranked := (yield from selection_among(experiments, state.listing).run())):
            return False
        yield ranked[0].incumbent()
        return bool(session.remaining)
    if state.round is None:
        if not (starts := (yield from explore(experiments, space, state.exploration))):
            return False
        state.round = new_round(experiments, _with_earlier(experiments, space, starts, state.earlier))
    while True:
        round_ = state.round
        if round_.selection is None:
            yield from descend(experiments, round_)
        models = [LocalModel(experiments, own.locality) for own in round_.descents]
        round_.selection = round_.selection or new_selection(experiments, round_, models)
        ranked = yield from _select(experiments, round_, models)
        if not round_.selection.later_runs:
            return _has_converged(experiments, round_, models[0])
        leader = ranked[0].x if ranked else None
        state.round = new_round(experiments, survivors(experiments, round_, models, ranked), leader)


def _select(experiments: Experiments, round_: Round, models: list[LocalModel]) -> Asking[list[Standing]]:
    """Run the round's selection to its end, and report its leaders."""
    assert round_.selection is not None
    ranked = yield from Selection(experiments.until(round_.end), state := round_.selection, models).run()
    model, best = models[0], round_.descents[0].best
    if ranked and not (state.has_favourite and ranked[0].candidate is state.candidates[0]):
        yield replace(ranked[0].incumbent(), is_iteration=False)
    elif (surrogate := model.fitted(experiments.observations(model.problem), best.x)) is not None:
        local = model.linearization(surrogate, best.x, model.means_at(surrogate, best.x))
        yield replace(best, is_iteration=False, local=local)
    return ranked


def _has_converged(experiments: Experiments, round_: Round, model: LocalModel) -> bool:
    """Whether the selection was decided with runs to spare, and no descent could have used them."""
    is_discrete = np.all(model.coarse[model.problem.inputs]) or not model.can_move
    assert round_.selection is not None
    if round_.selection.has_challengers and not round_.selection.has_seen_neighbours:
        return False
    is_over = is_discrete or is_exhausted([*round_.restarts, *round_.descents])
    return bool(is_over and experiments.session.remaining)


def _replan(experiments: Experiments, space: SearchSpace, state: SearchState) -> None:
    """The budget was raised. The more it has grown, the further back the search goes."""
    session, round_, before = experiments.session, state.round, state.budget
    state.budget, state.exploration.window = session.budget.end, None
    if round_ is None:
        return
    selection = round_.selection
    is_last = selection is not None and not (selection.later_runs or selection.has_favourite)
    has_doubled = session.budget.end >= 2 * before
    if (
        selection
        and is_last
        and not has_doubled
        and selection.runs > experiments.tuning.selection_share * session.remaining
    ):
        round_.end = session.budget.end  # a new selection would be shorter, and so need wider margins
    elif not has_doubled or len(round_.descents) > 1:
        state.round = new_round(experiments, round_.descents)
        state.round.restarts = round_.restarts
    else:
        is_free = np.array_equal(round_.descents[0].locality.held, space.is_option)
        state.round, state.earlier = None, round_.descents[0] if is_free else None


def _with_earlier(
    experiments: Experiments, space: SearchSpace, starts: list[np.ndarray], earlier: DescentState | None
) -> list[DescentState]:
    """An earlier descent goes on. It stands for any start with its options that is within its first region."""
    if earlier is None:
        return contenders(experiments, space, starts)
    centre, first = earlier.locality.centre, earlier.locality.sampling.first

    def is_apart(x: np.ndarray) -> bool:
        distance = np.sqrt(np.sum(((x - centre)[space.ordered] / first) ** 2) / max(space.size, 1))
        return space.combination_of(x) != space.combination_of(centre) or distance > 1

    return [earlier, *contenders(experiments, space, [centre, *filter(is_apart, starts)])[1:]]
