"""The extensive form: the first stage, and one copy of the second for each scenario. Its columns begin with x.

A nonlinear second stage starts in each scenario from its variables' values, or from 1 where they have none.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError
from pyrsm.problem.symbolic import column
from pyrsm.solvers.programs import LinearProgram, NonlinearProgram
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Table
from pyrsm.twostage.stage import Entries, SecondStage, Stage

MOST_ENTRIES = 20_000_000  # several gigabytes as a Pyomo model
MOST_SCENARIOS = 1_000_000  # as many gigabytes, however small each scenario's Block is


def check_size(second: SecondStage, user: str) -> None:
    count = second.distribution.count
    if count == math.inf:
        raise UsageError(
            f"{user} needs a finite set of scenarios, and the random data has infinitely many. "
            "Fix a sample first, with pyrsm.sample(program, n)."
        )
    if count > (most := min(MOST_SCENARIOS, MOST_ENTRIES // second.size)):
        raise UsageError(
            f"{user} needs all scenarios at once, and a set of {second.distribution.describe_count()} scenarios is too "
            f"large: at most {most:,} fit. Fix a smaller sample first, with pyrsm.sample(program, n)."
        )


def first_stage_program(problem: TwoStageProblem) -> LinearProgram:
    """The first stage alone, whose algebra must be linear."""
    (x, means), origin, constraints = problem.symbols(), np.zeros(problem.start.size), problem.constraints
    cost = ca.Function("cost", [x, means], [ca.gradient(problem.objective(x, means), x)])(origin, 0).full().ravel()
    constants = constraints.values(origin)
    return LinearProgram(
        cost,
        problem.value(origin, np.zeros(len(problem.reads))),
        constraints.jacobian(origin),
        constraints.lower - constants,
        constraints.upper - constants,
        problem.lower,
        problem.upper,
        problem.integer,
    )


def extensive_program(
    problem: TwoStageProblem, sample: Table, entries: Entries[Floats] | None = None
) -> LinearProgram | NonlinearProgram:
    """Its rows are the first stage's, each scenario's, and the links. `entries` replace a linear stage's own."""
    second, zeros = problem.second_stage, np.zeros(problem.links)
    if second.linear is None or not problem.has_linear_algebra:
        program: LinearProgram | NonlinearProgram = _nonlinear(problem, second, sample, problem.recourse_weight)
    else:
        program = _linear(problem, entries or second.linear.entries(sample.rows), sample.probabilities)
    if not problem.links:
        return program
    program = replace(
        program, row_lower=np.append(program.row_lower, zeros), row_upper=np.append(program.row_upper, zeros)
    )
    links = _links(problem, sample)
    if isinstance(program, LinearProgram):
        return replace(program, matrix=sparse.vstack([program.matrix, links], format="csr"))
    return replace(program, body=column([program.body, ca.mtimes(ca.DM(sparse.csc_matrix(links)), program.variables)]))


def _links(problem: TwoStageProblem, sample: Table) -> sparse.csr_array:
    """Each row is the mean of a second-stage variable, less the first-stage variable that stands for it."""
    ends, each = column_ends(problem, sample), np.arange(problem.links)
    columns = ends[None] - problem.links + each[:, None]
    weights = np.tile(np.append(-1, sample.probabilities), problem.links)
    return sparse.csr_array((weights, (np.repeat(each, ends.size), columns.ravel())), shape=(each.size, ends[-1]))


def stages_in(problem: TwoStageProblem, sample: Table) -> list[Stage]:
    return [problem.second_stage.stage_for(scenario) for scenario in sample.rows]


def column_ends(problem: TwoStageProblem, sample: Table) -> Indices:
    """Where the first stage's columns end, and then each scenario's."""
    return np.cumsum([problem.start.size, *(len(stage.names) for stage in stages_in(problem, sample))])


def first_guess(problem: TwoStageProblem, sample: Table, x: Floats) -> Floats:
    """For a local solver: x, and in each scenario the values that the user gave the second stage."""
    return np.concatenate([x, problem.start[x.size :], *(stage.start for stage in stages_in(problem, sample))])


def outputs_in(problem: TwoStageProblem, whole: TwoStageProblem, sample: Table, point: Floats) -> Floats:
    """Each scenario's `Stage.outputs`, at a point of the extensive form of `whole`, which is `with_links(problem)`."""
    x, parts = point[: problem.start.size], np.split(point, column_ends(whole, sample))[1:-1]
    scenarios = zip(stages_in(problem, sample), parts, sample.rows, strict=True)
    return np.array([stage.outputs(x, y[: len(stage.names)], scenario) for stage, y, scenario in scenarios])


def _linear(problem: TwoStageProblem, entries: Entries[Floats], probabilities: Floats) -> LinearProgram:
    """From one row of entries for each scenario."""
    second, weights = problem.second_stage, problem.recourse_weight * probabilities
    head, stage, first = first_stage_program(problem), second.linear, problem.start.size
    assert stage is not None
    copy, height, width = np.arange(len(weights))[:, None], stage.shape[0], stage.shape[1] - first
    rows, columns = stage.rows + height * copy, stage.columns + width * copy * (stage.columns >= first)
    shape = height * len(weights), first + width * len(weights)
    below = sparse.csr_array((entries.coefficients.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
    above = sparse.csr_array(head.matrix)
    above.resize((above.shape[0], shape[1]))
    return LinearProgram(
        np.append(head.cost + weights @ entries.cost[:, :first], weights[:, None] * entries.cost[:, first:]),
        head.offset + float(weights @ entries.offset[:, 0]),
        sparse.vstack([above, below], format="csr"),
        np.append(head.row_lower, entries.row_lower),
        np.append(head.row_upper, entries.row_upper),
        np.append(head.lower, entries.lower),
        np.append(head.upper, entries.upper),
        np.append(problem.integer, np.tile(second.stages[0].integer, len(weights))),
    )


def _nonlinear(problem: TwoStageProblem, second: SecondStage, sample: Table, weight: float) -> NonlinearProgram:
    x, _ = problem.symbols()
    variables, cost, bodies = [x], problem.objective(x, 0), [problem.constraints.body(x)]
    limits: list[tuple[np.ndarray, ...]] = [
        (problem.constraints.lower, problem.constraints.upper, problem.lower, problem.upper, problem.integer)
    ]
    for scenario, probability in zip(sample.rows, sample.probabilities.tolist(), strict=True):
        stage = second.stage_for(scenario)
        variables.append(ca.SX.sym("y", len(stage.names)))
        own_cost, body, *own_limits = stage.form(x, variables[-1], scenario)
        cost += weight * probability * own_cost
        bodies.append(body)
        limits.append((*(ca.evalf(limit).full().ravel() for limit in own_limits), stage.integer))
    return NonlinearProgram(column(variables), cost, column(bodies), *map(np.concatenate, zip(*limits, strict=True)))
