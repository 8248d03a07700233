"""Findings around the answer, from local polynomials that are fitted to the runs of whatever method made them."""

import math

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.local_model import Locality, LocalModel
from pyrsm.methods.adaptive.sampling_region import SamplingRegion
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.methods.optimality.draws import REACH, Optima
from pyrsm.methods.optimality.residuals import Residuals
from pyrsm.methods.selection.feasibility import unmet
from pyrsm.report import gap_scope
from pyrsm.run.findings import Alternative, Effect, Findings, Move
from pyrsm.surfaces.replicates import labels

FITS = 3  # for the hyperparameters to settle
NEAR_SHARE = 0.6  # of the points that were run, which mark the region around the answer
RUNS_PER_TERM = 2  # of a full quadratic, without which the prior would decide the bound
LEAST_AHEAD = 0.15  # of the points near the answer, that must lie beyond it
STEP_SHARE = 0.1  # of an input's range or size
MOST_INPUTS = 200  # with more, no budget would hold the runs that a gap needs
MOST_SETTLED = 10  # inputs whose steps get a solve for the other variables


def around(experiments: Experiments, space: SearchSpace, x: Floats) -> Findings:
    """With the answer's options held."""
    if space.size > MOST_INPUTS:
        return Findings(None, gap_scope.NO_GAP_MANY_INPUTS.format(MOST_INPUTS))
    locality = Locality.at(experiments.problem, x, space.is_option, 1, experiments.tuning)
    model = LocalModel(experiments, locality)
    runs, surrogate, problem = experiments.observations(model.problem), None, model.problem
    if not model.can_move:
        return Findings(0.0, gap_scope.GAP_AROUND)
    offsets = runs.points[np.unique(labels(runs.points), return_index=True)[1]] - x[problem.inputs]
    if len(offsets) > 2:
        # The last runs may have held the integers, in a region too narrow to reach any run with other ones.
        stepped = offsets[offsets[:, problem.integer[problem.inputs]].any(axis=1)]
        _cover(model.sampling, stepped if len(stepped) > 2 * offsets.shape[1] else offsets)
    for _ in range(FITS if len(offsets) > 2 else 0):
        if (surrogate := model.fitted(runs, x)) is not None:
            locality.memory = surrogate.memory
    if surrogate is None:
        return Findings(None, gap_scope.NO_GAP_FEW_RUNS)
    size, near = model.region.dimension, model.sampling.distances(runs.points - x[problem.inputs]) <= 2 * REACH
    needed = RUNS_PER_TERM * (size + 1) * (size + 2) // 2
    if near.sum() * (1 + size * problem.has_gradients) < needed:
        return Findings(None, gap_scope.NO_GAP_FEW_NEAR.format(needed), [], _effects(model, surrogate, x, None))
    residuals = Residuals(model.sampling, surrogate)
    optima = Optima(model, surrogate, x, residuals, experiments.session.rng)
    if optima.is_moving or _is_at_the_front(model, offsets, x):
        return Findings(None, gap_scope.NO_GAP_MOVING, [], _effects(model, surrogate, x, None))
    gap = optima.gap + residuals.room(optima.weights)
    effects = _effects(model, surrogate, x, _ends(model, surrogate, optima, x))
    return Findings(gap, gap_scope.GAP_AROUND, _rivals(model, optima, runs.points), effects)


def _cover(sampling: SamplingRegion, offsets: Floats) -> None:
    """Shape the region like the nearest points, by the steps of Rousseeuw and Van Driessen (1999)."""
    size, near = offsets.shape[1], offsets
    least = np.maximum(sampling.least, 1e-9 * sampling.first)
    for _ in range(4):
        spread = np.maximum(np.sqrt(np.mean(near**2, axis=0)), least)
        spread = np.where(np.any(near, axis=0), spread, np.maximum(np.abs(offsets).max(axis=0) / 10, least))
        sampling.cover(spread)
        if sampling.is_rotated and len(near) > 3 * size:
            shape = (near / spread).T @ (near / spread) / len(near)
            np.fill_diagonal(shape, 1 + 1e-3 * size / len(near) ** 0.5)
            sampling.axes = spread[:, None] * np.linalg.cholesky(shape)
        count = max(math.ceil(NEAR_SHARE * len(offsets)), min(len(offsets), 4 * size))
        near = offsets[np.argsort(sampling.distances(offsets), kind="stable")[:count]]
    sampling.axes = sampling.axes * max(float(sampling.distances(near).max()), 1)


