"""One call of the user's Pyomo solver: with our limits, in silence, and with the solver left as it was."""

import contextlib
import inspect
import io
import itertools
import math
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.opt.base import OptSolver
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver as ToldOfChanges

from pyrsm.errors import UsageError, describe, listing
from pyrsm.solvers.contract import contract_of
from pyrsm.solvers.expressions import degrees
from pyrsm.solvers.highs import end_threads
from pyrsm.solvers.programs import Clock, Effort, SolverStopped

LEAST_SECONDS = 0.01  # some solvers take zero for no limit


class Report(NamedTuple):
    """What the solver says of a call. None of it has been checked."""

    ending: str  # one of Pyomo's termination conditions
    has_point: bool = False  # if so, the model's variables hold it
    bound: float | None = None
    message: str = ""
    was_stopped: bool = False  # by our clock
    is_early: bool = False  # it ended for lack of time before that time had passed
    effort: Effort = Effort(0.0, 0.0)  # the gaps that the solver was allowed


class NamedSolver:
    """The solver that the user gave, through any of Pyomo's interfaces. The user's own options win over ours."""

    def __init__(self, solver: Any, name: str) -> None:
        self.name, self.contract, self._solver = name, contract_of(solver), solver
        self.has_answered = False

    @classmethod
    def checked(cls, given: Any) -> Self:
        """From its name, or as it is."""
        with _silence():
            solver = pyo.SolverFactory(given) if isinstance(given, str) else given
            if isinstance(solver, type) or not (hasattr(type(solver), "solve") and hasattr(type(solver), "available")):
                raise UsageError(
                    f"solver must be 'highs', 'ipopt', or a Pyomo solver or its name, not {describe(given)}."
                )
            name = given if isinstance(given, str) else getattr(solver, "name", None) or _class_name(solver)
            if name == "pyrsm":
                raise UsageError("solver must be an ordinary solver for pyrsm's steps, not pyrsm itself. Leave it out.")
            if isinstance(solver, appsi.Solver) and not isinstance(solver, appsi.LegacySolverInterface):
                raise UsageError(f"Pass an APPSI solver as pyo.SolverFactory('appsi_{name.lower()}') gives it.")
            takes_flag = "exception_flag" in inspect.signature(solver.available).parameters
            if not (solver.available(False) if takes_flag else solver.available()):
                raise UsageError(
                    f"The solver '{name}' is not available to Pyomo. Install it, or leave solver out: "
                    "HiGHS and Ipopt come with pyrsm."
                )
        return cls(solver, str(name))

    def refuse_integers(self, names: Sequence[str]) -> None:
        """If it would take these integer variables for continuous ones."""
        if len(names) and not self.contract.takes_integers:
            raise UsageError(
                f"The solver '{self.name}' ignores integers, but the model has the integer {listing(names)}. "
                "Leave solver out, or pass the name solver='ipopt', which adds Bonmin for the integers."
            )

    def refuse_beyond_quadratic(self, quantities: ca.SX, variables: ca.SX, names: Sequence[str] = ()) -> None:
        """If it takes no more than that. The first quantities may have `names`."""
        if self.contract.degree == 2 and (is_beyond := degrees(variables, quantities) > 2).any():
            beyond = list(itertools.compress(names, is_beyond))
            raise UsageError(
                f"The solver '{self.name}' needs linear or quadratic algebra, but {listing(beyond) or 'the model'} "
                "is not. Leave solver out, or name another."
            )

    @property
    def takes_partial_starts(self) -> bool:
        """Whether `warmstart=True` makes it complete the values that some of the variables have."""
        return isinstance(self._solver, OptSolver) and bool(self._solver.warm_start_capable())

    def run(self, model: Any, effort: Effort, clock: Clock, is_warm: bool = False) -> Report:
        """An exception becomes the ending "error". A variable that the solver leaves out keeps its value."""
        report = self._run(model, effort, clock, is_warm, is_anew=isinstance(self._solver, ToldOfChanges))
        if self.contract.adds_up_times and report.is_early:
            return self._run(model, effort, clock, is_warm, is_anew=True)
        return report

    def _run(self, model: Any, effort: Effort, clock: Clock, is_warm: bool, is_anew: bool) -> Report:
        """`is_anew` makes a persistent solver forget the model that it holds."""
        options, left = dict(self._options()), max(clock.seconds_left(), LEAST_SECONDS)
        contract, began = self.contract, time.monotonic()
        own_seconds = self._own(contract.seconds, "time_limit")
        seconds = min(left, math.inf if own_seconds is None else own_seconds)
        if math.isfinite(seconds):
            seconds = max(round(seconds), 1) if contract.counts_whole_seconds else seconds
            options |= dict.fromkeys(self._spellings_in_use(contract.seconds) or contract.seconds[:1], seconds)
        gaps = []
        for spellings, settings, ours in (
            (contract.gap, ("abs_gap",), effort.gap),
            (contract.relative_gap, ("rel_gap", "mip_gap"), effort.relative_gap),
        ):
            if (own := self._own(spellings, *settings)) is None and spellings:
                options[spellings[0]] = own = ours
            gaps.append(own or 0.0)
        try:
            with _unwound_by_sigterm(clock), self._left_as_it_was(), _silence(not self._setting("tee")):
                if is_anew:
                    self._solver.set_instance(model)
                report = self._call(model, options, seconds, is_warm)
        except Exception as error:
            report = Report("error", message=f"{type(error).__name__}: {error}")
        took = time.monotonic() - began
        if report.ending == "feasible" and took >= seconds:  # GLPK does not say why it ended
            report = report._replace(ending="maxTimeLimit")
        if _has_swallowed_ctrl_c(report) and not clock.must_stop():
            signal.raise_signal(signal.SIGINT)
        is_our_limit = math.isfinite(left) and (own_seconds is None or left <= own_seconds)
        was_stopped = clock.must_stop() or (report.ending == "maxTimeLimit" and is_our_limit)
        is_early = report.ending == "maxTimeLimit" and took < 0.9 * seconds and not clock.must_stop()
        return report._replace(was_stopped=was_stopped, is_early=is_early, effort=Effort(gaps[0], gaps[1]))

    def _call(self, model: Any, options: dict[str, Any], seconds: float, is_warm: bool) -> Report:
        solver = self._solver
        if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
            limit = {"time_limit": seconds} if math.isfinite(seconds) else {}
            found = solver.solve(
                model, load_solutions=False, raise_exception_on_nonoptimal_result=False, solver_options=options, **limit
            )
            if has_point := found.incumbent_objective is not None:
                found.solution_loader.load_vars()
            ending = legacy_termination_condition_map[found.termination_condition].value
            return Report(ending, has_point, found.objective_bound, str(found.termination_condition))
        if isinstance(solver, SystemCallSolver) and math.isfinite(seconds):
            seconds = math.ceil(seconds)  # Pyomo kills a program that runs a second longer
        limit = {"timelimit": seconds} if math.isfinite(seconds) else {}
        limit |= {"warmstart": True} if is_warm else {}
        found = solver.solve(model, load_solutions=False, **limit, **{"options": options} if options else {})
        if has_point := len(found.solution) > 0 and len(found.solution(0).variable) > 0:
            found.solver.status = pyo.SolverStatus.ok  # or Pyomo would not load it, and we could not check it
            model.solutions.load_from(found)
        words = (getattr(found.solver, name, None) for name in ("termination_message", "message"))
        message = next((text for text in words if isinstance(text, str)), "")
        return Report(str(found.solver.termination_condition), has_point, found.problem.lower_bound, message)

    def _options(self) -> Any:
        if isinstance(self._solver, SolverBase):
            return self._solver.config.solver_options.value()
        return getattr(self._solver, "options", {})

    def _setting(self, name: str) -> Any:
        """From the `config` that the newer interfaces have beside their options."""
        return getattr(getattr(self._solver, "config", None), name, None)

    def _spellings_in_use(self, spellings: tuple[str, ...]) -> list[str]:
        return [name for name in self._options() if _plain(name) in map(_plain, spellings)]

    def _own(self, spellings: tuple[str, ...], *settings: str) -> float | None:
        """The user's value of a limit, if there is one."""
        values = [*(self._options()[name] for name in self._spellings_in_use(spellings)), *map(self._setting, settings)]
        return next((float(value) for value in values if value is not None), None)

    @contextlib.contextmanager
    def _left_as_it_was(self) -> Iterator[None]:
        """Pyomo's newer interfaces keep a call's keywords for good, and others do so after an exception."""
        attributes = vars(self._solver)
        before = {name: value for name, value in attributes.items() if name.endswith(("config", "options"))}
        if isinstance(self._solver, LegacySolverWrapper):
            config = before["config"](preserve_implicit=True)
            attributes.update(config=config, options=config.solver_options)
        end_threads()
        try:
            yield
        finally:
            end_threads()
            attributes.update(before)


