"""Compile a model written for mpi-sppy: one Pyomo model per scenario, each marked with its first stage."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, describe, listing
from pyrsm.modeling.compiled import CompiledModel
from pyrsm.modeling.linear_scenario import Layout, LinearScenario, ScenarioReader
from pyrsm.modeling.row_weights import checked_probabilities
from pyrsm.problem.building import Row, build_problem
from pyrsm.problem.symbolic import column
from pyrsm.run.journal.identity import agree, checksum, pattern
from pyrsm.twostage.building import Algebra, split_rows, stage_of, two_stage_problem, with_second_stage
from pyrsm.twostage.numbers import linear_algebra
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Distribution, Table
from pyrsm.twostage.smps.core import Place, describe_place
from pyrsm.twostage.stage import SecondStage

# What a scenario that lacks a row or a column says of it.
ABSENT = {"row_lower": -math.inf, "row_upper": math.inf}


def compile_scenarios(creator: Callable[..., Any], names: Iterable[str], keywords: Mapping[str, Any]) -> CompiledModel:
    if not callable(creator):
        raise UsageError(f"scenario_creator must be a function of a scenario's name, not {describe(creator)}.")
    labels = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if not labels or len(set(labels)) < len(labels):
        raise UsageError(f"names must be a list of different scenario names, not {describe(names)}.")
    reader, scenarios, weights, agreed = ScenarioReader(), list[LinearScenario | Algebra](), [], None
    for label in labels:
        model = creator(label, **keywords)
        first_stage = _first_stage(label, model)
        scenario = reader.read(model, first_stage)
        fixed = {variable.name: variable.value for variable in first_stage if variable.fixed}
        own = _first_columns(scenario), fixed, scenario.sign
        if own != (agreed := agreed or own):
            raise UsageError(
                f"The scenarios '{labels[0]}' and '{label}' differ in their first-stage variables, in how these are "
                "fixed, or in the objective's sense. They must agree in all three."
            )
        scenarios.append(scenario)
        weights.append(_weight(label, model, 1 / len(labels)))
    probabilities = checked_probabilities(f"the scenarios {listing(labels, 3)}", np.array(weights))
    table = Table(np.arange(len(labels), dtype=float)[:, None], probabilities, labels)
    if len(linear := [own for own in scenarios if isinstance(own, LinearScenario)]) == len(scenarios):
        problem = _merged(linear, table)
    else:
        problem = _side_by_side([own if isinstance(own, Algebra) else own.algebra() for own in scenarios], table)
    rows = problem.second_stage.distribution.enumerated().rows
    known = {label: (row, _fingerprint(own)) for label, row, own in zip(labels, rows, scenarios, strict=True)}
    return CompiledModel(problem, scenario_source=partial(_created_again, partial(creator, **keywords), known))


def _fingerprint(scenario: LinearScenario | Algebra) -> list[float]:
    if isinstance(scenario, LinearScenario):
        return [checksum(scenario.values)]
    first, later = scenario.first, scenario.later
    form = stage_of(first, later, scenario.rows, scenario.first_cost + scenario.later_cost, scenario.data).form
    points = [start + 1e-3 * pattern(start.size, 1) for start in (scenario.start, np.ones(len(later.names)))]
    return [checksum(part.full()) for part in form(*points, np.zeros(0))]


def _created_again(
    create: Callable[[str], Any], known: Mapping[Any, tuple[Floats, list[float]]], name: Hashable, scenario: Floats
) -> Any:
    """The models were too large to keep. A sample's scenarios have only numbers, and are known by their data."""
    label: Any = next(own for own in (name, *known) if own in known and np.array_equal(known[own][0], scenario))
    model = create(label)
    if not agree(_fingerprint(ScenarioReader().read(model, _first_stage(label, model))), known[label][1]):
        raise UsageError(
            f"scenario_creator gave another model for '{label}' than it did at first. If it draws random numbers, "
            "seed them by the scenario's name. pyrsm.scenario_results does not call it again."
        )
    return model


def _first_columns(scenario: LinearScenario | Algebra) -> list[tuple[str, bool]]:
    if isinstance(scenario, LinearScenario):
        return list(scenario.layout.first.items())
    return list(zip(scenario.first.names, scenario.first.integer, strict=True))


def _weight(label: str, model: Any, uniform: float) -> float:
    given = getattr(model, "_mpisppy_probability", None)
    if given is None or (isinstance(given, str) and given == "uniform"):
        return uniform
    try:
        return float(pyo.value(given) if hasattr(given, "is_expression_type") else given)
    except (TypeError, ValueError):
        raise UsageError(
            f"The scenario '{label}' has the _mpisppy_probability {describe(given)}. Give a number, or 'uniform'."
        ) from None


