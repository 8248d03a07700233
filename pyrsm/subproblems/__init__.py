"""The exact optimization problems that the methods solve between runs.

`trust_region.py` takes every method's step, through `linear_step.py` or `nonlinear_step.py`. `projection.py` moves
planned runs to where the linear constraints allow them, and `curved.py` to where the nonlinear ones do. `duals.py`
finds the answer's duals. `ridge.py` solves the step's CasADi model for `fit.optimum` and `fit.ridge_path`.
"""
