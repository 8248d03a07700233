"""The lock that Pyomo makes at import, for silencing solvers. This module imports no solver."""

import sys

from pyomo.common import dependencies


def unlink_pyomo_lock() -> None:
    """For a new worker, which has forgotten how to clean up what was made while it started. The lock still works.

    Unless processes fork by default, that lock is a semaphore with a name, and would be reported as leaked.
    """
    lock = dependencies.capture_output_lock
    if sys.platform != "win32" and (name := getattr(getattr(lock, "_semlock", None), "name", None)):
        lock._cleanup(name)
