"""`evaluate` and `compare`: fresh runs at given decisions."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pyrsm.api.decisions import read_decision
from pyrsm.api.paired import compared
from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe, whole_number
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.report.comparison import Comparison
from pyrsm.result import Evaluation
from pyrsm.run.journal.journal import Journal
from pyrsm.run.replications import Replications, replicated
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings, count_up_to
from pyrsm.twostage.estimate import replicated_scenarios
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import MOST_ENUMERATED
from pyrsm.twostage.solve import refuse_run_timeout

REPLICATIONS, MOST_REPLICATIONS = 1000, 10_000_000


def evaluate(
    model: Any,
    x: Any = None,
    *,
    replications: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    run_timeout: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    journal: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
) -> Evaluation:
    """Estimate the objective, the outputs and the simulated constraints at one decision, without changing the model.

    Args:
        model: As for `solve`.
        x: A result, or a decision like `result.x` or `result.values`. By default the model's current values. It must
            be within the bounds, but the algebraic constraints are not checked.
        replications: The runs to make: 1,000 by default. A two-stage program with up to 10,000 scenarios, or no more
            than `replications`, is evaluated exactly.
        seed: Calls with the same seed use the same streams, which no solve has used.
        journal: A file that records each run as it ends. A later `evaluate` or `compare` makes only the runs that it
            lacks. It cannot be that of a solve. The other keywords are as for `solve`.

    Returns:
        The objective's mean, with its standard error and 95% interval, and `outputs` and `constraints` by name.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
        Exception: Whatever the simulator raised, with a note that gives the point and the stream.
    """
    settings, compiled = Settings.among(locals()), compile_model(model, stand_ins=False)
    (found,), _ = _replicated(compiled, np.array([read_decision(compiled, x)]), replications, settings)
    if (own := found.evaluation).failures == own.nfev:
        raise UsageError(f"The simulation returned NaN or infinity in all {own.nfev} runs at this decision.")
    return own


def compare(
    model: Any,
    decisions: Mapping[str, Any],
    *,
    replications: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    run_timeout: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    journal: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
) -> Comparison:
    """Run several decisions on the same streams, and estimate how each differs from the first.

    Args:
        model: As for `solve`. It is not changed.
        decisions: Two or more, by name. Each is like the `x` of `evaluate`, but a dict need not be complete: the
            variables that it leaves out keep the model's current values.
        replications: The runs to make at each decision. This and the other keywords are as for `evaluate`.

    Returns:
        Paired 95% intervals for the objective, every output and every simulated constraint.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
        Exception: Whatever the simulator raised, with a note that gives the point and the stream.
    """
    settings, compiled = Settings.among(locals()), compile_model(model, stand_ins=False)
    if not isinstance(decisions, Mapping) or len(decisions) < 2:
        raise UsageError(
            f"compare takes a dict of two or more decisions by name, not {describe(decisions)}. "
            "Pass one like {'today': {'servers': 4}, 'proposed': result}."
        )
    points = {}
    for name, x in decisions.items():
        try:
            points[name] = read_decision(compiled, x, is_partial=True)
        except UsageError as error:
            raise UsageError(f"The decision '{name}' cannot be run. {error}") from None
    found, runner = _replicated(compiled, np.array(list(points.values())), replications, settings)
    return compared(compiled.problem, points, found, runner)


def _replicated(
    compiled: CompiledModel, points: Floats, replications: int | None, settings: Settings
) -> tuple[list[Replications], Runner]:
    problem = compiled.problem.without_endless_bounds()
    if replications is not None:
        replications = whole_number("replications", replications, least=2)
    if not (isinstance(problem, TwoStageProblem) and problem.cost_weights is not None):
        runs = count_up_to("replications", replications or REPLICATIONS, 2, MOST_REPLICATIONS)
        with _runner(compiled, settings, runs * len(points)) as runner:
            return replicated(problem, runner, points, runs), runner
    refuse_run_timeout(settings)
    scenarios = problem.second_stage.distribution.count
    solves = replications or (max(int(scenarios), 2) if scenarios <= MOST_ENUMERATED else REPLICATIONS)
    if scenarios > MOST_REPLICATIONS:  # else no more than the scenarios are solved
        count_up_to("replications", solves, 2, MOST_REPLICATIONS)
    with _runner(compiled, settings, solves * len(points)) as runner, runner:
        return [replicated_scenarios(problem, runner, x, solves) for x in points], runner


@contextlib.contextmanager
def _runner(compiled: CompiledModel, settings: Settings, total: int) -> Iterator[Runner]:
    if settings.journal is None:
        yield Runner(compiled.simulator, settings, total)
        return
    with contextlib.closing(Journal(settings.journal, is_for_solve=False)) as journal:
        journal.start_of(problem := compiled.problem, compiled.simulator)
        settings = journal.seeded(settings)
        journal.begin(problem, compiled.simulator, settings.seed)
        yield Runner(compiled.simulator, settings, total, journal)
