"""Kinds of cuts. Each gives one plane for each scenario, which lies below its cost at every decision that is allowed.

In an infeasible scenario the plane is positive at this decision, and at most zero at every feasible one.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.run.protocol import Asking
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import ScenarioBatch


class CutKind(ABC):
    """A kind is asked only if those before it could not cut a decision off. The last must be exact there."""

    effort = 1  # of one pass, in passes of linear programs

    @abstractmethod
    def at(self, x: Floats, scenarios: Floats, sample: int | None, weaker: Replies | None) -> Asking[Replies]:
        """`weaker` has the planes of the kind before."""


class BendersCuts(CutKind):
    """From the duals of the second stage, or of its relaxation. They hold at fractional decisions too."""

    def __init__(self, is_relaxed: bool) -> None:
        self._is_relaxed = is_relaxed

    def at(self, x: Floats, scenarios: Floats, sample: int | None, weaker: Replies | None) -> Asking[Replies]:
        return ScenarioBatch(x, scenarios, sample, self._is_relaxed).ask()


class IntegerCuts(CutKind):
    """For binary decisions (Laporte and Louveaux, 1993), after the relaxation's (Angulo, Ahmed and Dey, 2016).

    With B the weaker plane and h the number of binaries in which z differs from x, the plane is
    `B(z) + (Q(x) - B(x)) * (1 - h)`. It is exact at x, and at most B elsewhere, so it needs no bound on Q.
    """

    effort = 20

    def __init__(self, binaries: Mask, lower: Floats) -> None:
        self._binaries, self._lower = binaries, lower

    def at(self, x: Floats, scenarios: Floats, sample: int | None, weaker: Replies | None) -> Asking[Replies]:
        assert weaker is not None
        return self.through(x, (yield from ScenarioBatch(x, scenarios).ask()), weaker)

    def through(self, x: Floats, exact: Replies, weaker: Replies) -> Replies:
        nearing = self._binaries * np.where(x > self._lower, 1.0, -1.0)  # the slopes of 1 - h
        lifted = weaker.slopes + np.maximum(exact.values - weaker.values, 0)[:, None] * nearing
        values, slopes = np.where(exact.feasible, exact.values, 1), np.where(exact.feasible[:, None], lifted, nearing)
        return replace(exact, values=values, slopes=slopes)


def not_binary(problem: TwoStageProblem) -> Mask:
    """The free variables that the second stage reads, and that have more than two values."""
    is_binary = problem.integer & (problem.upper - problem.lower == 1)
    return problem.second_stage.reads & (problem.lower < problem.upper) & ~is_binary


def kinds_for(problem: TwoStageProblem) -> list[CutKind]:
    if not (second := problem.second_stage).has_integers:
        return [BendersCuts(is_relaxed=False)]
    return [BendersCuts(is_relaxed=True), IntegerCuts(second.reads & (problem.lower < problem.upper), problem.lower)]
