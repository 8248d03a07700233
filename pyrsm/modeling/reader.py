"""Read a Pyomo model as it stands now into CasADi symbols. Fixed variables and mutable Params become constants."""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import ExternalFunctionExpression
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe, listing
from pyrsm.modeling.distributions import RandomData
from pyrsm.modeling.estimated import EstimatedBlock, Solve_with_pyrsm
from pyrsm.modeling.external import ExternalCall, is_black_box
from pyrsm.modeling.recourse import RandomParam
from pyrsm.modeling.sos import OrderedSet
from pyrsm.modeling.translate import Translator
from pyrsm.problem.building import Row, Variables, sensible_start
from pyrsm.problem.symbolic import column
from pyrsm.twostage.scenarios import Distribution

UNDERSTOOD = (pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix, Solve_with_pyrsm)


def check_model(model: Any, also: Sequence[type] = (pyo.SOSConstraint,)) -> None:
    if not isinstance(model, BlockData):
        advice = " For a plain function, use pyrsm.minimize(fun, x0)." if callable(model) else ""
        advice = " For SMPS files, use pyrsm.read_smps(path)." if isinstance(model, str) else advice
        advice = " Pass a two-stage program to pyrsm.solve." if hasattr(model, "compile") else advice
        raise UsageError(f"Expected a Pyomo model, not {describe(model)}.{advice}")
    if not model.parent_component().is_constructed():
        raise UsageError(f"The model '{model.name}' is abstract. Pass model.create_instance(data) instead.")
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if (
            isinstance(component, ActiveComponent) and component.ctype not in (*UNDERSTOOD, *also)
        ) or kind == "DerivativeVar":
            raise UsageError(
                f"pyrsm does not support the {kind} '{component.name}'. State it in ordinary constraints, apply "
                "the Pyomo transformation that does so, or deactivate it."
            )


def only_objective(objectives: Iterable[Any], owner: str = "The model") -> Any:
    objectives = list(objectives)
    if not objectives:
        raise UsageError(f"{owner} has no active objective. Add a pyo.Objective to it.")
    if len(objectives) > 1:
        raise UsageError(
            f"{owner} has {len(objectives)} active objectives: {listing(o.name for o in objectives)}. "
            "Deactivate all but one, or combine them."
        )
    return objectives[0]


