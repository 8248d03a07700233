"""The lock that Pyomo makes at import, for silencing solvers. This module imports no solver."""

import multiprocessing

from pyomo.common import dependencies


def unname_pyomo_lock() -> None:
    """Unless processes fork by default, that lock is a semaphore with a name, which a killed process would leak."""
    if "fork" in multiprocessing.get_all_start_methods():
        dependencies.capture_output_lock = multiprocessing.get_context("fork").Lock()
