"""`pyo.SolverFactory("pyrsm")`."""

import sys
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import ProblemSense, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyrsm.api.prior import with_prior_runs
from pyrsm.errors import InfeasibleError, UsageError, listing
from pyrsm.methods.registry import resolve
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.modeling.reader import check_model
from pyrsm.result import Iteration
from pyrsm.run.outcome import Outcome
from pyrsm.run.settings import KEYWORDS, Settings

OPTIONS = ("method", *KEYWORDS)
WITHOUT_EFFECT = ("warmstart", "keepfiles", "symbolic_solver_labels")  # no files are written

# Under noise nothing is proved optimal, but this is the status that `assert_optimal_termination` asks for.
STATUS = {
    "budget": (SolverStatus.ok, TerminationCondition.locallyOptimal),
    "converged": (SolverStatus.ok, TerminationCondition.locallyOptimal),
    "solver_limit": (SolverStatus.ok, TerminationCondition.locallyOptimal),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unconfirmed": (SolverStatus.warning, TerminationCondition.other),
    "error": (SolverStatus.warning, TerminationCondition.error),  # Pyomo would not load the answer of an `error`
}


class PyrsmSolver:
    """Takes the keywords of `pyrsm.solve` directly, in `options=`, or from its own `options`."""

    name = "pyrsm"

    def __init__(self, options: dict[str, Any] | None = None, **keywords: Any) -> None:
        self.options = Bunch(**(options or {}), **keywords)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("pyomo-rsm").split(".")[:3])

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        timelimit: float | None = None,
        **keywords: Any,
    ) -> SolverResults:
        """Solve, always from the variables' current values. The pyrsm Result is `results.pyrsm`."""
        given = {**self.options, **(options or {}), **keywords}
        if unknown := [name for name in given if name not in OPTIONS + WITHOUT_EFFECT]:
            raise UsageError(f"pyrsm has no option {listing(unknown)}. It has {listing(OPTIONS, len(OPTIONS))}.")
        given = {name: given.get(name) for name in OPTIONS} | ({} if timelimit is None else {"time_limit": timelimit})
        method = given.pop("method") or "auto"
        settings = Settings(**given)
        if tee:
            settings = settings.but(callback=_logging(settings.callback), progress=False)

        check_model(model)
        began, results = time.monotonic(), SolverResults()
        results.solver.name = self.name
        try:
            compiled = compile_model(model)
            settings = with_prior_runs(settings, compiled.problem, compiled.simulator)
            outcome = resolve(method, compiled.problem, settings.budget).solve(
                compiled.problem, compiled.simulator, settings
            )
        except InfeasibleError as error:
            if hasattr(error, "__notes__"):  # the simulator raised it, about a model of its own
                raise
            results.solver.status, results.solver.message = SolverStatus.warning, str(error)
            results.solver.termination_condition = TerminationCondition.infeasible
            results.__dict__["pyrsm"] = None
            if load_solutions:
                model.solutions.load_from(results)  # it logs the warning, as for any other solver
            return results
        results.solver.wallclock_time = time.monotonic() - began
        _describe(results, model, compiled, outcome)
        compiled.remember(outcome.x, outcome.means)
        if load_solutions:
            compiled.load(outcome.result.x)
            compiled.load_duals(outcome, settings.overtime())
        else:
            _attach_solution(results, compiled, outcome)
        if tee:
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # a code page may lack a letter of a name
            print(f"\n{outcome.result}".encode(encoding, "backslashreplace").decode(encoding))
        return results


def _logging(callback: Callable[[Iteration], object] | None) -> Callable[[Iteration], None]:
    def log(entry: Iteration) -> None:
        if entry.nit == 1:
            print(f"{'iteration':>9} {'runs':>9} {'objective':>14}")
        print(f"{entry.nit:9} {entry.nfev:9} {entry.fun:14.6g}", flush=True)
        if callback is not None:
            callback(entry)

    return log


def _describe(results: SolverResults, model: Any, compiled: CompiledModel, outcome: Outcome) -> None:
    problem, result = compiled.problem, outcome.result
    results.solver.status, results.solver.termination_condition = STATUS[result.status]
    results.solver.message = " ".join([result.message, *(f"Warning: {warning}" for warning in result.warnings)])
    results.solver.iterations = result.nit
    results.problem.name = model.name
    results.problem.sense = ProblemSense.minimize if problem.sign > 0 else ProblemSense.maximize
    if result.gap is not None:
        ends = sorted([result.fun, result.fun - problem.sign * result.gap])
        results.problem.lower_bound, results.problem.upper_bound = ends
    results.problem.number_of_objectives = 1
    results.problem.number_of_variables = result.x.size
    results.problem.number_of_constraints = len(problem.constraints.names) + len(result.constraints)
    results.__dict__["pyrsm"] = result  # a plain attribute, which `results.write()` leaves out


def _attach_solution(results: SolverResults, compiled: CompiledModel, outcome: Outcome) -> None:
    """Store the answer where `model.solutions.load_from(results)` looks for it."""
    solution = Solution()
    solution.status = SolutionStatus.feasible if outcome.result.success else SolutionStatus.bestSoFar
    names = list(outcome.result.values)[: outcome.result.x.size]
    for name, value in zip(names, outcome.result.x.tolist(), strict=True):
        solution.variable[name] = {"Value": value}
    symbols = SymbolMap()
    symbols.addSymbols(zip(compiled.variables, names, strict=True))
    results.solution.insert(solution)
    results.__dict__["_smap"] = symbols
