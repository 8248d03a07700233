"""The objective at a given decision."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe, listing, whole_number
from pyrsm.modeling.choice import place_among
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.modeling.from_scipy import as_point
from pyrsm.problem.domains import ReportedBinary, on_steps
from pyrsm.problem.problem import Problem
from pyrsm.result import Estimate
from pyrsm.run.assessment import Assessor
from pyrsm.run.loop import Loop
from pyrsm.run.noise import Record
from pyrsm.run.protocol import Batch
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings, count_up_to
from pyrsm.run.streams import Purpose
from pyrsm.solvers.programs import Clock
from pyrsm.twostage.estimate import estimate_two_stage
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import MOST_ENUMERATED
from pyrsm.twostage.solve import refuse_run_timeout

REPLICATIONS, MOST_REPLICATIONS = 1000, 10_000_000


def evaluate(
    model: Any,
    x: ArrayLike | Mapping[str, Any] | None = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    run_timeout: float | None = None,
) -> Estimate:
    """Estimate the objective at one decision, without changing the model.

    `x` is like `result.x` or `result.values`, and by default the model's current values. Calls with the same seed
    use the same streams, which no solve has used. There are 1,000 replications by default; a two-stage program
    with up to 10,000 scenarios, or no more than `replications`, is evaluated exactly. `run_timeout` is as for `solve`.

    The decision must be within the bounds, but the constraints are not checked.

    Returns:
        The mean, with its standard error and 95% interval.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
        Exception: Whatever the simulator raised, with a note that gives the point and the stream.
    """
    compiled = compile_model(model, stand_ins=False)
    settings = Settings(seed=seed, progress=progress, run_timeout=run_timeout)
    problem, decision = compiled.problem.without_endless_bounds(), _decision(compiled, x)
    if replications is not None:
        replications = whole_number("replications", replications, least=2)
    if isinstance(problem, TwoStageProblem) and problem.cost_weights is not None:
        refuse_run_timeout(settings)
        scenarios = problem.second_stage.distribution.count
        solves = replications or (max(int(scenarios), 2) if scenarios <= MOST_ENUMERATED else REPLICATIONS)
        if scenarios > MOST_REPLICATIONS:  # else no more than the scenarios are solved
            count_up_to("replications", solves, 2, MOST_REPLICATIONS)
        with Runner(compiled.simulator, settings, solves) as runner:
            return estimate_two_stage(problem, runner, decision, solves, Clock())[0]
    replications = count_up_to("replications", replications or REPLICATIONS, 2, MOST_REPLICATIONS)
    loop = Loop(problem, Runner(compiled.simulator, settings, replications), settings, replications)
    points = np.broadcast_to(decision, (replications, decision.size))
    runs = loop.complete(loop.runs(Batch(points, np.arange(replications), purpose=Purpose.EVALUATE)))
    estimate = Assessor(problem, Record(problem, loop.history.for_search())).estimates(decision, runs.outputs)[0]
    if estimate.failures == replications:
        raise UsageError(f"The simulation returned NaN or infinity in all {replications} runs at this decision.")
    return estimate


def _in_order(problem: Problem, values: dict[str, Any]) -> list[Any]:
    """From a dict like `Result.values`, in which a Choice may be given by its option, its binaries or both."""
    for choice in (own for own in problem.choices if own.name in values):
        if (at := place_among(choice.options, option := values.pop(choice.name))) is None:
            raise UsageError(f"Choice '{choice.name}' has no free option {describe(option)}. Pass one that it has.")
        for number, name in enumerate(problem.names[own] for own in choice.binaries):
            given, values[name] = values.get(name, number == at), float(number == at)
            if given != values[name] and not isinstance(given, ReportedBinary):
                raise UsageError(
                    f"x has the option {describe(option)} for '{choice.name}', but {given} for '{name}'. "
                    f"Set '{choice.name}' to the option that you mean, and leave its binaries out."
                )
    missing = [name for name in problem.names if name not in values]
    unknown = sorted(values.keys() - set(problem.names), key=str)
    if missing or unknown:
        faults = [f"it lacks {listing(missing)}"] * bool(missing) + [f"there is no {listing(unknown)}"] * bool(unknown)
        raise UsageError(f"x must have the keys of result.values, but {', and '.join(faults)}.")
    return [values[name] for name in problem.names]


def _decision(compiled: CompiledModel, x: Any) -> Floats:
    problem, names = compiled.problem, np.array(compiled.problem.names, object)
    if isinstance(x, Mapping):
        x = _in_order(problem, dict(x))
    if x is None and names.size and not compiled.variables:
        raise UsageError("This program has no current values. Pass the decision, like evaluate(program, result.x).")
    if x is None and (unset := [variable.name for variable in compiled.variables if variable.value is None]):
        raise UsageError(f"There is no value for {listing(unset)}. Set one, solve the model first, or pass x.")
    decision = problem.start if x is None else as_point("x", x)
    if decision.size != names.size:
        raise UsageError(f"x has {decision.size} entries, but needs one for each of {listing(names)}.")
    # An unused variable is pinned in the problem, so a Pyomo model's own bounds count.
    bounds = [variable.bounds for variable in compiled.variables] or list(
        zip(problem.lower, problem.upper, strict=True)
    )
    limits = np.array(bounds, float).reshape(-1, 2)
    if (outside := (decision < limits[:, 0]) | (decision > limits[:, 1])).any():
        raise UsageError(f"The decision is outside the bounds of {listing(names[outside])}. Move it inside.")
    if (fractional := problem.integer & (decision != np.round(decision))).any():
        raise UsageError(f"The decision is not integer in {listing(names[fractional])}. Round it.")
    if unclear := [own.name for own in problem.choices if decision[own.binaries].sum() != 1]:
        raise UsageError(f"The decision does not have exactly one option of {listing(unclear)}. Choose one.")
    if (between := ~np.isclose(on_steps(problem.steps, decision), decision, rtol=1e-12, atol=0)).any():
        raise UsageError(f"The decision is not in the domain of {listing(names[between])}. Use one of its numbers.")
    return decision
