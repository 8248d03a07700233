"""The Pyomo component that puts a simulation into a model.

A function that takes neither `rng` nor `seed` is solved too, but the solve cannot be repeated exactly. Keys of its dict
that are not among the `outputs` are ignored. In results and tables, an output whose label is no text is named like
`sim[3]`. A clone of the model shares the original's function.

The search's computing time grows in proportion to the outputs, since each gets a surface.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import Component
from pyomo.core.expr.visitor import identify_variables

from pyrsm.errors import UsageError, describe
from pyrsm.modeling.choice import Choice
from pyrsm.modeling.estimated import EstimatedBlock
from pyrsm.modeling.steps import steps_of
from pyrsm.run.black_box import BlackBox, told


class _Uncopied:
    """A clone of the model calls the same simulator, which may be large or hold an open file."""

    def __init__(self, function: Callable[..., Any] | None) -> None:
        self.function = function

    def __deepcopy__(self, memo: object) -> Self:
        return self


class Simulation(EstimatedBlock):
    """A noisy function of the model's variables. `mean` is its expected value, for the objective or a constraint.

    Args:
        function: Takes one argument per input, and its randomness through a parameter named `rng`
            (a NumPy Generator) or `seed` (an int). None if the runs are told to an `Optimizer`.
        inputs: Vars, Choices, Params, expressions or numbers. The function gets a scalar one as a float, and an
            indexed one, or a list of scalars, as a 1-D array in index order. Integer Vars arrive as integers,
            and a Choice as its option.
        outputs: The index of `mean`: a list of names or other labels, or a Pyomo set. The function returns a dict
            with these keys, or an array in their order. Without them it returns one number.
        jac: Whether the function returns `(value, gradient)`.
        units: Pyomo's units of the output, or a dict of them by output. Inputs arrive as numbers in their own units.
        log: The variables among the inputs to search on a log scale, and no others. By default pyrsm chooses.
    """

    _log: list[Any] | None = None  # older pickles have none

    def __init__(
        self,
        function: Callable[..., Any] | None,
        inputs: Any,
        outputs: Any = None,
        jac: bool = False,
        units: Any = None,
        log: Any = None,
    ) -> None:
        super().__init__()
        if _is_pyomo(inputs):
            inputs = [inputs]
        if not isinstance(inputs, Iterable) or isinstance(inputs, str | dict | set):
            raise UsageError(f"A Simulation's inputs must be a list, like [m.x, m.y], not {describe(inputs)}.")
        self._function, self._jac = _Uncopied(function), jac
        self._outputs = None if _is_pyomo(outputs) else _labels(outputs)
        self._output_sets: list[Any] = [outputs] * _is_pyomo(outputs)  # it may not be constructed yet
        self._units = units
        self._inputs = [_as_list_if_sequence(given) for given in inputs]
        if log is not None:
            log = [log] if _is_pyomo(log) else log
            if not isinstance(log, Iterable) or isinstance(log, str | dict):
                raise UsageError(f"A Simulation's log must be a list of variables, like [m.x], not {describe(log)}.")
            self._log = [_as_list_if_sequence(given) for given in log]

    def construct(self, data: object = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        if getattr(self, "_output_sets", None):  # older pickles have none
            self._outputs = _labels(self._output_sets.pop())
        self.black_box()  # so that a mistake surfaces at the line that made it
        scalars = self.scalar_inputs()
        self._input_count = len(scalars)
        self.scales()
        self._declare_mean(scalars, self._outputs, self._units)

    def black_box(self) -> BlackBox:
        sizes = [len(self._scalars(given)) if _is_array(given) else None for given in self._inputs]
        whole = [at for at, given in enumerate(self._inputs) if all(map(_is_integer, self._scalars(given)))]
        options = {at: given.options for at, given in enumerate(self._inputs) if isinstance(given, Choice)}
        label = f"Simulation '{self.name}'"
        function = told if self._function.function is None else self._function.function
        return BlackBox(label, function, sizes, self._outputs, self._jac, whole, options)

    def scalar_inputs(self) -> list[Any]:
        """All the inputs end to end, in the order that the function gets them."""
        scalars = [scalar for given in self._inputs for scalar in self._scalars(given)]
        if len(scalars) != getattr(self, "_input_count", len(scalars)):
            raise UsageError(
                f"An input of Simulation '{self.name}' has changed its size. Declare the Simulation after its "
                "inputs are complete."
            )
        return scalars

    def scales(self) -> ComponentMap:
        """For each variable in the inputs, whether `log` names it. Empty if there is no `log`."""
        if self._log is None:
            return ComponentMap()
        scales = ComponentMap((own, False) for scalar in self.scalar_inputs() for own in identify_variables(scalar))
        for given in self._log:
            for own in self._scalars(given) if _is_array(given) else [given]:
                if not _is_pyomo(own) or own not in scales:
                    what = f"'{own}'" if _is_pyomo(own) else describe(own)
                    raise UsageError(
                        f"The log of Simulation '{self.name}' has {what}, which is not a variable of its inputs. "
                        "List only those, like log=[m.rate]."
                    )
                scales[own] = True
        return scales

    def _scalars(self, given: Any) -> list[Any]:
        if isinstance(given, Choice):
            if not given.is_constructed():
                raise UsageError(f"A Choice of Simulation '{self.name}' is in no model. Attach it to the model first.")
            return [given.number]
        if isinstance(given, Component) and given.is_indexed():
            indices = given.index_set() if given.index_set().isfinite() else given.keys()
            # A sparse Var would grow a member at each look-up; a Param gives its default.
            scalars = [given[index] for index in indices if index in given or given.ctype is pyo.Param]
        else:
            scalars = given if isinstance(given, list) else [given]
        for scalar in scalars:
            if type(scalar) in native_numeric_types or (_is_pyomo(scalar) and _is_numeric(scalar)):
                continue
            if isinstance(scalar, Choice):
                raise UsageError(f"Choice '{scalar.name}' is inside a list. Pass it as an input of its own.")
            what = f"'{scalar.name}'" if isinstance(scalar, Component) else describe(scalar)
            raise UsageError(
                f"Simulation '{self.name}' cannot take {what} as an input. Inputs are Vars, numeric Params, "
                "Choices, expressions and numbers; bind other data to the function with functools.partial."
            )
        return scalars


def _is_pyomo(thing: Any) -> bool:
    return hasattr(type(thing), "is_component_type")


def _is_numeric(thing: Any) -> bool:
    return thing.is_numeric_type() and not thing.is_indexed()


def _is_integer(scalar: Any) -> bool:
    is_variable = _is_pyomo(scalar) and scalar.is_variable_type()
    if not is_variable or (scalar.fixed and (scalar.value or 0) % 1):
        return False
    if scalar.is_continuous() or scalar.is_integer():
        return bool(scalar.is_integer())
    with contextlib.suppress(UsageError):  # a solve refuses the domain, unless the variable is fixed by then
        return (steps := steps_of(scalar)) is not None and steps.are_whole
    return False


def _is_array(given: Any) -> bool:
    return isinstance(given, list) or (isinstance(given, Component) and given.is_indexed())


def _as_list_if_sequence(given: Any) -> Any:
    if _is_pyomo(given) or isinstance(given, str | dict | set) or not isinstance(given, Iterable):
        return given.item() if hasattr(type(given), "item") and not _is_pyomo(given) else given
    return [_as_list_if_sequence(entry) for entry in given]


def _labels(outputs: Any) -> tuple[Hashable, ...] | None:
    if outputs is None:
        return None
    is_ordered = isinstance(outputs, Iterable) and not isinstance(outputs, str | set | frozenset)
    if _is_pyomo(outputs):
        is_ordered = hasattr(outputs, "isordered") and not outputs.is_indexed() and outputs.isfinite()
        is_ordered = is_ordered and outputs.isordered()
    labels = tuple(own.item() if isinstance(own, np.number | np.str_) else own for own in outputs) if is_ordered else ()
    are_keys = all(isinstance(own, Hashable) and own is not None and not _is_pyomo(own) for own in labels)
    if not (labels and are_keys) or min(len(set(labels)), len(set(map(str, labels)))) < len(labels):
        raise UsageError(
            "A Simulation's outputs must be a list of different names, like ['cost', 'wait'], or an ordered Pyomo "
            f"set, not {describe(outputs)}."
        )
    return labels
