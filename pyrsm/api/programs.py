"""The public calls that make a two-stage program, or make something of one."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyrsm.errors import UsageError, whole_number
from pyrsm.modeling.compiled import CompiledModel, Program
from pyrsm.modeling.from_deterministic import compile_deterministic, first_stage_variables, random_parameters
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.modeling.from_scenarios import compile_scenarios
from pyrsm.run.streams import Purpose, Stream, choose_seed
from pyrsm.twostage.extensive import check_size
from pyrsm.twostage.links import check_links, needs_links, with_links
from pyrsm.twostage.methods import check_structure
from pyrsm.twostage.problem import as_two_stage
from pyrsm.twostage.risk_averse import with_thresholds
from pyrsm.twostage.scenarios import Distribution, Table
from pyrsm.twostage.smps.program import compile_smps
from pyrsm.twostage.to_pyomo import extensive_model

MOST_SAMPLED_SCENARIOS, MOST_SAMPLED_NUMBERS = 10_000_000, 200_000_000


def two_stage(model: Any, first_stage: Any, random: Any) -> Program:
    """A two-stage program from a deterministic Pyomo model. Solving it changes only the first stage's values.

    Each solve reads the model anew, and so sees any change to it.

    Args:
        model: A concrete model with one active objective.
        first_stage: The variables that are decided before the data is known. All others are decided after.
        random: Pairs, or a `ComponentMap`, of a mutable Param or a fixed variable and its distribution, as for
            `RandomParam`, or its observed rows. A list of them in place of one makes them jointly random. After rows, a
            third entry gives their probabilities, as numbers or as a column's name.

    Returns:
        A program, for `solve`, `evaluate` and the other two-stage calls.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
    """
    variables, data = first_stage_variables(first_stage), random_parameters(random)
    return Program(lambda: compile_deterministic(model, variables, data))


def from_scenarios(
    scenario_creator: Callable[..., Any], names: Iterable[str], scenario_creator_kwargs: Mapping[str, Any] | None = None
) -> Program:
    """A two-stage program from a model written for mpi-sppy. Each scenario is created once, now.

    Scenarios may differ in their constraints and second-stage variables. Every scenario's constraints hold, even if its
    probability is 0. Probabilities are rescaled if they miss a sum of 1 by rounding, or by up to 1e-5. pyrsm does not
    import mpi-sppy.

    Args:
        scenario_creator: Takes a scenario's name, and returns its model, with `attach_root_node` applied and
            `_mpisppy_probability` set.
        names: The names of the scenarios.
        scenario_creator_kwargs: Further keywords for `scenario_creator`.

    Returns:
        A program, for `solve`, `evaluate` and the other two-stage calls.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
    """
    compiled = compile_scenarios(scenario_creator, names, scenario_creator_kwargs or {})
    return Program(lambda: compiled)


def read_smps(path: str | os.PathLike[str]) -> Program:
    """A two-stage program from SMPS files: give their stem, any one of the three, or their folder.

    Returns:
        A program, for `solve`, `evaluate` and the other two-stage calls.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
    """
    problem = compile_smps(path)
    return Program(lambda: CompiledModel(problem))


def sample(program: Any, n: int, seed: int | None = None) -> Program:
    """The same program with a fixed Latin hypercube sample of `n` equally likely scenarios.

    Returns:
        A program, for `solve`, `evaluate` and the other two-stage calls.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
    """
    size, stream = whole_number("n", n, least=1), Stream(choose_seed(seed), Purpose.SAMPLE, 0)

    def sampled() -> CompiledModel:
        compiled = compile_model(program)
        problem = as_two_stage(compiled.problem, "sample")
        second, names = problem.second_stage, problem.second_stage.distribution.names
        if size > (most := min(MOST_SAMPLED_SCENARIOS, MOST_SAMPLED_NUMBERS // max(len(names), 1))):
            raise UsageError(
                f"A sample of {size:,} scenarios is too large to hold: the limit for this program is {most:,}. "
                "Take fewer, or pass the program itself to pyrsm.solve, which samples as it needs."
            )
        table = Table.equally_likely(second.distribution.draw(size, np.random.default_rng(stream.entropy())))
        second = replace(second, distribution=Distribution([table], names))
        return replace(compiled, problem=replace(problem, second_stage=second))

    return Program(sampled)


def extensive_form(program: Any) -> Any:
    """A plain Pyomo model with one copy of the second stage for each scenario, for any solver.

    Returns:
        A ConcreteModel with the variables `first[name]` and `scenario[k].second[name]`, and an `objective`. A
        cvar or an expected value adds variables and constraints of its own.

    Raises:
        ValueError: If the scenarios are too many, or a lower cost in one could harm the objective or a constraint.
    """
    problem = with_thresholds(as_two_stage(compile_model(program).problem, "extensive_form"))
    if needs_links(problem):
        check_links(problem, "extensive_form")
    else:
        check_structure(problem, "extensive_form")
        check_size(problem.second_stage, "extensive_form")
    return extensive_model(with_links(problem), problem.second_stage.distribution.enumerated())
