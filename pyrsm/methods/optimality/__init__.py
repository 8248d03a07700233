"""What the runs say of the optimum: how much better than the answer it may be, and where it may lie.

Over a region, the model is solved 6 to 19 times, each time with surfaces that are drawn from the posterior, widened by
a third. 200 draws are then tried at all those optima. If nearby runs miss the polynomial alike, which noise would not
do, eight times that lack of fit is added. The other options of a Choice are judged by the global search's Gaussian
process.

A gap needs twice as many runs near the answer as a quadratic has terms. There is none with more than 200 inputs, with
no input that is free to move, or with more than 24 combinations of options that were not all run as a list.

With `abs_tolerance`, a list is checked after each round of runs. Any other search is checked each time that its runs
have doubled, from 100 on.
"""
