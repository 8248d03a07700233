"""`scenario_results` and `scenario_model`: the second stage's decisions, under the user's own names."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyrsm.api.decisions import read_decision
from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe, listing
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.modeling.scenario_copy import load_scenario, wants_duals
from pyrsm.problem.building import PLACEHOLDER
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.solvers.programs import Status
from pyrsm.twostage.extensive import MOST_SCENARIOS, stages_in
from pyrsm.twostage.problem import TwoStageProblem, as_two_stage
from pyrsm.twostage.responses import responses
from pyrsm.twostage.scenarios import Table

MOST_CELLS = 100_000_000
OWN_COLUMNS = ("probability", "cost")


def scenario_results(
    model: Any,
    x: Any = None,
    *,
    duals: bool = False,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Solve the second stage in every scenario at one decision, without changing the model.

    Args:
        model: A model with a Recourse, or a program, with a finite set of scenarios.
        x: The decision, as for `evaluate`. By default the model's current values.
        duals: Whether to add each second-stage constraint's dual: the slope of that scenario's cost in its limit, with
            any integers held. The other keywords are as for `solve`.

    Returns:
        A row for each scenario, by its name or number. The columns are `probability`, the second stage's `cost`, its
        variables and then its constraints. One of those that is itself called "cost" or "probability" gets the suffix
        " (second stage)". An infeasible scenario has an infinite cost, and NaN for the rest.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
    """
    settings = Settings.among(locals())
    compiled, problem, every, decision = _read(model, x, "scenario_results")
    second, count = problem.second_stage, len(every.rows)
    names = [name for stage in second.stages for name in stage.names if name != PLACEHOLDER]
    names += [name for stage in second.stages for name in stage.row_names if duals]
    places = {name: at for at, name in enumerate(dict.fromkeys(names))}
    if count * len(places) > MOST_CELLS:
        raise UsageError(
            f"A table of {count:,} scenarios and {len(places):,} columns is too large: the limit is {MOST_CELLS:,} "
            "cells. Fix a smaller sample first, with pyrsm.sample(program, n)."
        )
    with Runner(compiled.simulator, settings, count) as runner:
        found = responses(problem, runner, decision, every, list(range(count)), bool(duals))
    # The last column takes the placeholder's value, and is dropped.
    cells, costs = np.full((count, len(places) + 1), np.nan), np.zeros(count)
    columns = {
        stage: np.array([places.get(name, -1) for name in (*stage.names, *stage.row_names * bool(duals))], np.intp)
        for stage in second.stages
    }
    for at, (stage, own) in enumerate(zip(stages_in(problem, every), found, strict=True)):
        costs[at] = -math.inf if own.status is Status.UNBOUNDED else own.value
        if own.point is not None:
            cells[at, columns[stage]] = np.append(own.point, second.sign * own.duals + 0.0 if duals else [])
    return pd.DataFrame(
        np.column_stack([every.probabilities, second.own_costs(decision, costs), cells[:, :-1]]),
        pd.Index(second.distribution.labels(), name="scenario", tupleize_cols=False),
        [*OWN_COLUMNS, *(f"{name} (second stage)" if name in OWN_COLUMNS else name for name in places)],
    )


def scenario_model(program: Any, name: Hashable, x: Any = None) -> Any:
    """Your own Pyomo model of one scenario, solved at a decision, for the reports that you already have.

    For `from_scenarios`, it calls the scenario's creator again. Otherwise it clones the model, and gives the random
    data this scenario's values. The variables of both stages get their values, and none becomes fixed. A `dual` Suffix
    gets the duals of the second stage's constraints.

    Args:
        program: A model with a Recourse, or a program, with a finite set of scenarios.
        name: The scenario, as in the index of `scenario_results`.
        x: The decision, as for `evaluate`. By default the model's current values.

    Raises:
        ValueError: If the call or the model is mistaken, or the scenario has no optimum at this decision.
    """
    compiled, problem, every, decision = _read(program, x, "scenario_model")
    if compiled.scenario_source is None:
        raise UsageError("A program that was read from files has no Pyomo model. Use pyrsm.scenario_results for it.")
    second, labels = problem.second_stage, problem.second_stage.distribution.labels()
    try:
        at = pd.Index(labels, tupleize_cols=False).get_loc(name)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        at = None
    if not isinstance(at, int | np.integer):
        raise UsageError(f"There is no scenario {describe(name)}. Pass one of {listing(labels)}.")
    model, stage = compiled.scenario_source(labels[at], every.rows[at]), second.stage_for(every.rows[at])
    with Runner(compiled.simulator, Settings(progress=False), None) as runner:
        (found,) = responses(problem, runner, decision, every, [int(at)], with_duals := wants_duals(model))
    if found.point is None:
        raise UsageError(f"{problem.failure(found.status.value, decision, every.rows[at])} Pass another decision.")
    values = dict(zip((*problem.names, *stage.names), np.append(decision, found.point).tolist(), strict=True))
    prices = dict(zip(stage.row_names, (second.sign * found.duals + 0.0).tolist(), strict=True)) if with_duals else {}
    load_scenario(model, values, prices)
    return model


def _read(model: Any, x: Any, caller: str) -> tuple[CompiledModel, TwoStageProblem, Table, Floats]:
    compiled = compile_model(model, stand_ins=False)
    distribution = (problem := as_two_stage(compiled.problem, caller)).second_stage.distribution
    if distribution.count > MOST_SCENARIOS:
        raise UsageError(
            f"{caller} lists the scenarios, at most {MOST_SCENARIOS:,}, and this program has "
            f"{distribution.describe_count()}. Fix a sample first, with pyrsm.sample(program, n)."
        )
    return compiled, problem, distribution.enumerated(), read_decision(compiled, x)
