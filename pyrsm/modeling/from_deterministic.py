"""Make a two-stage program of an ordinary Pyomo model, given its first-stage variables and its random Params."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import is_fixed

from pyrsm.errors import UsageError, describe, listing
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.distributions import RandomData, from_distribution, from_rows
from pyrsm.modeling.estimated import EstimatedBlock
from pyrsm.modeling.reader import Reader, check_model, later_start_of, only_objective
from pyrsm.modeling.scenario_copy import copy_for
from pyrsm.problem.symbolic import column, each_depends_on, pick
from pyrsm.twostage.building import Algebra, two_stage_problem


def compile_deterministic(model: Any, first_stage: Sequence[Any], random: Sequence[RandomData]) -> CompiledModel:
    chosen = ComponentSet(first_stage)
    for variable in (own for data in random for own in data.parameters if own.ctype is pyo.Var):
        if not variable.fixed or variable in chosen:
            fault = "in first_stage too" if variable.fixed else "not fixed, and so is a decision"
            raise UsageError(
                f"The variable '{variable.name}' cannot be random, because it is {fault}. "
                "Fix it and leave it out of first_stage, or take it out of random."
            )
    algebra, variables = read_algebra(model, first_stage, random)
    used = set(algebra.distribution.names)
    for data in random:
        if not any(parameter.name in used for parameter in data.parameters):
            kind = data.parameters[0].ctype.__name__
            raise UsageError(
                f"The random {kind} '{data.parameters[0].parent_component().name}' appears nowhere in the model's "
                f"active parts. If it was read with pyo.value while the model was built, use the {kind} itself there."
            )
    if not used:
        raise UsageError("Nothing is random. Pass random=[(model.demand, distribution), ...].")
    problem = replace(two_stage_problem(algebra), is_guessed=np.array([own.value is None for own in variables], bool))
    return CompiledModel(
        problem, variables, model=model, scenario_source=partial(copy_for, model, algebra.distribution.names)
    )


def deterministic_objective(model: Any, first_stage: Sequence[Any]) -> Any:
    """The one objective of a model that has passed the checks."""
    check_model(model, also=())
    for block in model.block_data_objects(active=True):
        if isinstance(block, EstimatedBlock):
            raise UsageError(
                f"The model holds the {type(block).__name__} '{block.name}'. Pass it to pyrsm.solve as it is."
            )
    for component in ComponentSet(variable.parent_component() for variable in first_stage):
        if component.model() is not model.model():
            raise UsageError(f"The first-stage variable '{component.name}' belongs to another model.")
    return only_objective(model.component_data_objects(pyo.Objective, active=True))


def read_algebra(model: Any, first_stage: Sequence[Any], random: Sequence[RandomData]) -> tuple[Algebra, list[Any]]:
    """The model's algebra, and its unfixed first-stage variables in declared order."""
    objective = deterministic_objective(model, first_stage)
    reader, chosen = Reader(model, random=random), ComponentSet(first_stage)
    where = f"Objective '{objective.name}'"
    signed = list(_terms(objective.expr))
    terms = column(sign * reader.translate(term, where) for sign, term in signed)
    rows = reader.rows(model.component_data_objects(pyo.Constraint, active=True))
    for variable in chosen:
        reader.translate(variable, "The first stage")

    used = [variable for variable in reader.in_declared_order() if variable in reader.used]
    variables = [variable for variable in used if variable in chosen]
    first, start = reader.first_stage(variables)
    waiting = [variable for variable in used if variable not in chosen]
    later = reader.variables(waiting).or_placeholder()
    data, distribution = reader.random_data()
    waits = each_depends_on(terms, unknown := column([*later.symbols, data]))
    inner = column(_multiplied_out(compress(signed, waits), partial(reader.translate, where=where)))
    inner_cost = ca.sum1(pick(inner, ~each_depends_on(inner, unknown)))
    first_cost, later_cost = ca.sum1(pick(terms, ~waits)), ca.sum1(pick(terms, waits))
    sign = 1.0 if objective.is_minimizing() else -1.0
    algebra = Algebra(first, start, later, rows, first_cost, later_cost, sign, data, distribution)
    return replace(algebra, later_start=later_start_of(waiting), inner_cost=inner_cost), variables


