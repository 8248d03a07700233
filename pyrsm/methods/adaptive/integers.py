"""Re-solving the algebra's integer variables, which ordinary steps hold.

Other integers may pay only far away, as with a fixed charge. So an initial design spreads some runs over the inputs'
whole range, and a second surrogate follows that. A MILP is solved over both surrogates each time the runs have doubled.

Runs on common streams decide between the present integers and new ones, and their number doubles while the result is in
doubt. The MILP is also solved with each surface two posterior deviations better than its mean. That brings up solutions
which the surfaces cannot tell from the best. In the final selection, the integers change again only if they leave no
room for the margin of a simulated constraint.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.sampling_region import SamplingRegion
from pyrsm.methods.adaptive.stepping import Running, credence_in_runs
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.problem.sizes import PLACEHOLDER
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Session
from pyrsm.run.saving import savable
from pyrsm.subproblems.linear import LinearRows
from pyrsm.subproblems.linear_step import Piece
from pyrsm.surfaces.missing import with_stand_ins
from pyrsm.surfaces.regression import Surface

SHARES = np.concatenate([np.linspace(1, 0.25, 7), 0.25 * 0.7 ** np.arange(1, 12)])  # of the way to each end, for nodes
OPTIMISM = 2  # posterior deviations, within which the surfaces cannot tell two solutions apart
MOST_STARTS = 40  # the farthest runs, of which the best is a second start for a nonlinear solver


@savable
@dataclass(eq=False)
class Schedule:
    """When the integers are re-solved, by the number of observations."""

    next: int = 0
    last: int = -1
    has_just_changed: bool = False

    def is_due(self, made: int, runs_left: int, has_converged: bool, tuning: Tuning) -> bool:
        """When the runs have doubled, and once more near the end."""
        is_ending = has_converged or runs_left < max(made / 5, 4 * tuning.trial_streams)
        return made >= self.next or (is_ending and self.last < (0.95 if has_converged else 0.75) * made)

    def note(self, made: int, has_changed: bool) -> None:
        """After a first success it looks again at once."""
        self.next = made + 1 if has_changed and not self.has_just_changed else 2 * made
        self.last, self.has_just_changed = made, has_changed


def whole_range(problem: Problem, tuning: Tuning) -> Floats:
    """The least and the largest value of each input that the linear constraints allow, or a wide guess."""
    start, size = problem.start[problem.inputs], problem.magnitude[problem.inputs]
    ends, reach = np.array(LinearRows(problem).ranges(problem.inputs)), (1 + tuning.widest) * size
    return np.where(np.abs(ends - start) < PLACEHOLDER * size, ends, [start - reach, start + reach])


def design_over_range(model: LocalModel, centre: Floats, ends: Floats, runs: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube. If the range dwarfs the sampling region, half of it is drawn in, to every scale."""
    (low, high), inputs, region = ends, model.problem.inputs, model.region
    moves = low + (high - low) * stats.qmc.LatinHypercube(inputs.size, rng=rng).random(runs) - centre[inputs]
    least = np.minimum(4 * model.sampling.spread / (high - low + 1e-300), 1)
    moves[::2] *= least ** rng.random((len(moves[::2]), 1))
    return region.allowed(centre, region.folded(centre, moves, 1), searches=4 * inputs.size)


