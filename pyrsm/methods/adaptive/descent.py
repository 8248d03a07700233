"""One descent. Each iteration runs a cloud of points, refits, steps, and adapts the cloud."""

import math
from collections import deque
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.cloud import Cloud
from pyrsm.methods.adaptive.knowledge import Knowledge
from pyrsm.methods.adaptive.stepping import Move, Stepper
from pyrsm.methods.margins import unmet
from pyrsm.methods.protocol import Asking, Incumbent, Session
from pyrsm.problem import Problem
from pyrsm.subproblems.lattice import on_lattice
from pyrsm.subproblems.region import Region

LEAST_BATCH = 6
THOROUGH_FROM = 300  # runs; with fewer, a step is tried only if a single stream can show its gain
SHARE_OF_BUDGET = 0.008  # in a batch
SHARE_OF_USED, SHARE_WHEN_CALM, CALM_AFTER = 0.04, 0.2, 3  # of the runs so far; more after a few calm iterations
WIDTH_WITH_GRADIENTS = 0.2  # they show the slope without any width, so the first cloud need not risk smoothing it
PLAIN_RISE = 1.5  # in its own doubts; if that narrow cloud shows less, it takes the usual width at once
LEAST_STREAMS = 12  # that the budget must pay for
MISFIT_TO_NOISE, MISFIT_TO_GAIN = 1.0, 0.03
FASTEST_SHRINK, FASTEST_GROWTH, AFTER_A_BAD_STEP = 0.8, 1.4, 0.85
AFTER_FAILURE = 0.36  # of nearly all runs
SMALLEST_CLOUD, SMALLEST_GAIN = 1e-7, 1e-13  # as shares of the first cloud, and of all that was gained
OUTWARD_TO_CENTRAL = 6  # the noise at the rim that is worth its signal, as a ratio of variances
COMMON_TO_SHIFT, COMMON_SHARE = 10, 0.2
SLOPE_SHARE = 0.1  # of a rise
ENOUGH_RISE, RISE_TO_GAIN, CHANGE_TO_MARGIN = 3, 0.3, 10
COARSE = 6  # the spread below which an integer input is not treated like a continuous one
WALL = 0.75  # the share of the way to a bound that runs may go: simulations often blow up there


