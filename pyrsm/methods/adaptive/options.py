"""What `auto` runs on a simulation. It has no options."""

from dataclasses import dataclass, field

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.lists import affordable_list
from pyrsm.methods.adaptive.search import search
from pyrsm.methods.adaptive.smooth import SmoothSearch
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.base import SimulationMethod
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Search, Session
from pyrsm.subproblems.region import Region

LEAST_RUNS = 13  # a design, a trial and a selection


@dataclass(frozen=True)
class Adaptive(SimulationMethod):
    """It takes stochastic constraints, cvar, integers and Choices."""

    name = "Adaptive RSM"
    is_adaptive = plans_by_budget = takes_abs_tolerance = True
    tuning: Tuning = field(default_factory=Tuning)

    def least_runs(self, problem: Problem) -> int:
        return LEAST_RUNS if Region(problem, problem.magnitude[problem.inputs]).dimension else 0

    def initial_design(self, problem: Problem, runs: int, rng: np.random.Generator) -> Floats:
        return SearchSpace(problem, self.tuning).initial_design(runs, rng)

    def watches_its_gap(self, problem: Problem, runs: int) -> bool:
        return affordable_list(SearchSpace(problem, self.tuning), runs, self.tuning) is not None

    def search(self, problem: Problem, session: Session) -> Search:
        if problem.is_smooth and session.state is None and not np.any(problem.integer[problem.lower < problem.upper]):
            smooth = SmoothSearch(problem, session)
            if (has_converged := (yield from smooth.run())) or session.remaining < LEAST_RUNS:
                return has_converged
            problem = problem.started_at(smooth.x)
        return (yield from search(problem, session, self.tuning))
