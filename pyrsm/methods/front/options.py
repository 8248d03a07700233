"""The method behind `pareto`, which chooses between the two searches for a front.

The Gaussian processes serve if a few bounded inputs are the whole decision, there is no cvar or nonlinear equality, and
no method is named. Three tenths of their runs cover the bounds.
"""

from dataclasses import dataclass

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.options import Adaptive
from pyrsm.methods.base import SimulationMethod
from pyrsm.methods.front.emulated import EmulatedSearch, least_emulated, suits_emulation
from pyrsm.methods.front.scalarized import ScalarizedSearch, least_scalarized
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Search, Session


@dataclass(frozen=True)
class FrontSearch(SimulationMethod):
    """`single` is the method for one objective at a time. With none, a Gaussian process is used where it suits."""

    name = "The search for a front"
    is_adaptive = plans_by_budget = True
    single: SimulationMethod | None = None

    def check(self, problem: Problem) -> None:
        (self.single or Adaptive()).check(problem)

    def takes_spare_runs(self, problem: Problem) -> bool:
        """Searches for one point each have too few runs to fill large batches."""
        return self._emulates(problem)

    def initial_design(self, problem: Problem, runs: int, rng: np.random.Generator) -> Floats:
        return Adaptive().initial_design(problem, runs, rng)

    def _emulates(self, problem: Problem) -> bool:
        return self.single is None and suits_emulation(problem)

    def least_runs(self, problem: Problem) -> int:
        if self._emulates(problem):
            return least_emulated(problem)
        return least_scalarized(problem, self.single or Adaptive())

    def search(self, problem: Problem, session: Session) -> Search:
        if self._emulates(problem):
            return EmulatedSearch(problem, session).search()
        return ScalarizedSearch(problem, session, self.single or Adaptive()).search()