class IntegerSearch:
    """Proposes decisions with other integers than the centre's, and lets runs judge them."""

    def __init__(self, model: LocalModel, near: Surrogate, centre: Floats, ends: Floats, run: Running) -> None:
        problem, tuning, runs = model.problem, near.tuning, near.runs
        self._problem, self._subproblem, self._sampling, self.tuning = problem, model.subproblem, model.sampling, tuning
        self._near, self._runs, self._centre, self._ends, self._run = near, runs, centre, ends, run
        wide = SamplingRegion.around(problem, 1, tuning)
        wide.cover(np.maximum((ends[1] - ends[0]) / 3, model.sampling.spread))
        self._far = Surrogate(problem, runs, centre[problem.inputs], wide, tuning)
        for _ in range(2):  # its hyperparameters take a few fits to settle
            self._far = Surrogate(problem, runs, centre[problem.inputs], wide, tuning, self._far.memory)

    def better(self, session: Session, runs: int) -> Asking[Floats | None]:
        """A better decision with other integers, if there is one. It spends at most so many runs."""
        switches, end = self._problem.switches, session.budget.spent + runs
        hopeful = partial(self._far_proposal, optimism=OPTIMISM)
        tried, is_settled = [self._centre[switches]], False
        for propose in (self._far_proposal, self._near_proposal, hopeful):
            if (is_settled and propose is not hopeful) or (x := propose(session)) is None:
                continue
            is_settled = np.array_equal(x[switches], tried[0])
            if self._subproblem.holds(x) and not any(np.array_equal(x[switches], own) for own in tried):
                tried.append(x[switches])
                if (yield from self._is_accepted(x, session, end - session.budget.spent)):
                    return x
        return None

    def _predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The means, and the variances of their changes from the centre: by the near surrogate within its reach."""
        centre = self._centre[self._problem.inputs]
        distances = self._sampling.distances(points - centre)
        rims = centre + (points - centre) / np.maximum(distances / self.tuning.most_reach, 1)[:, None]
        near, near_variances = self._near.predict(rims)
        (far, far_variances), (at_rim, _) = map(self._far.predict, (points, rims))
        return near + far - at_rim, near_variances + far_variances * (distances > self.tuning.most_reach)[:, None]

    def _hoped(self, points: Floats, optimism: float) -> Floats:
        """The means, each moved by so many posterior deviations in the way that favours the objective."""
        means, variances = self._predict(points)
        if not optimism:
            return means
        weights = self._subproblem.weights(self._centre, self._near.surfaces(self._near.centre))
        is_free = ~self._problem.is_constrained[self._problem.modelled_outputs]
        return means - optimism * np.sign(weights) * is_free * np.sqrt(variances)

    def _far_proposal(self, session: Session, optimism: float = 0.0) -> Floats | None:
        """Over the whole range. In a MILP, each quantity is taken as a sum of its profiles along the inputs."""
        problem, subproblem, centre = self._problem, self._subproblem, self._centre
        here = centre[problem.inputs]
        box = np.array([np.minimum(self._ends[0] - here, 0), np.maximum(self._ends[1] - here, 0)])
        if (linear := subproblem.linear) is None:
            return None if optimism else self._nonlinear_proposal()
        (levels,), pieces = linear.quantities.at(here[None], self._hoped(here[None], optimism)), []
        for axis, low, high in zip(np.eye(here.size), *box, strict=True):
            moves = np.unique(np.concatenate([low * SHARES, [0], high * SHARES]))
            points = here + moves[:, None] * axis
            changes = linear.quantities.at(points, self._hoped(points, optimism)) - levels
            for row, own in enumerate(changes.T):
                if np.any(own) and (known := np.isfinite(own)).sum() > 1:
                    pieces.append(Piece(row, axis, moves[known] / max(-low, high), own[known]))
        worth = subproblem.measure(centre, self._near.surfaces(here), math.sqrt(here.size))
        planes = [Surface(level, 0 * here) for level in levels]
        found = linear.solve_pieces(centre, box, planes, pieces, problem.lower == problem.upper, worth, centre)
        if found is not None and not found.is_complete:
            session.warn(advice.INTEGERS_CUT_SHORT)
        return None if found is None else found.x

    def _nonlinear_proposal(self) -> Floats | None:
        """The solver is local where a surface is concave, so it also starts from the inputs that look best alone."""
        problem, subproblem, centre = self._problem, self._subproblem, self._centre
        inputs, scale = problem.inputs, subproblem.region.scale

        def value(x: Floats, means: Floats) -> float:
            return float(np.nan_to_num(subproblem.value(x, means), nan=np.inf))

        tried = np.tile(centre, (min(len(self._runs), MOST_STARTS), 1))
        farthest = np.argsort(-self._sampling.distances(self._runs.points - centre[inputs]))
        tried[:, inputs] = self._runs.points[farthest[: len(tried)]]
        best = tried[np.argmin([value(*own) for own in zip(tried, self._predict(tried[:, inputs])[0], strict=True)])]
        found = []
        for first in (centre, best):
            surfaces = [own.composed(np.diag(scale / self._far.unit)) for own in self._far.surfaces(first[inputs])]
            radius = float(np.linalg.norm(np.abs(self._ends - first[inputs]).max(axis=0) / scale))
            if (x := subproblem.settle(first, surfaces, radius, problem.lower == problem.upper)) is not None:
                found.append(x)
        return min(found, key=lambda x: value(x, self._predict(x[None, inputs])[0][0]), default=None)

    def _near_proposal(self, session: Session) -> Floats | None:
        """Within the sampling region, where the inputs' interactions count too."""
        problem = self._problem
        surfaces, radius = self._near.surfaces(self._centre[problem.inputs]), math.sqrt(problem.inputs.size)
        return self._subproblem.settle(self._centre, surfaces, radius, problem.lower == problem.upper)

    def _is_accepted(self, x: Floats, session: Session, runs: int) -> Asking[bool]:
        """Weigh the surrogates' prediction against runs of both decisions on common streams.

        While that leaves the gain in doubt, the runs are doubled, up to the share of any look far off.
        """
        problem, subproblem, penalty, tuning = self._problem, self._subproblem, self._subproblem.penalty, self.tuning
        pair = np.array([self._centre, x])
        predicted, variances = self._predict(pair[:, problem.inputs])
        means, errors, misses = predicted.copy(), np.sqrt(variances[1]), np.zeros((0, predicted.shape[1]))
        most = max(min(tuning.trial_streams, runs // 2), int(tuning.exploring_share * runs / 2))
        most *= bool(most > 1 and np.any(x[problem.inputs] != self._centre[problem.inputs]))
        while True:
            if streams := min(max(len(misses), tuning.trial_streams), most - len(misses)):
                outputs = yield from self._run(np.tile(pair, (streams, 1)), session.fresh_streams(streams).repeat(2))
                misses = np.vstack([misses, np.diff(outputs.reshape(streams, 2, -1) - predicted, axis=1)[:, 0]])
                if len(seen := with_stand_ins(misses[np.isfinite(misses).any(axis=1)])) < 2:
                    return False
                seen = np.nan_to_num(seen)  # an output that too few runs have is left to the surrogates
                miss, noise = seen.mean(axis=0), seen.var(axis=0, ddof=1) / len(seen) + 1e-300
                credence = credence_in_runs(miss, variances[1], noise)
                means[1], errors = predicted[1] + credence * miss, np.sqrt(credence * noise)
            before, after = ((point, subproblem.all_means(own)) for point, own in zip(pair, means, strict=True))
            gain = problem.value(*before) - problem.value(*after)
            doubt = np.linalg.norm(problem.slopes(*after)[0] * subproblem.all_means(errors))
            if len(misses) >= most or abs(gain) >= OPTIMISM * doubt:
                break
        # A miss within the noise is left for the next steps to make up.
        leeway = np.abs(penalty.slopes(*after)) @ subproblem.all_means(errors)
        was, now = penalty.violation(*before), penalty.violation(*after)
        if np.any(was > penalty.margins):
            return bool((now / penalty.sizes).sum() < (was / penalty.sizes).sum())
        return gain > 0 and bool(np.all(now <= was + leeway))
