"""The wording of a result's warnings. Each says what is doubtful, and then what to do."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from pyrsm.errors import count, listing

if TYPE_CHECKING:
    from pyrsm.result import ConstraintEstimate

MANY_FAILURES, LEAST_FAILURES = 0.05, 3  # a share of the runs, and their number

FLAT = (
    "The response looks flat: the runs show no effect of the inputs, so the answer may be no better than the start. "
    "Unless that is already the best, check that the simulation uses its inputs, start where they matter, "
    "or give a larger budget if noise hides them."
)
NO_BETTER = (
    "The search found no decision that it could show to be better than the start. "
    "Unless the start is already the best, try another start or a larger budget."
)
NO_NOISE = (
    "The simulation takes random numbers but showed no noise on {} streams, so the interval allows for a rare "
    "event as large as the range of its results. Give a larger budget if it has one. Otherwise check that it uses its "
    "rng or seed, or remove that parameter."
)
NO_INTERVAL = (
    "Too few fresh runs finished at the answer to give the objective an interval. "
    "Call pyrsm.evaluate there, or solve again with more time or runs."
)
FAILED_REPLICATIONS = (
    "Some runs failed, and each mean is over the others. If runs fail more often where they would have been bad, "
    "the comparison flatters that decision. Let the simulation return a cost for them."
)
NOT_ASSESSED = (
    "The solve ended before any decision was shown to be feasible in fresh scenarios. "
    "Give it a larger budget or more time."
)
ABOVE_TOLERANCE = (
    "The solve ended before it could show that the answer is within abs_tolerance of the optimum. "
    "Give a larger budget, or a larger abs_tolerance."
)


class Remark(NamedTuple):
    """A sentence for the result's message and, if it calls for action, a warning."""

    sentence: str
    warning: str = ""

    def about(self, *details: object) -> "Remark":
        return Remark(self.sentence.format(*details), self.warning.format(*details))


INTEGERS_CUT_SHORT = Remark(
    "The search among the integers was cut short on some steps, so better ones may exist.",
    "Some steps did not try all the promising integers. Tighten their bounds, or solve again from this answer.",
)
NODE_LIMIT = Remark(
    "The integer search ended after {} nodes; give a tolerance or a time limit to go further.",
    "The gap was still open after {} nodes. Give a tolerance or a time limit to close it.",
)
SOLVER_LIMIT = Remark(
    "The solver left the gap open ({}).",
    "Your solver ended before the gap was closed ({}). Lift the limit, or tighten the gap, that you set on it.",
)
WIDE_GAP = Remark(
    "Rounding kept the gap from closing.",
    "The gap could not be closed, because the model has numbers of very different sizes. "
    "Lower its largest penalties and big-M constants.",
)
SOLVER_FAILED = Remark(
    "The solver failed on some steps; check that the algebra is smooth.",
    "Steps were lost to the solver, so the answer may be short of the optimum. "
    "Check that the algebra is smooth, and defined everywhere within the bounds.",
)
DIVERGED = Remark(
    "The steps diverged; lower the gain.",
    "The search ended early because its steps diverged. Lower the method's gain, or bound the variables.",
)
HUGE_OUTPUTS = Remark(
    "Runs that returned {} or more in size were taken as failed.",
    "Outputs of {} or more in size were taken to mark a crash. Return NaN for a run that fails, or rescale the output.",
)
CRASHED_START = Remark("The simulation crashed at the start, so the search began at {}.")
FOREIGN_RUNS = Remark(
    "",
    "The search left out {0} with inputs that no decision of this model gives, such as another value of a Param or "
    "of a fixed variable. If those values are mistaken, correct the table.",
)
OUTLIERS = Remark(
    "Some runs were far beyond all others. While they came alike everywhere, they did not steer the search.",
    "Some runs were far beyond all others, and the estimate counts them. If they are faults, return NaN for them.",
)
PENALTY = Remark("The search took runs that returned {} for failures, and kept away from them.")
PRIOR_LEVEL = (
    "The prior runs disagree with this solve's: at the same inputs, they are {}. The interval leaves them out. "
    "Check that they come from the same simulation, with the same settings and units."
)
DRIFT = (
    "The level of {} drifts with time: the same inputs gave other values late than early. The estimate is of the "
    "level at the end, and cannot be compared with the start's. Look for what carries over from run to run."
)
FEWER_REPEATS = Remark(
    "The budget allowed only {} of the {} repeats.",
    "The search was made {} of the {} times that were asked for. Give a larger budget, or ask for fewer repeats.",
)
NO_QUADRATIC_FITTED = Remark(
    "Every quadratic around the answer was rejected.",
    "No quadratic fitted around the answer, so it may be far from a minimum. "
    "Give a smaller initial_radius, or on_lack_of_fit='shrink'. If the response has a kink, use the method 'auto'.",
)
SHORT_ESTIMATE = Remark(
    "There was time for an estimate from only {}.",
    "The interval rests on only {}. Call pyrsm.evaluate at the answer for a sharper one.",
)
NO_RANDOMNESS = Remark(
    "{0} was given no '{1}': name that parameter rng or seed.",
    "The parameter '{1}' got no random numbers, so the runs may be alike or not repeatable. Name it rng or seed.",
)
EXCEPTIONS = Remark(
    "{0} raised an exception, such as {1!r}.",
    "{0} raised an exception and counted as failed. Solve with on_error='raise' to see where, and mend it.",
)
WORKER_DIED = Remark(
    "A worker died, and its runs were made again.",
    "A worker died during the solve. Check the simulator for crashes, and the machine for a lack of memory.",
)
EXECUTOR_BROKE = Remark("The executor broke when a worker died, so local workers took over.", WORKER_DIED.warning)
OTHER_FUNCTIONS = Remark(
    "They were made by {}, not {}.",
    "The journal's runs were made by {}, not {}. If that is another simulation, use a new journal.",
)
INFEASIBLE_SCENARIOS = Remark(
    "{} The objective leaves out such scenarios.",
    "The answer leaves the second stage infeasible in some scenarios. "
    "Give the second stage a costly way out, bound the random data, or give a larger budget.",
)


