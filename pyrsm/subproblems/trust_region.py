"""The trust-region subproblem: the exact algebra, with a surface in place of each simulated mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.solvers.sqp import MOST_DENSE
from pyrsm.subproblems.ball import minimize_on_ball
from pyrsm.subproblems.damping import Damping
from pyrsm.subproblems.feasibility import FEASIBLE, OUTSIDE_SOLVERS, ScaledConstraints
from pyrsm.subproblems.lattice import LatticeSearch
from pyrsm.subproblems.linear import is_linear_program
from pyrsm.subproblems.linear_step import LinearStep
from pyrsm.subproblems.nonlinear import LARGE, PENALTY_WEIGHT, Answer
from pyrsm.subproblems.nonlinear_step import NonlinearStep
from pyrsm.subproblems.penalty import Penalty
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.regression import Surface

STEERING = (0.8, 0.55, 0.3)  # shares of the violation that could be made up


@dataclass(frozen=True, eq=False)
class Step:
    """A subproblem's answer."""

    x: Floats
    reduction: float  # of the objective, as the surfaces predict it
    solved: bool = True  # False if the solver gave no feasible point, so that x is the centre
    is_complete: bool = True  # False if the search among the integers was cut short


class TrustRegion:
    """Minimizes within a ball around the centre's inputs, or in an LP a box; the continuous algebra moves freely.

    `surfaces` always has one entry for each of the problem's modelled outputs, in the region's offsets.
    Constraints on simulated means are kept where the ball allows it, and otherwise count through `penalty`.
    """

    def __init__(self, region: Region, penalty: Penalty | None = None) -> None:
        self.region, self._problem = region, region.problem
        self._constraints = ScaledConstraints(self._problem)
        self.penalty, self._damping = Penalty(self._problem) if penalty is None else penalty, Damping(self._problem)
        self.is_large = self._problem.algebraic.size > LARGE
        self.linear = LinearStep(self._problem, self.penalty) if is_linear_program(self._problem) else None
        self._nonlinear = NonlinearStep(self._constraints, self.penalty)
        self._is_ipopt = self.linear is None and self._problem.solvers.pyomo is None
        self._has_closed_form = self.linear is None and self._problem.solvers.name is None

        problem, self._relaxed = self._problem, None
        if problem.solvers.name is None and np.any(problem.integer & ~problem.switches & problem.is_input):
            self._relaxed = TrustRegion(
                region.of(replace(problem, integer=problem.switches, known_magnitude=problem.magnitude)), self.penalty
            )
            self._lattice = LatticeSearch(problem, self.penalty, self.holds)
        x, means = problem.symbols()
        objective = problem.objective(x, means)
        slopes = ca.gradient(objective, x)
        moving = ca.vertcat(x[problem.inputs.tolist()], means[problem.modelled_outputs.tolist()])
        hessian, gradient = ca.hessian(objective, moving)
        self._derivatives = ca.Function("derivatives", [x, means], [gradient, hessian, slopes])
        self._is_linear = gradient.is_constant() and slopes.is_constant()
        self._constant_derivatives: list[Floats] | None = None
        # Then the whole model is one quadratic, and the eigenvalue solution is its global minimum.
        self._is_quadratic = not (problem.algebraic.size or ca.depends_on(gradient, means) or ca.depends_on(hessian, x))

    def exact_step(self, centre: Floats, surfaces: Sequence[Surface], radius: float, update: bool = False) -> Step:
        """The minimum of the model in the ball: global when only the ball limits it, and otherwise local.

        `update` sets the penalty's multipliers and weights from this step.

        It minimizes `f(x, m(z))` over `|z| <= radius`, where m are the surfaces and z is the inputs' offset
        (Conn, Gould and Toint, 2000).
        """
        if self.penalty or self._problem.integer.any() or self.linear is not None:
            return self._constrained_step(centre, surfaces, radius, update)
        model = self.expansion(centre, surfaces).scaled(radius)
        offset = radius * self.region.basis @ minimize_on_ball(model.gradient, model.hessian)
        guess = self.region.points(centre, offset)
        is_inside = self._has_closed_form and self._constraints.hold(guess, tolerance=1e-14)
        found = [guess] * is_inside
        # A dense model of so many inputs would take minutes to confirm a start that is known to be its optimum.
        if not (is_inside and self._is_quadratic and centre.size > MOST_DENSE):
            found += self._local_minima(centre, surfaces, radius, guess, is_inside, _is_convex(model))
        if not found:
            return Step(centre, 0.0, solved=False)
        steps = [Step(x, self.reduction(centre, surfaces, x)) for x in found]
        return max([Step(centre, 0.0), *steps], key=lambda step: step.reduction)

    def _constrained_step(self, centre: Floats, surfaces: Sequence[Surface], radius: float, update: bool) -> Step:
        """Where no eigenvalue solution applies. The algebra's integers stay as they are."""
        found, worth = (self._steered if self._relaxed is None else self._rounded)(centre, surfaces, radius)
        is_valid = self._is_valid(centre, found.x, radius)
        x = found.x if is_valid else centre
        before, after = ((point, self.means_at(centre, surfaces, point)) for point in (centre, x))
        violations = self.penalty.violation(*before), self.penalty.violation(*after)
        if update:
            multipliers = self._in_own_units(found.multipliers * is_valid, worth)
            rise = self._problem.value(*after) - self._problem.value(*before)
            self.penalty.update(multipliers, min(worth, self._most_worth(*before, surfaces, radius)), *violations, rise)
        # Where a violated limit shows no slope, as when every run misses a target, the objective would lead astray.
        is_blind = violations[0].any() and np.abs(violations[1] - violations[0]).max() <= 1e-9 * violations[0].max()
        reduction = self.reduction(centre, surfaces, x)
        if is_blind or not reduction > 0:
            x, reduction = centre, 0.0
        return Step(x, reduction, is_valid, found.is_complete)

    def _steered(self, centre: Floats, surfaces: Sequence[Surface], radius: float) -> tuple[Answer, float]:
        """Getting as near to feasible as the ball allows may cost the objective any amount, as at a pole of 1 / x.

        Where the exact terms' curvature is most of the cost, the step only has to make up a share of the
        violation that it could (after Byrd, Nocedal and Waltz, 2008).
        """
        penalty, held, means = self.penalty, self._problem.switches, partial(self.means_at, centre, surfaces)
        found, worth = self._solve(centre, surfaces, radius, centre, held)
        if not (penalty and (before := penalty.violation(centre, means(centre))).any()):
            return found, worth
        least, slopes = penalty.violation(found.x, means(found.x)), self._derivatives_at(centre, surfaces)[2].ravel()
        for share in STEERING:
            level, exact, whole = (
                self._problem.value(x, means(at)) for x, at in ((centre, centre), (found.x, centre), (found.x, found.x))
            )
            linear = float(slopes @ (found.x - centre))
            if not exact - level - linear > max(abs(linear), abs(whole - exact), 1e-6 * worth):
                break
            with penalty.loosened(np.maximum(before + share * (least - before), least)):
                found = self._solve(centre, surfaces, radius, centre, held)[0]
        return found, worth

    def _rounded(self, centre: Floats, surfaces: Sequence[Surface], radius: float) -> tuple[Answer, float]:
        """For integer inputs: step as if they were continuous, round, and then improve on that and on the centre."""
        problem, relaxed, region = self._problem, self._relaxed, self.region
        assert relaxed is not None
        relaxed.region = region.of(relaxed.region.problem)
        if self.penalty:
            found, worth = relaxed._steered(centre, surfaces, radius)
        else:
            found, worth = Answer(relaxed.exact_step(centre, surfaces, radius).x, np.zeros(0)), 1.0
        target = found.x if np.isfinite(found.x).all() else centre
        starts = [centre, region.allowed(centre, target[None])[0]]
        if np.any(~problem.integer & (problem.lower < problem.upper)):
            offsets = region.offsets(centre, np.array(starts))
            reaches = radius, max(radius / 3, 2 * float(np.linalg.norm(region.offsets(target, starts[1]))))
            moved = ([surface.moved(z) for surface in surfaces] for z in offsets)
            settled = [self.settle(*own, problem.integer) for own in zip(starts, moved, reaches, strict=True)]
            starts = [centre, *(x for x in settled if x is not None)]
        return replace(found, x=self._lattice.best(region, centre, surfaces, radius, starts, worth)), worth

    def settle(self, point: Floats, surfaces: Sequence[Surface], radius: float, held: Mask) -> Floats | None:
        """The best decision near a point, which need not be feasible, with the `held` variables kept. None if none."""
        is_free = np.any((self._problem.lower < self._problem.upper) & ~held)
        x = self._solve(point, surfaces, radius, point, held)[0].x if is_free else point
        return x if self._is_valid(point, x, radius) else None

    def multipliers(self, point: Floats, surfaces: Sequence[Surface], radius: float, held: Mask) -> Floats:
        """Of the stochastic constraints, at the decision that `settle` finds."""
        found, worth = self._solve(point, surfaces, radius, point, held)
        return self._in_own_units(found.multipliers, worth)

    def _in_own_units(self, multipliers: Floats, worth: float) -> Floats:
        """The solver saw the objective divided by `worth`, and each constraint by its size."""
        return np.nan_to_num(multipliers) * worth / self.penalty.sizes

    def gradient_step(self, centre: Floats, surfaces: Sequence[Surface], gain: float, radius: float) -> Floats:
        """Go `gain` times the slope downhill, no further than the radius, and as the constraints allow."""
        problem = self._problem
        if self._has_closed_form and not (problem.constraints.names or problem.algebraic.size):
            offset = -gain * self.expansion(centre, surfaces).gradient
            offset = self.region.offsets(centre, self._clipped(self.region.points(centre, offset)))
            offset *= radius / max(float(np.linalg.norm(offset)), radius) if np.isfinite(radius) else 1
            return self._clipped(self.region.points(centre, offset))
        # This curvature on one surface adds |step|^2 / (2 gain) to the objective, which makes the step a projection.
        weights = self.weights(centre, surfaces)
        damped, heaviest = list(surfaces), int(np.argmax(np.abs(weights)))
        if weights[heaviest]:
            flat = np.zeros((problem.inputs.size,) * 2)
            damped = [replace(surface, hessian=flat) for surface in surfaces]
            damped[heaviest] = replace(surfaces[heaviest], hessian=np.eye(len(flat)) / (gain * weights[heaviest]))
        return self.exact_step(centre, damped, min(radius, 1e3)).x

    def weights(self, centre: Floats, surfaces: Sequence[Surface]) -> Floats:
        """The slope in each modelled output of the objective, plus the limits at their multipliers."""
        weights = self._derivatives_at(centre, surfaces)[0].ravel()[-len(surfaces) :]
        if not self.penalty:
            return weights
        slopes = self.penalty.slopes(centre, self.means_at(centre, surfaces, centre))
        return weights + self.penalty.multipliers @ slopes[:, self._problem.modelled_outputs]

    def cauchy_step(self, centre: Floats, surfaces: Sequence[Surface], radius: float) -> Step:
        """The model's minimum along steepest descent, a path that bends where it meets a constraint.

        The length is `min(radius, |g|^3 / g'Hg)` (Nocedal and Wright, 2006, section 4.1).
        """
        planes = [Surface(surface.level, surface.gradient) for surface in surfaces]
        step = self.exact_step(centre, planes, radius)
        direction = self.region.offsets(centre, step.x) @ self.region.basis
        model = self.expansion(centre, surfaces)
        descent, curvature = -float(model.gradient @ direction), model.curvature(direction)
        if 0 < descent < curvature:
            step = self.exact_step(centre, planes, float(np.linalg.norm(direction)) * descent / curvature)
        return Step(step.x, self.reduction(centre, surfaces, step.x), step.solved)

    def reduction(self, centre: Floats, surfaces: Sequence[Surface], x: Floats) -> float:
        before, after = (self.predict(centre, surfaces, point) for point in (centre, x))
        return before - after if np.isfinite(after) else -np.inf

    def predict(self, centre: Floats, surfaces: Sequence[Surface], x: Floats) -> float:
        offset = self.region.offsets(centre, x)
        return self.value(x, [surface(offset) for surface in surfaces])

    def value(self, x: Floats, modelled: Sequence[float] | Floats) -> float:
        """The objective, plus the weights."""
        means, penalty = self.all_means(modelled), self.penalty
        return self._problem.value(x, means) + (float(penalty.weights @ penalty.violation(x, means)) if penalty else 0)

    def means_at(self, centre: Floats, surfaces: Sequence[Surface], x: Floats) -> Floats:
        offset = self.region.offsets(centre, x)
        return self.all_means([surface(offset) for surface in surfaces])

    def holds(self, x: Floats) -> bool:
        """Whether it satisfies the algebra, and is integer where it must be."""
        return self._constraints.hold(x, FEASIBLE if self._is_ipopt else OUTSIDE_SOLVERS) and not np.any(
            x[self._problem.integer] % 1
        )

    def expansion(self, centre: Floats, surfaces: Sequence[Surface]) -> Surface:
        """The whole model to second order at the centre, along the region's basis."""
        gradient, hessian, _ = self._derivatives_at(centre, surfaces)
        chain = np.vstack([np.diag(self.region.scale), *(surface.gradient for surface in surfaces)])
        curvature = None if self._is_linear or not hessian.any() else chain.T @ hessian @ chain
        for weight, surface in zip(gradient[-len(surfaces) :], surfaces, strict=True):
            if surface.hessian is not None:
                curvature = weight * surface.hessian + (0 if curvature is None else curvature)
        model = Surface(0.0, gradient.ravel() @ chain, curvature)
        return model if self.region.dimension == self.region.scale.size else model.composed(self.region.basis)

    def _clipped(self, x: Floats) -> Floats:
        return np.clip(x, self._problem.lower, self._problem.upper)

    def _derivatives_at(self, centre: Floats, surfaces: Sequence[Surface]) -> list[Floats]:
        if self._constant_derivatives is not None:
            return self._constant_derivatives
        parts = self._derivatives(centre, self.all_means([surface.level for surface in surfaces]))
        # An infinite slope, as of sqrt(x) at zero, is left to Ipopt, which starts inside the bounds.
        found = [np.nan_to_num(part.sparse().toarray(), posinf=0, neginf=0) for part in parts]
        self._constant_derivatives = found if self._is_linear else None
        return found

    def all_means(self, modelled: Sequence[float] | Floats) -> Floats:
        means = np.zeros(len(self._problem.reads))
        means[self._problem.modelled_outputs] = modelled
        return means

    def _local_minima(
        self,
        centre: Floats,
        surfaces: Sequence[Surface],
        radius: float,
        guess: Floats,
        is_inside: bool,
        is_convex: bool,
    ) -> list[Floats]:
        """From the eigenvalue solution, which may lie inside the constraints; and if in doubt, from the centre too."""
        is_simple = self._is_quadratic and (is_inside or (is_convex and bool(self._problem.constraints.linear.all())))
        found = []
        for first in [guess] if is_simple and is_inside else [guess, centre]:
            x = self._solve(centre, surfaces, radius, first, self._problem.switches, is_simple)[0].x
            if self._is_valid(centre, x, radius):
                found.append(x)
                if (self.is_large or is_convex) and self.reduction(centre, surfaces, x) > 0:
                    break
        return found

    def _is_valid(self, centre: Floats, x: Floats, radius: float) -> bool:
        is_inside = (
            self.linear is not None
            or self._relaxed is not None
            or np.linalg.norm(self.region.offsets(centre, x)) <= radius * (1 + 1e-5)
        )
        return bool(is_inside) and self.holds(x)

    def measure(self, centre: Floats, surfaces: Sequence[Surface], radius: float) -> float:
        """About how much the objective changes over the ball. The penalty is told the same of its constraints."""
        unit = self._unit(radius)
        slopes = np.abs(self._derivatives_at(centre, surfaces)[2].ravel() * unit)[self._problem.algebraic]
        if self.penalty:
            changes = self.all_means([_change(surface.scaled(radius)) for surface in surfaces])
            self.penalty.measure(centre, self.means_at(centre, surfaces, centre), unit, changes)
        model = self.expansion(centre, surfaces).scaled(radius)
        return max(_change(model), (1 if self.penalty else 1e-3) * slopes.max(initial=0)) or 1.0

    def _most_worth(self, centre: Floats, means: Floats, surfaces: Sequence[Surface], radius: float) -> float:
        """The objective's real changes along the axes. Near a pole, as of 1 / x, its expansion overstates them."""
        problem = self._problem
        if self._is_linear or problem.algebraic.size or not self.penalty:
            return np.inf
        moves, level = np.diag(self._unit(radius))[problem.inputs], problem.value(centre, means)
        exact = [problem.value(self._clipped(centre + move), means) - level for move in (*moves, *-moves)]
        weights = self._derivatives_at(centre, surfaces)[0].ravel()[-len(surfaces) :]
        simulated = np.abs(weights) @ [_change(surface.scaled(radius)) for surface in surfaces]
        return float(np.linalg.norm(np.nan_to_num(exact, posinf=0, neginf=0)) + simulated) or np.inf

    def _unit(self, radius: float) -> Floats:
        unit = self._problem.magnitude.copy()
        unit[self._problem.inputs] = radius * self.region.scale
        return unit

    def _solve(
        self,
        centre: Floats,
        surfaces: Sequence[Surface],
        radius: float,
        first: Floats,
        held: Mask,
        is_simple: bool = False,
    ) -> tuple[Answer, float]:
        """The solver's answer, and about how much the objective changes over the ball."""
        worth = self.measure(centre, surfaces, radius)
        if self.linear is not None:
            return self.linear.solve(centre, surfaces, self.region.scale, radius, held, worth), worth
        derivatives, unit, damping = self._derivatives_at(centre, surfaces), self._unit(radius), 0.0
        if (
            self._damping.may_be_needed
            and (hessian := self.expansion(centre, surfaces).scaled(radius).hessian) is not None
        ):
            basis, weights = radius * self.region.basis, derivatives[0].ravel()[-len(surfaces) :]
            bends = (weight * s.hessian for weight, s in zip(weights, surfaces, strict=True) if s.hessian is not None)
            simulated = basis.T @ sum(bends, np.zeros((len(basis),) * 2)) @ basis
            means, axes = self.means_at(centre, surfaces, centre), self.region.scale[:, None] * basis
            damping = self._damping.needed(centre, means, axes, hessian, simulated)
        weight = PENALTY_WEIGHT * (1 + np.abs(derivatives[2].ravel() * unit)[self._problem.algebraic].sum() / worth)
        scaled = [surface.scaled(radius) for surface in surfaces]
        return self._nonlinear.solve(centre, scaled, unit * ~held, first, worth, damping, weight, is_simple), worth


def _change(model: Surface) -> float:
    """Over the unit ball, roughly."""
    bend = 0 if model.hessian is None else np.abs(np.linalg.eigvalsh(model.hessian)).max()
    return float(np.linalg.norm(model.gradient) + bend)


def _is_convex(model: Surface) -> bool:
    return model.hessian is None or bool(np.linalg.eigvalsh(model.hessian)[0] >= 0)
