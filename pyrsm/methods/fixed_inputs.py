"""What every method comes down to when no simulated input is free to move."""

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.selection.feasibility import Evidence, unmet, unseen_jumps
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Incumbent, Linearization, Search, Session, replicate
from pyrsm.subproblems.algebraic import best_algebraic, needs_means
from pyrsm.subproblems.penalty import Penalty

PASSES = 3  # a margin may depend on the decision


def search_algebra_only(problem: Problem, session: Session) -> Search:
    """The solve has already settled the algebra, so runs help only if its optimum depends on the means."""
    session.remark("No input of a simulation is free to move.")
    if not needs_means(problem) and problem.stochastic is None:
        return True
    yield from replicate(problem.start[None], session.fresh_streams(session.remaining))
    outputs, x, penalty = session.history().finished.outputs, problem.start, Penalty(problem)
    if not len(outputs) or np.isnan(problem.scores(outputs)).any():
        return False
    jumps = unseen_jumps(outputs, outputs, is_noisy=False)

    def evidence_at(x: Floats) -> Evidence:
        (evidence := Evidence(problem, penalty, x, outputs, jumps)).shape(problem.scores(outputs))
        return evidence

    evidence = evidence_at(x)
    for _ in range(PASSES if penalty else 1):
        x = best_algebraic(problem, x, evidence.means, evidence.margins(session.confidence))
        evidence = evidence_at(x)
    penalty = Penalty(problem, 0.99 * evidence.margins(session.confidence))
    penalty.measure(x, evidence.means, problem.magnitude, np.abs(evidence.means))
    violated = penalty.violation(x, evidence.means) > 0
    is_binding = penalty.excess(x, evidence.means) > -penalty.margins
    local = Linearization(evidence.means, np.zeros(problem.reads.shape), is_binding)
    yield Incumbent(x, problem.value(x, evidence.means), unmet=unmet(problem, violated), has_verdict=True, local=local)
    return False
