"""The user's own model of one scenario."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo

from pyrsm.arrays import Floats


def copy_for(model: Any, names: Sequence[str], _: Hashable, scenario: Floats) -> Any:
    """A clone, in which the random Params and fixed variables of these names have the scenario's values."""
    copy = model.clone()
    mutable = (own for param in copy.component_objects(pyo.Param) if param.mutable for own in param.values())
    entries = {own.name: own for own in (*mutable, *copy.component_data_objects(pyo.Var))}
    for name, value in zip(names, scenario.tolist(), strict=True):
        if (entry := entries[name]).ctype is pyo.Var:
            entry.set_value(value, skip_validation=True)
        else:
            entry.set_value(value)
    return copy


def load_scenario(model: Any, values: Mapping[str, float], duals: Mapping[str, float]) -> None:
    """As a solver would: the variables' values by name, and the constraints' duals if it has a Suffix for them."""
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed and (value := values.get(variable.name)) is not None:
            variable.set_value(value, skip_validation=True)
    for suffix in model.component_data_objects(pyo.Suffix, active=True):
        if suffix.import_enabled():
            suffix.clear()
    for constraint in model.component_data_objects(pyo.Constraint, active=True) if duals else ():
        if constraint.name in duals:
            model.dual[constraint] = duals[constraint.name]


def wants_duals(model: Any) -> bool:
    return isinstance(suffix := model.component("dual"), pyo.Suffix) and suffix.active and suffix.import_enabled()
