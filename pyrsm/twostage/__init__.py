"""All of two-stage programming: scenarios, SMPS, the second stage's solvers, cuts, the methods, and sampling.

These save the L-shaped method work:
- Small samples are solved first, to find a good start.
- Each scenario resumes from its last basis. If only right-hand sides and bounds are random, one basis also answers
  every other scenario in which it is feasible.
- Earlier cuts and duals give new cuts with no solve at all.
- To prove the bound, the method probes close to its best decision, because cuts from far away are slack there.

If it converges slowly, the extensive form takes over. For a continuous program of moderate size, that happens after 40
passes. With n scenarios, it happens after 2 sqrt(n) passes if the first stage has integers, and after 30n if the second
has. It happens at once if there are ten times as many first-stage variables as one pass gives cuts.
"""
