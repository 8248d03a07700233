"""The two-stage methods, and what each can handle."""

import math
from dataclasses import dataclass

import numpy as np

from pyrsm.errors import UsageError, listing, whole_number
from pyrsm.problem.problem import Problem
from pyrsm.run.outcome import Outcome
from pyrsm.run.protocol import Search, Session
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator
from pyrsm.run.solve import Method
from pyrsm.twostage.cuts import not_binary
from pyrsm.twostage.exact import solve_all
from pyrsm.twostage.extensive import MOST_ENTRIES
from pyrsm.twostage.extensive_solver import ExtensiveSolver
from pyrsm.twostage.l_shaped import CuttingPlanes, usual_passes
from pyrsm.twostage.links import check_links, needs_links
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.risk_averse import with_thresholds
from pyrsm.twostage.sampling import SampleAverageApproximation
from pyrsm.twostage.scenarios import MOST_ENUMERATED
from pyrsm.twostage.solve import solve_two_stage

FEWEST_PASSES = 10  # a budget that buys fewer passes over all scenarios is better spent on samples
LEAST_SAMPLED, MOST_SAMPLED = 100, 1_000_000  # solves
MOST_PASSES = 2000
TELLING_SAMPLE = 1000  # scenarios


def check_structure(problem: TwoStageProblem, user: str, takes_risk_limits: bool = False) -> None:
    """The second stage's cost must count as a cost, or the stages cannot be minimized together."""
    if problem.expectations:
        raise UsageError(
            f"{user} solves the scenarios one by one, but an expected value ties them together. Solve this model with "
            "the method 'auto' or 'extensive', or take the expected value out."
        )
    if math.isnan(problem.recourse_weight) or (problem.stochastic and not takes_risk_limits):
        limits = ", other than a linear limit on its cost beside an objective with no cvar" * takes_risk_limits
        raise UsageError(
            f"{user} needs an objective that is algebra plus a constant times the second stage's mean, or the cvar of "
            f"its costly tail, with no Simulation beside it and no mean in a constraint{limits}. Solve this one with "
            "the method 'auto'."
        )
    if problem.recourse_weight < 0:
        raise UsageError(
            "The two stages pull against each other: the first gains what the second loses. Check each "
            "objective's sense, and the sign in front of the mean. If they are meant so, use the method 'strong'."
        )


class TwoStageMethod(Method[TwoStageProblem]):
    """It asks for scenarios to be solved, and bounds its own gap."""

    def solve(self, problem: Problem, simulator: Simulator, settings: Settings) -> Outcome:
        return solve_two_stage(self._two_stage(problem), simulator, self, settings)

    def _two_stage(self, problem: Problem) -> TwoStageProblem:
        if not isinstance(problem, TwoStageProblem):
            raise UsageError(f"{self.name} solves two-stage programs, and this is not one. Use the method 'auto'.")
        return problem

    def check(self, problem: TwoStageProblem) -> None:
        check_structure(self._two_stage(problem), self.name, takes_risk_limits=True)

    def default_budget(self, problem: TwoStageProblem) -> int:
        count = problem.second_stage.distribution.count
        return max(MOST_SAMPLED, MOST_PASSES * int(count) if count <= MOST_ENUMERATED else 0)

    def least_runs(self, problem: TwoStageProblem) -> int:
        return int(min(problem.second_stage.distribution.count, LEAST_SAMPLED))


@dataclass(frozen=True, kw_only=True)
class LShaped(TwoStageMethod):
    """Cutting planes from a linear second stage, which may have integers if the variables that it reads are binary."""

    name = "L-shaped"

    cut_groups: int | None = None
    """The groups of scenarios that each get a cut: 1 is the single-cut method. By default, chosen by sparsity."""

    def __post_init__(self) -> None:
        if self.cut_groups is not None:
            object.__setattr__(self, "cut_groups", whole_number("cut_groups", self.cut_groups, least=1))

    def check(self, problem: TwoStageProblem) -> None:
        super().check(problem)
        if obstacle := obstacle_to_cuts(problem):
            raise UsageError(
                f"{self.name} cannot be used, because {obstacle}. Use 'auto', which solves the extensive form."
            )

    def search(self, problem: TwoStageProblem, session: Session) -> Search:
        solver = CuttingPlanes(problem, session, self.cut_groups)
        count = solver.second.distribution.count
        affordable = count <= LEAST_SAMPLED or FEWEST_PASSES * count <= session.remaining
        if count <= MOST_ENUMERATED and affordable:
            return solve_all(solver, warm_up=session.remaining > 2 * FEWEST_PASSES * count and not solver.has_integers)
        return SampleAverageApproximation(solver).run()


