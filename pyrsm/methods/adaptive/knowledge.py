"""All the runs so far, and the surfaces fitted to those that still bear on the centre."""

from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError
from pyrsm.methods.adaptive.cloud import Cloud
from pyrsm.methods.adaptive.tails import tail_sample
from pyrsm.methods.adaptive.terms import choose_terms
from pyrsm.methods.protocol import Asking, Batch, Session
from pyrsm.problem import Problem
from pyrsm.surfaces.local_fit import (
    GRADIENT_PARTS,
    IS_NOISE,
    POWERS,
    Beliefs,
    LocalFit,
    Sample,
    first_beliefs,
    fit_locally,
)
from pyrsm.surfaces.monomials import Monomials
from pyrsm.surfaces.regression import Surface

FARTHEST = 4.0
LARGEST_OUTPUT = 1e75  # a fit squares variances, which would overflow
LEAST_OUTWARD, MOST_OUTWARD = 0.1, 0.95  # shares of the noise
LEAST_FOR_STEEPNESS = 120  # runs; a fit to fewer is too rough a guide


class Knowledge:
    """Points and offsets hold the simulated inputs only. There is one fit for each modelled output."""

    def __init__(self, problem: Problem, session: Session) -> None:
        self._problem, self._session, size = problem, session, problem.inputs.size
        self._reads = [np.flatnonzero(problem.reads[output, problem.inputs]) for output in problem.modelled_outputs]
        self._points, self._arms = np.zeros((2, 0, size))
        self._outputs, self._gradients = np.zeros((0, len(self._reads))), np.zeros((0, len(self._reads), size))
        self._streams: Indices = np.zeros(0, np.intp)
        self._twins: Indices = np.zeros((0, 4), np.intp)
        self._newest = 0
        self.fits: list[LocalFit] = []
        self._trends: dict[int, LocalFit] = {}  # for each cvar, the fit of its output's plain values
        self.centre, self.unit = np.zeros(size), np.ones(size)

    def __len__(self) -> int:
        return len(self._streams)

    def runs(self) -> tuple[Floats, Floats]:
        """The points and the outputs of all that finished."""
        return self._points, self._outputs

    def run(self, points: Floats, streams: Indices) -> Asking[Floats]:
        """The modelled outputs. The runs of one stream must lie side by side. Failed runs are not kept."""
        reply = yield Batch(points, streams, self._problem.has_gradients)
        outputs, gradients = reply if self._problem.has_gradients else (reply, None)
        outputs = self._huge_as_failed(outputs)
        self._add(points, streams, outputs, gradients)
        return outputs[:, self._problem.modelled_outputs]

    def _huge_as_failed(self, outputs: Floats) -> Floats:
        """Some simulators return a penalty such as 1e308 where they cannot run."""
        is_huge = np.any(np.abs(outputs[:, self._problem.modelled_outputs]) > LARGEST_OUTPUT, axis=1)
        if not is_huge.any():
            return outputs
        if is_huge.all() and not len(self):
            raise UsageError(
                f"All runs around the start returned more than {LARGEST_OUTPUT:g} in size, which is too large to fit. "
                "Start elsewhere, or scale the simulation's outputs down."
            )
        self._session.remark(f"The search took runs that returned more than {LARGEST_OUTPUT:g} in size as failed.")
        return np.where(is_huge[:, None], np.nan, outputs)

    def _add(self, points: Floats, streams: Indices, outputs: Floats, gradients: Floats | None) -> None:
        inputs, modelled, done = self._problem.inputs, self._problem.modelled_outputs, np.isfinite(outputs[:, 0])
        points, streams, self._newest = points[done][:, inputs], streams[done], max(self._newest, int(done.sum()))
        _, starts, owner, sizes = np.unique(streams, return_index=True, return_inverse=True, return_counts=True)
        if done.any():
            self._twins = np.vstack([self._twins, len(self) + _twins(points, streams)])
            middles = np.add.reduceat(points, starts) / sizes[:, None]
            self._points, self._arms = (
                np.vstack([self._points, points]),
                np.vstack([self._arms, points - middles[owner]]),
            )
            self._streams = np.append(self._streams, streams)
            self._outputs = np.vstack([self._outputs, outputs[done][:, modelled]])
            if gradients is not None:
                self._gradients = np.concatenate([self._gradients, gradients[done][:, modelled][..., inputs]])

    def refit(self, centre: Floats, cloud: Cloud, growth: float) -> None:
        """`growth` is the factor by which the cloud has grown since the last fit."""
        offsets, unit = self._points - centre, cloud.spread
        distances = cloud.distances(offsets)
        near = distances <= max(FARTHEST, np.sort(distances)[: 3 * self._newest + 3][-1])
        arms, fits = cloud.distances(self._arms[near]), []
        twins = (np.cumsum(near) - 1)[self._twins[near[self._twins].all(axis=1)]]
        for column, reads in enumerate(self._reads):
            gradients = self._gradients[near, column][:, reads] * unit[reads] if len(self._gradients) else None
            gradients = gradients if gradients is not None and reads.size and np.isfinite(gradients).any() else None
            points, values = (offsets[near] / unit)[:, reads], self._outputs[near, column]
            is_indicator = bool(np.all((values == 0) | (values == 1)))
            sample = Sample(points, values, self._streams[near], arms, distances[near], twins, gradients, is_indicator)
            stretch = (unit / self.unit)[reads]
            if self.fits:
                coded = ((np.vstack([centre, self._points[near]]) - self.centre) / self.unit)[:, reads]
                sample = replace(sample, steepness=_steepness(self.fits[column], coded, sample.distances))
            if tail := self._problem.tails.get(self._problem.modelled_outputs[column]):
                self._trends[column] = _refitted(self._trends.get(column), sample, stretch, growth)
                sample = tail_sample(sample, tail, self._trends[column])
            fits.append(_refitted(self.fits[column] if self.fits else None, sample, stretch, growth))
        self.fits, self.centre, self.unit = fits, centre, unit

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Each output's mean, and the variance of its change from the centre: both as points by outputs."""
        coded = (points - self.centre) / self.unit
        found = [fit.predict(coded[:, reads]) for fit, reads in zip(self.fits, self._reads, strict=True)]
        changes, variances = np.transpose(found, (1, 2, 0))
        return changes + [fit.coefficients[0] for fit in self.fits], variances

    def surfaces(self, point: Floats, corrections: Floats | None = None) -> list[Surface]:
        """Each output to second order around a point, in offsets of `unit`. `corrections` are added to the levels."""
        coded, surfaces = (point - self.centre) / self.unit, []
        for fit, reads in zip(self.fits, self._reads, strict=True):
            surface = fit.monomials.expansion(fit.coefficients, coded[reads])
            surfaces.append(surface if reads.size == coded.size else surface.composed(np.eye(coded.size)[reads]))
        if corrections is None:
            return surfaces
        return [replace(s, level=s.level + shift) for s, shift in zip(surfaces, corrections, strict=True)]

    @property
    def errors(self) -> Floats:
        """Outputs by the parts of a run's error."""
        return np.array([fit.beliefs.errors for fit in self.fits])

    @property
    def variances(self) -> Floats:
        """Of each output, in one run at the centre."""
        return np.array([fit.beliefs.shift + fit.beliefs.errors[0] for fit in self.fits])

    @property
    def level_variances(self) -> Floats:
        """Of each output's fitted mean at the centre."""
        return np.array([fit.root[:, 0] @ fit.root[:, 0] for fit in self.fits])

    @property
    def is_noise_free(self) -> bool:
        contrasts = np.abs(np.tensordot(self._outputs[self._twins], [1, -1, -1, 1], (1, 0)))
        return bool(np.all(contrasts <= 1e-13 * np.abs(self._outputs[self._twins]).sum(axis=1)))

    @property
    def is_exact(self) -> bool:
        """Whether the polynomials fit to within rounding."""
        return all(fit.is_exact for fit in self.fits)


