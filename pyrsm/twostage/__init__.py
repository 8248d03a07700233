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

Scenarios are grouped for their cuts. With integers, the relaxation is solved first. The first cuts then come from the
means of groups of a dozen scenarios, where Jensen's inequality holds. Only a decision that survives the cuts of the
relaxed second stage has its scenarios solved as integer programs. A scenario counts as feasible if it misses by no more
than 1e-7 of the continuous decision's terms, since some solvers return only 8 digits. With costs that are very far
apart, `auto` prefers the extensive form, because steep cuts lose digits.
"""
