"""A second stage's cvar, rewritten as a mean (Rockafellar and Uryasev, 2000).

Each cvar gets a threshold in the first stage, and in the second the amount by which the cost exceeds it.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.symbolic import column
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.stage import SecondStage, Stage


def with_thresholds(problem: TwoStageProblem) -> TwoStageProblem:
    """An equivalent problem in one mean, if the objective adds costly tails to it. Otherwise the same one."""
    weights, second = problem.cost_weights, problem.second_stage
    if not problem.tails or problem.stochastic or weights is None or (weights < 0).any():
        return problem
    used = [output for output in problem.tails if weights[output]]
    if any(problem.tails[output].sign != second.sign for output in used):
        return problem
    size, count = problem.start.size, len(used)
    x, thresholds, mean = ca.SX.sym("x", size), ca.SX.sym("threshold", count), ca.SX.sym("mean")
    whole, free = ca.vertcat(x, thresholds), np.full(count, np.inf)
    shares = np.array([weights[output] / (1 - problem.tails[output].level) for output in used])
    labels = [f"the cvar at {problem.tails[output].level:g}" for output in used]
    objective = problem.objective(x, 0 * weights) + ca.dot(ca.SX(ca.DM(weights[used])), thresholds) + mean
    return replace(
        problem,
        names=(*problem.names, *(f"threshold of {label}" for label in labels)),
        start=np.append(problem.start, np.zeros(count)),
        lower=np.append(problem.lower, -free),
        upper=np.append(problem.upper, free),
        integer=np.append(problem.integer, np.zeros(count, bool)),
        is_guessed=None if problem.is_guessed is None else np.append(problem.is_guessed, np.zeros(count, bool)),
        objective=ca.Function("objective", [whole, mean], [objective]),
        constraints=replace(problem.constraints, body=ca.Function("body", [whole], [problem.constraints.body(x)])),
        reads=np.append(problem.reads[0], np.ones(count, bool))[None],
        second_stage=SecondStage(
            [_with_excess(s, weights[0], shares, labels) for s in second.stages], second.distribution, 1
        ),
        tails={},
        hidden=problem.hidden + count,
    )


def _with_excess(stage: Stage, mean_weight: float, shares: Floats, labels: list[str]) -> Stage:
    (x, y, scenario), count = stage.symbols(), shares.size
    thresholds, excess = ca.SX.sym("threshold", count), ca.SX.sym("excess", count)
    cost, *parts = stage.form(x, y, scenario)
    added = [
        ca.vertsplit(cost - thresholds - excess) if count else [],
        *([end] * count for end in (-np.inf, 0, 0, np.inf)),
    ]
    outputs = [column([part, *more]) for part, more in zip(parts, added, strict=True)]
    total = ca.densify(mean_weight * cost + ca.dot(ca.SX(ca.DM(shares)), excess))
    form = ca.Function("stage", [ca.vertcat(x, thresholds), ca.vertcat(y, excess), scenario], [total, *outputs])
    names = tuple(f"excess over {label}" for label in labels)
    return Stage(form, stage.names + names, stage.row_names + names, np.append(stage.integer, np.zeros(count, bool)))
