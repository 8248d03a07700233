"""How a solve ended."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.result import Result, Status
from pyrsm.solvers.programs import Clock


class Ending(Enum):
    """Why a search ended, as the sentence that opens its message."""

    BUDGET = "{method} spent its budget."
    CONVERGED = "{method} converged."
    GIVING_UP = "{method} stopped without converging."
    SOLVER_LIMIT = "{method} ended at a limit of its solver."
    TIME_LIMIT = "{method} was stopped by the time limit; this is the best decision so far."
    CALLBACK = "{method} was stopped by the callback; this is the best decision so far."
    INTERRUPT = "{method} was interrupted (Ctrl-C); this is the best decision so far."
    EXCEPTION = "{method} was stopped by an exception; this is the best decision so far."
    RUNNING = "{method} is still running; this is the best decision so far."

    @property
    def is_stop(self) -> bool:
        """Whether the search was not done yet."""
        return self not in (Ending.BUDGET, Ending.CONVERGED, Ending.GIVING_UP, Ending.SOLVER_LIMIT)

    def status(self, fault: Status | None) -> Status:
        """`fault` is what is wrong with the answer. A search that was stopped says so instead: it was not done."""
        if self is Ending.SOLVER_LIMIT:
            return fault or "solver_limit"
        if not self.is_stop:
            return fault or ("converged" if self is Ending.CONVERGED else "budget")
        if self in (Ending.RUNNING, Ending.EXCEPTION):
            return "running" if self is Ending.RUNNING else "error"
        return "time_limit" if self is Ending.TIME_LIMIT else "interrupted"


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, with what is needed to load it into the model."""

    result: Result
    ending: Ending
    x: Floats  # the answer, with the hidden variables
    means: Floats  # of each output, there
    slopes: Floats | None = None  # of those means in the variables, if the method has a surrogate
    binding: Mask = field(default_factory=lambda: np.zeros(0, bool))  # for each side of a stochastic constraint
    duals: Callable[[Clock], tuple[dict[str, float], list[float]]] | None = None  # as `duals_at`, in place of slopes
