"""The global search's share of a solve. It chooses where descents begin, and with few runs it does all the work.

It needs about eight runs for each input, or fifty in all. With a large budget it gets at most 200 runs. It spends a
small budget alone, if that is within `few_per_input` and at most 300.
"""

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.global_search import global_search
from pyrsm.methods.adaptive.improvement import (
    FEW_INPUTS,
    MOST_FITTED,
    MOST_GLOBAL_RUNS,
    ExplorationState,
    Improvement,
    can_finish,
)
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.tuning import Tuning
from pyrsm.run.protocol import Asking


def explore(experiments: Experiments, space: SearchSpace, state: ExplorationState) -> Asking[list[Floats]]:
    """The decisions that descents should begin at, the best first. There are none if it has spent all the runs."""
    session, tuning = experiments.session, experiments.tuning
    runs, is_alone = _share(space, session.budget.end, tuning)
    if runs < session.batch and not space.counts:
        return [space.problem.start]
    covered = min(space.size, tuning.most_covered_inputs)
    initial = max(2 * covered + sum(space.counts), int(tuning.initial_share * runs) * (covered == space.size))
    end = session.budget.spent + (session.remaining if is_alone else min(runs - state.made, session.remaining))
    initial = min(initial - len(session.history()), end - session.budget.spent) * (not state.has_begun)
    state.has_begun, search = True, Improvement(experiments, space, state, end, is_alone)
    yield from global_search(space, session, search, initial, experiments.checkpoint)
    is_over = is_alone or (state.window is not None and not session.remaining)
    return [] if is_over and search.best is not None else search.contenders()


def _share(space: SearchSpace, budget: int, tuning: Tuning) -> tuple[int, bool]:
    """The runs that it may take before any descent, and whether it is to take all the others too."""
    problem, size, options = space.problem, space.size, sum(space.counts)
    is_covered = space.is_box and size <= tuning.most_global_inputs and not problem.switches.any()
    runs, covered = int(min(tuning.exploring_share * budget, MOST_FITTED)), min(size, tuning.most_covered_inputs)
    if not (options or can_finish(space)):  # the penalized objective is only a rough guide
        return runs * (is_covered and size == covered and runs >= tuning.least_global_per_input * (size + 1)), False
    if not options and not (is_covered and budget >= tuning.least_global_per_input * min(size, FEW_INPUTS)):
        return 0, False
    wanted = max(runs, tuning.global_per_input * (size + options / 2))
    runs = int(min(wanted, tuning.most_global_share * budget, MOST_FITTED))
    few = min(tuning.few_per_input * (covered + options / 2), MOST_FITTED if options else MOST_GLOBAL_RUNS)
    return runs, is_covered and can_finish(space) and budget <= few
