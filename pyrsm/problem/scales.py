"""The scales of the search: the one converter between the user's values and the search's.

An integer can have a log scale, even if its lower bound is 0. Its runs are then spaced in proportion to its size, and
every whole number stays within reach. No input can have one if it has steps or may be negative. A continuous one also
needs a positive lower bound, and must stand in no linear constraint. On a log scale, a published method's `scale` is
in natural logarithms.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError, listing
from pyrsm.problem.domains import Steps
from pyrsm.problem.problem import Problem

MANY_DECADES, TOO_MANY_DECADES = 4, 20  # between the bounds; beyond the second, they stand for "positive" or "none"
SHARE_OF_RANGE = 0.25  # a log-scaled input's size, by which methods measure their steps
OPEN_RANGE = np.log(1e4)  # stands for the range of one with no upper bound


@dataclass(frozen=True, eq=False)
class Scales:
    """A variable on a log scale is searched as `log(x / origin)`, one with steps as its rank, any other as itself.

    The origin and the bounds convert without rounding, so a run at the start or on a bound is exactly there.
    """

    logged: Indices
    origin: Floats  # this and the bounds are in the user's values, for the logged variables
    lower: Floats
    upper: Floats
    ranked: Mapping[int, Steps]
    log_integers: tuple[int, ...] = ()  # these are not converted, since every whole number must stay within reach

    @classmethod
    def of(cls, problem: Problem, at: Indices) -> Self:
        """`at` lists the variables that get a log scale."""
        ranked = {variable: steps for variable, steps in problem.steps.items() if not steps.is_tied}
        whole, at = tuple(at[problem.integer[at]].tolist()), at[~problem.integer[at]]
        return cls(at, problem.start[at], problem.lower[at], problem.upper[at], ranked, whole)

    @property
    def converts(self) -> bool:
        return bool(self.logged.size or self.ranked or self.log_integers)

    def among(self, variables: Indices) -> Self:
        """For points that have a column for only these variables, in rising order."""
        is_kept = np.isin(self.logged, variables)
        ranked = {at: self.ranked[own] for at, own in enumerate(variables.tolist()) if own in self.ranked}
        logged = np.searchsorted(variables, self.logged[is_kept])
        return type(self)(logged, self.origin[is_kept], self.lower[is_kept], self.upper[is_kept], ranked)

    def to_search(self, x: Floats, clips: bool = True) -> Floats:
        """One decision, or one in each row."""
        z = np.array(x, float)
        values = z[..., self.logged]
        z[..., self.logged] = self._logs(np.clip(values, self.lower, self.upper) if clips else values)
        for at, steps in self.ranked.items():
            z[..., at] = np.round(steps.rank(z[..., at]), 9)
        return z

    def to_user(self, z: Floats) -> Floats:
        x, logs = np.array(z, float), z[..., self.logged]
        with np.errstate(over="ignore"):
            inside = np.clip(self.origin * np.exp(logs), self.lower, np.minimum(self.upper, np.finfo(float).max))
        on_bounds = [logs <= self._logs(self.lower), logs >= self._logs(self.upper)]
        x[..., self.logged] = np.select(on_bounds, [self.lower, self.upper], inside)
        for at, steps in self.ranked.items():
            x[..., at] = steps.value(z[..., at])
        return x

    def stretch(self, x: Floats) -> Floats:
        """The slope of each of the user's values x in the search's, which converts gradients."""
        slopes = np.ones_like(x)
        slopes[..., self.logged] = x[..., self.logged]
        for at, steps in self.ranked.items():
            slopes[..., at] = steps.slope(x[..., at])
        return slopes

    def searched(self, problem: Problem) -> Problem:
        """The same problem in the search's values."""
        z, means = problem.symbols()
        x = ca.SX(z)
        for at, origin in zip(self.logged.tolist(), self.origin.tolist(), strict=True):
            x[at] = origin * ca.exp(z[at])
        lower, upper, sizes = self.to_search(problem.lower), self.to_search(problem.upper), problem.magnitude.copy()
        ranges = (upper - lower)[self.logged]
        sizes[self.logged] = SHARE_OF_RANGE * np.where(np.isfinite(ranges), ranges, OPEN_RANGE)
        start, integer = self.to_search(problem.start), problem.integer.copy()
        for at, steps in self.ranked.items():
            x[at], integer[at] = steps.expression(z[at]), True
            lower[at], upper[at] = steps.ranks_within(problem.lower[at], problem.upper[at])
            start[at] = np.clip(np.round(start[at]), lower[at], upper[at])
            sizes[at] = max(sizes[at] / steps.step if steps.step else upper[at] - lower[at], 1)
        exact, stochastic = problem.constraints, problem.stochastic
        if stochastic is not None:
            stochastic = replace(stochastic, body=ca.Function("limits", [z, means], [stochastic.body(x, means)]))
        return replace(
            problem,
            start=start,
            integer=integer,
            steps={at: steps for at, steps in problem.steps.items() if steps.is_tied},
            lower=lower,
            upper=upper,
            objective=ca.Function("objective", [z, means], [problem.objective(x, means)]),
            constraints=replace(exact, body=ca.Function("constraints", [z], [exact.body(x)])) if exact.names else exact,
            goals=None if problem.goals is None else ca.Function("goals", [z, means], [problem.goals(x, means)]),
            stochastic=stochastic,
            known_magnitude=sizes,
            log=dict.fromkeys(self.log_integers, True),
            is_guessed=None,
            definitions=None,  # only the loop completes a decision, and it has the user's values
        )

    def _logs(self, values: Floats) -> Floats:
        return np.log(values) - np.log(self.origin)