def on_constraints(constraints: Mapping[str, "ConstraintEstimate"], is_stopped: bool) -> list[str]:
    """Only a limit that a finished search was shown to break is worth loosening."""
    broken = [name for name, own in constraints.items() if own.is_broken]
    unsure = [name for name, own in constraints.items() if not (own.is_met or own.is_broken)]
    cures = (
        "Start from a feasible decision if you know one, give a larger budget, or loosen a limit that none can meet.",
        "Give a larger budget, or a lower confidence.",
    )
    if is_stopped:
        cures = ("Let the solve run longer before you use it.",) * 2
    faults = (
        f"The runs show that the answer breaks {listing(broken)}.",
        f"The answer may meet {listing(unsure)}, but the runs were too few to show it.",
    )
    return [f"{fault} {cure}" for names, fault, cure in zip((broken, unsure), faults, cures, strict=True) if names]


def on_failures(failures: int, runs: int, at_answer: int) -> list[str]:
    if not at_answer and failures < max(MANY_FAILURES * runs, LEAST_FAILURES):
        return []
    where = f", {at_answer:,} of them at the answer, whose estimate leaves them out" if at_answer else ""
    return [
        f"{failures:,} of the {count(runs, 'run')} failed{where}. "
        "Mend the simulation, or bound the variables to where it works."
    ]


def on_missing_outputs(shares: Mapping[str, float]) -> list[str]:
    """`shares` has, for each output, the share of the finished runs that lack it."""
    if not (often := [f"'{name}' ({share:.0%})" for name, share in shares.items() if share >= MANY_FAILURES]):
        return []
    return [
        f"Runs often lacked the output {listing(often)}. Its mean is over the runs that have it. "
        "If a missing value stands for a number, such as a delay of zero, return that number."
    ]


def on_prior_runs(total: int, used: int, failed: int, is_fitted: bool) -> list[Remark]:
    """What became of them. Those that were neither used nor had failed are at inputs that no decision gives."""
    use = "informed the search" if is_fitted else "chose the start"
    lacking = f" {failed:,} had no result." if failed else ""
    remarks = [Remark(f"{used:,} of {count(total, 'prior run')} {use}.{lacking}")] * bool(total)
    return remarks + [FOREIGN_RUNS.about(count(foreign := total - used - failed, "prior run"))] * bool(foreign)


def on_runaway(names: Iterable[str]) -> str:
    return (
        f"The decision ran away along {listing(names)}, so the objective may be unbounded. "
        "Check the objective's sign and add a bound, or start nearer to the optimum if it is that far."
    )


def on_still_going(names: Iterable[str]) -> str:
    return (
        f"The search ended far from the start and still moving along {listing(names)}. "
        "Solve again from this answer, and if it runs away further, check the objective's sign and add a bound."
    )
