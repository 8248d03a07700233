"""Estimates from independent batches of scenarios.

Within a Latin hypercube the scenarios are not independent, so the spread is taken between batches.
"""

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.problem.curvature import Curvature
from pyrsm.run.assessment import as_estimate
from pyrsm.run.replications import Replications, evaluation_of
from pyrsm.run.runner import Runner
from pyrsm.run.streams import Purpose, Stream
from pyrsm.solvers.programs import Clock
from pyrsm.surfaces.intervals import score_interval
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.extensive import outputs_in
from pyrsm.twostage.links import solved_together
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.requests import ScenarioBatch
from pyrsm.twostage.scenarios import Distribution, Table

BATCHES = 25


def draw_batches(distribution: Distribution, total: int, rng: np.random.Generator) -> Floats:
    """At most `total` scenarios, as batches by scenarios by data."""
    batches = min(BATCHES, total)
    return np.array([distribution.draw(total // batches, rng) for _ in range(batches)])


def batch_means(values: Floats, feasible: np.ndarray, batches: int) -> Floats:
    """Each batch's mean over its feasible scenarios."""
    counts = feasible.reshape(batches, -1).sum(axis=1)
    sums = np.where(feasible, values, 0).reshape(batches, -1).sum(axis=1)
    return np.divide(sums, counts, out=np.full(batches, np.nan), where=counts > 0)


def batch_interval(means: Floats, scenarios: int, spread: float) -> tuple[float, float]:
    """From the means of batches of so many scenarios in all. `spread` is the range that single ones are known to have.

    Batches that all agree may have missed a rare scenario, unless no scenario has ever differed from another.
    """
    jump = 0.0 if Mean.of(means).stderr else spread * len(means) / scenarios
    return score_interval(means, jump, jump)


def scores_of(problem: TwoStageProblem, costs: Floats, probabilities: Floats) -> Floats:
    """Scenarios by outputs: numbers whose means are the second stage's mean and cvars, with the user's sign."""
    values = problem.second_stage.sign * costs
    tails = [tail.scores(values, tail.threshold(values, probabilities)) for tail in problem.tails.values()]
    return np.column_stack([values, *tails])


def joint_scores(problem: TwoStageProblem, outputs: Floats, probabilities: Floats) -> Floats:
    """The same from each scenario's `Stage.outputs`, and so with the expected values too."""
    return np.column_stack([scores_of(problem, outputs[:, 0], probabilities), outputs[:, 1:]])


def recourse_means(problem: TwoStageProblem, x: Floats, objective: float, rough: Floats | None = None) -> Floats:
    """The second stage's mean and cvars that give this objective at x. All but one keep their `rough` values."""
    weights = problem.cost_weights
    assert weights is not None
    means, last = np.zeros(weights.size) if rough is None else rough.copy(), np.flatnonzero(weights)[-1:]
    means[last] = 0
    means[last] = problem.second_stage.sign * (objective - problem.value(x, means)) / weights[last]
    return means


def solved_scenarios(
    problem: TwoStageProblem, runner: Runner, x: Floats, solves: int, clock: Clock
) -> tuple[Floats, Floats, int]:
    """Each scenario's `scores_of` and its probability, and the number of batches that they came in.

    These are all the scenarios, in no batches, if there are no more than solves. Otherwise they are Latin hypercubes.
    """
    distribution = problem.second_stage.distribution
    if problem.expectations:
        whole, every, point = solved_together(problem, x, clock)
        outputs = outputs_in(problem, whole, every, point)
        return joint_scores(problem, outputs, every.probabilities), every.probabilities, 0
    sample, batches = distribution.enumerated() if distribution.count <= solves else None, 0
    if sample is None:
        rng = np.random.default_rng(Stream(runner.seed, Purpose.EVALUATE, 0).entropy())
        drawn = draw_batches(distribution, solves, rng)
        sample, batches = Table.equally_likely(np.concatenate(drawn)), len(drawn)
    replies = ScenarioBatch(x, sample.rows).solve(runner, clock)
    if not replies.feasible.all():
        failure = problem.failure("infeasible", x, sample.rows[np.argmin(replies.feasible)])
        raise UsageError(f"{failure} So this decision has no finite expected cost; evaluate another.")
    return scores_of(problem, replies.values, sample.probabilities), sample.probabilities, batches


def replicated_scenarios(problem: TwoStageProblem, runner: Runner, x: Floats, solves: int) -> Replications:
    """Each sample is the mean of a batch. An exact mean stands for two batches that agree."""
    scores, probabilities, batches = solved_scenarios(problem, runner, x, solves, Clock())
    means = probabilities @ scores
    bodies = [] if problem.stochastic is None else problem.stochastic.body(x, means).full().ravel()
    levels, changes = np.append(problem.value(x, means), bodies), (scores - means) @ problem.slopes(x, means).T
    samples = levels + (changes.reshape(batches, -1, levels.size).mean(axis=1) if batches else np.zeros((2, 1)))
    estimates = []
    for at, own in enumerate(samples.T):
        interval = batch_interval(own, len(scores), float(np.ptp(changes[:, at])) * bool(batches))
        estimates.append(as_estimate(Mean.of(own), interval, 1 if at else problem.sign, len(scores)))
    return Replications(evaluation_of(problem, estimates, {}), samples, [Curvature()] * levels.size)
