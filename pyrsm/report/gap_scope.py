"""The sentence of a result's message that says over what its gap holds, or why there is none."""

GAP_OVER_LIST = "The gap is over all {:,} alternatives."
GAP_AROUND = "The gap is over the region that was searched around the answer."
GAP_AROUND_AND_OPTIONS = "The gap is over the region that was searched around the answer, and over all other options."
NO_GAP_FEW_RUNS = "There is no gap, since too few runs bear on it; more runs would help."
NO_GAP_FEW_NEAR = "There is no gap, since that takes {:,} runs near the answer; more runs would help."
NO_GAP_MOVING = "There is no gap, since the objective still improves where the runs end; more runs would help."
NO_GAP_LOCAL = "The answer is a local optimum, and the runs showed no noise. There is no gap to any other optimum."
NO_GAP_INFEASIBLE = "There is no gap, since the answer is not feasible."
NO_GAP_MANY_OPTIONS = (
    "There is no gap, since the options have too many combinations to bound; more runs would not help, "
    "but fixing a Choice would."
)
NO_GAP_NO_INPUTS = (
    "There is no gap, since no surface is fitted where no input can move; more runs would not change that."
)
NO_GAP_MANY_INPUTS = "There is no gap, since there are more than {} inputs; more runs would not help."
NO_GAP_SOLVER = "There is no gap, since the solves that it takes failed ({}); more runs may not help."
NO_GAP_NO_TIME = "There is no gap, since no time was left to work it out."
