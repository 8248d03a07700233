"""Where a search begins that has runs from elsewhere."""

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.penalized import Scorer
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Incumbent
from pyrsm.subproblems.region import Region

MOST_SCREENED, MOST_JUDGED = 500, 20  # judging one may take a solve of the algebra
MOST_NEIGHBOURS, RUNS_PER_NEIGHBOUR = 10, 20


def promising_start(problem: Problem, earlier: Runs) -> Incumbent | None:
    """The best of the runs by today's objective and limits, each moved to where today's constraints allow it.

    A point's outputs are the mean of its nearest runs', so that one lucky run does not decide.
    """
    inputs, outputs = problem.inputs, earlier.outputs
    if not (inputs.size and len(outputs)):
        return None
    region, runs = Region(problem, problem.magnitude[inputs]), earlier.points
    unit, neighbours = runs.std(axis=0) + 1e-9 * region.scale, min(1 + len(runs) // RUNS_PER_NEIGHBOUR, MOST_NEIGHBOURS)

    def means_near(x: Floats) -> Floats:
        distances = np.sum(((runs - x[inputs]) / unit) ** 2, axis=1)
        return problem.scores(outputs[np.argsort(distances, kind="stable")[:neighbours]]).mean(axis=0)

    def standing(x: Floats) -> tuple[float, float]:
        means, limits = means_near(x), problem.stochastic
        violation = 0.0 if limits is None else float(np.maximum(limits.excess(x, means).full(), 0).sum())
        return float(np.nan_to_num(violation, nan=np.inf)), float(np.nan_to_num(problem.value(x, means), nan=np.inf))

    screened = earlier[_evenly(np.arange(len(earlier)), MOST_SCREENED)]
    points = np.clip(screened.decisions(problem.start), problem.lower, problem.upper)
    chosen = np.array(sorted(points, key=standing)[:MOST_JUDGED])
    if problem.algebraic.size:  # at its best, the algebra may rank them otherwise
        chosen = np.vstack([chosen[: MOST_JUDGED // 2], _evenly(points, MOST_JUDGED // 2)])
    chosen = region.allowed(problem.start, region.folded(problem.start, (chosen - problem.start)[:, inputs], 1))
    numbers, means = np.arange(len(chosen)), np.array([means_near(x) for x in chosen])
    scores = Scorer(problem).scores(Runs(inputs, chosen[:, inputs], numbers, means, means[..., None][..., :0], numbers))
    if not scores.is_decision.any():
        return None
    return scores.incumbent(problem, int(np.argmin(np.where(scores.is_decision, scores.penalized(Tuning()), np.inf))))


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
