"""The keywords that `solve` and `minimize` share."""

import copy
import inspect
import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from pyrsm.errors import UsageError, describe, number_between, whole_number
from pyrsm.result import Iteration
from pyrsm.run.parallel.executors import check_executor
from pyrsm.run.streams import choose_seed
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Deadline

MOST_WORKERS, MOST_IN_A_BATCH = 1024, 100_000


class Settings:
    """Checked, and with their defaults filled in."""

    def __init__(
        self,
        *,
        budget: int | None = None,
        seed: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Iteration], object] | None = None,
        progress: bool | None = None,
        tolerance: float | None = None,
        confidence: float | None = None,
        workers: int | None = None,
        executor: Any = None,
        journal: str | os.PathLike[str] | None = None,
        on_error: str | None = None,
        solver: Any = None,
        prior_runs: Any = None,
        batch_size: int | None = None,
        run_timeout: float | None = None,
        abs_tolerance: float | None = None,
    ) -> None:
        if callback is not None and not _takes_one_argument(callback):
            raise UsageError(f"callback must be a function of one history entry, not {describe(callback)}.")
        if progress not in (None, True, False):
            raise UsageError(f"progress must be True, False or None, not {describe(progress)}.")
        if executor is not None:
            check_executor(executor)
            if workers not in (None, 1):
                raise UsageError("Pass workers or executor, not both: an executor has its own workers.")
            if run_timeout not in (None, math.inf):
                raise UsageError(
                    "run_timeout cannot end a run on an executor's workers. Pass workers=N in place of the executor, "
                    "or leave run_timeout out. A Command has a timeout of its own, which holds anywhere."
                )
        if not isinstance(journal, str | os.PathLike | None):
            raise UsageError(f"journal must be the path of a file, not {describe(journal)}.")
        if on_error not in (None, "raise", "skip"):
            raise UsageError(f"on_error must be 'raise' or 'skip', not {describe(on_error)}.")
        self.budget = None if budget is None else whole_number("budget", budget, least=0)
        self.began, self.solvers = time.monotonic(), Solvers.named(solver)
        self.seed, self.seed_was_drawn = choose_seed(seed), seed is None
        self.time_limit = _seconds("time_limit", time_limit)
        self.run_timeout = _seconds("run_timeout", run_timeout)
        self.callback, self.progress, self.executor = callback, progress, executor
        self.batch_size = None if batch_size is None else count_up_to("batch_size", batch_size, 1, MOST_IN_A_BATCH)
        self.prior_runs = prior_runs  # as given, until `with_prior_runs` has read them
        self.tolerance = None if tolerance is None else number_between("tolerance", tolerance, 0, 1)
        self.abs_tolerance = None if abs_tolerance is None else number_between("abs_tolerance", abs_tolerance, 0)
        self.confidence = 0.95 if confidence is None else number_between("confidence", confidence, 0, 1)
        self.workers = 1 if workers is None else count_up_to("workers", workers, 1, MOST_WORKERS)
        self.journal, self.skips_errors = None if journal is None else Path(journal).expanduser(), on_error == "skip"

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a public call's arguments that are settings."""
        return cls(**{name: arguments[name] for name in KEYWORDS if name in arguments})

    def overtime(self) -> Deadline:
        """For the solver calls that follow a solve, which may pass its time limit by a twentieth."""
        return Deadline(self.began + 1.05 * self.time_limit - time.monotonic())

    def but(self, **changes: object) -> Self:
        vars(changed := copy.copy(self)).update(changes)
        return changed


KEYWORDS = tuple(inspect.signature(Settings).parameters)


def count_up_to(name: str, given: object, least: int, most: int) -> int:
    """Check a count whose items all take memory at once."""
    if (number := whole_number(name, given, least)) > most:
        raise UsageError(f"{name} is {number:,}, but the limit is {most:,}. Pass a smaller number.")
    return number


def _seconds(name: str, given: float | None) -> float:
    return math.inf if given in (None, math.inf) else number_between(name, given, 0)


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # a compiled function with no signature
        pass
    return True
