"""Programs of one scenario. They give a first plan, and a bound on the optimum, long before the whole is solved."""

import math
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import SolverError
from pyrsm.solvers.programs import Clock, LinearProgram, NonlinearProgram, Solution, Status
from pyrsm.twostage.extensive import extensive_program, first_guess
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Table

TOLERANCE, MOST_NODES = 1e-3, 20


def mean_gives_a_bound(whole: TwoStageProblem) -> bool:
    """By Jensen's inequality."""
    return (stage := whole.second_stage.linear) is not None and stage.has_fixed_recourse and whole.has_linear_algebra


def for_the_mean(whole: TwoStageProblem, sample: Table, clock: Clock) -> Solution:
    """The second stage's integers are relaxed. The bound is one on the sample's optimum, or else minus infinity."""
    if len((second := whole.second_stage).stages) > 1:
        return Solution(Status.FAILED)
    mean = Table.equally_likely(sample.mean[None])
    program = extensive_program(whole, mean, None if second.linear is None else second.linear.mean_entries(sample))
    program = replace(program, integer=program.integer & (np.arange(program.integer.size) < whole.start.size))
    found = _roughly(whole, program, mean, clock)
    return found if mean_gives_a_bound(whole) else replace(found, bound=-math.inf)


def for_one(whole: TwoStageProblem, scenario: Floats, clock: Clock) -> Solution:
    return _roughly(whole, extensive_program(whole, alone := Table.equally_likely(scenario[None])), alone, clock)


def wait_and_see_bound(whole: TwoStageProblem, sample: Table, clock: Clock) -> float:
    """Each scenario gets a first stage of its own, and no integers. Links would not survive that."""
    total, is_possible = -math.inf if whole.links else 0.0, sample.probabilities > 0
    for scenario, probability in zip(sample.rows[is_possible], sample.probabilities[is_possible], strict=True):
        if math.isinf(total) or clock.must_stop():
            return -math.inf
        program = extensive_program(whole, alone := Table.equally_likely(scenario[None]))
        total += probability * _roughly(whole, replace(program, integer=program.integer & False), alone, clock).bound
    return float(total)


def _roughly(whole: TwoStageProblem, program: LinearProgram | NonlinearProgram, one: Table, clock: Clock) -> Solution:
    """The solve does not depend on these programs, so a solver's failure on one is no error."""
    try:
        solvers = replace(whole.solvers, clock=clock)
        return solvers.solve(program, TOLERANCE, first_guess(whole, one, whole.start), MOST_NODES)
    except SolverError:
        return Solution(Status.FAILED)
