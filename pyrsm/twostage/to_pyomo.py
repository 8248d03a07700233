"""A program as a plain Pyomo model."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyrsm.solvers.expressions import declare_limits, finite_or_none, linear_sums, replayed
from pyrsm.solvers.programs import LinearProgram
from pyrsm.twostage.extensive import extensive_program, first_guess
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Table


def extensive_model(problem: TwoStageProblem, sample: Table) -> Any:
    """`first` and `scenario[k].second` hold the variables, and each `constraints` the rows, by their own names."""
    program, model = extensive_program(problem, sample), pyo.ConcreteModel("extensive form")
    model.first = pyo.Var(problem.names)
    model.constraints = pyo.Constraint(pyo.Any)
    model.scenario = pyo.Block(range(len(sample.rows)))
    variables, rows = list(model.first.values()), [(model, name) for name in problem.constraints.names]
    for block, scenario, probability in zip(model.scenario.values(), sample.rows, sample.probabilities, strict=True):
        stage = problem.second_stage.stage_for(scenario)
        block.probability = pyo.Param(initialize=float(probability))
        block.second = pyo.Var(stage.names)
        block.constraints = pyo.Constraint(pyo.Any)
        variables += block.second.values()
        rows += [(block, name) for name in stage.row_names]
    rows += [(model, name) for name in problem.names[len(problem.names) - problem.links :]]

    declare_limits(variables, program)
    start = problem.start if isinstance(program, LinearProgram) else first_guess(problem, sample, problem.start)
    for variable, value in zip(variables, start.tolist(), strict=False):
        variable.set_value(value, skip_validation=True)
    cost, *bodies = (
        _linear(program, variables)
        if isinstance(program, LinearProgram)
        else replayed(program.variables, ca.vertcat(program.cost, program.body), variables)
    )
    for (block, name), low, body, high in zip(rows, program.row_lower, bodies, program.row_upper, strict=True):
        if np.isfinite([low, high]).any():
            if isinstance(body, float):  # a row without variables is still true or false
                body = LinearExpression([body, MonomialTermExpression((0, variables[0]))])
            block.constraints[name] = (
                body == float(low) if low == high else (finite_or_none(low), body, finite_or_none(high))
            )
    model.objective = pyo.Objective(expr=problem.sign * cost, sense=pyo.minimize if problem.sign > 0 else pyo.maximize)
    return model


def _linear(program: LinearProgram, variables: Sequence[Any]) -> list[Any]:
    return [linear_sums(program.cost[None], variables)[0] + program.offset, *linear_sums(program.matrix, variables)]
