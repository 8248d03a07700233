"""`solve` and `minimize`."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from pyrsm.api.decisions import compile_from
from pyrsm.api.prior import with_prior_runs
from pyrsm.methods.auto import Auto
from pyrsm.methods.registry import resolve
from pyrsm.modeling.from_scipy import compile_function
from pyrsm.result import Iteration, Result
from pyrsm.run.settings import Settings
from pyrsm.run.solve import Method


def solve(
    model: Any,
    *,
    budget: int | None = None,
    method: str | Auto | Method = "auto",
    seed: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    workers: int | None = None,
    executor: Any = None,
    journal: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    solver: Any = None,
    prior_runs: Any = None,
    batch_size: int | None = None,
    run_timeout: float | None = None,
    abs_tolerance: float | None = None,
    start: Any = None,
) -> Result:
    """Optimize a Pyomo model or a two-stage program, and leave the answer in the model's variables.

    Args:
        model: A concrete Pyomo model whose objective holds the mean of a Simulation or a Recourse; or a program.
        budget: The most runs or second-stage solves to spend, the final estimate included. 2,000 runs by default.
        method: A name, or an options object from `pyrsm.methods`.
        seed: The same seed gives the same result. With none, one is drawn and reported.
        time_limit: Seconds, after which the best decision so far is returned.
        callback: Called with each new entry of `history`. It may raise `StopIteration`.
        progress: Whether to show a bar. By default only on a terminal or in a notebook.
        tolerance: Two-stage only: the relative gap to stop at. By default 1e-6, or 1% if scenarios are sampled.
        confidence: How sure it must be that the answer meets all the constraints on simulated outputs.
        workers: Local processes that share the runs. The result does not depend on their number.
        executor: Any `concurrent.futures.Executor`, or a Dask client, in place of `workers`.
        journal: A file that records each run as it ends. The same call again resumes from it.
        on_error: "raise", or "skip" to count an exception from the simulator as a failed run.
        solver: Who solves the steps: "highs", "ipopt", or any Pyomo solver or its name. By default pyrsm chooses.
        prior_runs: Runs made earlier, which cost no budget: a DataFrame like that of `Result.runs`, the path of a CSV
            file, an .xlsx file or a journal, or `(points, values)`.
        batch_size: So many runs are asked for at a time. The result may depend on it, but not on `workers`.
        run_timeout: Seconds, after which a run is ended and counts as a `TimeoutError` from the simulator. The runs
            are then made in a worker process, even if there is only one. It cannot be given with `executor`.
        abs_tolerance: Stop as "converged" once the result's `gap` is this small, in the objective's units, and the
            simulated constraints are confirmed. The budget is then only a cap.
        start: A first decision in place of the variables' values, like the `x` of `evaluate`. It is for a program
            that has no variables to hold one. A dict may leave out variables that have a value in the model.

    Returns:
        The decision, a fresh estimate of its objective with a 95% interval, and the history.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do. That includes constraints
            that no decision satisfies.
        Exception: Whatever the simulator raised, with a note that gives the point and the stream. Its
            attribute `pyrsm_result` is the result so far, with the status "error". The model keeps its values.
    """
    settings = Settings.among(locals())
    compiled = compile_from(model, start)
    settings = with_prior_runs(settings, compiled.problem, compiled.simulator)
    outcome = resolve(method, compiled.problem, settings.budget).solve(compiled.problem, compiled.simulator, settings)
    compiled.remember(outcome.x, outcome.means)
    compiled.load(outcome.result.x)
    compiled.load_duals(outcome, settings.overtime())
    return outcome.result


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    jac: bool = False,
    log: Iterable[int] | None = None,
    budget: int | None = None,
    method: str | Auto | Method = "auto",
    seed: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    executor: Any = None,
    journal: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    solver: Any = None,
    prior_runs: Any = None,
    batch_size: int | None = None,
    run_timeout: float | None = None,
    abs_tolerance: float | None = None,
) -> Result:
    """Minimize the mean of `fun(x, rng)`. The keywords from `budget` on are as for `solve`.

    Args:
        fun: Takes a 1-D array, and its randomness through a parameter named `rng` or `seed`.
        x0: The start. Its entries also tell the variables' sizes.
        args: Further arguments for `fun`, as in SciPy.
        bounds: One `(lower, upper)` pair per variable, with None for no bound; or SciPy's `Bounds`.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
        jac: Whether `fun` returns `(value, gradient)`.
        log: The indices of the variables to search on a log scale, and no others. By default pyrsm chooses.

    Returns:
        As for `solve`.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do. That includes constraints
            that no decision satisfies.
        Exception: Whatever the simulator raised, with a note that gives the point and the stream. Its
            attribute `pyrsm_result` is the result so far.
    """
    settings = Settings.among(locals())
    problem, simulator = compile_function(fun, x0, bounds, constraints, jac, log, args)
    settings = with_prior_runs(settings, problem, simulator)
    return resolve(method, problem, settings.budget).solve(problem, simulator, settings).result
