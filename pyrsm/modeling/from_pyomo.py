"""Compile a Pyomo model that holds Simulations, a Recourse, or both."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from pyrsm.arrays import Mask
from pyrsm.errors import UsageError, listing
from pyrsm.modeling.choice import choices_among
from pyrsm.modeling.compiled import CompiledModel, Program
from pyrsm.modeling.definitions import with_definitions
from pyrsm.modeling.estimated import EstimatedBlock
from pyrsm.modeling.reader import Reader, check_model, later_start_of, only_objective
from pyrsm.modeling.recourse import RandomParam, Recourse
from pyrsm.modeling.scaling import Scaling
from pyrsm.modeling.scenario_copy import copy_for
from pyrsm.modeling.simulation import Simulation
from pyrsm.modeling.sos import with_ordered_sets
from pyrsm.modeling.stand_ins import with_stand_ins
from pyrsm.modeling.steps import steps_of, with_ties, within_steps
from pyrsm.problem.building import MOST_INPUTS, Row, build_problem, check_input_count, check_variable_count
from pyrsm.problem.problem import Problem
from pyrsm.problem.risk import Tail
from pyrsm.problem.symbolic import column, depends_on_each, each_depends_on
from pyrsm.run.black_box import told
from pyrsm.twostage.building import split_rows, stage_of, with_second_stage
from pyrsm.twostage.stage import SecondStage


def compile_model(
    model: Any, stand_ins: bool = True, as_released: bool = False, objectives: Sequence[Any] = (), is_told: bool = False
) -> CompiledModel:
    """`stand_ins` allows variables of our own, which help a search and have no use in judging a given decision.

    Release 0.1.0 had none for integers, so its journals name the problem `as_released`. Several `objectives` take the
    place of the active one, and become the problem's `goals`. If each run `is_told`, no function is needed.
    """
    if isinstance(model, Program):
        return model.compile()
    check_model(model)
    check_variable_count(sum(map(len, model.component_objects(pyo.Var))))
    simulations, recourse = _estimated_blocks(model)
    if stand_ins:
        _check_inputs(simulations)
    if not is_told and (idle := [own.name for own in simulations if own.black_box().function is told]):
        raise UsageError(
            f"Simulation {listing(idle)} has None for a function, so it cannot be run here. Give it one, or make the "
            "runs yourself with pyrsm.Optimizer(model)."
        )
    blocks: Sequence[EstimatedBlock] = simulations if recourse is None else [*simulations, recourse]
    reader = Reader(model, blocks)
    reader.takes_steps = reader.takes_calls = recourse is None

    def of_stage(kind: type, later: bool) -> list[Any]:
        return [c for c in model.component_data_objects(kind, active=True) if _is_inside(c, recourse) == later]

    if objectives and recourse is not None:
        raise UsageError(
            f"pareto does not take the Recourse '{recourse.name}'. Solve for one objective, with the other as a "
            "constraint, at several limits."
        )
    objective = objectives[0] if objectives else only_objective(of_stage(pyo.Objective, later=False))
    goal = column(reader.translate(own.expr, f"Objective '{own.name}'") for own in objectives or [objective])
    rows, later_rows = (reader.rows(of_stage(pyo.Constraint, later)) for later in (False, True))
    if not each_depends_on(column([goal, *(row.body for row in rows)]), reader.means).any():
        mean = blocks[0].spelling_of_mean if blocks else "the mean of a pyrsm.Simulation or pyrsm.Recourse"
        raise UsageError(
            f"Objective '{objective.name}' has no simulated term, and neither has any constraint. One of them must "
            f"hold {mean}. A model that needs none is for an ordinary Pyomo solver."
        )
    is_smooth, simulations = bool(reader.calls) and not simulations, [*simulations, *reader.calls]
    sources = {own.name: reader.arguments.get(own, own.scalar_inputs()) for own in simulations}
    inputs, sets = [_translated_inputs(*source, reader) for source in sources.items()], reader.ordered_sets()
    if sets and recourse is not None:
        raise UsageError(
            f"A two-stage model cannot hold the SOSConstraint '{sets[0].name}'. State it with binary variables."
        )
    if (simulated := each_depends_on(column(row.body for row in later_rows), reader.means)).any():
        name = later_rows[int(np.argmax(simulated))].name
        raise UsageError(f"Constraint '{name}' is in the second stage, but holds a mean. Move it to the first.")
    if recourse is not None:
        later_objective = only_objective(of_stage(pyo.Objective, later=True), f"Recourse '{recourse.name}'")
        later_goal = reader.translate(later_objective.expr, f"Objective '{later_objective.name}'")
        if each_depends_on(later_goal, reader.means).any():
            raise UsageError(f"Objective '{later_objective.name}' holds a mean. Move it to the model's objective.")
        averaged = [reader.translate(*recourse.averaged_expression(number)) for number in list(reader.expected)]
        if each_depends_on(column(averaged), reader.means).any():
            raise UsageError(f"An argument of {recourse.name}.expected holds a mean. Move that outside the call.")

    declared = reader.in_declared_order()
    variables = [v for v in declared if not _is_inside(v, recourse)]
    waiting = [v for v in declared if _is_inside(v, recourse) and v in reader.used]
    (first, start), later = reader.first_stage(variables), reader.variables(waiting).or_placeholder()
    known_now = [(f"Objective '{objective.name}'", goal)]
    known_now += [(f"An input of Simulation '{s.name}'", own) for s, own in zip(simulations, inputs, strict=True)]
    _refuse_foresight(reader, waiting, known_now, rows)

    second = None
    if recourse is not None:
        data, distribution = reader.random_data()
        if not distribution.names and (
            idle := [p.name for p in model.component_objects() if isinstance(p, RandomParam)]
        ):
            raise UsageError(
                f"RandomParam {listing(idle)} appears nowhere in the model's active parts. If it was read with "
                "pyo.value while the model was built, use the RandomParam itself there."
            )
        lifted, later_rows = split_rows(later_rows, later, data)
        rows, later_sign = rows + lifted, 1.0 if later_objective.is_minimizing() else -1.0
        stage = stage_of(first, later, later_rows, later_sign * later_goal, data, later_start_of(waiting), averaged)
        second = SecondStage([stage], distribution, later_sign)
    known, sign = len(first.names), 1.0 if objective.is_minimizing() else -1.0
    steps = {at: own for at, v in enumerate(variables) if v in reader.used and (own := steps_of(v)) is not None}
    first = within_steps(first, steps)
    if sets:
        first, start, rows = with_ordered_sets(first, start, rows, sets, reader.means)
    is_guessed = np.append([v.value is None for v in variables], np.zeros(start.size - known)).astype(bool)
    if second is None and stand_ins:
        guessed = column(compress(first.symbols, is_guessed))
        first, start, inputs, ties = with_stand_ins(first, start, inputs, sources, rows, for_integers=not as_released)
        rows, has_guess = rows + ties, each_depends_on(column(tie.body for tie in ties), guessed)
        is_guessed = np.append(is_guessed, has_guess & (not as_released))
    if steps and stand_ins:
        is_used = depends_on_each(column([goal, *(row.body for row in rows)]), reader.means)
        by_output = [own for s, own in zip(simulations, inputs, strict=True) for _ in s.quantities()]
        is_read = depends_on_each(column(compress(by_output, is_used)), column(first.symbols))
        first, start, rows, steps = with_ties(first, start, rows, steps, is_read, reader.means)
    x = column(first.symbols)
    is_kept = _read_by(inputs, second, x) | np.isin(np.arange(start.size), list(steps))
    scaling = Scaling.of(model) if second is None else None
    first, rows, goal, definitions = with_definitions(
        first, start, rows, goal, reader.means, is_kept, scaling if second is None else None
    )
    reads = [depends_on_each(own, x) for s, own in zip(simulations, inputs, strict=True) for _ in s.quantities()]
    if stand_ins and reads:
        check_input_count(_subject(simulations), int(np.any(reads, axis=0).sum()))
    jac = any(simulation.black_box().jac for simulation in simulations)
    goals = None
    if objectives:
        signed = goal * ca.DM([1.0 if own.is_minimizing() else -1.0 for own in objectives])
        # Uneven weights, so that no term cancels, and a journal tells the objectives apart.
        goals, sign = ca.Function("goals", [x, reader.means], [signed]), 1.0
        goal = ca.dot(signed, ca.DM(np.sqrt(1 + np.arange(len(objectives)))))
    problem = build_problem(first, start, rows, reader.means, goal, sign, reads, jac)
    is_guessed = np.append(is_guessed, np.zeros(start.size - is_guessed.size, bool))
    problem = replace(
        problem,
        goals=goals,
        objective_name=objective.name,
        is_smooth=is_smooth,
        tails=_tails(blocks),
        hidden=start.size - known,
        is_guessed=is_guessed,
        choices=choices_among(variables),
        steps=steps,
        log=_log(simulations, variables, reads),
    )
    problem = problem if scaling is None else scaling.added_to(problem)
    problem = problem if definitions is None else definitions.added_to(problem)
    if second is not None or objectives:
        _refuse_equations(problem, "pareto" if objectives else "a two-stage model", len(reader.expected))
    problem = problem if second is None else with_second_stage(problem, second)
    gather, earlier = (
        ca.Function("inputs", [x], [column(inputs)]),
        partial(compile_model, model, as_released=True, is_told=is_told),
    )
    return CompiledModel(
        problem,
        variables,
        simulations,
        gather,
        recourse,
        list(reader.constants),
        list(sources.values()),
        model,
        None if as_released or objectives else earlier,
        definitions,
        list(reader.expected),
        None if second is None else partial(copy_for, model, second.distribution.names),
    )


def _refuse_equations(problem: Problem, where: str, expected: int) -> None:
    """One may hold the last outputs alone, which are `expected` values that the extensive form makes exact."""
    if (rows := problem.stochastic) is None:
        return
    x, means = (ca.SX.sym("symbol", rows.body.numel_in(place)) for place in range(2))
    if (is_refused := rows.is_equation & each_depends_on(rows.body(x, means), means[: means.numel() - expected])).any():
        raise UsageError(
            f"Constraint '{rows.names[int(np.argmax(is_refused))]}' is an equality on a mean that defines no "
            f"variable, which {where} does not take. Keep the side of it that binds, as an inequality."
        )


def _check_inputs(simulations: Sequence[Simulation]) -> None:
    """Before the slow translation, by the fewest inputs that stand-ins could leave."""
    scalars = [scalar for own in simulations for scalar in own.scalar_inputs()]
    if len(scalars) <= MOST_INPUTS:
        return
    held = [{id(v) for v in identify_variables(scalar, include_fixed=False)} for scalar in scalars]
    searched = min(sum(map(bool, held)), len(set().union(*held)))
    check_input_count(_subject(simulations), searched)


def _subject(simulations: Sequence[Simulation]) -> str:
    return f"Simulation {listing(own.name for own in simulations)} has"


def _log(simulations: Sequence[Simulation], variables: Sequence[Any], reads: Sequence[Mask]) -> dict[int, bool]:
    """What no simulation reads stays linear. Of two simulations that share a variable, one's `log` suffices."""
    is_read, scales = np.any(reads, axis=0) if reads else np.zeros(len(variables)), [s.scales() for s in simulations]
    wishes = ([own[variable] for own in scales if variable in own] for variable in variables)
    return {at: any(own) for at, own in enumerate(wishes) if own or not is_read[at]}


