"""The Pyomo components of a two-stage program."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.param import IndexedParam, Param, ParamData, ScalarParam
from pyomo.core.expr.numvalue import is_numeric_data
from pyomo.environ import Objective, Reals
from pyomo.environ import units as pyomo_units

from pyrsm.errors import UsageError, describe
from pyrsm.modeling.distributions import RandomData, from_distribution, from_rows
from pyrsm.modeling.estimated import EstimatedBlock, has_units
from pyrsm.modeling.mean_readers import refuse_tools


class Recourse(EstimatedBlock):
    """A Block whose variables are decided after the random data is known.

    It holds one Objective, to minimize or maximize. `mean` is the expected value of that objective's optimum, for
    use in the model's own objective. A `rule` may fill the block, as for any Block. `units` are those of `mean`.
    """

    _averaged: tuple[Any, ...] = ()  # the arguments of `expected`, which have the numbers -1, -2 and so on
    _expected_values: Mapping[int, float] | None = None

    def __init__(self, *, rule: Callable[..., Any] | None = None, doc: str | None = None, units: Any = None) -> None:
        super().__init__(rule=rule, doc=doc)
        self._units = units

    def construct(self, data: object = None) -> None:
        if not self.is_constructed():
            super().construct(data)
            self._declare_mean(units=self._units)

    def expected(self, expr: Any) -> Any:
        """The mean over the scenarios of an expression, for the first stage's constraints or objective.

        Of a binary variable it is a probability, and so makes a chance constraint. The decisions of all scenarios are
        then chosen together, which takes a finite set of scenarios.

        Args:
            expr: Any expression in the variables of both stages and the random data.
        """
        if not self.is_constructed():
            raise UsageError("Attach the Recourse to a concrete model before asking for an expected value.")
        if not (is_numeric_data(expr) or (hasattr(expr, "is_numeric_type") and expr.is_numeric_type())):
            raise UsageError(
                f"{self.name}.expected takes one numeric expression, not {describe(expr)}. Sum an indexed variable. "
                "For the probability of an event, pass a binary variable that a constraint forces to 1 in that event."
            )
        # Pyomo's transformations rewrite objectives, also inactive ones, but not every named Expression.
        self.add_component(unique_component_name(self, "averaged_term"), holder := Objective(expr=expr))
        holder.deactivate()
        self._averaged = (*self._averaged, holder)
        term = self.expectation(-len(self._averaged), *self._arguments)
        return term * pyomo_units.get_units(expr) if has_units(expr) else term

    def averaged_expression(self, number: int) -> tuple[Any, str]:
        """An argument of `expected`, and how an error names it."""
        return self._averaged[-1 - number].expr, f"An argument of {self.name}.expected"

    def remember_expected(self, values: Mapping[int, float]) -> None:
        """By their numbers. They hold for as long as the means do."""
        self._expected_values = values

    def _estimate(self, output: int, *_: float) -> float:
        mean = super()._estimate(max(output, 0))
        if output >= 0:
            return mean
        if output not in (known := self._expected_values or {}):
            raise UsageError(
                f"This value of {self.name}.expected was no part of the last solve. Put it in a constraint, or work "
                "it out from pyrsm.scenario_results(model)."
            )
        return known[output]


class RandomParam(Param):
    """A Param that is random: known in the second stage, and not in the first.

    Its value is its mean. A transformation or another tool of Pyomo that would build on that value is refused.

    Args:
        indices: Index sets, as for a Param.
        distribution: A SciPy distribution (one for all indices, which are then independent; a dict of them by
            index; or a multivariate one), or a function of `rng` that returns one value for each index.
        data: Observed rows, with a column for each index. A scenario is one whole row.
        probabilities: The probability of each row of `data`, or the name of the column that has them. By default
            the rows are equally likely.
        units: Pyomo's units, as for a Param.
    """

    _probabilities = None  # a model stored by release 0.1.0 has none

    def __new__(cls, *indices: Any, **_: Any) -> Any:
        kind = cls if cls is not RandomParam else _IndexedRandomParam if indices else _ScalarRandomParam
        return super().__new__(kind)

    def __init__(
        self,
        *indices: Any,
        distribution: Any = None,
        data: Any = None,
        probabilities: Any = None,
        doc: str | None = None,
        units: Any = None,
    ) -> None:
        if (distribution is None) == (data is None):
            raise UsageError("A RandomParam needs either distribution= or data=, and not both.")
        if probabilities is not None and data is None:
            raise UsageError("probabilities= weighs the rows of data=. A distribution has its own, so leave it out.")
        super().__init__(*indices, mutable=True, within=Reals, doc=doc, units=units)
        self._distribution, self._observed, self._probabilities = distribution, data, probabilities

    def construct(self, data: object = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        what, indices = f"RandomParam '{self.name}'", list(self.index_set())
        if self._observed is None:
            self._factors = from_distribution(what, self._distribution, indices)
        else:
            self._factors = from_rows(what, self._observed, indices, self._probabilities)
        self._distribution = self._observed = self._probabilities = None
        # Pyomo needs a value to print a bound that holds this Param.
        means = np.concatenate([np.zeros(0), *(factor.mean for factor in self._factors)])
        for index, mean in zip(indices, means.tolist(), strict=True):
            self[index] = mean

    def random_data(self) -> RandomData:
        return RandomData([self[index] for index in self.index_set()], self._factors)


class _RandomParamData(ParamData):
    """One entry of a `RandomParam`."""

    __slots__ = ()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        refuse_tools(self)
        return super().__call__(*arguments, **keywords)


class _ScalarRandomParam(RandomParam, _RandomParamData, ScalarParam):
    """What `RandomParam` makes without an index."""


class _IndexedRandomParam(RandomParam, IndexedParam):
    """What `RandomParam` makes with an index."""

    def construct(self, data: object = None) -> None:
        super().construct(data)
        self._adopt_entries()

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self._adopt_entries()  # a model stored by release 0.1.0 has plain ones

    def _adopt_entries(self) -> None:
        """Pyomo makes each entry a plain ParamData, whatever the component's class."""
        for entry in self._data.values():
            entry.__class__ = _RandomParamData
