"""A two-stage solve, whose method finds its own start and assesses its own answer."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.report import advice
from pyrsm.result import ConstraintEstimate, Status
from pyrsm.run.assessment import as_estimate
from pyrsm.run.loop import LoopClock, Stopped
from pyrsm.run.outcome import Ending, Outcome
from pyrsm.run.protocol import Incumbent, Ordering
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator
from pyrsm.run.solve import Method, Solve, refuse_too_small
from pyrsm.solvers.programs import Clock, SolverStopped
from pyrsm.subproblems.start import refuse_linear_conflict
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.box import SecondStageBox
from pyrsm.twostage.duals import Duals
from pyrsm.twostage.estimate import recourse_means, solved_scenarios
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.risk_averse import with_thresholds
from pyrsm.twostage.scenarios import MOST_ENUMERATED

SOLVES_FOR_TAILS = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessed(Incumbent):
    """A decision with the method's own verdict: exact, or from scenarios that its search never saw."""

    mean: Mean
    gap: float
    interval: tuple[float, float] | None = None  # None if the mean is exact
    note: str = ""
    failure: str = ""  # describes a scenario in which the decision is infeasible
    failures: int = 0
    constraints: dict[str, ConstraintEstimate] = field(default_factory=dict)
    means: Floats | None = None  # the second stage's mean and cvars, if constraints hold them
    costs: tuple[Floats, Floats] | None = None  # the second stage's in each scenario, and their probabilities
    duals: Callable[[Clock], Duals] | None = None


class TwoStageSolve(Solve[TwoStageProblem]):
    """Hands back the decision with the smallest known gap."""

    _assessed: Assessed | None = None

    def __init__(self, problem: TwoStageProblem, simulator: Simulator, method: Method, settings: Settings) -> None:
        super().__init__(problem, simulator, method, settings)
        if not np.array_equal(self.problem.start, np.clip(problem.start, problem.lower, problem.upper)):
            self.problem = replace(self.problem, is_guessed=None)  # the start is the journal's, and not the model's

    def started(self, problem: TwoStageProblem) -> TwoStageProblem:
        refuse_run_timeout(self.settings)
        solvers = replace(self.settings.solvers, clock=LoopClock(self))
        if solvers.is_linear_only and not (problem.has_linear_algebra and problem.second_stage.linear):
            raise UsageError(
                f"The solver '{solvers.name}' needs a linear program, and this one is not. "
                "Leave solver out, or name another."
            )
        if solvers.pyomo is not None:
            solvers.pyomo.refuse_integers(list(compress(problem.names, problem.integer)))
            for stage in problem.second_stage.stages:
                solvers.pyomo.refuse_integers(list(compress(stage.names, stage.integer)))
        problem = replace(problem, start=np.clip(problem.start, problem.lower, problem.upper), solvers=solvers)
        refuse_linear_conflict(problem)
        return problem

    def checked_budget(self) -> int | None:
        refuse_too_small(self.budget, self.method.least_runs(self.problem), self.method.name)
        if self.settings.batch_size is not None:
            raise UsageError(f"batch_size is for a simulation's runs. Leave it out for {self.method.name}.")
        return self.settings.budget

    def record(self, incumbent: Incumbent) -> None:
        self._assessed = incumbent if isinstance(incumbent, Assessed) else self._assessed
        super().record(incumbent)

    def search(self) -> Ordering[Ending]:
        """A solve with a smaller budget in the journal is replayed first, and the search then carries on."""
        journal, session, ending = self.runner.journal, self.session, None
        is_planned = journal is not None and self.settings.budget is not None
        for budget in (
            journal.rising_budgets(self.method.name, self.budget) if journal and is_planned else [self.budget]
        ):
            session.budget = replace(session.budget, end=budget)
            if ending is None:
                ending = yield from self._search_from(self.problem)
            elif ending is not Ending.CONVERGED and session.remaining >= max(self.method.least_runs(self.problem), 1):
                before, self.best = self._assessed, self._assessed or self.best
                ending = yield from self._search_from(replace(self.problem.started_at(self.best.x), is_guessed=None))
                if before and self._assessed and before.gap < self._assessed.gap:
                    self._assessed = before
        assert ending is not None
        return ending

    def _search_from(self, problem: TwoStageProblem) -> Ordering[Ending]:
        try:
            self.session.is_limited = False
            ending = yield from self.ending_of(self.method.begin(problem, self.session))
            return Ending.SOLVER_LIMIT if self.session.is_limited else ending
        except SolverStopped:
            self.runner.interrupts.deliver()
            raise Stopped(Ending.TIME_LIMIT) from None

    def finish(self, ending: Ending) -> Ordering[Outcome]:
        yield from ()
        if (best := self._assessed) is None:
            remarks = ["No feasible decision was found, so this is the start."] * math.isnan(self.best.value)
            self.session.remarks.clear()
            result = self.result(ending, self.best.x, None, remarks, "unconfirmed", [advice.NOT_ASSESSED])
            result = replace(result, gap=math.inf)
            return Outcome(result, ending, self.best.x, np.full(len(self.problem.reads), math.nan))
        self.session.warn(advice.INFEASIBLE_SCENARIOS.about(best.failure) if best.failure else advice.Remark(best.note))
        self.best = best
        estimate = as_estimate(best.mean, best.interval or (best.mean.value,) * 2, self.problem.sign, 0)
        fault: Status | None = None if all(own.is_met for own in best.constraints.values()) else "unconfirmed"
        fault = "infeasible" if best.failure or any(own.is_broken for own in best.constraints.values()) else fault
        warnings = advice.on_constraints(best.constraints, ending.is_stop)
        means = recourse_means(self.problem, best.x, best.value) if best.means is None else best.means
        result = self.result(ending, x := self.problem.completed(best.x, means), estimate, [], fault, warnings)
        result = replace(result, failures=best.failures, gap=best.gap, constraints=best.constraints)
        if best.costs is not None and self.problem.original is None:
            result = replace(result, _costs=(self.problem.second_stage.own_costs(x, best.costs[0]), best.costs[1]))
        return Outcome(result, ending, x, means, duals=best.duals)


