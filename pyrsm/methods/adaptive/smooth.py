"""A trust-region search for black boxes that are smooth and free of noise (after Eason and Biegler, 2016).

Each step solves the exact algebra with a quadratic in place of each output. Its slope is from finite differences,
unless the box gives one, and its curvature is learned on the way. An exact penalty decides whether a step is taken.
"""

import math
from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.selection.feasibility import unmet
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Batch, Incumbent, Linearization, Session
from pyrsm.subproblems.penalty import TOLERANCE
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion
from pyrsm.surfaces.regression import ROUNDING, Surface

# Lengths are in the inputs' typical sizes.
FIRST_RADIUS = 0.5
LAST_RADIUS = 1e-4  # the solver's tolerances are shares of the radius, so the last step is taken in a small one
DIFFERENCE = 1e-6
STATIONARY = 1e-4  # a slope, as a share of the steepest that was seen
POOR, GOOD = 0.1, 0.7  # shares of the predicted gain


class SmoothSearch:
    """`x` is its best decision so far."""

    def __init__(self, problem: Problem, session: Session) -> None:
        self._problem, self._session, self.x = problem, session, problem.start
        self._region = Region(problem, problem.magnitude[problem.inputs])
        self._subproblem = TrustRegion(self._region)
        self._penalty, self._stream = self._subproblem.penalty, session.fresh_streams(1)
        self._surfaces: list[Surface] = []
        self._steepest = 0.0

    def run(self) -> Asking[bool]:
        """Return whether it has reached a local optimum. It gives up on noise, a kink, or an unmet constraint."""
        session, radius = self._session, FIRST_RADIUS
        if (found := (yield from self._twice_at_start())) is None or not (yield from self._move_to(self.x, *found)):
            return False
        while session.remaining and radius > DIFFERENCE**2:
            self._subproblem.measure(self.x, self._surfaces, radius)
            self._penalty.margins = 3 * TOLERANCE * self._penalty.sizes  # to end inside a limit, and not beside it
            step = self._subproblem.exact_step(self.x, self._surfaces, radius, update=True)
            offset, before = self._region.offsets(self.x, step.x), self._subproblem.value(self.x, self._levels)
            length = float(np.linalg.norm(offset))
            is_idle = step.reduction <= max(ROUNDING * abs(before), DIFFERENCE**2 * self._steepest / 10)
            if not step.solved:
                radius /= 4
            elif not (length > ROUNDING or is_idle):  # only the algebra moves, which takes no run
                self.x = step.x
            elif (is_idle or length < DIFFERENCE) and radius > LAST_RADIUS:
                radius = LAST_RADIUS
            elif is_idle and not (length and self._is_unmet().any()):
                break
            else:
                levels, slopes = yield from self._run_at(step.x)
                gain = before - self._subproblem.value(step.x, levels)
                self._steepest = np.fmax(self._steepest, abs(gain) / max(length, LAST_RADIUS))
                if gain > 0 and not (yield from self._move_to(step.x, levels, slopes)):
                    return False
                if gain <= 0:
                    self._surfaces = [_through(*own, offset) for own in zip(self._surfaces, levels, strict=True)]
                is_good = gain > GOOD * step.reduction
                radius = max(radius, 2 * length * is_good) if gain > POOR * step.reduction else length / 2
        if not (session.remaining and self._has_converged()):
            return False
        yield replace(self._incumbent(), is_iteration=False, has_verdict=True, is_exact=True)
        return True

    @property
    def _levels(self) -> Floats:
        return np.array([own.level for own in self._surfaces])

    def _twice_at_start(self) -> Asking[tuple[Floats, Floats] | None]:
        """The outputs and their slopes there, unless two runs differ."""
        session, modelled = self._session, self._problem.modelled_outputs
        if session.remaining < 2:
            return None
        if not session.history().is_at(self.x).any():
            yield from Batch(self.x[None], session.fresh_streams(1)).ask()
        levels, slopes = yield from self._run_at(self.x)
        runs = session.history()
        return (levels, slopes) if np.all(runs.outputs[runs.is_at(self.x)][:, modelled] == levels) else None

    def _run_at(self, x: Floats) -> Asking[tuple[Floats, Floats]]:
        """The modelled outputs, and their slopes in the region's offsets. Those are NaN if the box gives none."""
        problem, modelled = self._problem, self._problem.modelled_outputs
        reply = yield from Batch(x[None], self._stream, with_gradients=True).ask()
        return reply.outputs[0, modelled], reply.gradients[0][np.ix_(modelled, problem.inputs)] * self._region.scale

    def _move_to(self, x: Floats, levels: Floats, slopes: Floats) -> Asking[bool]:
        """Return False if the slopes there cannot be had."""
        offset, self.x, before = self._region.offsets(self.x, x), x, self._surfaces
        flat = Surface(0.0, 0 * offset, np.zeros((offset.size,) * 2))
        self._surfaces = [
            replace(old, level=new) for old, new in zip(before or [flat] * levels.size, levels, strict=True)
        ]
        yield self._incumbent()
        if before and np.linalg.norm(offset) < 10 * DIFFERENCE:  # new differences would tell less than the curvature
            self._surfaces = [replace(own, gradient=own.moved(offset).gradient) for own in self._surfaces]
            return True
        if np.any(is_lacking := np.isnan(slopes).sum(axis=1) > 0):
            slopes[is_lacking] = (yield from self._differences(is_lacking))[is_lacking]
        if not np.isfinite(slopes).all():
            return False
        self._surfaces = [_updated(*own, offset) for own in zip(self._surfaces, slopes, strict=True)]
        return True

    def _differences(self, is_wanted: Mask) -> Asking[Floats]:
        """Outputs by inputs. Inputs that no output reads together are moved in one run."""
        problem, region = self._problem, self._region
        reads = problem.reads[np.ix_(problem.modelled_outputs, problem.inputs)]
        is_box = not abs(problem.constraints.jacobian(self.x)[:, problem.inputs]).count_nonzero()
        is_free = is_box or (region.dimension == problem.inputs.size and _has_room(region, self.x))
        directions = _groups(reads[is_wanted]) if is_free else region.basis.T
        if len(directions) > self._session.remaining:
            return np.full(reads.shape, np.nan)
        points = region.allowed(self.x, region.folded(self.x, DIFFERENCE * directions * region.scale, 1))
        reply = yield from Batch(points, self._stream.repeat(len(points))).ask()
        outputs, offsets = reply.outputs[:, problem.modelled_outputs].T, region.offsets(self.x, points)
        return np.array(
            [
                np.linalg.pinv(offsets * own, 1e-4) @ (values - replace(surface, gradient=0 * own).at(offsets * own))
                for own, values, surface in zip(reads, outputs, self._surfaces, strict=True)
            ]
        )

    def _is_unmet(self) -> Mask:
        """For each side of a constraint. An equation may be off by what the last move of the answer makes up."""
        penalty, means = self._penalty, self._subproblem.all_means(self._levels)
        return penalty.excess(self.x, means) - penalty.aims > DIFFERENCE * penalty.sizes * penalty.is_equation

    def _has_converged(self) -> bool:
        """A kink ends the steps too, but leaves a slope. A box that shows no slope at all may be a staircase."""
        planes = [Surface(own.level, own.gradient) for own in self._surfaces]
        far, near = (self._subproblem.exact_step(self.x, planes, own * LAST_RADIUS).reduction for own in (2, 1))
        slope = (far - near) / LAST_RADIUS  # what both gain is only the margins
        steepest = max(self._steepest, self._subproblem.measure(self.x, planes, FIRST_RADIUS))
        has_shape = all(np.any(own.gradient) or np.any(own.hessian) for own in self._surfaces)
        return has_shape and slope <= STATIONARY * steepest and not self._is_unmet().any()

    def _incumbent(self) -> Incumbent:
        problem, means = self._problem, self._subproblem.all_means(self._levels)
        slopes = np.zeros(problem.reads.shape)
        gradients = [own.gradient / self._region.scale for own in self._surfaces]
        slopes[np.ix_(problem.modelled_outputs, problem.inputs)] = gradients
        local = Linearization(means, slopes, self._penalty.is_tight(self.x, means))
        return Incumbent(self.x, problem.value(self.x, means), unmet=unmet(problem, self._is_unmet()), local=local)


