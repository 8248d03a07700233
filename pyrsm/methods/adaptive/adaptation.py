"""How the sampling region grows and stretches after each step.

Above 30 inputs it stretches only along the inputs themselves. If common random numbers cancel nearly all the noise, it
grows only after a long step.
"""

import math

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.edge import Edge
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.regression import ErrorModel
from pyrsm.methods.adaptive.stepping import Move
from pyrsm.methods.adaptive.surrogate import Surrogate


def adapted(model: LocalModel, surrogate: Surrogate, move: Move, edge: Edge | None, budget: int) -> float:
    """Change the sampling region for the next runs, and return by how much it has grown."""
    problem, sampling, tuning, errors = model.problem, model.sampling, model.tuning, surrogate.errors(move.weights)
    axes, rises, deviations = _rises(model, surrogate, move)
    # Where the response towers above the noise at the centre, the fit can be trusted to change the region fast.
    is_steep = np.any(rises > np.maximum(tuning.dominant * math.sqrt(errors.at_centre), 3 * deviations))
    speed = tuning.steep_speed if is_steep and not model.penalty else 1
    growth = _growth(surrogate, move, errors, speed)
    if _has_only_common_noise(errors, tuning.dominant) and not _binding(model, surrogate, move).any():
        # Such noise grows with the region as the slopes do, so width buys nothing: only more streams help.
        growth = min(growth, 1) if move.distance < 1 else growth
        growth = max(growth, 1) if np.all(rises <= tuning.plain_rise * deviations) else growth
    if model.penalty:
        growth = _under_constraints(model, surrogate, move, growth, axes, rises, budget)
    if not move.is_sound or (edge is not None and edge.is_rough):
        growth = min(growth, tuning.fastest_shrink)
    if sampling.is_on_lattice:  # shrinking could not help the integers, and would cut the others off from them
        growth = max(growth, 1)
    travelled = np.abs(move.x - model.locality.start)[problem.inputs]
    sampling.widen_limits(travelled, axes, rises <= deviations, tuning)
    # Runs that lie far off to one side of a bound show little of the centre.
    room = np.minimum(move.x - problem.lower, problem.upper - move.x)[problem.inputs]
    kept = sampling.spread * (tuning.fastest_shrink if model.penalty else 1)
    most = np.where(room > 0, np.maximum(tuning.lopsided * room, kept), np.inf)
    most = np.minimum(most, (problem.upper - problem.lower)[problem.inputs] / 3)
    return sampling.reshape(axes, rises + deviations + 1e-150, growth, speed, most, tuning)


def _rises(model: LocalModel, surrogate: Surrogate, move: Move) -> tuple[Floats, Floats, Floats]:
    """The region's principal axes, the objective's change along each, and that change's posterior deviation."""
    x = move.x[model.problem.inputs]
    hessian = np.tensordot(move.weights, np.array([surface.hessian for surface in surrogate.surfaces(x)]), 1)
    axes = model.sampling.principal_axes(hessian / np.outer(surrogate.unit, surrogate.unit))
    means, _ = surrogate.predict(x + np.vstack([axes.T, -axes.T, 0 * x]))
    ahead, behind = ((means[:-1] - means[-1]) @ move.weights).reshape(2, -1)
    _, variances = surrogate.predict(surrogate.centre + axes.T)
    rises = np.abs(ahead + behind) / 2 + model.tuning.slope_share * np.abs(ahead - behind)
    return axes, rises, np.sqrt(variances @ move.weights**2)


def _has_only_common_noise(errors: ErrorModel, ratio: float) -> bool:
    """Whether nearly all of the noise vanishes between runs that are close together on one stream."""
    return bool(ratio * errors.constant < errors.growing < ratio * errors.block)


def _growth(surrogate: Surrogate, move: Move, errors: ErrorModel, speed: float) -> float:
    """The region grows until the lack of fit matters beside the noise, or beside the gain of a step.

    The factor is `(bearable variance / misfit variance)^(1/8)`, since the misfit's variance grows with the eighth
    power of the distance.
    """
    tuning = surrogate.tuning
    if surrogate.is_exact:
        return tuning.fastest_growth
    # Noise that grows outward calls for a narrow region, unless the block effects show that it is common noise.
    common = min(errors.within_stream, tuning.dominant * errors.block)
    outward, bearable = errors.growing - common, (tuning.negligible_gain * move.gain) ** 2
    noise = errors.constant + tuning.common_share * common
    central = tuning.dominant * (errors.constant + common)
    room = min(max(noise, bearable) / errors.misfit, max(central, bearable) / outward)
    return float(np.clip(room ** (1 / 8), tuning.fastest_shrink**speed, tuning.fastest_growth))


def _binding(model: LocalModel, surrogate: Surrogate, move: Move) -> Mask:
    """For each side of a stochastic constraint, whether it is within a few margins of its limit."""
    penalty = model.penalty
    return (penalty.excess(move.x, model.means_at(surrogate, move.x)) > -3 * penalty.margins) & (penalty.margins > 0)


def _under_constraints(
    model: LocalModel, surrogate: Surrogate, move: Move, growth: float, axes: Floats, rises: Floats, budget: int
) -> float:
    """Where a constraint binds, the cost of its margin sets the precision that is worth having.

    A wider region only risks bias. But the constraint must change across it by several margins.
    """
    problem, penalty, tuning = model.problem, model.penalty, model.tuning
    means, x = model.means_at(surrogate, move.x), move.x[problem.inputs]
    excess, slopes = penalty.excess(move.x, means), penalty.slopes(move.x, means)[:, problem.modelled_outputs]
    if (binds := _binding(model, surrogate, move)).any():
        noise = math.sqrt(move.weights**2 @ surrogate.variances)
        enough = max(tuning.decisive * x.size * noise / math.sqrt(max(budget, 1)), tuning.rise_to_gain * move.gain)
        growth = min(growth, max((enough / max(rises.max(), 1e-3 * enough, 1e-300)) ** 0.25, tuning.fastest_shrink))
        changes = surrogate.predict(x + np.vstack([axes.T, -axes.T]))[0] - means[problem.modelled_outputs]
        margins = penalty.margins[binds]
        shortfall = margins / (np.linalg.norm(changes @ slopes[binds].T, axis=0) + 1e-3 * margins)
        growth = max(growth, min(math.sqrt(tuning.change_to_margin * shortfall.max()), tuning.fastest_growth))
    is_near = np.any(slopes[excess > -penalty.sizes], axis=0)
    return min(growth, max(surrogate.room_for_links(axes, is_near), tuning.fastest_shrink))