def _read_by(inputs: Sequence[ca.SX], second: SecondStage | None, x: ca.SX) -> Mask:
    return depends_on_each(column(inputs), x) | (second is not None and second.stages[0].reads)


def _estimated_blocks(model: Any) -> tuple[list[Simulation], Recourse | None]:
    blocks = list(model.block_data_objects(active=True))
    simulations, recourses = ([b for b in blocks if isinstance(b, kind)] for kind in (Simulation, Recourse))
    if not recourses:
        return simulations, None
    if len(recourses) > 1 and _is_inside(recourses[1], recourses[0]):
        raise UsageError(
            f"Recourse '{recourses[1].name}' makes a third stage, and pyrsm solves two-stage programs only."
        )
    if len(recourses) > 1:
        raise UsageError(
            f"The model has several Recourse blocks: {listing(r.name for r in recourses)}. pyrsm solves two-stage "
            "programs only, so put all that is decided later in one."
        )
    if inside := [simulation.name for simulation in simulations if _is_inside(simulation, recourses[0])]:
        raise UsageError(
            f"Simulation {listing(inside)} is inside Recourse '{recourses[0].name}'. Move it out, or let a "
            "RandomParam draw from it with distribution=function."
        )
    return simulations, recourses[0]


def _tails(blocks: Sequence[EstimatedBlock]) -> dict[int, Tail]:
    kinds = [kind for block in blocks for kind in (*[None] * len(block.mean), *(tail for _, tail in block.tails()))]
    return {output: tail for output, tail in enumerate(kinds) if tail is not None}


