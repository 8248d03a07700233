"""What a model's inputs and outputs are called in a table of runs."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from pyomo.core.base.component_namer import index_repr

from pyrsm.modeling.choice import choice_behind
from pyrsm.modeling.simulation import Simulation
from pyrsm.run.table import SINGLE_OUTPUT, Columns


def columns_of(simulations: Sequence[Simulation]) -> Columns:
    """An output whose name is taken twice gets its simulation's in front."""
    inputs = [_name(scalar, f"{own.name}.input[{at}]") for own in simulations for at, scalar in _numbered(own)]
    outputs = [(own.name, name) for own in simulations for name in _output_names(own)]
    uses = Counter(str(name).casefold() for name in [*set(inputs), *(name for _, name in outputs)])
    choices = [choice_behind(scalar) for own in simulations for scalar in own.scalar_inputs()]
    names = [name if uses[name.casefold()] == 1 else f"{owner}.{name}" for owner, name in outputs]
    return Columns(inputs, names, {choice.name: choice.options for choice in choices if choice is not None})


def _output_names(simulation: Simulation) -> list[str]:
    """A label that is no text is named like a member of an indexed component: `sim[3]`."""
    return [
        label if isinstance(label, str) else simulation.name + index_repr(label)
        for label in simulation.black_box().outputs or [SINGLE_OUTPUT]
    ]


def _numbered(simulation: Simulation) -> list[tuple[int, Any]]:
    return list(enumerate(simulation.scalar_inputs()))


def _name(scalar: Any, otherwise: str) -> str | float:
    if not hasattr(scalar, "is_component_type"):
        return float(scalar)
    if (choice := choice_behind(scalar)) is not None:
        return choice.name
    return scalar.name if scalar.is_component_type() else otherwise
