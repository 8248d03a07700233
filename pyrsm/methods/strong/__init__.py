"""The STRONG family: one search, with the acceptance rule and the sample sizes as its variable parts.

Where the sources leave a point open, it is settled so:
- The t test is one-sided. It is paired under common random numbers, and Welch's otherwise. The nth test has the level
  0.5 * 0.98^n, so the levels have a finite sum.
- The inner loop's runs grow as the slides ask: those of the test by a factor of 1/shrink_factor^4 + 1 on each pass, and
  those of the designs by 1/shrink_factor^2 + 1. The STRONG-X paper gives no rates, so `strong-x` uses the same.
- Two rules of `strong` come from the STRONG-X paper, and are not in the slides. After the inner loop, the radius
  returns to where the loop began, as in that paper's Figure 2. And the inner loop tests the best candidate that it has
  visited, as its section 2.3 says of STRONG, whereas `strong-x` tests the newest. We pick that candidate on the runs
  that then test it, and compare its gain with the newest prediction.
- A polynomial that predicts no gain counts as a rejected step, and costs no test.
- The fit uses the designs' runs and not the tests'. Under common random numbers each design has its own intercept.
- A fraction gets random signs at each use, so that its aliasing does not bias every step alike.

The STRONG-LS paper names its screening and states the error rates, but gives no procedure. These parts are ours, and
the tests check both error rates by simulation. D0 and D1 are the thresholds of a negligible and of an important effect.
- Each test follows the running sum of its observations around (D0 + D1)/2, until the sum leaves a triangle. The
  triangle's size comes from the variance of the first observations, and keeps both error rates for normal noise.
- An input looks important if its estimate lies more than a quarter of the way from D0 to D1. The tests use fresh runs.
  Groups hold effects of one sign, and each point is run with its mirror image, which cancels interactions.
- D0 is at most D1/2. The paper's rule alone can put it above D1.
- In the inner loop the prescreen gets more runs, and the thresholds come from the inputs not yet chosen.
- If no input is important, or remembered, the step is linear in all of them.
- Under bounds and constraints, an effect counts only as far as a feasible step can use it. Otherwise an input that
  presses on a bound would keep its place for ever. Under constraints, spare places in the quadratic go to the next
  largest effects, since one input may be able to move only if others make room.

The papers do not cover these cases. The rules for them also hold under `published()`.
- Bounds and linear constraints: The design is shifted and squeezed to fit inside them, since clipped points could not
  determine all terms.
- Other constraints and algebra: The step keeps them exactly. The t test then asks for no more than the predicted gain,
  since the slope does not vanish at an active constraint.
- The budget cannot pay for a pass: Its runs are cut in proportion. If a composite design still costs too much, the
  design of stage I takes its place.
- The differences between points show no noise: The samples stay small, and a rejected step of stage II halves the
  radius. The solve converges at 1e-7 of the first radius.
- A gain has no spread, though the response is noisy: The test may have missed a rare and costly event. It gets more
  runs, up to a fortieth of those left.
- A candidate's runs fail, and the current decision's never have: The radius is halved.
"""