@dataclass(frozen=True)
class Extensive(TwoStageMethod):
    """Both stages in one program, with a copy of the second for each scenario."""

    name = "The extensive form"

    reason: str = ""
    """Why `auto` chose it."""

    def check(self, problem: TwoStageProblem) -> None:
        if needs_links(self._two_stage(problem)):
            check_links(problem, f"{self.name} of a constraint on the second stage")
        else:
            check_structure(problem, self.name)

    def least_runs(self, problem: TwoStageProblem) -> int:
        """With links, no sample can stand for the scenarios. A second pass finds each one's own optimum."""
        return 2 * int(problem.second_stage.distribution.count) if needs_links(problem) else super().least_runs(problem)

    def default_budget(self, problem: TwoStageProblem) -> int:
        return max(super().default_budget(problem), 2 * self.least_runs(problem))

    def search(self, problem: TwoStageProblem, session: Session) -> Search:
        solver = ExtensiveSolver(problem, session)
        second = solver.second
        if self.reason:
            session.remark(f"It was used because {self.reason}.")
        if solver.whole.second_stage.linear is None or not solver.whole.has_linear_algebra:
            session.remark("The solver is local, so the gap holds only if the program is convex.")
        if needs_links(problem) or (fits_extensive_form(problem) and second.distribution.count <= session.remaining):
            return solve_all(solver, warm_up=False)
        return SampleAverageApproximation(solver).run()


def fits_extensive_form(problem: TwoStageProblem) -> bool:
    count = problem.second_stage.distribution.count
    return count <= MOST_ENUMERATED and count * problem.second_stage.size <= MOST_ENTRIES


def choose_method(problem: TwoStageProblem, budget: int | None) -> TwoStageMethod | None:
    """None if the second stage can only be treated as a simulation."""
    if problem.expectations:
        return Extensive("an expected value ties the scenarios together")
    has_cuts = not math.isnan((problem := with_thresholds(problem)).recourse_weight)
    if has_cuts and suits_cuts(problem, budget) and (problem.stochastic is None or problem.recourse_weight >= 0):
        return LShaped()
    reason = "the budget is too small for cuts" if has_cuts else "cuts cannot stand for its constraints on the costs"
    extensive = Extensive(obstacle_to_cuts(problem) or reason)
    if problem.stochastic is None:
        return extensive if has_cuts else None
    is_possible = problem.is_monotone and fits_extensive_form(problem)
    return extensive if is_possible and (budget is None or budget >= extensive.least_runs(problem)) else None


def suits_cuts(problem: TwoStageProblem, budget: int | None) -> bool:
    """Integer recourse takes many passes, and a limit on a cvar a large sample too. Other methods need fewer solves."""
    if obstacle_to_cuts(problem):
        return False
    if budget is None or not (problem.second_stage.has_integers or problem.stochastic):
        return True
    return budget >= 3 * usual_passes(problem) * min(problem.second_stage.distribution.count, TELLING_SAMPLE)


def obstacle_to_cuts(problem: TwoStageProblem) -> str:
    second = problem.second_stage
    if not problem.names:
        return "the first stage has no free variable"
    if second.has_integers and (others := not_binary(problem)).any():
        names = listing(np.array(problem.names)[others], most=1)
        return f"the second stage has integer variables, and reads {names}, which is not binary"
    if second.linear is None:
        return "the second stage is nonlinear"
    return "" if problem.has_linear_algebra else "the first stage is nonlinear"
