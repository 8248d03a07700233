"""The tuned constants of the default method. Distances are those of the sampling region, whose rim is at 1.

Each has its source beside it, or belongs to a part that examples/benchmarks/ablation.py switches off. Limits on
computing time and tolerances for rounding stand beside the code that they serve.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Not an option for users: the ablation benchmark passes other values."""

    # Evidence
    significance: float = 0.05  # of a test that is made once
    decisive: float = 3.5  # standard errors, which noise passes once in 4,000 looks
    dominant: float = 10  # a quantity that is so many times another makes that one negligible

    # The global search
    telling_box: float = 100  # bounds that are further apart, in an input's sizes, say nothing of its scale
    most_global_inputs: int = 120  # with more, the runs that a Gaussian process can fit could not show which matter
    most_covered_inputs: int = 10  # no design could cover a box with more
    least_global_per_input: float = 8  # runs that make it worth beginning; Loeppky and others (2009) advise 10
    global_per_input: float = 20  # runs that it may take before a descent
    exploring_share: float = 0.11  # of the runs: its share of a large budget, and that of any other look far off
    most_global_share: float = 0.4  # of the runs, if a descent is to follow
    initial_share: float = 0.4  # of its runs, for the Latin hypercube
    few_per_input: float = 30  # with no more runs than this, it also does the descent's work
    final_share: float = 0.4  # of those, the last, which go by the knowledge gradient
    best_share: float = 0.4  # of a window's runs, which give the next one its shape; CMA-ES takes half
    rough_from: float = 1.3  # a quadratic's squared errors, in the Gaussian process's, that keep the search going
    violation_weight: float = 3  # a constraint's typical change, in typical changes of the objective
    contender_per_input: int = 15  # runs, without which a combination of options gets no descent

    # The sampling region
    first_spread: float = 0.23  # of an input's size or box
    narrow_start: float = 0.5  # of that, for a descent from a point that earlier runs have found
    lattice_spread: float = 0.6  # the least for an integer, so that rounding reaches its neighbours
    widest: float = 4  # the most, in first spreads, until the centre has travelled further
    inner_share: float = 0.3  # of a design's points, which are drawn in to show smaller features
    lopsided: float = 1.5  # the most spread, in distances to a bound that the centre is not on
    bound_share: float = 0.75  # of the way to a bound that runs may go, since simulations often blow up there
    fastest_shrink: float = 0.8  # in one iteration
    fastest_growth: float = 1.4  # likewise
    reshape: float = 0.15  # the power of its rise that an axis is divided by, in one iteration
    slope_share: float = 0.1  # what the slope counts for in that rise, beside the curvature
    steep_speed: float = 2  # the power to which changes are raised where the response dominates the noise
    common_share: float = 0.2  # what noise that common streams cancel counts for, against the lack of fit
    plain_rise: float = 1.5  # posterior deviations, below which such noise does not shrink the region
    rise_to_gain: float = 0.3  # the rise that is enough where a constraint binds, in gains of a step
    change_to_margin: float = 20  # the margins by which such a constraint must change across the region
    link_swing: float = 1.0  # the most that a logarithm should change across it; log odds get 1.6 times that

    # Batches
    least_batch: int = 6  # the runs that an iteration needs
    least_streams: int = 12  # that the budget must pay for, which limits a design's size
    batch_share: float = 0.033  # of the runs so far
    patience: int = 8  # iterations with no gain, before a restart

    # The local polynomials
    farthest_run: float = 3.2  # the distance up to which runs are fitted
    least_fitted: int = 140  # runs, however far the nearest are
    highest_degree: int = 6  # of a term
    prior_freedom: float = 3  # of the coefficients' t prior, whose tails let a few terms be far larger than their kind
    alike_from: int = 10  # with so many inputs, and under two runs for each, their slopes share a prior mean
    least_active: int = 5  # inputs that get high terms in a constrained output, even if fewer show an effect
    residuals_say: float = 0.1  # what a residual counts for about the noise, beside a replicate contrast
    bias: float = 0.15  # lack of fit does not average out, so it weighs this much more for each run per term
    spiky_share: float = 0.5  # of an indicator's error, that is held to be the same everywhere
    skewed_from: float = 3  # a constrained output gets a logarithm if its ninth decile is so many medians
    logit_prior: tuple[float, ...] = (25, 16, 1.5)  # the log odds' variance in the terms of degree 0, 1 and 2
    logit_weight: float = 0.6  # what a run counts for there, since runs on one stream are alike
    streams_in_tail: float = 40  # with fewer, a wider tail stands in for that of a cvar
    prior_tail_streams: float = 3  # what a normal tail's shape counts for there

    # Steps
    least_reach: float = 0.5  # the smallest trust region
    most_reach: float = 2.0  # the largest
    reach_growth: float = 1.5  # the next trust region, in lengths of an accepted step; and the first
    sound_ratio: float = 0.25  # of its prediction, that a step must gain (Nocedal and Wright, 2006, section 4.1)
    negligible_gain: float = 0.025  # the share of a step's gain that is worth no subproblem, nor a narrower region
    short_step: float = 0.3  # a shorter step needs no trial, unless its gain would show
    thorough_from: float = 300  # with fewer runs, any step goes untried unless its gain would show
    part_ways: tuple[float, ...] = (0.6, 0.3)  # the shares of a step that are tried with it
    trial_streams: int = 5  # for other integers in the algebra, and the most for any step

    # Runs that fail or stand out
    runs_per_edge_term: int = 30  # the nearest runs that the edge of failure is fitted to
    edge_odds: float = -2  # the log odds of a failure up to which a step may go
    outlier_significance: float = 0.002  # low, since their trend is tested after each batch

    # The selection
    runs_per_listed: float = 20  # with fewer for each decision, a surrogate makes more of the runs than a list does
    challenge_share: float = 0.01  # of the runs, with continuous inputs and no stochastic constraint
    selection_share: float = 0.55  # the most otherwise
    leader_share: float = 0.33  # of its runs, the last, which go to the leader alone
    second_search_share: float = 0.4  # of the runs, for a descent with the integers held
    coarse: float = 6  # the spread below which an integer is not treated like a continuous input
    promising: int = 10  # lattice points that are run beside the leader's neighbours
    first_runs: int = 8  # the most that a candidate gets on joining
    walk_growth: float = 1.2  # of those, each time that a new leader gets challengers
    planned_share: float = 0.75  # of the runs left, that a leader among several can count on
    spare_errors: float = 0.5  # beyond its margins, that a candidate needs if it cannot move
    most_headroom: float = 1.5  # the same for one that can, if its constraint's slope is in doubt
    misjudged: float = 0.2  # the share of a predicted change that the surfaces are taken to miss
    longest_move: float = 1.2  # of a candidate that violates a constraint
    runs_for_rare_events: int = 100  # nothing is sure on fewer, which may all have missed a costly event
    unseen_runs: float = 0.25  # that are taken to show a cost's full noise in a difference
