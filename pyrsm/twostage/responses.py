"""What the second stage does in each scenario, at one decision."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.jobs import Boxes
from pyrsm.run.runner import Runner
from pyrsm.solvers.programs import Clock, Solution, Status
from pyrsm.twostage.box import box_in
from pyrsm.twostage.duals import multipliers
from pyrsm.twostage.extensive import column_ends, extensive_program, stages_in
from pyrsm.twostage.links import solved_together
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Table


def responses(
    problem: TwoStageProblem, runner: Runner, x: Floats, every: Table, chosen: list[int], with_duals: bool
) -> list[Solution]:
    """For the chosen ones of all scenarios: y, the cost to minimize, and that cost's slope in each row's limit."""
    found = _together(problem, x, with_duals) if problem.expectations else {}
    alone = [at for at in chosen if at not in found]
    size = box_in(runner.simulator.boxes).chunk(len(alone), is_relaxed=False)
    parts = [alone[first : first + size] for first in range(0, len(alone), size)]
    action, chunks = partial(_solutions, x=x, with_duals=with_duals), [every.rows[part] for part in parts]
    for at, solutions in runner.share_out(action, chunks, bool, list(range(len(parts)))):
        found |= dict(zip(parts[at], solutions, strict=True))
        runner.bar.update(len(solutions))
    return [found[at] for at in chosen]


def _solutions(boxes: Boxes, scenarios: Floats, x: Floats, with_duals: bool) -> list[Solution]:
    return box_in(boxes).solutions(x, scenarios, Clock(), with_duals)


def _together(problem: TwoStageProblem, x: Floats, with_duals: bool) -> dict[int, Solution]:
    """A scenario of probability zero is left out, since the others do not care what it does."""
    whole, every, point = solved_together(problem, x, Clock())
    ys, found = np.split(point, column_ends(whole, every))[1:-1], {}
    row_ends = np.cumsum([len(whole.constraints.names), *(len(own.row_names) for own in stages_in(whole, every))])
    duals = multipliers(extensive_program(whole, every), point, Clock()) if with_duals else None
    for at in np.flatnonzero(every.probabilities).tolist():
        stage = problem.second_stage.stage_for(scenario := every.rows[at])
        y = ys[at][: len(stage.names)]
        found[at] = Solution(Status.SOLVED, y, float(stage.outputs(x, y, scenario)[0]))
        if with_duals:
            own = np.full(len(stage.row_names), math.nan) if duals is None else duals[0][row_ends[at] :]
            weight = every.probabilities[at] * (whole.recourse_weight or 1)
            found[at] = replace(found[at], duals=own[: len(stage.row_names)] / weight)
    return found
