"""Bonmin, kept quiet and away from Ctrl-C."""

import contextlib
import ctypes
import io
import itertools
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent import futures
from functools import cache
from pathlib import Path
from typing import Any, TextIO

import casadi as ca

from pyrsm.arrays import Floats, Mask
from pyrsm.solvers.programs import Clock, Solution, Status

MOST_NODES = 2000
_ONE_AT_A_TIME = threading.Lock()  # it has global state
QUIET_BONMIN = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "calc_lam_p": False,
    "calc_lam_x": False,
    "bonmin.sb": "yes",
    "bonmin.print_level": 0,
    "bonmin.bb_log_level": 0,
}


class Bonmin:
    """Called like any solver from `casadi.nlpsol`. It ends when the clock's time is up, or at Ctrl-C."""

    def __init__(self, model: dict[str, Any], integer: Mask, clock: Clock, **options: float) -> None:
        seconds = min(max(clock.seconds_left(), 0.01), 1e9)
        own = {f"bonmin.{name}": value for name, value in (options | {"time_limit": seconds}).items()}
        self._solver = ca.nlpsol("branching", "bonmin", model, QUIET_BONMIN | own | {"discrete": integer.tolist()})
        self._clock, self._was_stopped = clock, False

    def __call__(self, **arguments: Any) -> dict[str, ca.DM]:
        """Bonmin takes Ctrl-C for itself, and ends the process at the second. So this thread keeps taking it back."""
        handler, must_abort = signal.getsignal(signal.SIGINT), _abort_flag()
        has_signals = handler is not None and threading.current_thread() is threading.main_thread()

        def is_done() -> bool:
            done = futures.wait([solving], timeout=0.02).done
            if has_signals:
                signal.signal(signal.SIGINT, handler)
            return bool(done)

        with _ONE_AT_A_TIME, _away_from_options(), futures.ThreadPoolExecutor(1) as pool:
            must_abort.value = False
            solving = pool.submit(self._silently, arguments)
            try:
                while not (is_done() or self._clock.must_stop()):
                    pass
            finally:
                # Raised between two nodes, the flag makes each later one repeat the last answer, and the tree never
                # ends. So it is lowered and raised again, until it meets Ipopt at work.
                self._was_stopped, pulses = not solving.done(), itertools.cycle([True, True, False])
                while not solving.done():
                    must_abort.value = next(pulses)
                    is_done()
                must_abort.value = False
                is_done()
        return solving.result()

    def stats(self) -> dict[str, Any]:
        """A search that was told to abort claims to have finished."""
        return {"success": False, "return_status": "LIMIT_EXCEEDED"} if self._was_stopped else self._solver.stats()

    def _silently(self, arguments: dict[str, Any]) -> dict[str, ca.DM]:
        with contextlib.redirect_stdout(_OtherThreads(sys.stdout)):  # no option silences it
            return self._solver(**arguments)


@cache
def _abort_flag() -> ctypes.c_bool:
    """Bonmin's own. Where the library does not show it, only the time limit ends a search."""
    for path in sorted(Path(ca.__file__).parent.glob("libbonmin[.-]*")):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            # Of the library's several names, only the one that is loaded has the flag that counts.
            return ctypes.c_bool.in_dll(ctypes.CDLL(str(path), getattr(os, "RTLD_NOLOAD", 0)), "BonminAbortAll")
    return ctypes.c_bool()


@contextlib.contextmanager
def _away_from_options() -> Iterator[None]:
    """Bonmin always reads a bonmin.opt in the working folder, and aborts the process if it dislikes a line."""
    with contextlib.ExitStack() as stack:
        if Path("bonmin.opt").exists():
            stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        yield


class _OtherThreads(io.StringIO):
    """Drops what this thread prints, and passes on what the others do."""

    def __init__(self, stream: TextIO | None) -> None:
        super().__init__()
        self._stream, self._silent = stream, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if self._stream is None or threading.get_ident() == self._silent else self._stream.write(text)


class BonminModel:
    """Solved like `Ipopt`, with some variables integer. It is set up anew each time, for its time limit."""

    def __init__(self, model: dict[str, Any], integer: Mask, clock: Clock) -> None:
        self._model, self._integer, self._clock = model, integer, clock

    def solve(self, guess: Floats, data: Floats, bounds: Floats, limits: Floats) -> Solution:
        if self._clock.must_stop():
            return Solution(Status.STOPPED)
        solver = Bonmin(self._model, self._integer, self._clock, node_limit=MOST_NODES, allowable_fraction_gap=1e-4)
        try:
            found = solver(x0=guess, p=data, lbx=bounds[0], ubx=bounds[1], lbg=limits[0], ubg=limits[1])
        except RuntimeError:  # so it reports algebra that it could not evaluate
            return Solution(Status.FAILED)
        report, value = solver.stats(), float(found["f"])
        if report["success"]:
            status = Status.SOLVED
        elif report["return_status"] == "LIMIT_EXCEEDED":
            status = Status.STOPPED if self._clock.must_stop() else Status.LIMITED
        else:
            status = Status.INFEASIBLE if report["return_status"] == "INFEASIBLE" else Status.FAILED
        return Solution(status, found["x"].full().ravel(), value) if abs(value) < 1e49 else Solution(status)