def _is_at_the_front(model: LocalModel, offsets: Floats, x: Floats) -> bool:
    """Whether the runs end at the answer, although the model would allow going on."""
    problem, sampling = model.problem, model.sampling
    is_free = ((problem.lower < x) & (x < problem.upper))[problem.inputs]
    coded = offsets[sampling.distances(offsets) <= REACH] * is_free @ np.linalg.inv(sampling.axes).T
    onward, beyond = -coded.mean(axis=0), x.copy()
    beyond[problem.inputs] += sampling.axes @ onward
    beyond = np.where(problem.integer, np.round(beyond), beyond)
    is_open = np.all((problem.lower <= beyond) & (beyond <= problem.upper)) and model.subproblem.holds(beyond)
    return bool(is_open and np.any(beyond != x) and np.mean(coded @ onward > 0) < LEAST_AHEAD)


def _rivals(model: LocalModel, optima: Optima, points: Floats) -> list[Alternative]:
    """For each setting of the integers that is best in some draw, its best decision."""
    problem, gains = model.problem, optima.gains
    is_whole, winners = problem.integer[problem.inputs], np.unique(gains.argmax(axis=1))
    found: dict[bytes, Alternative] = {}
    for at in [0, *winners[np.argsort(-gains[0, winners], kind="stable")]]:
        if (key := ((x := optima.candidates[at])[problem.integer] + 0.0).tobytes()) not in found:
            values, excesses = optima.quantities(optima.candidates[[0, at]])
            runs = np.all((points == x[problem.inputs])[:, is_whole], axis=1)
            low, high = np.quantile(behind := values[:, 1] - values[:, 0], [0.025, 0.975]).tolist()
            breaks = unmet(problem, excesses[0, 1] > 1e-3 * model.penalty.sizes)
            found[key] = Alternative(x, int(runs.sum()), float(behind[0]), (low, high), breaks)
    return list(found.values())


def _ends(model: LocalModel, surrogate: Surrogate, optima: Optima, x: Floats) -> Floats:
    """Where an input is not plainly worse at the rim of the region, its best value may lie anywhere up to its bound."""
    problem, ends, rims = model.problem, optima.ends, dict[tuple[int, int], Floats]()
    for at, axis in zip(problem.inputs.tolist(), np.eye(problem.inputs.size), strict=True):
        reach = REACH / float(model.sampling.distances(axis))
        reach = max(round(reach), 1) if problem.integer[at] else reach
        for side, end in enumerate(np.clip(x[at] + np.array([-reach, reach]), problem.lower[at], problem.upper[at])):
            if end != x[at] and (move := _move(model, surrogate, x, (end - x[at]) * axis)) is not None:
                rims[side, at] = move.x
    for (side, at), gains in zip(rims, optima.gains_at(np.array([x, *rims.values()])).T[1:], strict=True):
        if np.mean(gains[1:] >= 0) > 0.05:
            ends[side, at] = (problem.lower, problem.upper)[side][at]
    return ends


def _effects(model: LocalModel, surrogate: Surrogate, x: Floats, ends: Floats | None) -> dict[int, Effect]:
    problem, effects = model.problem, {}
    usual_steps = STEP_SHARE * model.sampling.first / model.tuning.first_spread
    for at, axis, usual in zip(problem.inputs.tolist(), np.eye(problem.inputs.size), usual_steps, strict=True):
        step = 1.0 if problem.integer[at] else float(f"{min(usual, REACH / model.sampling.distances(axis)):.1g}")
        effects[at] = Effect(ends, *(_move(model, surrogate, x, side * step * axis) for side in (-1, 1)))
    return effects


def _move(model: LocalModel, surrogate: Surrogate, x: Floats, change: Floats) -> Move | None:
    """Other inputs follow only as far as an equality needs, and the algebra's variables are solved for."""
    problem, subproblem, basis = model.problem, model.subproblem, model.region.basis
    along = basis @ (basis.T @ (change / model.region.scale)) * model.region.scale
    if problem.solvers.clock.must_stop() or (share := along @ change / (change @ change)) < 1e-9:
        return None
    moved = x.copy()
    moved[problem.inputs] += change if len(basis) == basis.shape[1] else along / share
    if np.any((moved < problem.lower) | (moved > problem.upper)) or np.any(moved[problem.integer] % 1):
        return None
    if problem.algebraic.size and problem.inputs.size <= MOST_SETTLED:
        surfaces, held = surrogate.surfaces(moved[problem.inputs]), problem.is_input | problem.switches
        moved = moved if (settled := subproblem.settle(moved, surfaces, 1, held)) is None else settled
    if not subproblem.holds(moved):
        return None
    before, after = ((point, model.means_at(surrogate, point)) for point in (x, moved))
    borne = np.maximum(model.penalty.excess(*before), 0) + 1e-6 * model.penalty.sizes
    return Move(
        moved, problem.value(*after) - problem.value(*before), unmet(problem, model.penalty.excess(*after) > borne)
    )
