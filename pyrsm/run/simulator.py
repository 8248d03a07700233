"""Between a decision and the user's code: the simulations' inputs there, and their replies in the problem's terms."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import Evaluator, each_depends_on
from pyrsm.run.black_box import Box
from pyrsm.run.jobs import Boxes, Reply
from pyrsm.run.table import Columns

MOST_NEWTON_STEPS = 20


class Simulator:
    """All of a model's simulations, as one function of the decision."""

    def __init__(self, boxes: Sequence[Box], inputs: ca.Function, columns: Sequence[int] | None = None) -> None:
        """`inputs` maps the variables to all the boxes' inputs, end to end.

        `columns` picks the problem's outputs from the boxes', where a cvar needs a copy of one.
        """
        self.boxes, self._inputs, self.inputs_at = Boxes(boxes), inputs, Evaluator(inputs)
        self._columns = list(range(sum(box.output_count for box in self.boxes.all)) if columns is None else columns)
        self._is_optional = np.array(
            [own in self.boxes.simulations for own in boxes for _ in range(own.output_count)], bool
        )
        self.as_released: Callable[[], tuple[Problem, Simulator]] | None = None  # for journals of release 0.1.0
        self.columns: Columns | None = None  # in a table of runs, which a model with a second stage has not
        self._last_chains: list[sparse.csr_array] | None = None

    def outputs(self, replies: Sequence[Reply]) -> Floats:
        """Runs by outputs, with NaN for any that is not finite. A second stage with no optimum spoils its whole run."""
        table = np.reshape([own.outputs for own in replies], (len(replies), self._is_optional.size))
        is_lost = ~np.isfinite(table)
        return np.where(is_lost | is_lost[:, ~self._is_optional].any(axis=1)[:, None], np.nan, table)[:, self._columns]

    def names_of(self, outputs: Sequence[int]) -> list[str]:
        return [self.columns.outputs[self._columns[at]] if self.columns else f"output {at + 1}" for at in outputs]

    def gradients(self, x: Floats, reply: Reply) -> Floats:
        """Outputs by variables, with NaN rows for outputs that have none."""
        if reply.gradients is None:
            return np.full((len(self._columns), x.size), np.nan)
        rows = [
            np.full((box.output_count, x.size), np.nan) if slopes is None else slopes @ chain
            for box, slopes, chain in zip(self.boxes.all, reply.gradients, self._chains(x), strict=True)
        ]
        return np.vstack(rows)[self._columns]

    def decisions_for(self, inputs: Floats, problem: Problem, guesses: Sequence[Floats | None] = ()) -> Floats:
        """For each row of inputs, a decision at which the simulations get them. It is all NaN if there is none.

        `guesses` may have values of the problem's `read` variables. Most often the inputs are those values themselves.
        """
        decisions, found = np.tile(problem.start, (len(inputs), 1)), dict[bytes, Floats | float]()
        for x, own, guess in zip(decisions, inputs, guesses or [None] * len(inputs), strict=True):
            if (guess := own if guess is None else guess).size == problem.read.size:
                x[problem.read] = guess
            if not np.array_equal(self.inputs_at(x), own):
                if (key := own.tobytes()) not in found:
                    found[key] = self._decision_for(own, problem)
                x[:] = found[key]
        return decisions

    def _decision_for(self, inputs: Floats, problem: Problem) -> Floats | float:
        """By Gauss-Newton steps from the start."""
        x, free = problem.start.copy(), problem.read
        for _ in range(MOST_NEWTON_STEPS):
            if not np.any(miss := inputs - self.inputs_at(x)) or not np.isfinite(miss).all():
                break
            slopes = np.vstack([chain.toarray()[:, free] for chain in self._chains(x)]) * problem.magnitude[free]
            x[free] += np.linalg.lstsq(np.nan_to_num(slopes), miss, rcond=None)[0] * problem.magnitude[free]
        for choice in problem.choices:  # the steps leave a blend of options that has the right number
            x[choice.binaries] = choice.numbers == np.round(choice.numbers @ x[choice.binaries])
        return x if np.allclose(self.inputs_at(x), inputs, rtol=1e-9, atol=1e-12) else math.nan

    def _chains(self, x: Floats) -> list[sparse.csr_array]:
        """Each box's inputs, differentiated in the variables."""
        if self._last_chains is None or not self._is_linear:
            whole = sparse.csr_array(self._jacobian(x).sparse())
            self._last_chains = [whole[part] for part in self.boxes.parts]
        return self._last_chains

    @cached_property
    def _jacobian(self) -> ca.Function:
        x = ca.SX.sym("x", self._inputs.size1_in(0))
        return ca.Function("chain", [x], [ca.jacobian(self._inputs(x), x)])

    @cached_property
    def _is_linear(self) -> bool:
        x = ca.SX.sym("x", self._inputs.size1_in(0))
        return not each_depends_on(self._inputs(x), x, nonlinearly=True).any()
