"""Models in, a Problem and its simulator out.

Before a method sees a model, five things are restated:
- `sos.py` turns special ordered sets into binaries.
- `steps.py` ties a variable with steps to one integer, or to a binary for each number if the steps are uneven and the
  algebra needs them.
- `stand_ins.py` adds a variable for an input that is an expression in many others.
- `definitions.py` substitutes the variables that means define. For nonlinear equations, `implicit.py` chooses them and
  `newton.py` solves for them. The tears that are left are simulated constraints, and `subproblems/closure.py` says how
  the decision follows the means there.
- `external.py` makes a simulation of each call of a Python `ExternalFunction`.
"""