def _has_room(region: Region, x: Floats) -> bool:
    """Whether no wall but a plain bound is within the reach of a difference."""
    rows, room = region.walls(x)
    return bool(np.all((room > DIFFERENCE * math.sqrt(x.size)) | (np.count_nonzero(rows, axis=1) == 1)))


def _groups(reads: Mask) -> Floats:
    """Rows that mark inputs, of which no output reads two (Curtis, Powell and Reid, 1974)."""
    groups = np.zeros((reads.shape[1],) * 2, bool)
    for at in np.flatnonzero(reads.any(axis=0)):
        shares_an_output = reads[reads[:, at]].any(axis=0)
        groups[np.argmin(groups @ shares_an_output), at] = True
    return groups[groups.any(axis=1)] * 1.0


def _updated(surface: Surface, gradient: Floats, offset: Floats) -> Surface:
    """With a new slope, and the curvature that explains its change: the symmetric rank-one update."""
    assert surface.hessian is not None
    miss = (gradient - surface.gradient - surface.hessian @ offset) * (gradient != 0)
    is_telling = abs(miss @ offset) > STATIONARY * np.linalg.norm(miss) * np.linalg.norm(offset)
    return Surface(
        surface.level, gradient, surface.hessian + (np.outer(miss, miss) / (miss @ offset) if is_telling else 0)
    )


def _through(surface: Surface, value: float, offset: Floats) -> Surface:
    """Bent along the offset, so that it has this value there."""
    own = offset * (surface.gradient != 0)
    if surface.hessian is None or np.linalg.norm(own) < DIFFERENCE or not np.isfinite(value):
        return surface
    return replace(
        surface, hessian=surface.hessian + 2 * (value - surface(offset)) * np.outer(own, own) / (own @ own) ** 2
    )