def _is_inside(component: Any, block: Any) -> bool:
    while block is not None and (component := component.parent_block()) is not None:
        if component is block:
            return True
    return False


def _translated_inputs(name: str, scalars: Sequence[Any], reader: Reader) -> ca.SX:
    where = f"An input of Simulation '{name}'"
    inputs = column(reader.translate(scalar, where) for scalar in scalars)
    if each_depends_on(inputs, reader.means).any():
        raise UsageError(
            f"{where} is itself a simulated mean. Pass a Var with bounds in its place, and state an equality between "
            "that Var and the mean."
        )
    return inputs


def _refuse_foresight(
    reader: Reader, waiting: Sequence[Any], expressions: Sequence[tuple[str, ca.SX]], rows: Sequence[Row]
) -> None:
    """The first stage cannot use what is only known, or decided, in the second."""
    unknown = [*waiting, *reader.used_random]
    if not unknown:
        return
    symbols = column([*(reader.used[v] for v in waiting), *reader.used_random.values()])
    parts = [*expressions, *((f"Constraint '{row.name}'", column(row[1:])) for row in rows)]
    if not each_depends_on(column(expression for _, expression in parts), symbols).any():
        return
    for where, expression in parts:
        if (found := depends_on_each(expression, symbols)).any():
            raise UsageError(
                f"{where} is in the first stage, but uses '{unknown[int(np.argmax(found))].name}', which is not "
                "known until the second. Move that part into a pyrsm.Recourse block."
            )