def _class_name(solver: Any) -> str:
    """Pyomo wraps the classes of its APPSI interface in one that is always called LegacySolver."""
    return next(kind.__name__ for kind in type(solver).__mro__ if not kind.__name__.startswith("LegacySolver"))


def _plain(option: str) -> str:
    return option.lower().replace("_", "").replace(" ", "")


def _has_swallowed_ctrl_c(report: Report) -> bool:
    """Gurobi and SCIP take the signal for themselves, so Python never hears of it."""
    return report.ending == "userInterrupt" or report.message.endswith(("terminated by the user.", ".interrupted"))


@contextlib.contextmanager
def _silence(is_wanted: bool = True) -> Iterator[None]:
    with LoggingIntercept(io.StringIO(), "pyomo"), contextlib.ExitStack() as stack:
        if is_wanted:
            stack.enter_context(capture_output(capture_fd=True))
        yield


@contextlib.contextmanager
def _unwound_by_sigterm(clock: Clock) -> Iterator[None]:
    """SIGTERM may reach only this process. If it is to stop the solve, it unwinds the call, which ends a program."""
    handler = signal.getsignal(signal.SIGTERM)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def unwind(number: int, frame: Any) -> None:
        handler(number, frame)
        if clock.must_stop():
            signal.signal(signal.SIGTERM, handler)
            raise SolverStopped

    try:
        signal.signal(signal.SIGTERM, unwind)
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
