"""One wrapper for each outside solver: scaling, statuses, time limits and silence.

The contract with a solver that the user names is in `contract.py`, `named.py` and `endings.py`:
- It takes the steps, or in a two-stage program the master, the extensive form and the first plans. HiGHS still places
  the runs, works out duals and solves linear second stages. Ipopt solves nonlinear ones, and may refine a step.
- A fitted surface can make one step too hard for Gurobi or CPLEX, as when it is concave. Our own Ipopt and Bonmin then
  take that step.
- Its time limit is what is left of the solve's, or the user's if that is shorter. Its gap is the user's, or else the
  tolerance of a two-stage solve or what a step needs. A solver that we do not know gets Pyomo's `timelimit` and no gap.
- It prints nothing, and its options are afterwards as the user left them. It may finish its call before Ctrl-C acts.
- Its point is checked against the bounds, the integers and the rows, to about 1e-5 of the terms in each row.
- "Infeasible" is believed. If it says "unbounded" or gives no reason, HiGHS finds out which it is, if the program is
  linear. `appsi_cbc` gives no point unless it is optimal, so a limit that is set on it counts as a failure.

`pytest tests/solvers/test_contract.py -m ""` tests the solvers that are installed. The size-limited editions in the
packages `gurobipy` and `cplex` are enough.
"""