def _refitted(previous: LocalFit | None, sample: Sample, stretch: Floats, growth: float) -> LocalFit:
    monomials = choose_terms(stretch.size, previous)
    if previous is None:
        return fit_locally(monomials, sample, first_beliefs(monomials, sample.values))
    return fit_locally(monomials, sample, _carried_over(previous, monomials, stretch, growth))


def _steepness(fit: LocalFit, points: Floats, distances: Floats) -> Floats | float:
    """How much the last fit changes from the first point to each other, for its distance: squared, and 1 on average.

    Noise in proportion to the response leaves the runs on a valley's floor far more precise than those on its walls.
    """
    noise = fit.beliefs.errors[IS_NOISE]
    outward = noise[1:].sum() / (noise.sum() + fit.beliefs.shift)
    if outward < LEAST_OUTWARD or distances.size < LEAST_FOR_STEEPNESS:
        return 1.0
    values = fit.coefficients @ fit.monomials.at(points)
    steepness = (values[1:] - values[0]) ** 2 / (distances**4 + 0.01)
    usual = np.mean(np.minimum(steepness, np.quantile(steepness, 0.9)))
    return 1 + MOST_OUTWARD * outward * (steepness / usual - 1) if usual else 1.0


def _twins(points: Floats, streams: Indices) -> Indices:
    """Rows of four runs: two neighbours on one stream, and the latest earlier runs of the same two points."""
    latest: dict[bytes, int] = {}
    repeats: list[tuple[int, int]] = []
    found = []
    for run, point in enumerate(points):
        earlier, latest[point.tobytes()] = latest.get(point.tobytes()), run
        if earlier is None or streams[earlier] == streams[run]:
            continue
        if repeats and streams[list(repeats[0])].tolist() == [streams[run], streams[earlier]]:
            found.append((repeats[0][0], run, repeats.pop()[1], earlier))
        else:
            repeats = [(run, earlier)]
    return np.array(found, np.intp).reshape(-1, 4)


def _carried_over(fit: LocalFit, monomials: Monomials, stretch: Floats, growth: float) -> Beliefs:
    """A new term starts with the variance that is typical of its degree."""
    old, beliefs = fit.monomials, fit.beliefs
    variances = beliefs.terms
    if monomials is not old:
        known = dict(zip(old.terms, variances.tolist(), strict=True))
        degrees = monomials.degrees[-1] + 1
        typical = np.bincount(old.degrees, minlength=degrees) / (
            np.bincount(old.degrees, 1 / variances, degrees) + 1e-300
        )
        variances = np.array([known.get(term, typical[len(term)]) for term in monomials.terms])
    variances = variances * np.append(stretch**2, 1)[monomials.table].prod(axis=1)
    # A move of the centre changes the slopes by as much as the curvature is large.
    bends = np.zeros(monomials.factors + 1)
    np.add.at(bends, monomials.table[monomials.degrees == 2, :2], variances[monomials.degrees == 2, None])
    variances[monomials.degrees == 1] += bends[:-1]
    slopes = (
        None
        if beliefs.gradient_errors is None
        else beliefs.gradient_errors * np.outer(stretch**2, growth ** np.append(POWERS[GRADIENT_PARTS], 2))
    )
    return replace(beliefs, terms=variances, errors=beliefs.errors * growth**POWERS, gradient_errors=slopes)
