"""What all the methods over a simulation share."""

from pyrsm.methods.fixed_inputs import search_algebra_only
from pyrsm.methods.optimality.findings import findings
from pyrsm.methods.tuning import Tuning
from pyrsm.methods.warm_start import promising_start
from pyrsm.problem.problem import Problem
from pyrsm.run.findings import Findings
from pyrsm.run.history import Runs
from pyrsm.run.outcome import Outcome
from pyrsm.run.protocol import Incumbent, Search, Session
from pyrsm.run.settings import Settings
from pyrsm.run.simulation_solve import SimulationSolve
from pyrsm.run.simulator import Simulator
from pyrsm.run.solve import Method


class SimulationMethod(Method[Problem]):
    """It sees nothing but runs, and its answer is estimated afresh."""

    def solve(self, problem: Problem, simulator: Simulator, settings: Settings) -> Outcome:
        return SimulationSolve(problem, simulator, self, settings).run()

    def warm_start(self, problem: Problem, runs: Runs) -> Incumbent | None:
        return promising_start(problem, runs)

    def findings(self, problem: Problem, session: Session, best: Incumbent) -> Findings:
        return findings(problem, session, best, Tuning())

    def begin(self, problem: Problem, session: Session) -> Search:
        return (self.search if self.least_runs(problem) else search_algebra_only)(problem, session)
