"""A call of a Pyomo `ExternalFunction` with a Python callback is a black box, like a Simulation."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import ExternalFunctionExpression, identify_variables, replace_expressions

from pyrsm.modeling.simulation import Simulation
from pyrsm.run.black_box import BlackBox


def is_black_box(node: Any) -> bool:
    is_call = isinstance(node, ExternalFunctionExpression) and isinstance(node._fcn, PythonCallbackFunction)
    return is_call and not node.is_fixed()


class ExternalCall(Simulation):
    """It belongs to no model. Calls within calls are one black box, of the variables in them."""

    def __init__(self, node: Any, name: str) -> None:
        arguments, own = node.args[:-1], node._fcn  # the last argument is Pyomo's number for the function
        if any(map(_holds_a_black_box, arguments)):
            inputs = list(identify_variables(node, include_fixed=False))
            super().__init__(_Nested(node, inputs), inputs)
        else:
            callback = _Callback(own._fcn, own._grad, own._fgh, arguments)
            super().__init__(callback, [arguments[at] for at in callback.places], jac=callback.has_gradient)
        self._name = name
        self.construct()

    def _declare_mean(self, *_: Any, **__: Any) -> None:
        """No expression holds this mean, so it needs no arguments, and no units."""
        super()._declare_mean()

    def black_box(self) -> BlackBox:
        box = super().black_box()
        box.label = f"ExternalFunction '{self.name}'"
        return box


def _holds_a_black_box(node: Any) -> bool:
    is_expression = hasattr(node, "is_expression_type") and node.is_expression_type()
    return is_expression and (is_black_box(node) or any(map(_holds_a_black_box, node.args)))


class _Callback:
    """The user's functions without the model, so that they can go to a worker. Text is passed as it was written."""

    def __init__(self, function: Any, gradient: Any, all_in_one: Any, arguments: list[Any]) -> None:
        self._function, self._gradient, self._all_in_one = function, gradient, all_in_one
        self.has_gradient = gradient is not None or all_in_one is not None
        self.places = [at for at, own in enumerate(arguments) if _is_number(own)]
        self._written = [None if _is_number(own) else pyo.value(own) for own in arguments]

    def __call__(self, *numbers: float) -> Any:
        arguments = list(self._written)
        for at, number in zip(self.places, numbers, strict=True):
            arguments[at] = number
        if self._all_in_one is not None:
            value, gradient, _ = self._all_in_one(arguments, 1, None)
        elif self._gradient is not None:
            value, gradient = self._function(*arguments), self._gradient(arguments, None)
        else:
            return self._function(*arguments)
        return value, np.array([np.nan if gradient is None else gradient[at] for at in self.places], float)


def _is_number(argument: Any) -> bool:
    return type(argument) in native_numeric_types or getattr(argument, "is_numeric_type", bool)()


class _Nested:
    """Evaluates a call at these values of its variables, and leaves the model as it is."""

    def __init__(self, node: Any, variables: list[Any]) -> None:
        self._node, self._variables = node, variables

    def __call__(self, *numbers: float) -> float:
        values = dict(zip(map(id, self._variables), numbers, strict=True))
        return replace_expressions(self._node, values, remove_named_expressions=True)()
