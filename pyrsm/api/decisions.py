"""A decision as the user gives it, read and checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe, listing
from pyrsm.modeling.choice import place_among
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.modeling.from_scipy import as_point
from pyrsm.problem.domains import ReportedBinary, on_steps
from pyrsm.problem.problem import Problem
from pyrsm.result import Result


def _in_order(problem: Problem, values: dict[str, Any], defaults: dict[str, Any]) -> list[Any]:
    """From a dict like `Result.values`, in which a Choice may be given by its option, its binaries or both."""
    for choice in (own for own in problem.choices if own.name in values):
        if (at := place_among(choice.options, option := values.pop(choice.name))) is None:
            raise UsageError(f"Choice '{choice.name}' has no free option {describe(option)}. Pass one that it has.")
        for number, name in enumerate(problem.names[own] for own in choice.binaries):
            given, values[name] = values.get(name, number == at), float(number == at)
            if given != values[name] and not isinstance(given, ReportedBinary):
                raise UsageError(
                    f"x has the option {describe(option)} for '{choice.name}', but {given} for '{name}'. "
                    f"Set '{choice.name}' to the option that you mean, and leave its binaries out."
                )
    values = defaults | values
    missing = [name for name in problem.names if name not in values]
    unknown = sorted(values.keys() - set(problem.names), key=str)
    if missing or unknown:
        faults = [f"it lacks {listing(missing)}"] * bool(missing) + [f"there is no {listing(unknown)}"] * bool(unknown)
        raise UsageError(f"x must have the keys of result.values, but {', and '.join(faults)}.")
    return [values[name] for name in problem.names]


def read_decision(compiled: CompiledModel, x: Any, is_partial: bool = False) -> Floats:
    """If it `is_partial`, a dict may leave out variables that have a value in the model."""
    problem, names = compiled.problem, np.array(compiled.problem.names, object)
    if isinstance(x := x.values if isinstance(x, Result) else x, Mapping):
        current = zip(problem.names, (variable.value for variable in compiled.variables), strict=False)
        x = _in_order(problem, dict(x), {name: own for name, own in current if is_partial and own is not None})
    if x is None and names.size and not compiled.variables:
        raise UsageError("This program has no current values. Pass the decision, like evaluate(program, result.x).")
    if x is None and (unset := [variable.name for variable in compiled.variables if variable.value is None]):
        raise UsageError(f"There is no value for {listing(unset)}. Set one, solve the model first, or pass x.")
    decision = problem.start if x is None else as_point("x", x)
    if decision.size != names.size:
        raise UsageError(f"x has {decision.size} entries, but needs one for each of {listing(names)}.")
    # An unused variable is pinned in the problem, so a Pyomo model's own bounds count.
    bounds = [variable.bounds for variable in compiled.variables] or list(
        zip(problem.lower, problem.upper, strict=True)
    )
    limits = np.array(bounds, float).reshape(-1, 2)
    if (outside := (decision < limits[:, 0]) | (decision > limits[:, 1])).any():
        raise UsageError(f"The decision is outside the bounds of {listing(names[outside])}. Move it inside.")
    if (fractional := problem.integer & (decision != np.round(decision))).any():
        raise UsageError(f"The decision is not integer in {listing(names[fractional])}. Round it.")
    if unclear := [own.name for own in problem.choices if decision[own.binaries].sum() != 1]:
        raise UsageError(f"The decision does not have exactly one option of {listing(unclear)}. Choose one.")
    if (between := ~np.isclose(on_steps(problem.steps, decision), decision, rtol=1e-12, atol=0)).any():
        raise UsageError(f"The decision is not in the domain of {listing(names[between])}. Use one of its numbers.")
    return decision


def compile_from(model: Any, start: Any) -> CompiledModel:
    """As if the variables had the values of `start`, if there is one. The model keeps its own."""
    if start is None:
        return compile_model(model)
    plain = compile_model(model, stand_ins=False)
    try:
        x = read_decision(plain, start, is_partial=True)
    except UsageError as error:
        raise UsageError(f"The start cannot be used. It is read like the x of evaluate: {error}") from None
    if not plain.variables:
        return replace(plain, problem=replace(plain.problem, start=x, is_guessed=np.zeros(x.size, bool)))
    before = [variable.value for variable in plain.variables]
    try:
        plain.load(x)
        return compile_model(model)
    finally:
        for variable, value in zip(plain.variables, before, strict=True):
            variable.set_value(value, skip_validation=True)