def refuse_run_timeout(settings: Settings) -> None:
    if settings.run_timeout < math.inf:
        raise UsageError(
            "run_timeout is for a simulation's runs, and no scenario of a two-stage program can be left out. "
            "Leave it out. A solve takes a time_limit, which reaches into each solver call."
        )


def solve_two_stage(problem: TwoStageProblem, simulator: Simulator, method: Method, settings: Settings) -> Outcome:
    """With cvars, solve the equivalent problem in one mean. A few more solves then tell mean and cvars apart."""
    if (averse := with_thresholds(problem)) is problem:
        return TwoStageSolve(problem, simulator, method, settings).run()
    count = problem.second_stage.distribution.count
    solves = int(min(count if count <= MOST_ENUMERATED else SOLVES_FOR_TAILS, (settings.budget or math.inf) / 10))
    if settings.budget is not None:
        refuse_too_small(settings.budget, math.ceil(method.least_runs(averse) / 0.9), method.name)
        settings = settings.but(budget=settings.budget - solves)
    symbols, _ = averse.symbols()
    own = Simulator([SecondStageBox(averse)], ca.Function("inputs", [symbols], [symbols]))
    outcome = TwoStageSolve(averse, own, method, settings).run()
    x, result = outcome.result.x, outcome.result
    means = np.full(len(problem.reads), math.nan)
    if not (result.success and solves):
        return replace(outcome, x=x, means=means)
    runner = Runner(simulator, settings.but(seed=result.seed, progress=False), None)
    with runner, contextlib.suppress(SolverStopped):
        scores, probabilities, _ = solved_scenarios(problem, runner, x, solves, settings.overtime())
        means = recourse_means(problem, x, problem.sign * result.fun, probabilities @ scores)
        second, x = problem.second_stage, problem.completed(x, means)
        costs = second.own_costs(x, second.sign * scores[:, 0])
        result = replace(result, x=x, values=problem.values_at(x), _costs=(costs, probabilities))
    return replace(outcome, result=replace(result, nfev=result.nfev + runner.nfev), x=x, means=means)