def _first_stage(label: str, model: Any) -> list[Any]:
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise UsageError(
            f"The scenario '{label}' does not say what its first stage is. Return a Pyomo model on which "
            "mpisppy.utils.sputils.attach_root_node has been called."
        )
    if len(nodes) > 1:
        raise UsageError(
            f"The scenario '{label}' has {len(nodes) + 1} stages, and pyrsm solves two-stage programs only."
        )
    return [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]


def _merged(scenarios: Sequence[LinearScenario], table: Table) -> TwoStageProblem:
    """One linear stage, in which the numbers that differ between scenarios are the random data."""
    one, alike = scenarios[0], defaultdict[Layout, list[int]](list)
    for at, scenario in enumerate(scenarios):
        alike[scenario.layout].append(at)
    later: dict[str, bool] = {}
    for name, flag in (pair for layout in alike for pair in layout.later.items()):
        if later.setdefault(name, flag) != flag:
            raise UsageError(f"The variable '{name}' is integer in some scenarios only. Give it one domain.")
    places: dict[Place, int] = {}
    positions = [np.array([places.setdefault(place, len(places)) for place in layout.places()]) for layout in alike]
    values = np.tile([ABSENT.get(kind, 0.0) for kind, _, _ in places], (len(scenarios), 1))
    for own, members in zip(positions, alike.values(), strict=True):
        values[np.ix_(np.array(members), own)] = [scenarios[at].values for at in members]
    differs = np.any(values != values[0], axis=0)
    random = list(compress(places, differs))
    data = ca.SX.sym("data", len(random))
    numbers = dict(zip(places, values[0].tolist(), strict=True)) | dict(zip(random, ca.vertsplit(data), strict=False))
    distribution = Distribution([replace(table, rows=values[:, differs])], list(map(describe_place, random)))
    integer = one.layout.first | later
    return two_stage_problem(linear_algebra(numbers, integer, later, one.sign, data, distribution, one.start))


def _side_by_side(algebras: Sequence[Algebra], table: Table) -> TwoStageProblem:
    """Nonlinear scenarios keep a stage each. What any of them asks of the first stage alone holds for all."""
    first, sign, pick = algebras[0].first, algebras[0].sign, ca.SX.sym("scenario")
    x = column(first.symbols)
    stages, first_costs, asked = [], [], list[Row]()
    for algebra in algebras:
        now, then = split_rows(algebra.rows, algebra.later, pick)
        cost = sign * (algebra.first_cost + algebra.later_cost)
        stages.append(stage_of(algebra.first, algebra.later, then, cost, pick, algebra.later_start))
        known = sign * (algebra.first_cost + algebra.inner_cost)
        first_costs.append(ca.Function("cost", [column(algebra.first.symbols)], [known])(x))
        bodies = ca.Function("bodies", [column(algebra.first.symbols)], [column(row.body for row in now)])
        asked += [row._replace(body=body) for row, body in zip(now, ca.vertsplit(bodies(x)), strict=False)]
    lower = np.max([algebra.first.lower for algebra in algebras], axis=0).tolist()
    upper = np.min([algebra.first.upper for algebra in algebras], axis=0).tolist()
    picks = replace(table, rows=np.arange(len(stages), dtype=float)[:, None])
    is_shared = len({own.element_hash() for own in ca.vertsplit(ca.cse(column(first_costs)))}) == 1
    shared = ca.Function("cost", [x], [column(first_costs[:1])]) if is_shared else None
    second, mean = SecondStage(stages, Distribution([picks], ["scenario"]), sign, shared), ca.SX.sym("mean")
    tightest = replace(first, lower=lower, upper=upper)
    rows = _distinct(asked)
    return with_second_stage(build_problem(tightest, algebras[0].start, rows, mean, mean, sign, []), second)


def _distinct(rows: Sequence[Row]) -> list[Row]:
    """Without the rows that repeat an earlier one's name, limits and formula. A name that recurs gets a number."""
    bodies = ca.vertsplit(ca.cse(column(row.body for row in rows)))  # equal formulas become one node
    kept, uses = dict[object, Row](), Counter[str]()
    for row, body in zip(rows, bodies, strict=False):
        if (key := (row.name, float(row.lower), float(row.upper), body.element_hash())) not in kept:
            uses[row.name] += 1
            kept[key] = row if uses[row.name] == 1 else row._replace(name=f"{row.name} ({uses[row.name]})")
    return list(kept.values())
