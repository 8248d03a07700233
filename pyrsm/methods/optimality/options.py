"""Findings on the options that the answer does not have, from the global search's Gaussian process."""

import copy
import math
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.improvement import MOST_COMBINATIONS, ExplorationState, Improvement
from pyrsm.methods.adaptive.rivals import RISK
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.optimality.draws import DRAWS
from pyrsm.methods.optimality.ranking import option_effect
from pyrsm.report import gap_scope
from pyrsm.run.findings import Alternative, Findings, Move
from pyrsm.subproblems.algebraic import best_algebraic
from pyrsm.surfaces.missing import column_means


def with_other_options(
    held: Findings, experiments: Experiments, space: SearchSpace, x: Floats, state: ExplorationState
) -> Findings:
    """`held` has the findings for the answer's own options. Each other combination is taken at its best."""
    problem, session = experiments.problem, experiments.session
    search = Improvement(experiments, space, replace(copy.deepcopy(state), fits=1), session.budget.end + 1, False)
    if search.refit() is None or not (drawn := search.drawn_optima(5 * DRAWS)):
        return replace(held, gap=None, sentence=gap_scope.NO_GAP_FEW_RUNS)
    history, own = session.history(), space.combination_of(x)
    run = [space.combination_of(each) for each in history.finished.decisions(x)]
    if own not in drawn:
        return replace(held, gap=None, sentence=gap_scope.NO_GAP_FEW_RUNS)
    (_, ours), rivals, gaps = drawn.pop(own), [], np.zeros(5 * DRAWS)
    for combination, (best, theirs) in drawn.items():
        behind, gaps = theirs - ours, np.maximum(gaps, ours - theirs)
        low, middle, high = np.quantile(behind, [0.025, 0.5, 0.975]).tolist()
        if problem.algebraic.size:
            whole = space.held(combination, best)
            best = best_algebraic(whole, whole.start, np.nan_to_num(column_means(history.outputs), nan=1))
        is_out = bool(np.mean(behind < 0) < RISK / len(drawn))
        rivals.append(Alternative(best, run.count(combination), middle, (low, high), (), is_out))
    effects = dict(held.effects)
    for binaries in problem.option_binaries:
        rest = space.is_option & ~np.isin(np.arange(x.size), binaries)
        moves = [Move(each.x, each.behind) for each in rivals if np.all((each.x == x)[rest])]
        effects[int(binaries[0])] = option_effect(moves)
    answer, *others = held.alternatives or [Alternative(x, 0)]
    alternatives = [answer._replace(runs=run.count(own)), *sorted(others + rivals, key=lambda each: each.behind)]
    found = replace(held, alternatives=alternatives, effects=effects)
    if space.combinations > MOST_COMBINATIONS:
        return replace(found, gap=None, sentence=gap_scope.NO_GAP_MANY_OPTIONS)
    if held.gap is None or not math.isfinite(gap := held.gap + float(np.quantile(gaps, 1 - RISK))):
        return found
    return replace(found, gap=gap, sentence=gap_scope.GAP_AROUND_AND_OPTIONS)
