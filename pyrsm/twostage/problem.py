"""A problem with a second stage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.problem.building import sensible_start
from pyrsm.problem.constraints import Constraints
from pyrsm.problem.problem import Problem
from pyrsm.twostage.stage import SecondStage


class RiskRows(NamedTuple):
    """`constants + algebra @ x + weights @ (mean cost, cvars of the cost) <= 0`, with no negative weight."""

    constants: Floats
    algebra: Floats
    weights: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageProblem(Problem):
    """The second stage is behind the last outputs: its mean, each of its cvars, and then its expected values."""

    second_stage: SecondStage
    links: int = 0  # so many of the last variables are each the mean of one of as many last second-stage variables
    original: "TwoStageProblem | None" = None  # if its cvars have been rewritten with thresholds

    @property
    def expectations(self) -> int:
        """With any, the scenarios cannot be solved one by one."""
        return self.second_stage.stages[0].averaged.numel_out(0)

    @property
    def has_start(self) -> bool:
        """Whether the user gave any free variable a value."""
        is_guessed = self.is_guessed
        if is_guessed is None:
            is_guessed = self.start == np.array(list(map(sensible_start, self.lower, self.upper)))
        return bool((~is_guessed & (self.lower < self.upper))[self.shown].any())

    def _cost_slopes(self, function: ca.Function) -> Floats | None:
        """Of each entry, in the second stage's mean cost and in each cvar. None unless they are constants."""
        x, means = self.symbols()
        if means.numel() != 1 + len(self.tails) + self.expectations:
            return None
        slopes = ca.densify(ca.jacobian(function(x, means), means[: 1 + len(self.tails)]))
        return self.second_stage.sign * ca.evalf(slopes).full() if slopes.is_constant() else None

    def _rises_with_costs(self, slopes: Floats | None) -> bool:
        is_costly = np.array([True, *(tail.sign == self.second_stage.sign for tail in self.tails.values())])
        return slopes is not None and not (np.any(slopes < 0) or np.any(slopes[:, ~is_costly]))

    @cached_property
    def is_monotone(self) -> bool:
        """Whether a lower cost in a scenario never harms the objective or a constraint.

        Only then may both stages be minimized together, as the extensive form does.
        """
        functions = [self.objective, *([self.stochastic.excess] if self.stochastic else [])]
        return all(self._rises_with_costs(self._cost_slopes(function)) for function in functions)

    @cached_property
    def cost_weights(self) -> Floats | None:
        """The objective's slope in the second stage's mean cost and in each cvar; None if it has another form."""
        return None if (slopes := self._cost_slopes(self.objective)) is None else slopes[0]

    @cached_property
    def risk_rows(self) -> RiskRows | None:
        """The constraints on the second stage, if there are any and all are linear limits on its costs."""
        if self.stochastic is None or self.cost_weights is None or self.expectations:
            return None
        (x, means), weights = self.symbols(), self._cost_slopes(self.stochastic.excess)
        algebra = ca.densify(ca.jacobian(self.stochastic.excess(x, means), x))
        if weights is None or not (algebra.is_constant() and self._rises_with_costs(weights)):
            return None
        return RiskRows(self.stochastic.excess(0, 0).full().ravel(), ca.evalf(algebra).full(), weights)

    @property
    def recourse_weight(self) -> float:
        """The objective is algebra plus this times the second stage's mean cost. NaN if the model has another form."""
        if self.cost_weights is None or self.cost_weights[1:].any() or self.expectations:
            return math.nan
        if self.stochastic and self.risk_rows is None:
            return math.nan
        return float(self.cost_weights[0])

    def totals(self, x: Floats, costs: Floats) -> Floats:
        """The objective in each scenario, from the second stage's cost in it."""
        return self.value(x, np.zeros(len(self.reads))) + self.recourse_weight * costs

    def with_hidden(
        self, names: Sequence[str], objective: ca.Function, constraints: Constraints, second: SecondStage
    ) -> "TwoStageProblem":
        """A problem in one mean, with further free variables of our own, in which the new parts are written."""
        count, free = len(names), np.full(len(names), np.inf)
        return replace(
            self,
            names=(*self.names, *names),
            start=np.append(self.start, np.zeros(count)),
            lower=np.append(self.lower, -free),
            upper=np.append(self.upper, free),
            integer=np.append(self.integer, np.zeros(count, bool)),
            is_guessed=None if self.is_guessed is None else np.append(self.is_guessed, np.zeros(count, bool)),
            known_magnitude=None,
            least_sizes=np.append(np.broadcast_to(self.least_sizes, self.start.size), np.zeros(count)),
            objective=objective,
            constraints=constraints,
            stochastic=None,
            definitions=None,
            reads=second.reads[None],
            second_stage=second,
            tails={},
            hidden=self.hidden + count,
        )

    def failure(self, state: str, x: Floats, scenario: Floats) -> str:
        where = self.second_stage.distribution.describe(scenario)
        return f"The second stage is {state} for the decision {self.describe(x)} in the scenario {where}."


def as_two_stage(problem: Problem, caller: str) -> TwoStageProblem:
    if not isinstance(problem, TwoStageProblem):
        raise UsageError(f"{caller} needs a two-stage program, or a model with a pyrsm.Recourse.")
    return problem
