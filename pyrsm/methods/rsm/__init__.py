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

The default differs from the paper in these options:
- `shrink_after_rejections`: More runs cannot cure a real lack of fit.
- `widen_in_noise`: If a quadratic fits but rises by less than one run's noise along its flattest axis, a smaller region
  would show only noise.
- `tolerated_misfit`: With little noise, the test rejects every surface that is not exact.
- `final_selection`: The lowest mean of five runs is often just the luckiest.
- `improve_two_sided`: To count a significant rise as progress, as the paper does, would keep a wandering search alive.
- `common_random_numbers`: The two shared streams are the blocks of the tests.
- `full_factorial_limit`: The paper's is 10. A fraction of resolution V saves runs, and above 11 inputs a plane gets one
  of resolution III.
"""
