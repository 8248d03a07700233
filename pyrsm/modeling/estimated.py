"""What `Simulation` and `Recourse` share: a `mean` that only pyrsm can work out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.expression import IndexedExpression
from pyomo.util import check_units

from pyrsm.errors import UsageError, describe, listing, number_between
from pyrsm.problem.risk import Tail


class Solve_with_pyrsm(ActiveComponent):
    """Pyomo's writers refuse a component of a type that they do not know, and print the type's name.

    Without it the NL writer would pass `mean` on as an ordinary external function.
    """

    def __init__(self) -> None:
        super().__init__(ctype=Solve_with_pyrsm)

    def construct(self, data: object = None) -> None:
        self._constructed = True

    def _pprint(self) -> tuple[list[Any], tuple[()], None, None]:
        return [("Solver", "pyrsm")], (), None, None


check_units._component_data_handlers.setdefault(Solve_with_pyrsm, None)  # it refuses any type that is not listed


def has_units(expression: Any) -> bool:
    """Asking Pyomo for the units needs pint, which a model without any need not have."""
    stack, seen = [expression], set()
    while stack:
        if id(node := stack.pop()) not in seen and hasattr(node, "is_expression_type"):
            seen.add(id(node))
            stack += node.args if node.is_expression_type() else ()
            if hasattr(node, "_get_pint_unit") or (hasattr(node, "get_units") and node.get_units() is not None):
                return True
    return False


class _NoNumber:
    """Something that is easily mistaken for a mean. Python's own error would not say what to write instead."""

    def _refuse(self: Any, *_: object) -> NoReturn:
        block = self if isinstance(self, EstimatedBlock) else self.parent_block()
        raise TypeError(f"'{self.name}' is no number. In an expression, use {block.spelling_of_mean}.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __pow__ = __neg__ = __le__ = __ge__ = _refuse


class _Means(_NoNumber, IndexedExpression):
    """One for each named output."""


class EstimatedBlock(_NoNumber, ScalarBlock):
    """A Block with means and cvars, which have values only where a solve has estimated them."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._estimates: tuple[list[Any], list[float], list[float]] | None = None

    def _declare_mean(
        self, inputs: Sequence[Any] = (), outputs: Sequence[Any] | None = None, units: Any = None
    ) -> None:
        self.solve_with_pyrsm = Solve_with_pyrsm()
        arg_units = [pyo.units.get_units(own) if has_units(own) else None for own in inputs]
        known = {"arg_units": [None, None, *arg_units]} if any(own is not None for own in arg_units) else {}
        self.expectation, self._units = pyo.ExternalFunction(self._estimate, **known), units
        # A variable outside the model, which nobody can fix, keeps solvers from taking the mean for a constant.
        noise = pyo.Var(name="noise", initialize=0)
        noise.construct()
        self._arguments, self._tails = [noise, *inputs], list[tuple[int, Tail]]()
        self.risk = pyo.Expression(pyo.Any)
        if outputs is None:
            self.mean = pyo.Expression(expr=self._term(0, None))
        else:
            means = {name: self._term(number, name) for number, name in enumerate(outputs)}
            self.mean = _Means(list(outputs), initialize=means)

    def _term(self, number: int, output: Any) -> Any:
        units = getattr(self, "_units", None)  # a model stored by release 0.1.0 has none
        unit, term = (
            units.get(output) if isinstance(units, Mapping) else units,
            self.expectation(number, *self._arguments),
        )
        return term if unit is None else term * unit

    def __getitem__(self, index: Any) -> Any:
        return self._refuse() if isinstance(index, str) else super().__getitem__(index)

    @property
    def spelling_of_mean(self) -> str:
        """How a user writes it, for an error's advice."""
        outputs = [own for own in getattr(self, "mean", ()) if own is not None]
        return f"{self.name}.mean" + (f"[output], with the output {listing(outputs)}" if outputs else "")

    @property
    def input_count(self) -> int:
        return len(self._arguments) - 1

    def cvar(self, level: float, output: Any = None, tail: str = "upper") -> Any:
        """The conditional value at risk, as an expression that may stand wherever `mean` may.

        Args:
            level: A probability such as 0.95. The cvar is the mean of the share `1 - level` of the values.
            output: Which of a Simulation's outputs, if it has several.
            tail: "upper" for the highest values, or "lower" for the lowest.
        """
        if not self.is_constructed():
            raise UsageError(f"Attach the {type(self).__name__} to a concrete model before asking for its cvar.")
        where, names = f"The cvar of '{self.name}'", list(self.mean.keys())
        if tail not in ("upper", "lower"):
            raise UsageError(f"{where} needs tail='upper' or tail='lower', not {describe(tail)}.")
        if output not in names and (output is not None or len(names) > 1):
            advice = "Leave output out." if names == [None] else f"Pass one of {listing(names)}."
            raise UsageError(f"{where} has no output {describe(output)}. {advice}")
        asked = Tail(number_between(f"{where}: the level", level, 0, 1), 1 if tail == "upper" else -1)
        position = 0 if output is None else names.index(output)
        key = f"{tail} {asked.level}" + ("" if names == [None] else f" of {names[position]}")
        if (position, asked) not in self._tails:
            self.risk[key] = self._term(len(names) + len(self._tails), names[position])
            self._tails.append((position, asked))
        return self.risk[key]

    def quantities(self) -> list[Any]:
        """Each mean, and then each cvar that has been asked for."""
        return [*self.mean.values(), *self.risk.values()]

    def tails(self) -> list[tuple[int, Tail]]:
        """For each cvar, the position of its output."""
        return list(self._tails)

    def remember_estimates(self, watched: Sequence[Any], values: Sequence[float], means: Sequence[float]) -> None:
        """Let `pyo.value` give these means for as long as the watched expressions have these values."""
        self._estimates = list(watched), list(values), list(means)

    def _estimate(self, output: int, *_: float) -> float:
        if self._estimates is not None:
            watched, values, means = self._estimates
            pairs = zip((pyo.value(each, exception=False) for each in watched), values, strict=True)
            if all(now is not None and math.isclose(now, then, rel_tol=1e-9, abs_tol=1e-14) for now, then in pairs):
                return means[output]
        raise UsageError(
            f"{type(self).__name__} '{self.name}' has no estimate at the model's current values. "
            "Use pyrsm.solve(model) to optimize, or pyrsm.evaluate(model) to estimate this decision."
        )
