"""Runs on other threads, processes and machines.

A simulation's result is the same to the last bit however its runs are shared out, and a two-stage result is the same to
the tolerance.
- If a worker dies, its runs are made again. If that broke the user's executor, local workers take over. A run that
  kills its worker three times counts as an exception.
- A run that passes `run_timeout` is ended with all the processes that it started. Starting the worker does not count
  toward the time, but an import inside the function does. A two-stage method takes no `run_timeout`.
- If the solve is interrupted or killed, local workers end. The user's executor is left open.

The code that ends workers and programs on Windows is tested only against mocks.
"""
