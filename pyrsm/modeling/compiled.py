"""A model ready to solve, and the way back for its answer."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyrsm.arrays import Floats
from pyrsm.errors import number_between
from pyrsm.modeling.columns import columns_of
from pyrsm.modeling.definitions import Definitions
from pyrsm.modeling.recourse import Recourse
from pyrsm.modeling.simulation import Simulation
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import column
from pyrsm.run.black_box import Box
from pyrsm.run.outcome import Outcome
from pyrsm.run.simulator import Simulator
from pyrsm.solvers.programs import Clock
from pyrsm.subproblems.duals import duals_at
from pyrsm.twostage.box import SecondStageBox
from pyrsm.twostage.problem import TwoStageProblem, as_two_stage
from pyrsm.twostage.risk_averse import with_cvar


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """A Problem, with the Pyomo components that it was read from."""

    problem: Problem
    variables: Sequence[Any] = ()  # Pyomo's, in the order of x; none if the model has no home in Pyomo
    simulations: Sequence[Simulation] = ()
    inputs: ca.Function | None = None  # from x to the simulations' inputs, end to end
    recourse: Recourse | None = None
    constants: Sequence[Any] = ()  # the mutable Params and fixed variables that were read
    sources: Sequence[Sequence[Any]] = ()  # each simulation's inputs in Pyomo
    model: Any = None
    as_released: "Callable[[], CompiledModel] | None" = None  # how release 0.1.0 compiled it
    definitions: Definitions | None = None
    expected: Sequence[int] = ()  # the Recourse's numbers for the last outputs
    scenario_source: Callable[[Hashable, Floats], Any] | None = None  # from a scenario's name and data to its model

    @cached_property
    def simulator(self) -> Simulator:
        x, _ = self.problem.symbols()
        inputs = [] if self.inputs is None else [self.inputs(x)]
        boxes: list[Box] = [simulation.black_box() for simulation in self.simulations]
        if isinstance(self.problem, TwoStageProblem):
            boxes, inputs = [*boxes, SecondStageBox(self.problem)], [*inputs, x]
        blocks, first, columns = [*self.simulations, *([] if self.recourse is None else [self.recourse])], 0, []
        for block in blocks:
            columns += [first + at for at in (*range(len(block.mean)), *(at for at, _ in block.tails()))]
            first += len(block.mean)
        columns += [sum(box.output_count for box in boxes) - 1] * (len(self.problem.reads) - len(columns))
        simulator = Simulator(
            boxes,
            ca.Function("inputs", [x], [column(inputs)]),
            columns if self.problem.tails or self.expected else None,
        )
        if not isinstance(self.problem, TwoStageProblem):
            simulator.columns = columns_of(self.simulations)
        if (compile_again := self.as_released) is not None:
            simulator.as_released = lambda: ((old := compile_again()).problem, old.simulator)
        return simulator

    def load(self, x: Floats) -> None:
        for variable, value in zip(self.variables, x.tolist(), strict=False):
            if variable.value != value:
                variable.set_value(value, skip_validation=True)

    def load_duals(self, outcome: Outcome, clock: Clock) -> None:
        """Import Suffixes are emptied, as by any solver. `dual` and `rc` get this solve's values, if it has them."""
        suffixes = (
            []
            if self.model is None
            else [own for own in self.model.component_data_objects(pyo.Suffix, active=True) if own.import_enabled()]
        )
        for suffix in suffixes:
            suffix.clear()
        wanted = {own.local_name: own for own in suffixes if own.parent_block() is self.model}
        if not wanted.keys() & {"dual", "rc"}:
            return
        if outcome.slopes is None:
            rows, columns = outcome.duals(clock) if outcome.duals else ({}, [])
        else:
            rows, columns = duals_at(self.problem, outcome.x, outcome.means, outcome.slopes, outcome.binding, clock)
        if self.definitions is not None and columns:
            equalities, reduced = self.definitions.duals(outcome.x, outcome.means, rows)
            rows, columns = rows | equalities, [reduced.get(at, cost) for at, cost in enumerate(columns)]
        for constraint in self.model.component_data_objects(pyo.Constraint, active=True) if "dual" in wanted else ():
            if constraint.name in rows:
                wanted["dual"][constraint] = rows[constraint.name]
        for variable, cost in zip(self.variables, columns, strict=False) if "rc" in wanted else ():
            wanted["rc"][variable] = cost

    def remember(self, x: Floats, means: Floats) -> None:
        """Make `pyo.value` of each mean work at this decision."""
        ends = np.cumsum([len(simulation.quantities()) for simulation in self.simulations], dtype=int)
        inputs = self.simulator.inputs_at(x)
        for simulation, scalars, part, end in zip(
            self.simulations, self.sources, self.simulator.boxes.parts, ends, strict=False
        ):
            own = means[end - len(simulation.quantities()) : end]
            simulation.remember_estimates(scalars, inputs[part].tolist(), own.tolist())
        if self.recourse is not None:
            values = [*x[self.problem.shown].tolist(), *(constant() for constant in self.constants)]
            later = means[ends.max(initial=0) :].tolist()
            self.recourse.remember_estimates([*self.variables, *self.constants], values, later)
            self.recourse.remember_expected(dict(zip(reversed(self.expected), reversed(later), strict=False)))


class Program:
    """A two-stage program, for `solve`, `evaluate` and the other calls that take one."""

    def __init__(self, compiler: Callable[[], CompiledModel]) -> None:
        """The compiler runs at each use, so that a change to the user's model is seen."""
        self.compile = compiler
        self.compile()  # a mistake surfaces here

    def with_cvar(self, level: float, weight: float = 1) -> "Program":
        """A program whose objective also has `weight` times the CVaR of the second stage's cost.

        That leaves out the costs of the first stage alone. For the CVaR of the total, multiply those by `1 + weight`.

        Args:
            level: A probability such as 0.95. The CVaR is the mean over the worst share `1 - level` of the scenarios:
                the highest costs, or the lowest profits.
            weight: At least 0.
        """
        level = number_between("level", level, 0, 1)
        weight = 0.0 if isinstance(weight, Real) and weight == 0 else number_between("weight", weight, 0)

        def averse() -> CompiledModel:
            compiled = self.compile()
            return replace(compiled, problem=with_cvar(as_two_stage(compiled.problem, "with_cvar"), level, weight))

        return Program(averse)

    def __repr__(self) -> str:
        problem = as_two_stage(self.compile().problem, "A program")
        scenarios = problem.second_stage.distribution.describe_count()
        return f"<two-stage program: {len(problem.names):,} first-stage variables, {scenarios} scenarios>"
