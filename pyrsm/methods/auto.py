"""The default method."""

from dataclasses import dataclass

from pyrsm.methods.adaptive.options import Adaptive
from pyrsm.problem.problem import Problem
from pyrsm.run.solve import Method
from pyrsm.twostage.methods import choose_method
from pyrsm.twostage.problem import TwoStageProblem


@dataclass(frozen=True)
class Auto:
    """Leave the choice to pyrsm: L-shaped or the extensive form for a two-stage program, and otherwise adaptive RSM."""

    def choose(self, problem: Problem, budget: int | None = None) -> Method:
        return (choose_method(problem, budget) if isinstance(problem, TwoStageProblem) else None) or Adaptive()