class Reader:
    """Gives each mean, unfixed variable and random Param its symbol, as the translation meets them."""

    def __init__(self, model: Any, blocks: Sequence[EstimatedBlock] = (), random: Sequence[RandomData] = ()) -> None:
        self._model, self.takes_steps, self.takes_calls = model, False, False
        self._calls: dict[tuple[int, str], tuple[ExternalCall, ca.SX]] = {}
        *firsts, count = accumulate((len(block.quantities()) for block in blocks), initial=0)
        self.means, self._firsts = ca.SX.sym("means", count), ComponentMap(zip(blocks, firsts, strict=True))
        self.arguments = ComponentMap()  # for each block: its inputs as the model now has them
        self._random = [
            *random,
            *(p.random_data() for p in model.component_objects(pyo.Param) if isinstance(p, RandomParam)),
        ]
        self._may_be_random = ComponentSet(parameter for data in self._random for parameter in data.parameters)
        self.used, self.used_random, self.constants = ComponentMap(), ComponentMap(), ComponentSet()
        self.expected: dict[int, ca.SX] = {}  # by a Recourse's number for it; each one that is met joins the means
        self.translate = Translator(self._symbol_for)

    def rows(self, constraints: Iterable[Any]) -> list[Row]:
        rows = []
        for constraint in constraints:
            where = f"Constraint '{constraint.name}'"
            try:
                lower, body, upper = constraint.to_bounded_expression()
            except ValueError as error:
                raise UsageError(f"{where} cannot be read: {error}") from None
            limits = self._limit(lower, -np.inf, where), self._limit(upper, np.inf, where)
            rows.append(Row(constraint.name, limits[0], self.translate(body, where), limits[1]))
        return rows

    def ordered_sets(self) -> list[OrderedSet]:
        found = []
        for own in self._model.component_data_objects(pyo.SOSConstraint, active=True):
            members = [
                self.translate(v, f"SOSConstraint '{own.name}'")
                for v, _ in sorted(own.get_items(), key=lambda pair: pair[1])
            ]
            found.append(OrderedSet(own.name, own.level, members))
        return found

    def in_declared_order(self) -> list[Any]:
        """Every unfixed variable that is used, and those unused in active blocks that have a value."""
        active = ComponentSet(self._model.component_data_objects(pyo.Var, active=True))
        ordered = ComponentSet(
            v
            for v in self._model.component_data_objects(pyo.Var)
            if v in self.used or (v in active and not v.fixed and v.value is not None)
        )
        return [*ordered, *(v for v in self.used if v not in ordered)]

    def variables(self, chosen: Sequence[Any]) -> Variables:
        """An unused variable is pinned where it is."""
        bounds = [self._bounds(v) if v in self.used else (v.value, v.value) for v in chosen]
        return Variables(
            names=[v.name for v in chosen],
            symbols=[self.used[v] if v in self.used else ca.SX.sym("unused") for v in chosen],
            lower=[low for low, _ in bounds],
            upper=[high for _, high in bounds],
            integer=[v in self.used and v.is_integer() for v in chosen],
        )

    def first_stage(self, chosen: Sequence[Any]) -> tuple[Variables, Floats]:
        """The variables that make up a decision, and their start."""
        variables = self.variables(chosen)
        for name, low, high in zip(variables.names, variables.lower, variables.upper, strict=True):
            if isinstance(low, ca.SX) or isinstance(high, ca.SX):
                raise UsageError(
                    f"The first-stage variable '{name}' has a random bound. State it as a constraint of "
                    "the second stage, or use a bound that is known in advance."
                )
        return variables, start_of(chosen, variables.lower, variables.upper)

    def random_data(self) -> tuple[ca.SX, Distribution]:
        """The symbols and the distribution of the factors that are used. Call it after all translation."""
        parameters: list[Any] = []
        factors = []
        for data in self._random:
            ends = np.cumsum([factor.width for factor in data.factors])
            for factor, end in zip(data.factors, ends.tolist(), strict=True):
                own = data.parameters[end - factor.width : end]
                if any(parameter in self.used_random for parameter in own):
                    parameters += own
                    factors.append(factor)
        symbols = column(self.used_random[p] if p in self.used_random else ca.SX.sym("unused") for p in parameters)
        return symbols, Distribution(factors, [parameter.name for parameter in parameters])

    def _bounds(self, variable: Any) -> tuple[Any, Any]:
        where = f"A bound of the variable '{variable.name}'"
        if not (variable.is_continuous() or variable.is_integer() or self.takes_steps):
            raise UsageError(
                f"The domain of '{variable.name}' has gaps, which a two-stage model cannot hold. Use an integer or a "
                "continuous domain, and state the steps in a constraint."
            )
        return self._limit(variable.lower, -np.inf, where), self._limit(variable.upper, np.inf, where)

    def _limit(self, limit: Any, missing: float, where: str) -> Any:
        """A float, unless it is random."""
        if limit is None or isinstance(limit, int | float):
            return missing if limit is None else float(limit)
        translated = self.translate(limit, where, may_be_infinite=True)
        return float(translated) if translated.is_constant() else translated

    def _symbol_for(self, node: Any) -> ca.SX | None:
        if node.is_variable_type() and not node.fixed:
            return _symbol_in(self.used, node)
        if (node.is_parameter_type() or node.is_variable_type()) and node in self._may_be_random:
            return _symbol_in(self.used_random, node)
        if node.is_variable_type() or node.is_parameter_type():
            if node.is_variable_type() and node not in self.constants:
                check_fixed(node)
                if any(
                    p in self._may_be_random for b in (node.lower, node.upper) for p in identify_mutable_parameters(b)
                ):
                    raise UsageError(f"The fixed variable '{node.name}' has a random bound. State it as a constraint.")
            self.constants.add(node)
        elif isinstance(node, ExternalFunctionExpression) and isinstance(
            block := node._fcn.parent_block(), EstimatedBlock
        ):
            return self._mean(block, node)
        elif self.takes_calls and is_black_box(node):
            return self._call(node)
        return None

    @property
    def calls(self) -> list[ExternalCall]:
        """The black boxes that the translation has met. Their outputs follow the blocks' means."""
        return [call for call, _ in self._calls.values()]

    def _call(self, node: Any) -> ca.SX:
        """Calls that read alike are one."""
        if (key := (id(node._fcn), str(node))) not in self._calls:
            name = node._fcn.name
            earlier = sum(own.name.partition(" #")[0] == name for own in self.calls)
            self._calls[key] = ExternalCall(node, name + f" #{earlier + 1}" * bool(earlier)), ca.SX.sym("call")
            self.means = ca.vertcat(self.means, self._calls[key][1])
        return self._calls[key][1]

    def _mean(self, block: EstimatedBlock, node: Any) -> ca.SX:
        """A transformation rewrites the arguments wherever a mean is used, so that is where the inputs are read."""
        number, kind = int(pyo.value(node.args[0])), type(block).__name__
        if block not in self._firsts:
            used = f"{block.name}.expected" if number < 0 else block.quantities()[number].name
            raise UsageError(
                f"'{used}' is used, but {kind} '{block.name}' is deactivated or belongs "
                "to another model. Activate it, or take its mean out."
            )
        if number < 0:
            if number not in self.expected:
                self.expected[number] = ca.SX.sym("expected")
                self.means = ca.vertcat(self.means, self.expected[number])
            return self.expected[number]
        inputs = node.args[2 : 2 + block.input_count]
        pairs = zip(self.arguments.setdefault(block, inputs), inputs, strict=True)
        if not all(one is other or compare_expressions(one, other, include_named_exprs=False) for one, other in pairs):
            raise UsageError(
                f"A transformation has changed the inputs of {kind} '{block.name}' in some places and not in others. "
                f"Declare the {kind} after the transformation."
            )
        return self.means[self._firsts[block] + number]


def _symbol_in(symbols: ComponentMap, node: Any) -> ca.SX:
    if node not in symbols:
        symbols[node] = ca.SX.sym("z")
    return symbols[node]


def start_of(variables: Sequence[Any], lower: Sequence[float], upper: Sequence[float]) -> Floats:
    start = []
    for variable, low, high in zip(variables, lower, upper, strict=True):
        start.append(sensible_start(low, high) if variable.value is None else variable.value)
        if not math.isfinite(start[-1]) and low <= high:
            raise UsageError(f"The variable '{variable.name}' starts at {start[-1]}. Give it a finite value.")
    return np.array(start, float)


def check_fixed(variable: Any) -> None:
    value, (low, high) = variable.value, variable.bounds
    if value is not None:
        slack = 1e-6 * max(abs(value), 1)  # another solver's answer may lie this far outside
        if (low is not None and value < low - slack) or (high is not None and value > high + slack):
            raise UsageError(
                f"The variable '{variable.name}' is fixed at {value:g}, outside its bounds ({low}, {high}). "
                "Fix it inside them, or widen them."
            )


def later_start_of(variables: Sequence[Any]) -> Floats:
    """A second-stage variable with no value starts at 1, where logarithms and quotients are defined."""
    given = np.array([variable.value for variable in variables], float)
    return np.where(np.isfinite(given), given, 1.0)
