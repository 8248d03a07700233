"""Where tasks go: local processes of our own, or the user's executor."""

import contextlib
import os
import signal
import threading
import time
from concurrent import futures
from concurrent.futures import Executor
from typing import Any

import loky

from pyrsm.errors import UsageError, describe
from pyrsm.run import windows
from pyrsm.run.interrupt import Termination
from pyrsm.run.parallel.dask import DaskExecutor
from pyrsm.run.program import IS_WINDOWS, end_programs
from pyrsm.solvers.locks import unlink_pyomo_lock

UNKNOWN_WIDTH = 32
SECONDS_FOR_PROGRAMS = 0.5


def local_worker() -> Executor:
    """One process. Each has an executor of its own, so that a task can choose it, and it dies alone."""
    return loky.ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),))


def end_workers(workers: list[Any], programs: dict[futures.Future[Any], Any]) -> None:
    """With their descendants. `programs` has the tasks that wait for an outside program, each with its worker.

    Only that worker knows of the program's processes that have lost their parent, so it is told to end them first.
    """
    for pid in [pid for worker in programs.values() for pid in list(worker._processes) if not IS_WINDOWS]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
    futures.wait(programs, 0 if IS_WINDOWS else SECONDS_FOR_PROGRAMS)
    for worker in workers:
        worker.shutdown(wait=True, kill_workers=True)


def _follow(parent: int) -> None:
    """Leave Ctrl-C and SIGTERM to the parent, and end when it does, however it ends."""
    signal.signal(signal.SIGINT, lambda *_: None)  # unlike SIG_IGN, a simulator's own children do not inherit this
    Termination(lambda *_: end_programs()).__enter__()
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    unlink_pyomo_lock()


def _end_with(parent: int) -> None:
    if IS_WINDOWS and not windows.wait_for_end(parent):
        return
    while not IS_WINDOWS and os.getppid() == parent:
        time.sleep(0.2)
    end_programs()
    os._exit(1)


def check_executor(given: Any) -> None:
    if not (hasattr(given, "get_executor") or hasattr(given, "submit")) or isinstance(given, type):
        raise UsageError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {describe(given)}. "
            "For local processes, pass workers=N."
        )


def as_executor(given: Any) -> tuple[Executor, int]:
    """Also how many tasks it runs at once, as far as that can be told."""
    if hasattr(given, "get_executor"):  # Dask's client
        return DaskExecutor(given), sum(given.nthreads().values()) or UNKNOWN_WIDTH
    return given, getattr(given, "_max_workers", None) or UNKNOWN_WIDTH
