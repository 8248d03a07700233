"""The last small move of an answer, which makes its equations hold with the final estimates of the means."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Incumbent, Linearization
from pyrsm.subproblems.closure import Closure

PLAUSIBLE = 8  # standard errors. A larger miss is no noise, and the slopes that led to it cannot be trusted.
NEGLIGIBLE = 1e-4  # of a variable's size


class Closing:
    """The final runs are carried along the search's surfaces to where the answer then stands.

    Attributes:
        problem: Its quantities, at the decision that was run, are those of the moved answer. It follows the means.
    """

    def __init__(self, problem: Problem, best: Incumbent, outputs: Floats) -> None:
        """`outputs` are those of the final runs."""
        self.problem, self._user, self._best = problem, problem, best
        self._closure: Closure | None = None
        rows, runs = problem.stochastic, int(np.isfinite(outputs).any(axis=1).sum())
        if rows is None or not rows.is_equation.any() or best.local is None or runs < 2:
            return
        self._means, self._slopes = np.nan_to_num(problem.means_of(outputs)), best.local.slopes
        # The search's runs aimed at a target too, so both count by their number.
        closure, self._share = Closure(problem, best.x, self._means, self._slopes), runs / (runs + best.local.runs)
        if (x := closure.solved(self._means, self._share)) is None:
            return
        misses = (problem.quantities_per_run(best.x, outputs)[:, 1:] - rows.lower)[:, rows.is_equation]
        misses = misses[np.isfinite(misses).all(axis=1)]
        is_noise = len(misses) and np.all(np.abs(misses.mean(axis=0)) <= PLAUSIBLE * misses.std(axis=0) / runs**0.5)
        if is_noise or np.all(np.abs(x - best.x) <= NEGLIGIBLE * problem.magnitude):
            self._closure, self._move, self._following = closure, x - best.x, closure.following()
            self.problem = self._moved(closure)

    def _moved(self, closure: Closure) -> Problem:
        problem, rows, (x, means) = self._user, self._user.stochastic, self._user.symbols()
        assert rows is not None
        following, slopes = (ca.sparsify(ca.DM(own)) for own in (self._following, self._slopes))
        fixed, free = ca.DM(self._move), self._move + following @ (means - self._means)
        held, followed = ((x + move, means + slopes @ move) for move in (fixed, free))
        bodies = rows.body(*followed)
        there = problem.quantities(self._best.x + self._move, self._means + self._slopes @ self._move)[1:]
        for at, is_tear in zip(np.flatnonzero(rows.is_equation).tolist(), closure.is_tear, strict=True):
            bodies[at] = rows.body(*held)[at] - is_tear * (there[at] - rows.lower[at])  # that is only rounding
        return replace(
            problem.started_at(problem.start),
            objective=ca.Function("objective", [x, means], [problem.objective(*followed)]),
            stochastic=replace(rows, body=ca.Function("limits", [x, means], [bodies])),
        )

    def carried(self, outputs: Floats) -> Floats:
        """The final runs, as they would have come out at the moved answer."""
        if self._closure is None:
            return outputs
        moves = self._move + np.nan_to_num(outputs - self._means) @ self._following.T
        return outputs + moves @ self._slopes.T

    def answer(self, fresh: Floats) -> tuple[Floats, Floats]:
        """The whole decision, and the means with which all of its algebra holds."""
        x, means = self._best.x, _within_limits(self.problem, self._best.x, fresh, self._best.local)
        if self._closure is not None:
            moved = self._closure.solved(np.nan_to_num(means), self._share)
            moved, means = (x + self._move, fresh) if moved is None else (moved, means)
            x, means = moved, means + self._slopes @ (moved - x)
        return self._user.completed(x, means), means


def _within_limits(problem: Problem, x: Floats, fresh: Floats, local: Linearization | None) -> Floats:
    """Where means define variables: the fresh ones, moved toward the search's as far as the inequalities need."""
    if local is None or problem.definitions is None or (rows := problem.stochastic) is None:
        return fresh
    searched = np.where(problem.uses.any(axis=0), local.means, fresh)
    if not np.isfinite(fresh[problem.modelled_outputs]).all():
        return searched
    here, there = (rows.excess(x, means).full().ravel() for means in (fresh, searched))
    mendable = (here > 0) & (there <= 0) & ~rows.is_equation[rows.sides]
    return fresh + np.max(here[mendable] / (here - there)[mendable], initial=0) * (searched - fresh)