class Descent:
    def __init__(self, problem: Problem, session: Session, start: Floats, reserve: int, width: float) -> None:
        """`reserve` runs are left unspent. `width` scales the first cloud."""
        self.problem, self.session, self.reserve = problem, session, reserve
        self.budget, self.centre = self.runs_left, start
        self.cloud, self.knowledge = Cloud(problem, width), Knowledge(problem, session)
        self._is_narrowed = problem.has_gradients
        if self._is_narrowed:
            self.cloud.rescale(WIDTH_WITH_GRADIENTS)
        self.region = Region(problem, self.cloud.spread)
        self.stepper = Stepper(self.region, self.cloud, self.knowledge)
        self._calm, self.has_seen_failures = 0, False  # the second is of the latest cloud
        self.safest, self._safest_value = start, math.inf  # the centre whose value was best, doubts included
        self._gains, self._gained, self._growth = deque([math.inf], maxlen=8), 0.0, 1.0

    def carry_on(self, reserve: int) -> Self:
        """After the budget was raised."""
        self.reserve = reserve
        self.budget = len(self.knowledge) + self.runs_left
        return self

    @property
    def runs_left(self) -> int:
        return self.session.remaining - self.reserve

    @property
    def resolution(self) -> float:
        return 1e4 * SMALLEST_GAIN * self._gained

    @property
    def has_converged(self) -> bool:
        return self.cloud.shrinkage < SMALLEST_CLOUD or max(self._gains) <= SMALLEST_GAIN * self._gained

    @property
    def coarse(self) -> Mask:
        """The integer inputs whose steps are large beside the cloud."""
        narrow = np.zeros(self.centre.size, bool)
        narrow[self.problem.inputs] = self.cloud.spread < COARSE
        return narrow & self.problem.integer

    def means_at(self, x: Floats) -> Floats:
        """Of all outputs, by the surfaces. Zero for those that have none."""
        return self.stepper.subproblem.all_means(self.knowledge.predict(x[None, self.problem.inputs])[0][0])

    def iterate(self) -> Asking[Incumbent]:
        knowledge, inputs = self.knowledge, self.problem.inputs
        failed = self.has_seen_failures = yield from self.explore()
        if len(knowledge) < 3:
            self._growth = self.cloud.rescale(AFTER_FAILURE)
            return Incumbent(self.centre, self._safest_value if len(knowledge.fits) else math.nan)
        knowledge.refit(self.centre[inputs], self.cloud, self._growth)
        move = yield from self.stepper.step(
            self.centre, self.session, self.runs_left, failed, self.budget > THOROUGH_FROM
        )
        errors = move.weights**2 @ knowledge.errors
        if (upper := move.value + move.gain + 2 * math.sqrt(errors.sum())) < self._safest_value:
            self.safest, self._safest_value = self.centre, upper
        self._gains.append(move.gain + (0 if knowledge.is_noise_free else math.sqrt(errors[:3].sum())))
        self._gained += move.gain
        self.adapt(move, errors)
        self.centre, self._calm = move.x, self._calm + 1 if move.distance < 0.2 and self._growth > 0.9 else 0
        if not (penalty := self.stepper.subproblem.penalty):
            return Incumbent(move.x, move.value, stderr=math.sqrt(move.weights**2 @ knowledge.level_variances))
        means = self.means_at(move.x)
        own = move.weights - penalty.prices @ penalty.slopes(move.x, means)[:, self.problem.modelled_outputs]
        is_violated = penalty.violation(move.x, means) > np.maximum(penalty.margins, 1e-3 * penalty.sizes)
        return Incumbent(
            move.x,
            self.problem.value(move.x, means),
            unmet=unmet(self.problem, is_violated),
            stderr=math.sqrt(own**2 @ knowledge.level_variances),
        )

    def explore(self) -> Asking[bool]:
        """Return whether any run failed."""
        size = min(self.problem.inputs.size + 2, max(self.budget // LEAST_STREAMS, 4), self.runs_left // 2)
        wanted = max(
            (SHARE_WHEN_CALM if self._calm >= CALM_AFTER else SHARE_OF_USED) * (self.budget - self.runs_left),
            SHARE_OF_BUDGET * self.budget,
        )
        pairs = min(max(round(wanted / size / 2), 1), self.runs_left // size // 2)
        moves = [self.cloud.mirrored_simplices(size, self.session.rng) for _ in range(pairs)]
        points = on_lattice(self.region, self.centre, self.region.folded(self.centre, np.vstack(moves), WALL))
        outputs = yield from self.knowledge.run(points, np.repeat(self.session.fresh_streams(2 * pairs), size))
        return bool(np.isnan(outputs).any())

    def adapt(self, move: Move, errors: Floats) -> None:
        growth = self.growth(move, errors)
        axes, rises, blur = self.rises(move)
        if self._is_narrowed and np.median(rises - PLAIN_RISE * blur) < 0:
            growth = 1 / WIDTH_WITH_GRADIENTS
        self._is_narrowed = False
        if self.problem.limits is not None:
            growth = self.under_limits(growth, move, axes, rises)
        if self.cloud.is_on_lattice:  # shrinking could not help the integers, and would cut the others off from them
            growth = max(growth, 1)
        self.cloud.set_limits(move.x, axes, rises <= blur)
        self._growth = self.cloud.reshape(axes, rises + blur + 1e-150, growth)

    def growth(self, move: Move, errors: Floats) -> float:
        """The cloud grows until the lack of fit matters beside the noise, or beside the gain of a step."""
        fits = self.knowledge.fits
        if move.is_borne_out or (self.knowledge.is_exact and move.is_sound):
            return FASTEST_GROWTH
        # Noise that grows outward calls for a narrow cloud, unless the streams' shifts show that it is common noise.
        common = min(errors[1], COMMON_TO_SHIFT * float(move.weights**2 @ [fit.beliefs.shift for fit in fits]))
        outward, bearable = errors[1:3].sum() - common, (MISFIT_TO_GAIN * move.gain) ** 2
        # Noise averages out as runs gather, and the lack of fit does not.
        noise = (errors[0] + COMMON_SHARE * common) * min(1, 100 / (fits[0].weight + 1)) ** 0.5
        room = min(
            max(MISFIT_TO_NOISE * noise, bearable) / errors[3:].sum(),
            max(OUTWARD_TO_CENTRAL * (errors[0] + common), bearable) / outward,
        )
        growth = float(np.clip(room ** (1 / 8), FASTEST_SHRINK, FASTEST_GROWTH))
        return growth if move.is_sound else min(growth, AFTER_A_BAD_STEP)

    def under_limits(self, growth: float, move: Move, axes: Floats, rises: Floats) -> float:
        """Where a limit binds, the cost of its margin sets the precision that is worth having.

        A cloud wider than that needs only risks bias. But the limit must change across it by several margins.
        """
        problem, penalty, knowledge = self.problem, self.stepper.subproblem.penalty, self.knowledge
        means, x = self.means_at(move.x), move.x[problem.inputs]
        binds = (penalty.excess(move.x, means) > -3 * penalty.margins) & (penalty.margins > 0)
        if not binds.any():
            return growth
        noise = math.sqrt(move.weights**2 @ knowledge.variances)
        enough = max(ENOUGH_RISE * x.size * noise / math.sqrt(self.budget), RISE_TO_GAIN * move.gain)
        growth = min(growth, max((enough / (rises.max() + 1e-300)) ** 0.25, FASTEST_SHRINK))

        changes = knowledge.predict(x + np.vstack([axes.T, -axes.T]))[0] - means[problem.modelled_outputs]
        slopes, margins = penalty.slopes(move.x, means)[binds][:, problem.modelled_outputs], penalty.margins[binds]
        shortfall = CHANGE_TO_MARGIN * margins / (np.linalg.norm(changes @ slopes.T, axis=0) + 1e-3 * margins)
        return max(growth, min(math.sqrt(shortfall.max()), FASTEST_GROWTH))

    def rises(self, move: Move) -> tuple[Floats, Floats, Floats]:
        """The cloud's principal axes, how much the objective changes along each, and the doubt in that."""
        knowledge, x = self.knowledge, move.x[self.problem.inputs]
        hessian = np.tensordot(move.weights, np.array([surface.hessian for surface in knowledge.surfaces(x)]), 1)
        axes = self.cloud.principal_axes(hessian / np.outer(knowledge.unit, knowledge.unit))
        means, _ = knowledge.predict(x + np.vstack([axes.T, -axes.T, 0 * x]))
        ahead, behind = ((means[:-1] - means[-1]) @ move.weights).reshape(2, -1)
        _, variances = knowledge.predict(knowledge.centre + axes.T)
        return (
            axes,
            np.abs(ahead + behind) / 2 + SLOPE_SHARE * np.abs(ahead - behind),
            np.sqrt(variances @ move.weights**2),
        )
