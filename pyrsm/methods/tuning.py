"""Every tuned constant of the default method.

Distances are those of the sampling region, whose rim is at 1.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Not an option for users: the ablation benchmark switches a part off by passing other values."""

    least_fitted: int = 110
    outlier_gap: float = 10
    outlier_significance: float = 0.002
    integer_trial_streams: int = 5
    range_reach: float = 5
    first_spread: float = 0.23
    radii: tuple[float, float] = (0.8, 1.2)
    most_stretch: float = 1.6
    steep_speed: float = 2
    batch_share: float = 0.04
    far_share: float = 0.12
    significance: float = 0.05
    newcomer_share: float = 0.12
    spare_errors: float = 0.5
    initial_share: float = 0.45
    least_warp: float = 4
    leader_share: float = 0.33
    challenge_share: float = 0.01
    selection_share: float = 0.55
    second_search_share: float = 0.4

    # Choices. A combination is one option of each.
    global_per_option: float = 10
    """The runs that the survey of all combinations may take for each option, beside those for each input."""
    choice_opening_share: float = 0.25
    """Of its runs, in the Latin hypercube."""
    open_reach: float = 2
    """In sizes: how far from the start it looks along an input whose bounds say nothing of the scale."""
    combinations_per_batch: int = 24
    """Among which a batch is chosen."""
    contender_deviations: float = 3
    """A combination that is so many standard deviations behind the leader gets no search of its own."""
    contender_per_input: int = 15
    """The least runs that are worth giving to such a search."""
    comparing_share: float = 0.3
    """Of a round among contenders, for runs of their answers on common streams."""

    # The global search. Its distances are shares of the box.
    most_global_inputs: int = 10
    """No budget could cover a box with more."""
    least_global_per_input: float = 8
    """The runs that make it worth beginning, and that it makes before it may stop early."""
    global_per_input: float = 20
    """The runs that it may take before a descent."""
    global_share: float = 0.1
    """Or this share of the runs, if that is more."""
    most_global_share: float = 0.4
    """But no more than this."""
    most_global_runs: int = 200
    """Since its cost grows with their cube."""
    opening_share: float = 0.45
    """Of those runs, in the Latin hypercube."""
    least_global_batch: int = 3
    """On one stream."""
    runs_per_batch: int = 20
    """Batches grow by one for so many runs."""
    elsewhere: float = 0.2
    """The distance from the leader at which another basin may lie."""
    rival_chance: float = 0.01
    """It is calm if no point there has this chance to be better."""
    blurring: float = 0.5
    """It gives up if the block effects' variance is this share of the process's."""
    steep_warp: float = 0.2
    """With a smaller warp it does not stop early."""
    few_per_input: float = 30
    """With no more runs than this, it also does the descent's work."""
    final_share: float = 0.4
    """Of those few runs, the last, which go by the knowledge gradient instead of the expected improvement."""
    violation_weight: float = 3
    """A constraint's typical change, in typical changes of the objective."""
    least_basin: float = 0.04
    """The least spread that a descent begins with in a steep basin."""

    # The sampling region
    most_rotated: int = 30
    """With more inputs than this, the ellipsoid's axes are the inputs' own."""
    share_of_size: float = 0.25
    """The first spread, as a share of an input's size."""
    share_of_box: float = 0.22
    """Or as a share of the distance between its bounds, if that is more."""
    telling_box: float = 100
    """Bounds further apart than this many sizes say nothing of the scale."""
    inner_share: float = 0.3
    """Of a design's points, those drawn in to show features smaller than the region."""
    inner_radii: tuple[float, float] = (0.1, 0.6)
    """The distances of those points."""
    outer_radii: tuple[float, float] = (0.8, 1.2)
    """The distances of the others."""
    lopsided: float = 1.5
    """The most that the spread grows to, in distances to a bound that the centre is not on."""
    lattice_spread: float = 0.6
    """The least spread of an integer input, which reaches its neighbours."""
    reshape: float = 0.15
    """The power of its rise that an axis is divided by, in one iteration."""
    stretch_limits: tuple[float, float] = (0.6, 1.6)
    """The most that one iteration stretches an axis."""
    steep_rise: float = 10
    """Across the region, in deviations of a run at the centre, from which the response counts as steep."""
    haste: float = 2
    """The power to which the shrinking and stretching of one iteration are then raised."""
    widest_on_a_plateau: float = 10000.0
    """The largest spread where nothing shows, in first spreads."""
    widest: float = 4
    """The largest spread otherwise."""
    idle_widening: float = 1.5
    """By how much the limit on an input that shows nothing is raised."""
    bound_share: float = 0.75
    """The share of the way to a bound that runs may go: simulations often blow up there."""
    width_with_gradients: float = 0.2
    """Of the first region. Gradients show the slope without any width."""
    plain_rise: float = 1.5
    """In standard deviations. If that narrow region shows less, it takes the usual width."""
    misfit_to_noise: float = 1.0
    """The lack of fit that the region grows to, as a ratio of variances."""
    misfit_to_gain: float = 0.03
    """An error below this share of a step's gain is always bearable."""
    outward_to_central: float = 6
    """The noise at the rim that is worth its signal, as a ratio of variances."""
    common_to_block: float = 10
    """Noise within a stream counts as common up to this many block variances."""
    common_share: float = 0.2
    """What common noise counts for, against the lack of fit."""
    averaging_runs: float = 100
    """Beyond this many runs, noise is taken to average out."""
    growth_power: float = 1 / 8
    """The power of the room for error by which the region grows."""
    fastest_shrink: float = 0.8
    """In one iteration."""
    fastest_growth: float = 1.4
    """In one iteration."""
    after_a_bad_step: float = 0.85
    """The most growth after a trial has shown the surrogate wrong."""
    after_failure: float = 0.36
    """The shrinking after nearly all runs failed."""
    slope_share: float = 0.1
    """What the slope counts for in an axis's rise, beside the curvature."""

    # Batches and stopping
    least_batch: int = 6
    """The runs that an iteration needs."""
    least_streams: int = 12
    """That the budget must pay for, which limits a design's size."""
    share_of_budget: float = 0.008
    """In a batch, at least."""
    share_of_used: float = 0.04
    """Of the runs so far, in a batch."""
    share_when_calm: float = 0.2
    """The same, once the centre is calm."""
    calm_after: int = 3
    """The calm iterations that it takes."""
    calm_distance: float = 0.2
    """An iteration is calm if it moves less than this."""
    calm_growth: float = 0.9
    """And if the region keeps this share of its size."""
    smallest_region: float = 1e-07
    """A descent has converged at this share of its first region."""
    smallest_gain: float = 1e-13
    """Or when its steps gain this share of all that was gained."""
    gains_remembered: int = 8
    """The steps that must have gained so little."""
    fruitless_restarts: int = 2
    """In a row, that end the search."""
    least_for_challenge: int = 4
    """The runs kept for challengers to the answer."""
    share_for_challenge: float = 0.01
    """Or this share of the budget."""
    upset: float = 0.05
    """The significance at which a challenger beats the search's own choice."""

    # The surrogate
    farthest_run: float = 4.0
    """The distance up to which runs are fitted."""
    least_outward: float = 0.1
    """The share of the noise that must grow outward, for steepness to weigh the runs."""
    most_outward: float = 0.95
    """The most of it that follows the steepness."""
    least_for_steepness: int = 120
    """A fit to fewer runs is too rough a guide to that."""
    steepness_quantile: float = 0.9
    """Where steepness is capped, in working out what is usual."""
    most_in_complete: int = 130
    """The terms of a complete polynomial, at most."""
    highest_degree: int = 6
    """Of a complete polynomial."""
    plain_term: float = 16
    """A squared coefficient, in its own variances, from which a term has descendants."""
    deepest: int = 8
    """The highest degree of any term."""
    most_descendants: int = 150
    """In one surface."""
    runs_per_descendant: float = 4
    """Or else the ripples of a rough response would breed terms without end."""
    most_interacting: int = 16
    """The inputs that get interactions."""
    least_active: int = 5
    """The inputs that get high terms in a constrained output, even if fewer show a plain effect."""
    most_bending: int = 40
    """The inputs that get cubes and fourth powers."""
    first_decay: float = 0.2
    """The first prior variance of each degree, as a share of the one below."""
    first_errors: tuple[float, ...] = (0.03, 0.01, 0.003, 0.003, 0.001)
    """The first guess at each part of the error, as a share of the runs' variance."""
    least_error_share: float = 0.003
    """Of the noise, that each part of the error keeps."""
    spiky_share: float = 0.5
    """Of an indicator's error, that is held to be the same everywhere."""
    residuals_say: float = 0.2
    """What a residual counts for about the noise, beside a replicate contrast."""
    outlier: float = 9
    """The largest standardized square that it counts with."""
    bias: float = 0.15
    """Lack of fit does not average out, so it weighs this much more for each run per term."""
    inside: float = 1.5
    """The distance within which runs count for that."""
    unproved: float = 0.1
    """The share of the spread that is held to be lack of fit, until spare runs show otherwise."""
    spread_to_step: float = 3
    """The most that the spread is, in mean squared steps between runs on one stream."""
    revive: float = 0.03
    """Of the error, that each degree's terms may explain at least."""
    prior_freedom: float = 1.0
    """Of the coefficients' t prior: a few terms may be far larger than their kind."""
    most_passes: int = 3
    """Between coefficients and variances, in one fit."""
    prior_passes: int = 2
    """Over the coefficients' prior, in each of those."""
    skewed_from: float = 3
    """A constrained output gets a logarithm if its ninth decile is this many times its median."""
    largest_ratio: float = 12
    """Of a run to its trend, that such a fit believes."""
    logit_prior: tuple[float, ...] = (25, 16, 1.5)
    """The prior variance of a probability's log odds, in all terms of degree 0, 1 and 2."""
    logit_weight: float = 0.6
    """What a run counts for there, since runs on one stream are alike."""
    logit_reach: float = 1.0
    """The distance at which it counts for half of that."""
    logit_swing: float = 1.6
    """The most that the log odds should change across the sampling region."""
    log_swing: float = 1.0
    """The most that a logarithm should."""
    alike_from: int = 10
    """With this many inputs, and under two runs for each, their effects are taken to be alike."""
    streams_in_tail: float = 40
    """With fewer, a wider tail stands in for that of a cvar."""
    prior_tail_streams: float = 3
    """What a normal tail's shape counts for."""

    # Steps
    thorough_from: float = 300
    """With fewer runs, a step is tried only if a single stream can show its gain."""
    caution: float = 0.08
    """The standard deviations taken off a gain."""
    short_step: float = 0.3
    """A shorter step may be taken without a trial."""
    visible_gain: float = 4
    """If its squared gain is below this many variances of the noise."""
    part_ways: tuple[float, ...] = (0.6, 0.3)
    """The shares of a step that are tried with it."""
    least_reach: float = 0.5
    """The smallest trust region, in the sampling region's distances."""
    first_reach: float = 1.5
    """The first."""
    most_reach: float = 2.0
    """The largest."""
    reach_growth: float = 1.5
    """The next reach, in lengths of an accepted step."""
    lattice_radius: float = 2.5
    """In spreads: enough for two integer inputs to move by one."""
    survey_share: float = 0.1
    """Of the runs, that are spread over the inputs' whole range if the algebra has integers."""
    survey_reach: float = 5
    """How far that goes where nothing bounds an input, in its sizes."""
    probe_share: float = 0.12
    """Of the runs, for one look far along the inputs that show no effect."""
    probe_reaches: tuple[float, ...] = (2, 4, 8)
    """How far that goes to either side, in first spreads."""
    leap_streams: int = 5
    """That judge a leap to other integers."""
    borne_out: float = 0.01
    """The error, as a share of the predicted gain, at which a long step widens the region."""
    sound_ratio: float = 0.1
    """A step that gains less of its prediction shows the surrogate wrong."""
    most_inflation: float = 10
    """Of the posterior variance, after trials that surprised."""
    most_subproblems: int = 12
    """In one step."""
    negligible_gain: float = 0.02
    """The share of a step's gain that is not worth another subproblem."""
    settled_distance: float = 0.1
    """Within this, a second-order expansion is as good as the polynomial."""

    # Rough responses
    runs_per_edge_term: int = 30
    """The nearest runs that the edge of where runs fail is fitted to, for each of its terms."""
    edge_significance: float = 0.02
    """At which failures must depend on the decision, for an edge to be fitted."""
    edge_odds: float = -2
    """The log odds of a failure up to which a step may go."""
    edge_misses: float = 0.05
    """The runs that may have worked beyond the edge, for each that failed, before fewer are fitted."""
    spare_streams: int = 3
    """For a trial that runs lost by chance have left with nothing to compare."""
    wild_gap: float = 10
    """A run stands out if it is this many times further from the median than all ordinary ones."""
    wild_runs_for_trust: int = 80
    """Until so many are set aside, the region stays wide enough to show whether they depend on the decision."""
    share_for_wild_runs: float = 0.4
    """But for no more than this share of the runs."""
    wild_significance: float = 0.002
    """At which wild runs are taken to depend on the decision. It is low since the test is made after each batch."""

    # Stochastic constraints and integers
    enough_rise: float = 3
    """Across the region, in standard errors, where a constraint binds."""
    rise_to_gain: float = 0.3
    """Or this share of a step's gain."""
    change_to_margin: float = 20
    """The margins by which a binding constraint must change across the region."""
    coarse: float = 6
    """The spread below which an integer input is not treated like a continuous one."""
    least_for_selection: int = 4
    """The runs kept for the final selection."""
    least_selection_share: float = 0.05
    """Or this share of the runs."""
    most_share_if_mixed: float = 0.65
    """The most, with both integer and continuous inputs."""
    most_selection_share: float = 0.55
    """The most otherwise."""
    share_with_integers_held: float = 0.4
    """For the second search, with mixed inputs."""
    width_with_integers_held: float = 0.4
    """Its first region."""
    share_if_settled: float = 0.85
    """For the selection, once a descent reaches no new integers."""
    settled_after: float = 0.3
    """The share of its runs that the descent must have spent by then, since noise alone can keep it in place."""
    settled_iterations: int = 4
    """The iterations that show this."""
    clear_slack: float = 8
    """The standard errors of slack at which a constraint needs no more runs."""
    far_outside: float = 10
    """In margins."""
    patience: int = 8
    """The iterations far outside that bring the constraints no nearer, before a restart."""
    shortest_move: float = 0.003
    """Of a candidate that restores its margins."""
    longest_into_slack: float = 0.5
    """Of one that gives up slack."""
    longest_move: float = 1.2
    """Of one that is violated."""
    far_candidate: float = 1.5
    """The distance beyond which the shape at the centre stands in for the polynomial."""
    early_move: float = 0.3
    """The least room for a move while most runs are still to come."""
    bisections: int = 6
    """For the length of a move."""
    misjudged: float = 0.2
    """The share of a predicted change that the surrogate is taken to miss."""
    plain_miss: float = 3
    """The standard errors at which a miss is made up in full."""
    most_headroom: float = 1.5
    """In standard errors, for a constraint whose slope is uncertain."""
    margin_passes: int = 8
    """A margin depends on the move."""
    outlook_spare: float = 0.5
    """The standard errors that a leader must have beyond its margins, for it to be likely to keep them."""
    margin_kept: float = 0.95
    """The share of its margin that a constraint must have, to count as met."""
    most_rated: int = 1000
    """The lattice points that the surrogate rates, in a search for challengers."""
    promising: int = 10
    """Of those, how many are run beside the leader's neighbours."""
    promising_if_exact: int = 3
    """The same where the objective has no noise, so that only the constraints are in question."""
    plausible: float = 0.5
    """In deviations of one run: a challenger that seems to miss by more is then not run."""
    farthest_challenger: float = 2
    """In the sampling region's distances."""
    least_first_runs: int = 3
    """Of each candidate."""
    first_runs: int = 8
    """The most."""
    walk_growth: float = 1.2
    """Of those, each time that a new leader gets challengers."""
    share_for_alone: float = 1 / 16
    """Of the runs left, in the first round of a single candidate."""
    share_for_anchor: float = 0.15
    """Of the runs left, for the first candidate under stochastic constraints, whose levels guide the rest."""
    share_for_newcomers: float = 1 / 10
    """Of the runs left, for one leader's challengers."""
    share_for_leader: float = 0.35
    """Of the runs, that are the leader's alone at the end."""
    planned_share: float = 0.75
    """Of the runs left, that a leader among several can count on."""
    sample_growth: float = 1.5
    """Of a challenger's runs, in one round."""
    most_judges: int = 8
    """The best candidates, any of which may eliminate another."""
    ranks_per_round: float = 0.8
    """Challengers that rank within this of the nearest are run with it."""
    decisive: float = 3.5
    """The standard errors that eliminate a candidate."""
    runs_for_rare_events: int = 100
    """No constraint is sure to hold on fewer runs, which may all have missed a rare and costly event."""
    most_anchors: int = 8
    """The decisions with most runs, by way of which two others may be compared."""
    unseen_runs: float = 0.25
    """That are taken to show a cost's full noise in a difference."""
