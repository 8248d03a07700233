"""A SciPy constraint's function as CasADi algebra, which is checked against the function itself.

`float` or `math.sqrt` of a symbol is just NaN, and a `max` or an `if` can then drop it without a sign. So a trace may
be right at the start and wrong elsewhere.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, assignments
from pyrsm.problem.symbolic import Evaluator, column, each_depends_on

PROBES, DECADES = 40, (-1, 4)  # points that are tried at the outset, and their distances in sizes of the start
RELATIVE, ABSOLUTE, ABSOLUTE_IF_CONSTANT = 1e-5, 1e-8, 1e-14
ROUNDING = 1e-9  # of a row's terms, which may cancel
MOST_REMEMBERED = 1000  # points that were checked


class Trace:
    """`body` is the function's value on the symbols x."""

    def __init__(
        self, name: str, function: Callable[[Any], Any], x: ca.SX, start: Floats, lower: Floats, upper: Floats
    ) -> None:
        self._name, self._function, self._x, self._start = name, function, x, start
        symbols = np.empty(x.numel(), object)
        for index in range(x.numel()):
            symbols[index] = x[index]
        with warnings.catch_warnings(action="ignore"):
            self._at_start = self._on_numbers(start)
            try:
                traced = function(symbols)
                parts = traced if isinstance(traced, list | tuple | np.ndarray) else [traced]
                self.body = column(ca.vec(ca.SX(part)) for part in parts)
                self._values = Evaluator(ca.Function("traced", [x], [self.body]))
            except Exception as error:
                raise self._refusal(f"on symbols it raised {type(error).__name__}") from None
            self._floor = np.where(each_depends_on(self.body, x), ABSOLUTE, ABSOLUTE_IF_CONSTANT)
            self._compare(start)
            for point in _probes(start, lower, upper):
                if np.isfinite(self._values(point)).all():  # far out, one of the two may overflow first
                    self._compare(point)

    def check(self, point: Floats) -> None:
        """A model is read once, so a function whose data has changed since then says nothing about its trace."""
        try:
            self._compare(point)
        except UsageError:
            if np.array_equal(self._on_numbers(self._start), self._at_start, equal_nan=True):
                raise

    def _on_numbers(self, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.ravel(np.array(self._function(point.copy()), float))

    def _compare(self, point: Floats) -> None:
        """Where the function is undefined, there is nothing to compare."""
        try:
            own = self._on_numbers(point)
        except Exception:
            return
        traced = self._values(point)
        if own.size != traced.size:
            raise self._refusal(f"it gives {own.size} values on numbers, but {traced.size} on symbols")
        with np.errstate(all="ignore"):
            excess = np.abs(own - traced) - RELATIVE * np.abs(traced) - self._floor
            differs = ~((own == traced) | np.isnan(own) | (excess <= 0))
            if differs.any():
                differs &= ~(excess <= ROUNDING * np.nan_to_num(self._terms(point), posinf=0))
        if differs.any():
            row, where = np.argmax(differs), assignments((f"x[{at}]" for at in range(point.size)), point)
            raise self._refusal(f"at ({where}) it gives {own[row]:g} on numbers, but {traced[row]:g} on symbols")

    @cached_property
    def _terms(self) -> Evaluator:
        sizes = ca.mtimes(ca.fabs(ca.jacobian(self.body, self._x)), ca.fabs(self._x))
        return Evaluator(ca.Function("terms", [self._x], [ca.densify(sizes)]))

    def _refusal(self, cause: str) -> UsageError:
        return UsageError(
            f"{self._name} has no CasADi form: {cause}. Write it with arithmetic and NumPy functions such as np.exp, "
            "without `if`, `float`, `max`, `min`, the math module or randomness. "
            "For max(a, b) <= c, return both a and b."
        )


class CheckedInputs(Evaluator):
    """Each point that is to be run passes through here, the answer too. The traces must be right at all of them."""

    def __init__(self, inputs: ca.Function, traces: Sequence[Trace], lower: Floats, upper: Floats) -> None:
        super().__init__(inputs)
        self._traces, self._lower, self._upper, self._checked = traces, lower, upper, set[bytes]()

    def __call__(self, *arguments: Floats) -> Floats:
        point = super().__call__(*arguments)
        if (key := point.tobytes()) not in self._checked and np.all((self._lower <= point) & (point <= self._upper)):
            for trace in self._traces:
                trace.check(point)
            if len(self._checked) >= MOST_REMEMBERED:
                self._checked.clear()
            self._checked.add(key)
        return point


def _probes(start: Floats, lower: Floats, upper: Floats) -> Iterator[Floats]:
    """Ever further from the start, in opposite pairs, and within the bounds."""
    rng, sizes = np.random.default_rng(0), np.where(start == 0, 1, np.abs(start))
    for distance in np.logspace(*DECADES, PROBES // 4):
        for direction in (rng.uniform(-1, 1, start.size), rng.uniform(0, 1, start.size)):
            for sign in (1, -1):
                edge = np.clip(start + sign * np.sign(direction) * distance * sizes, lower, upper)
                yield start + np.abs(direction) * (edge - start)
