"""A second stage's cvar, rewritten as a mean (Rockafellar and Uryasev, 2000).

Each cvar gets a threshold in the first stage, and in the second the amount by which the cost exceeds it.

Once a risk-averse objective is solved, up to a tenth of the budget estimates each of its terms, in solves that the
journal does not record.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.building import Row, Variables
from pyrsm.problem.risk import Tail
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.stage import SecondStage, Stage


def with_cvar(problem: TwoStageProblem, level: float, weight: float) -> TwoStageProblem:
    """With one more output, the cvar of the costly tail, which joins the objective."""
    (x, means), cvar, second = problem.symbols(), ca.SX.sym("cvar"), problem.second_stage
    each, at = ca.vertsplit(means), len(problem.reads) - problem.expectations

    def widened(function: ca.Function, added: ca.SX | int = 0) -> ca.Function:
        return ca.Function(function.name(), [x, ca.vertcat(*each[:at], cvar, *each[at:])], [function(x, means) + added])

    own_cost = second.sign * cvar - (0 if second.first_cost is None else second.first_cost(x))
    return replace(
        problem,
        objective=widened(problem.objective, weight * own_cost),
        stochastic=problem.stochastic and replace(problem.stochastic, body=widened(problem.stochastic.body)),
        definitions=None if problem.definitions is None else widened(problem.definitions),
        reads=np.insert(problem.reads, at, second.reads, axis=0),
        tails={**problem.tails, at: Tail(level, int(second.sign))},
    )


def with_thresholds(problem: TwoStageProblem) -> TwoStageProblem:
    """An equivalent problem in one mean, if the objective adds costly tails to it. Otherwise the same one."""
    if not problem.tails or problem.stochastic or problem.expectations or not problem.is_monotone:
        return problem
    weights, second = problem.cost_weights, problem.second_stage
    assert weights is not None
    used, x = _weighted_tails(problem), problem.symbols()[0]
    thresholds, mean = ca.SX.sym("threshold", len(used)), ca.SX.sym("mean")
    whole, labels = ca.vertcat(x, thresholds), cvar_labels(problem, used)
    shares = np.array([weights[output] / (1 - problem.tails[output].level) for output in used])
    objective = problem.objective(x, 0 * weights) + ca.dot(ca.SX(ca.DM(weights[used])), thresholds) + mean
    averse = problem.with_hidden(
        [f"threshold of {label}" for label in labels],
        ca.Function("objective", [whole, mean], [objective]),
        replace(problem.constraints, body=ca.Function("body", [whole], [problem.constraints.body(x)])),
        SecondStage([_with_excess(s, weights[0], shares, labels) for s in second.stages], second.distribution, 1),
    )
    return replace(averse, original=problem)


def at_best_thresholds(original: TwoStageProblem, x: Floats, costs: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """From the original's costs at x: the decision with its best thresholds, and the rewritten costs there."""
    weights = original.cost_weights
    assert weights is not None
    x, rewritten = x[: original.start.size], weights[0] * costs
    for output in _weighted_tails(original):
        tail = Tail(original.tails[output].level, 1)
        x = np.append(x, threshold := tail.threshold(costs, chances))
        rewritten = rewritten + weights[output] * (tail.scores(costs, threshold) - threshold)
    return x, rewritten


def cvar_labels(problem: TwoStageProblem, outputs: list[int]) -> list[str]:
    """A level that comes again gets a number, since they become names."""
    labels = [f"the cvar at {problem.tails[output].level:g}" for output in outputs]
    return [label + f" ({at + 1})" * (label in labels[:at]) for at, label in enumerate(labels)]


def _weighted_tails(problem: TwoStageProblem) -> list[int]:
    assert problem.cost_weights is not None
    return [output for output in problem.tails if problem.cost_weights[output]]


def excesses(cost: ca.SX, thresholds: ca.SX, labels: list[str]) -> tuple[Variables, list[Row]]:
    """For each threshold, a variable that is at least the amount by which the cost exceeds it."""
    names, count = [f"excess over {label}" for label in labels], len(labels)
    own = [ca.SX.sym("excess") for _ in labels]
    rows = [Row(name, -np.inf, cost - thresholds[at] - own[at], 0) for at, name in enumerate(names)]
    return Variables(names, own, [0] * count, [np.inf] * count, [False] * count), rows


def _with_excess(stage: Stage, mean_weight: float, shares: Floats, labels: list[str]) -> Stage:
    symbols, thresholds = stage.symbols(), ca.SX.sym("threshold", shares.size)
    excess, rows = excesses(cost := stage.form(*symbols)[0], thresholds, labels)
    total = sum((share * own for share, own in zip(shares.tolist(), excess.symbols, strict=True)), mean_weight * cost)
    return stage.extended(symbols, thresholds, total, excess, rows)
