"""Means, cvars and expected values in constraints, as variables of the extensive form.

Each becomes a first-stage variable, which one row links to the mean of a new second-stage variable. A constraint on it
is then plain algebra.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, listing
from pyrsm.problem.building import Row
from pyrsm.problem.constraints import Constraints
from pyrsm.problem.symbolic import column
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Clock, SolverStopped, Status
from pyrsm.twostage.extensive import check_size, extensive_program, first_guess
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.risk_averse import cvar_labels, excesses
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.stage import Stage

HELD_TOLERANCE = 1e-6


def needs_links(problem: TwoStageProblem) -> bool:
    return bool(problem.stochastic or problem.expectations)


def with_links(problem: TwoStageProblem) -> TwoStageProblem:
    """An equivalent problem in one mean, if this one `needs_links` and `is_monotone`. Only its extensive form is."""
    if not needs_links(problem):
        return problem
    (x, _), second, limits, mean = problem.symbols(), problem.second_stage, problem.stochastic, ca.SX.sym("mean")
    tails = [output for output in problem.tails if problem.uses[:, output].any()]
    labels, has_cost = cvar_labels(problem, tails), bool(problem.is_constrained[0])
    terms = [f"term {at + 1}" for at in range(problem.expectations)] + ["cost"] * has_cost
    names = [*(f"excess over {label}" for label in labels), *terms]
    thresholds, averages = ca.SX.sym("threshold", len(tails)), ca.SX.sym("average", len(names))

    outputs = [ca.SX(0)] * (1 + len(problem.tails)) + [averages[len(tails) + at] for at in range(problem.expectations)]
    for at, output in enumerate(tails):
        outputs[output] = second.sign * (thresholds[at] + averages[at] / (1 - problem.tails[output].level))
    whole, own = ca.vertcat(x, thresholds, averages), problem.constraints
    bodies = [own.body(x)]
    if limits is not None:
        bodies.append(limits.body(x, column([second.sign * averages[-1] if has_cost else 0, *outputs[1:]])))
        own = Constraints(
            own.names + limits.names, own.body, *np.hstack([[own.lower, own.upper], [limits.lower, limits.upper]])
        )
    linked = problem.with_hidden(
        [*(f"threshold of {label}" for label in labels), *(f"expected {name}" for name in names)],
        ca.Function("objective", [whole, mean], [problem.objective(x, column([mean, *outputs[1:]]))]),
        replace(own, body=ca.Function("body", [whole], [column(bodies)])),
        replace(second, stages=[_with_terms(stage, labels, terms) for stage in second.stages]),
    )
    return replace(linked, links=len(names))


def _with_terms(stage: Stage, labels: list[str], terms: list[str]) -> Stage:
    """With a variable for each excess, each averaged expression and, if `terms` has one more name, the cost."""
    symbols, now = stage.symbols(), ca.SX.sym("now", 2 * len(labels) + len(terms))
    later, rows = excesses(cost := stage.form(*symbols)[0], now, labels)
    expressions = column([stage.averaged(*symbols), cost])
    for at, name in enumerate(terms):
        own, name = ca.SX.sym("term"), f"value of {name}"
        later = later.plus([name], [own], [-math.inf], [math.inf], [False])
        rows.append(Row(name, 0, expressions[at] - own, 0))
    return stage.extended(symbols, now, cost, later, rows)


def held_at(problem: TwoStageProblem, x: Floats) -> TwoStageProblem:
    """`with_links`, for the second stages alone. If the objective is blind to their cost, they still keep that low."""
    symbols, means = problem.symbols()
    is_blind = not problem.uses[0].any()
    objective = ca.Function("objective", [symbols, means], [problem.second_stage.sign * means[0]])
    held = replace(
        problem,
        objective=objective if is_blind else problem.objective,
        constraints=Constraints.from_rows(symbols, []),
        start=x,
        lower=x,
        upper=x,
        integer=np.zeros(x.size, bool),
    )
    return with_links(held)


def check_links(problem: TwoStageProblem, user: str) -> None:
    if not problem.is_monotone:
        raise UsageError(
            f"{user} minimizes both stages together, so the objective and the constraints must hold the second stage's "
            "mean, and the cvar of its costly tail, with constant weights and as costs: a lower cost may never harm. "
            "No Simulation may stand beside them. "
            + ("Restate the model so." if problem.expectations else "Solve this one with the method 'auto'.")
        )
    check_size(problem.second_stage, "A model with an expected value" if problem.expectations else user)


def solved_together(problem: TwoStageProblem, x: Floats, clock: Clock) -> tuple[TwoStageProblem, Table, Floats]:
    """The problem `held_at` x, all scenarios, and the optimum of its extensive form."""
    check_links(problem, "A model with an expected value")
    whole, every = held_at(problem, x), problem.second_stage.distribution.enumerated()
    found = Solvers(clock=clock).solve(extensive_program(whole, every), HELD_TOLERANCE, first_guess(whole, every, x))
    if found.status is Status.STOPPED:
        raise SolverStopped
    if found.point is None:
        names = problem.stochastic.names if problem.stochastic else ()
        raise UsageError(
            f"The second stage is {found.status.value} for the decision {problem.describe(x)}, if all scenarios are "
            f"solved together{f' under {listing(names)}' * bool(names)}. Pass another decision, or change a constraint."
        )
    return whole, every, found.point
