"""The exact optimization problems that the methods solve between runs.

`trust_region.py` takes every method's step, through `linear_step.py` or `nonlinear_step.py`. `projection.py` moves
planned runs to where the linear constraints allow them, and `curved.py` to where the nonlinear ones do. `duals.py`
finds the answer's duals. `ridge.py` solves the step's CasADi model for `fit.optimum` and `fit.ridge_path`.

The step is an LP or a MILP on a box if the algebra is linear, and has variables besides the inputs or a named solver
other than Ipopt. Otherwise it is a CasADi model on a ball. That starts from the eigenvalue solution in `ball.py`, which
makes its optimum global when only the ball binds. CasADi's SQP method solves it if it is a quadratic that is convex or
has its optimum at that start, and Ipopt solves the rest. With more than 300 inputs, a start that is known to be the
optimum is taken as it is. A plain gradient step, as SPSA takes, is a formula unless there are constraints to keep.

Both forms are built once. A step changes only the LP's costs, bounds and a few rows, or the CasADi model's parameters.
The simulator is never called from inside CasADi, which would swallow its exceptions. For the same reason Ctrl-C is held
back during a subproblem and delivered at the next run.
"""
