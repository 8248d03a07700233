"""Ask and tell, for runs that are made elsewhere."""

import os
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pyrsm.api.pending import PendingRun, PendingRuns
from pyrsm.api.prior import with_prior_runs
from pyrsm.api.told import in_order
from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, count, describe, listing, whole_number
from pyrsm.methods.auto import Auto
from pyrsm.methods.registry import resolve
from pyrsm.modeling.compiled import CompiledModel, Program
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.modeling.from_scipy import as_point, compile_function
from pyrsm.result import Result
from pyrsm.run.black_box import RANDOMNESS, told
from pyrsm.run.jobs import Job, Order, Reply
from pyrsm.run.settings import Settings
from pyrsm.run.simulation_solve import SimulationSolve
from pyrsm.run.solve import Method
from pyrsm.solvers.programs import Clock


@dataclass(frozen=True, eq=False)
class Trial:
    """One run to make: at the inputs `x`, with either `rng` or `seed` for its randomness.

    `values` has the inputs by name, with each Choice's option. In `x` that is its number, counted from 1.
    """

    x: Floats
    rng: np.random.Generator = field(repr=False)
    seed: int
    _job: Job = field(repr=False)
    values: dict[str, Any] = field(default_factory=dict, repr=False)


class Optimizer:
    """A solve in which you make the runs: `ask` for them, and `tell` their results.

    The arguments are those of `minimize`. In place of `x0` it takes a Pyomo model, whose Simulations may have None for
    a function. With several Simulations, a run's `x` has their inputs end to end, and its result is a list with what
    each of them returned.

    With a journal, the same call after a restart of Python goes on where it was, and asks for just the runs that were
    not yet told. You can also tell it runs that it handed out before the restart.
    """

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        constraints: Any = (),
        jac: bool = False,
        log: Iterable[int] | None = None,
        budget: int | None = None,
        method: str | Auto | Method = "auto",
        seed: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        solver: Any = None,
        confidence: float = 0.95,
        prior_runs: Any = None,
        batch_size: int | None = None,
        abs_tolerance: float | None = None,
    ) -> None:
        settings = Settings.among(locals() | {"progress": False})
        self._model: CompiledModel | None = None
        if isinstance(x0, Program) or hasattr(x0, "component_objects"):
            if bounds is not None or constraints != () or jac or log is not None:
                raise UsageError("A model has its own bounds, constraints, jac and log. State them there, not here.")
            self._model = compile_model(x0, is_told=True)
            problem, simulator = self._model.problem, self._model.simulator
        else:
            problem, simulator = compile_function(told, x0, bounds, constraints, jac, log)
            simulator.boxes.simulations[0].label = "A run"
        if simulator.columns is None:
            raise UsageError("An Optimizer hands out a Simulation's runs. Pass a two-stage model to pyrsm.solve.")
        self._boxes, self._columns = simulator.boxes.simulations, simulator.columns
        settings = with_prior_runs(settings, problem, simulator)
        self._loop = SimulationSolve(problem, simulator, resolve(method, problem, settings.budget), settings)
        self._steps, self._release = self._loop.steps(), weakref.finalize(self, self._loop.exits.close)
        self._pending = PendingRuns(self._loop)
        self._advance()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the journal. That also happens when all is done and told, and when this object is deleted."""
        self._release()

    @property
    def done(self) -> bool:
        """Whether the solve has ended, so that it needs no more runs."""
        return self._order is None

    def ask(self, n: int | None = None) -> list[Trial]:
        """A list of `Trial` objects, which are runs to make in any order or at once. It is empty once all is done.

        Without `n`, these are the runs that the method waits for, and you get the same ones until you tell them.

        With `n`, you get so many runs that were not handed out before, also while others are untold. The default method
        makes up the number with spare runs near its current decision. You get fewer from a published method, in the
        final selection, just before the final estimate, and when the budget is all handed out.

        A run that is never told is no failure. Once as many later runs have been told as are out, its point is handed
        out again on another stream. The first of the two to be told counts, and both are charged to the budget. A lost
        run of the final estimate is not replaced: `done` then stays false, and `ask()` lists what is missing.
        """
        n = None if n is None else whole_number("n", n, least=0)
        if self._order is None:
            return []
        pending = self._pending.awaited(self._order) if n is None else self._pending.new(self._order, n)
        return [self._trial(run.job) for run in pending]

    def _trial(self, job: Job) -> Trial:
        rng, seed = (RANDOMNESS[name](job.stream.entropy()) for name in ("rng", "seed"))
        return Trial(job.inputs.copy(), rng, seed, job, self._columns.named(job.inputs))

    def tell(self, values: Iterable[Any], runs: Sequence[Trial] | None = None) -> None:
        """Give the results of some runs.

        Args:
            values: A list, an array or a Series in the order of the runs, with NaN for a run that failed. For named
                outputs it may be a DataFrame with a row for each run. A dict or a set is refused.
            runs: The runs that the values belong to. By default those of the latest `ask()`, or after `ask(n)` all
                that are out.

        Raises:
            ValueError: If the values do not match the runs that are waited for, or cannot be read.
        """
        self._check_open(is_needed=runs is None)
        pending = self._pending_among(runs)
        values = in_order(values, has_named_outputs=len(self._boxes) == 1 and self._boxes[0].outputs is not None)
        if len(values) != len(pending):
            raise UsageError(
                f"tell got {count(len(values), 'value')} for {count(len(pending), 'run')}. Give one for each, with "
                "NaN for a run that failed, or name those that are finished with tell(values, runs)."
            )
        self._pending.tell(pending, list(map(self._reply, values)), self._order)
        if self._order is None or not self._order.missing:
            self._advance()

    def _pending_among(self, runs: Sequence[Trial] | None) -> list[PendingRun]:
        if runs is None:
            assert self._order is not None
            return self._pending.untold(self._order)
        if isinstance(runs, set | frozenset) and len(runs) > 1:
            raise UsageError("runs is a set, which has no order to match the values by. Pass a list of runs.")
        runs = list(runs) if isinstance(runs, Iterable) else [runs]
        if others := [run for run in runs if not isinstance(run, Trial)]:
            raise UsageError(
                f"runs holds {describe(others[0])}, which is not a run from ask(). The values come first: "
                "tell(values, runs)."
            )
        return self._pending.find([run._job for run in runs], self._order)

    def add(self, x: Any, value: Any) -> None:
        """A run of your own choosing, which costs no budget. `x` is like a run's `x`, or like its `values`."""
        self._check_open(is_needed=True)
        columns = self._columns
        if hasattr(x, "keys"):
            if missing := [name for name in columns.places if name not in x]:
                raise UsageError(f"x has no {listing(missing)}. Give a value for each of {listing(columns.places)}.")
            given = [
                columns.number(name, x[name], "x") if name in columns.options else x[name] for name in columns.places
            ]
            x = columns.inputs_from(as_point("x", given)[None])[0]
        if (inputs := as_point("x", x)).size != len(columns.inputs):
            raise UsageError(f"x has {count(inputs.size, 'number')}. Give one for each of {listing(columns.inputs)}.")
        self._pending.add(inputs, self._reply(value))

    def _check_open(self, is_needed: bool) -> None:
        if not self._release.alive or (is_needed and self._order is None):
            raise UsageError("This Optimizer has ended, and waits for no runs. Call result(), or make a new one.")

    def _reply(self, value: Any) -> Reply:
        """Of several simulations, a list with what each returned."""
        values = [value] * len(self._boxes)
        if len(self._boxes) > 1 and not (isinstance(value, float) and np.isnan(value)):
            if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(self._boxes):
                raise UsageError(
                    f"A run's value is {describe(value)}. Give a list with what each of the model's "
                    f"{len(self._boxes)} simulations returned."
                )
            values = list(value)
        outputs, gradients = zip(*(box.read(own) for box, own in zip(self._boxes, values, strict=True)), strict=True)
        has_gradients = any(own is not None for own in gradients)
        return Reply([number for own in outputs for number in own], list(gradients) if has_gradients else None)

    def _advance(self) -> None:
        try:
            self._order: Order | None = next(self._steps, None)
        except BaseException:
            self.close()
            raise
        if self._order is None and not self._pending:
            self.close()

    def result(self) -> Result:
        """The best decision so far, which is also loaded into a model. Until it is `done`, the status is "running".

        Its objective is the search's own estimate until some runs of the final estimate have been told.
        """
        outcome = self._loop.outcome_so_far()
        if self._model is not None:
            self._model.remember(outcome.x, outcome.means)
            self._model.load(outcome.result.x)
            self._model.load_duals(outcome, Clock())
        return outcome.result
