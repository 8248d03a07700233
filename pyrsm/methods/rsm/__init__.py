"""Automated RSM (Nicolai and Dekker 2005): steepest descent on planes, then quadratics, until a rule stops it.

The default and the published version settle alike what the paper leaves open:
- A simulation's variance cannot be set, so noise is reduced by more runs a point, rounded to a whole number.
- A line search that finds nothing lower leads to a quadratic. Myers and Khuri's also ends after ten points without a
  new lowest, or it would walk a plateau for ever.
- The t tests are Welch's, or paired under common random numbers.
- An iteration without a step meets CONVERGE only if the region itself is that small.
- Designs are squeezed to fit inside bounds and linear constraints, and the downhill path bends along a constraint.
- Each simulated output gets its own surface, and their tests share the significance level.
- In a level valley the search moves to the valley's nearest point, so an input without effect is not pushed aside.
- If the runs at a new centre fail, the search stays and shrinks the region. If the budget cannot pay for a quadratic,
  it goes on with planes.
- We read the paper's Table 5 as positions in the lists of its Table 3.
"""