def _terms(expression: Any) -> Iterator[tuple[int, Any]]:
    """The signed terms of a sum, so that the first stage's own costs can stay exact."""
    stack = [(1, expression)]
    while stack:
        sign, node = stack.pop()
        if isinstance(node, NegationExpression):
            stack.append((-sign, node.args[0]))
        elif isinstance(node, SumExpression) or (
            hasattr(node, "is_named_expression_type") and node.is_named_expression_type()
        ):
            stack += [(sign, term) for term in node.args]
        else:
            yield sign, node


def _multiplied_out(terms: Iterable[tuple[int, Any]], translate: Callable[[Any], ca.SX]) -> Iterator[ca.SX]:
    """The parts of those terms that are multiples of a sum, as in `1e-3 * (building + running)`."""
    stack: list[tuple[Any, Any, bool]] = [(sign, term, False) for sign, term in terms]
    while stack:
        factor, node, is_inner = stack.pop()
        if isinstance(node, ProductExpression | DivisionExpression) and is_fixed(node.args[1]):
            multiple = translate(node.args[1])
            factor, rest = factor * multiple if isinstance(node, ProductExpression) else factor / multiple, node.args[0]
        elif isinstance(node, ProductExpression) and is_fixed(node.args[0]):
            factor, rest = factor * translate(node.args[0]), node.args[1]
        else:
            yield from [factor * translate(node)] if is_inner else []
            continue
        stack += [(sign * factor, term, True) for sign, term in _terms(rest)]


def first_stage_variables(given: Any) -> list[Any]:
    variables = _members(given)
    for variable in variables:
        if getattr(variable, "ctype", None) is not pyo.Var:
            raise UsageError(f"first_stage must list the model's variables, but holds {_named(variable)}.")
    if not variables:
        raise UsageError("first_stage is empty. List the variables that are decided before the data is known.")
    return variables


def random_parameters(given: Any) -> list[RandomData]:
    """From pairs, or a mapping, of Params or fixed variables and their distributions or observed rows.

    A pair with rows may have their probabilities as a third entry.
    """
    try:
        entries = [(target, law, rest) for target, law, *rest in (given.items() if hasattr(given, "items") else given)]
    except (TypeError, ValueError):
        raise UsageError(f"random must be pairs like [(model.demand, distribution)], not {describe(given)}.") from None
    found, seen = [], ComponentSet()
    for target, law, rest in entries:
        kind = getattr(target, "ctype", None)
        parameters = [target] if kind is pyo.Param and not _may_be_random(target) else _members(target)
        for parameter in parameters:
            if not _may_be_random(parameter):
                raise UsageError(
                    f"{_named(parameter)} cannot be random, because it is not a mutable Param or a fixed variable. "
                    "Declare it with pyo.Param(..., mutable=True)."
                )
            if parameter in seen:
                raise UsageError(f"The {parameter.ctype.__name__} '{parameter.name}' is listed twice in random.")
            seen.add(parameter)
        if kind is not None and hasattr(type(target), "is_indexed"):
            what, indices = f"{kind.__name__} '{target.name}'", list(target.keys()) if target.is_indexed() else [None]
        else:
            indices = [parameter.name for parameter in parameters]
            what = f"The group of Params {listing(indices)}"
        is_rows = all(map(_is_column, law.values())) if isinstance(law, Mapping) else _is_column(law)
        if len(rest) > is_rows:
            raise UsageError(
                f"{what} has too many entries in random. Give it a distribution, rows, or rows and their probabilities."
            )
        factors = from_rows(what, law, indices, *rest) if is_rows else from_distribution(what, law, indices)
        found.append(RandomData(parameters, factors))
    return found


def _may_be_random(component: Any) -> bool:
    kind = getattr(component, "ctype", None)
    return kind is pyo.Var or (kind is pyo.Param and component.parent_component().mutable)


def _is_column(given: Any) -> bool:
    return isinstance(given, list | tuple | range | np.ndarray) or hasattr(given, "to_numpy")


def _members(given: Any) -> list[Any]:
    """The scalars in a component, a slice, or a list of either."""
    if hasattr(type(given), "is_indexed"):
        return list(given.values()) if given.is_indexed() else [given]
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [member for each in given for member in _members(each)]
    return [given]


def _named(thing: Any) -> str:
    return f"'{thing.name}'" if hasattr(thing, "ctype") else describe(thing)
