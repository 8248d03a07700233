"""What all the methods over a simulation share.

A new method gives `least_runs`, a `check` for what it cannot handle, and `search`, which is a generator:
- `yield from Batch(points, streams).ask()` gives the runs' outputs. Yield an `Incumbent` after each iteration.
- Take streams and randomness from the `Session`, and place designs with `Region.lay_out`. A search computes on one BLAS
  thread, since their number changes the rounding.
- `session.remark` adds a sentence to the message, and `session.warn` adds a warning from `report/advice.py`.
- When a journal raises the budget, `search` is called again from the answer. To keep more than that, yield a `Save`
  with a `savable` state wherever the method could go on, and read it back from `session.state`.
- Set `plans_by_budget` to have a huge budget with a time limit handed over in stages.
"""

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