def asked_for_log(problem: Problem) -> Indices:
    """The free inputs that `log=` names. One that cannot have a log scale is refused."""
    is_asked = np.zeros(problem.start.size, bool)
    is_asked[[at for at, is_log in problem.log.items() if is_log]] = True
    for at in np.flatnonzero(is_asked & (problem.lower < problem.upper)).tolist():
        if at in problem.steps:
            cause, remedy = "its domain has steps, which are searched by their rank", "Make it continuous"
        elif problem.lower[at] < 0 or (problem.lower[at] == 0 and not problem.integer[at]):
            cause, remedy = f"its lower bound is {problem.lower[at]:g}", "Give it a lower bound above zero"
        elif not problem.reads[:, at].any():
            cause, remedy = "it is part of an input that is searched as one number", "Pass it as an input of its own"
        elif not problem.integer[at] and (rows := _linear_rows_of(problem, at)):
            cause = f"the linear constraint {listing(rows)} holds it, and could then not be kept at every run"
            remedy = "State that as a bound"
        else:
            continue
        raise UsageError(
            f"'{problem.names[at]}' cannot be searched on a log scale: {cause}. {remedy}, or take it out of log."
        )
    return np.flatnonzero(is_asked & problem.is_input)


def lowest_positive(problem: Problem) -> Floats:
    """The lower bounds, with 1 for an integer's 0."""
    return np.where(problem.integer & (problem.lower == 0), 1, problem.lower)


def spanning_decades(problem: Problem) -> Indices:
    """The inputs that could have a log scale, have bounds that suggest one, and that no `log=` has settled."""
    lower = lowest_positive(problem)
    positive = np.flatnonzero((lower > 0) & problem.is_input & ~problem.switches)
    decades = np.round(np.log10(problem.upper[positive]) - np.log10(lower[positive]), 9)
    wide = positive[(decades >= MANY_DECADES) & (decades <= TOO_MANY_DECADES)].tolist()
    settled = {*problem.log, *problem.steps}
    return np.array([at for at in wide if at not in settled and not _linear_rows_of(problem, at)], np.intp)


def _linear_rows_of(problem: Problem, variable: int) -> list[str]:
    constraints = problem.constraints
    if not constraints.linear.any():
        return []
    holds = constraints.linear_part[0][:, [variable]].toarray().ravel() != 0
    return [constraints.names[row] for row in np.flatnonzero(constraints.linear)[holds]]
