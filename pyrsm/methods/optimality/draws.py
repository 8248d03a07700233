"""The optimum near the answer, in surfaces that are drawn from the local polynomials' posterior.

The model is solved with each draw in place of the simulation. How much its optimum beats the answer is then a draw of
the gap, and where it lies is a draw of the best decision.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.regression import POWERS, LocalFit
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.methods.optimality.residuals import Residuals
from pyrsm.solvers.programs import SolverStopped
from pyrsm.surfaces.regression import Surface

DRAWS, SOLVED = 200, 19  # the largest of 19 draws is exceeded by one more in 5% of cases
SOLVED_PER_INPUT = 3  # with few inputs, fewer solves already give candidates enough
WITH_INTEGERS = 2  # of those, whose solves may change the algebra's integers
SHARES = np.array([1.6, 1, 0.6, 0.3])  # of the way to a draw's optimum, for its higher terms and for other draws
REACH = 1.5  # in the distances of the sampling region
WIDER = 1.35  # than the posterior, whose prior was learned from the same runs that chose the answer
TYPICAL = 0.8  # the distance of most runs


class Optima:
    """The first candidate is the answer. Every draw is tried at every candidate, and not only at its own."""

    def __init__(
        self, model: LocalModel, surrogate: Surrogate, x: Floats, residuals: Residuals, rng: np.random.Generator
    ) -> None:
        self._model, self._surrogate, self._x, self._problem = model, surrogate, x, model.problem
        errors = residuals.normals(rng, DRAWS, max(len(fit.root) for fit in surrogate.fits) + self._problem.inputs.size)
        self._draws = [_drawn(fit, errors[..., at]) for at, fit in enumerate(surrogate.fits)]
        radius, surfaces = REACH * math.sqrt(self._problem.inputs.size), surrogate.surfaces(surrogate.centre)
        ends = [model.subproblem.exact_step(x, surfaces, radius, update=True).x]
        self.weights = model.subproblem.weights(x, surfaces)
        solved = min(SOLVED_PER_INPUT * (1 + self._problem.inputs.size), SOLVED)
        ends += [self._solved(draw, radius) for draw in range(1, 1 + solved)]
        self.candidates = np.unique(np.vstack([self._toward(own) for own in ends]), axis=0)
        self.candidates = np.vstack([x, self.candidates[np.any(self.candidates != x, axis=1)]])
        self.distances = model.sampling.distances((self.candidates - x)[:, self._problem.inputs])

    def _solved(self, draw: int, radius: float) -> Floats:
        problem, subproblem, x = self._problem, self._model.subproblem, self._x
        if problem.solvers.clock.must_stop():
            raise SolverStopped
        surfaces = self._surrogate.drawn([own[draw] for own in self._draws]).surfaces(self._surrogate.centre)
        surfaces = [_convex(*own) for own in zip(surfaces, self.weights, strict=True)]
        if draw <= WITH_INTEGERS and problem.switches.any():
            found = subproblem.settle(x, surfaces, radius, problem.lower == problem.upper)
            return x if found is None else found
        return subproblem.exact_step(x, surfaces, radius).x

    def _toward(self, end: Floats) -> Floats:
        """Allowed decisions on the way there, as far as the region reaches."""
        problem, x = self._problem, self._x
        distance = float(self._model.sampling.distances((end - x)[problem.inputs]))
        if np.any((end != x)[problem.switches]):
            return end[None]
        points = x + np.minimum(SHARES, REACH / (distance + 1e-300))[:, None] * (end - x)
        points = np.clip(np.where(problem.integer, np.round(points), points), problem.lower, problem.upper)
        return np.array([x, *filter(self._model.subproblem.holds, points)])

    def quantities(self, points: Floats) -> tuple[Floats, Floats]:
        """The objective as draws by points, and likewise each side's excess. The first draw is the posterior mean.

        The algebra is linearized in the means, at each point.
        """
        problem, subproblem, modelled = self._problem, self._model.subproblem, self._problem.modelled_outputs
        drawn = self._surrogate.drawn_means(self._draws, points[:, problem.inputs])
        values, excesses, penalty = [], [], subproblem.penalty
        for x, own in zip(points, drawn.swapaxes(0, 1), strict=True):
            means, errors = subproblem.all_means(own[0]), own - own[0]
            slopes = np.nan_to_num(problem.slopes(x, means)[0, modelled], posinf=0, neginf=0)
            values.append(problem.value(x, means) + errors @ slopes)
            sides = penalty.slopes(x, means)[:, modelled] if penalty else np.zeros((0, modelled.size))
            excesses.append(penalty.excess(x, means) + errors @ sides.T)
        return np.transpose(values), np.stack(excesses, axis=1)

    @cached_property
    def gains(self) -> Floats:
        return self.gains_at(self.candidates)

    def gains_at(self, points: Floats) -> Floats:
        """Draws by points: by how much each beats the first, with its violations paid for."""
        values, excesses = self.quantities(points)
        gains = values[:, :1] - values - np.maximum(excesses, 0) @ self._model.penalty.weights
        return np.nan_to_num(gains, nan=-np.inf)

    @property
    def gap(self) -> float:
        gaps = self.gains[1:].max(axis=1).clip(min=0)
        return float(max(gaps[:SOLVED].max(), np.quantile(gaps, 0.95)))

    @property
    def is_moving(self) -> bool:
        """Whether most draws still fall at the rim of the region, so that the optimum may be any way beyond it."""
        best = self.gains.argmax(axis=1)
        gain = self.gains[1:, best[0]]
        return bool(self.distances[best[0]] > 0.9 * REACH and gain.mean() > 1.5 * gain.std())

    @property
    def ends(self) -> Floats:
        """Two decisions, between which each variable's best value lies at 95%."""
        best = self.candidates[self.gains[1:].argmax(axis=1)]
        solved, problem = best[:SOLVED], self._problem
        reach = 2.15 * solved.std(axis=0, ddof=1)  # Student's interval for one more draw
        lows = [np.quantile(best, 0.025, axis=0, method="lower"), solved.mean(axis=0) - reach, self._x]
        highs = [np.quantile(best, 0.975, axis=0, method="higher"), solved.mean(axis=0) + reach, self._x]
        ends = np.clip([np.min(lows, axis=0), np.max(highs, axis=0)], problem.lower, problem.upper)
        return np.where(problem.integer, [np.ceil(ends[0] - 1e-9), np.floor(ends[1] + 1e-9)], ends)


def _drawn(fit: LocalFit, normals: Floats) -> Floats:
    """The coefficients, and then draws of them. The lack of fit far out does not average out, and may tilt it all."""
    errors = WIDER * normals[:, : len(fit.root)] @ fit.root
    slopes, misfit = fit.monomials.degrees == 1, fit.hyper.errors[-1] * TYPICAL ** (POWERS[-1] - 2)
    errors[:, slopes] += math.sqrt(misfit / max(slopes.sum(), 1)) * normals[:, ::-1][:, : slopes.sum()]
    return fit.coefficients + np.vstack([0 * fit.coefficients, errors])


def _convex(surface: Surface, weight: float) -> Surface:
    """Flat where it would bend the objective downward. The step then goes as far, and is much quicker to find."""
    if surface.hessian is None or not weight:
        return surface
    bends, axes = np.linalg.eigh(np.sign(weight) * surface.hessian)
    return replace(surface, hessian=np.sign(weight) * (axes * np.maximum(bends, 1e-6 * np.abs(bends).max())) @ axes.T)
