"""Which evidence bears on an answer: its rivals' own runs, the surfaces around it, or both."""

from dataclasses import replace

import numpy as np

from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.search import SearchState
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.optimality.local import around
from pyrsm.methods.optimality.options import with_other_options
from pyrsm.methods.optimality.ranking import among_discrete
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.report import gap_scope
from pyrsm.run.findings import Effect, Findings
from pyrsm.run.protocol import Incumbent, Save, Session
from pyrsm.subproblems.algebraic import needs_means


def findings(problem: Problem, session: Session, best: Incumbent, tuning: Tuning) -> Findings:
    """From the search's runs alone, and so alike for every method. It changes nothing of the method's state."""
    if not problem.inputs.size:
        return (
            Findings(None, gap_scope.NO_GAP_NO_INPUTS) if needs_means(problem) else Findings(0.0, gap_scope.GAP_AROUND)
        )
    if best.is_exact and not problem.integer[problem.inputs].any():
        return Findings(None, gap_scope.NO_GAP_LOCAL)
    state = session.state if isinstance(session.state, SearchState) else SearchState.new(problem, session, tuning)
    if state is not session.state:  # a published method has not looked for penalties, nor at the prior runs' level
        state.corrections.review(problem, session.history(), tuning)
    experiments = Experiments.of(problem, session, tuning, state.outliers, state.corrections, Save(None))
    space, ranking = SearchSpace(problem, tuning), None
    if state.listing or (problem.integer[problem.inputs].all() and not problem.algebraic.size):
        ranking = among_discrete(experiments, space, best, state.listing)
    if state.listing or best.is_exact:
        return ranking or Findings(0.0 if best.is_exact else None, gap_scope.NO_GAP_FEW_RUNS * (not best.is_exact))
    found = around(experiments, space, best.x)
    if space.counts:
        found = with_other_options(found, experiments, space, best.x, state.exploration)
    return found if ranking is None else _preferring(ranking, found, problem)


def _preferring(ranking: Findings, fitted: Findings, problem: Problem) -> Findings:
    """Where a decision has runs of its own, those say more than any surface."""
    effects = {}
    for at, (ends, down, up) in (ranking.effects | fitted.effects).items():
        own = ranking.effects.get(at, Effect())
        effects[at] = Effect(ends, own.down or down, own.up or up)
    answer, *rivals = ranking.alternatives
    seen = [own.x[problem.inputs] for own in ranking.alternatives]
    rivals += [own for own in fitted.alternatives if not np.all(own.x[problem.inputs] == seen, axis=1).any()]
    rivals.sort(key=lambda own: (bool(own.breaks), own.behind))
    return replace(fitted, alternatives=[answer, *rivals], effects=effects)
