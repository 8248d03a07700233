"""A local polynomial for each output, fitted to the observations that still bear on the centre."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.experiments import Observations
from pyrsm.methods.adaptive.links import Link, Log, Logit, fit_logistic, link_for, widest_swing, working_sample
from pyrsm.methods.adaptive.regression import ErrorModel, LocalFit, Sample, fit_locally
from pyrsm.methods.adaptive.sampling_region import SamplingRegion
from pyrsm.methods.adaptive.tails import tail_sample
from pyrsm.methods.adaptive.terms import Lessons, next_terms
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.saving import savable
from pyrsm.surfaces.regression import Surface


@dataclass(frozen=True, eq=False, kw_only=True)
class _Faithful(Surface):
    """Its derivatives are those at the origin, but its values are the surrogate's."""

    values: Callable[[Floats], Floats]

    def __call__(self, z: Floats) -> float:
        return float(self.values(z[None])[0])

    def at(self, points: Floats) -> Floats:
        return self.values(points)


@savable
@dataclass(frozen=True, eq=False)
class OutputMemory:
    """What the fit of one output hands on. For a cvar or a link, `trend` is of the first fit that it is built on."""

    link: Link
    fit: Lessons | None
    trend: Lessons | None


@savable
@dataclass(frozen=True, eq=False)
class Memory:
    """What one surrogate hands on to the next, in its own `unit`. It holds no run."""

    outputs: list[OutputMemory]
    unit: Floats


class Surrogate:
    """One fit for each modelled output. Points and offsets hold the simulated inputs only."""

    def __init__(
        self,
        problem: Problem,
        runs: Observations,
        centre: Floats,
        sampling: SamplingRegion,
        tuning: Tuning,
        memory: Memory | None = None,
        growth: float = 1.0,
    ) -> None:
        """`growth` is the factor by which the sampling region has grown since the fit that left the `memory`."""
        self.runs, self.tuning, self.centre, self.unit = runs, tuning, centre, sampling.spread
        self._problem, self._growth = problem, growth
        self._reads = [np.flatnonzero(problem.reads[output, problem.inputs]) for output in problem.modelled_outputs]
        self.fits: list[LocalFit] = []
        self._links: list[Link] = []
        self._widest_swings: dict[int, float] = {}
        before = memory or Memory([OutputMemory(Link(), None, None)] * len(self._reads), self.unit)
        self.memory, stretch = Memory([], self.unit), self.unit / before.unit
        for column, sample in enumerate(self._samples(sampling)):
            self._fit(column, sample, before.outputs[column], stretch[self._reads[column]])

    def _samples(self, sampling: SamplingRegion) -> Iterator[Sample]:
        """For each output, the runs near the centre; or if those are few, the nearest ones."""
        runs, unit, offsets = self.runs, self.unit, self.runs.points - self.centre
        distances, arms = sampling.distances(offsets), sampling.distances(runs.arms)
        streams = runs.streams
        is_constrained = self._problem.is_constrained[self._problem.modelled_outputs]
        for column, reads in enumerate(self._reads):
            # Far runs help to show a shape, but would bias the level that a constraint is judged by.
            least = max(3 * sampling.batch, 1 if is_constrained[column] else self.tuning.least_fitted)
            has = np.isfinite(runs.outputs[:, column]) & (runs.excess[:, column] == 0)
            near = has & (distances <= max(self.tuning.farthest_run, np.sort(distances[has])[:least][-1]))
            contrasts = (np.cumsum(near) - 1)[runs.contrasts[near[runs.contrasts].all(axis=1)]]
            gradients = runs.gradients[near, column][:, reads] * unit[reads] if runs.gradients.size else None
            gradients = gradients if gradients is not None and reads.size and np.isfinite(gradients).any() else None
            points, values = (offsets[near] / unit)[:, reads], runs.outputs[near, column] + runs.shifts[column]
            has_tail = runs.has_steep_tail[column] and not is_constrained[column]  # or else a link sees to it
            is_spiky = bool(has_tail or np.all((values == 0) | (values == 1)))
            yield Sample(points, values, streams[near], arms[near], distances[near], contrasts, gradients, is_spiky)

    def _fit(self, column: int, sample: Sample, before: OutputMemory, stretch: Floats) -> None:
        output, tuning = self._problem.modelled_outputs[column], self.tuning
        tail, is_constrained = self._problem.tails.get(output), bool(self._problem.is_constrained[output])
        link, trend = before.link, None
        if is_constrained and tail is None and sample.gradients is None:
            link = link_for(sample, before.link, tuning)
        if type(link) is not type(before.link):
            before = OutputMemory(link, None, None)

        def fitted(own: Sample, lessons: Lessons | None) -> LocalFit:
            return fit_locally(*next_terms(own, lessons, stretch, self._growth, tuning, is_constrained), tuning)

        if isinstance(link, Logit):
            fit = fit_logistic(sample, trend := fitted(sample, before.trend), tuning)
            self._widest_swings[column] = widest_swing(sample)
        elif isinstance(link, Log):
            trend = fitted(replace(sample, values=np.log(sample.values + link.offset)), before.trend)
            fit = fitted(working_sample(sample, link, trend, tuning), before.fit)
        elif tail is not None:
            fit = fitted(tail_sample(sample, tail, trend := fitted(sample, before.trend), tuning), before.fit)
        else:
            fit = fitted(sample, before.fit)
        self.fits.append(fit)
        self._links.append(link)
        lessons = None if isinstance(link, Logit) else Lessons.of(fit)
        self.memory.outputs.append(OutputMemory(link, lessons, None if trend is None else Lessons.of(trend)))

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Each output's mean, and the variance of its change from the centre: both as points by outputs."""
        found = [self._predicted(column, points) for column in range(len(self.fits))]
        means, variances = np.transpose(found, (1, 2, 0))
        return means, variances

    def _predicted(self, column: int, points: Floats) -> tuple[Floats, Floats]:
        fit, coded = self.fits[column], (points - self.centre) / self.unit
        changes, variances = fit.changes(coded[:, self._reads[column]])
        means, slopes, _ = self._links[column].inverse(changes + fit.coefficients[0])
        return means, variances * slopes**2

    def drawn(self, coefficients: list[Floats]) -> Self:
        """The same, with these coefficients in each output's polynomial."""
        twin = copy.copy(self)
        twin.fits = [replace(fit, coefficients=own) for fit, own in zip(self.fits, coefficients, strict=True)]
        return twin

    def drawn_means(self, draws: list[Floats], points: Floats) -> Floats:
        """Draws by points by outputs, from each output's coefficients as rows."""
        coded, parts = (points - self.centre) / self.unit, zip(draws, self.fits, self._reads, self._links, strict=True)
        return np.stack(
            [link.inverse(own @ fit.monomials.at(coded[:, at]))[0] for own, fit, at, link in parts], axis=-1
        )

    def surfaces(self, point: Floats, corrections: Floats | None = None, faithful: bool = False) -> list[Surface]:
        """Each output to second order around a point, in offsets of `unit`. `corrections` are added to the levels.

        If they are `faithful`, their values are the surrogate's own, which a search among integers needs.
        """
        coded, surfaces = (point - self.centre) / self.unit, []
        for column, (fit, reads, link) in enumerate(zip(self.fits, self._reads, self._links, strict=True)):
            surface = fit.expansion(coded[reads])
            if type(link) is not Link and surface.hessian is not None:
                level, slope, bend = link.inverse(np.array(surface.level))
                hessian = slope * surface.hessian + bend * np.outer(surface.gradient, surface.gradient)
                surface = Surface(float(level), slope * surface.gradient, hessian)
            surface = surface if reads.size == coded.size else surface.composed(np.eye(coded.size)[reads])
            if faithful:
                surface = _Faithful(**vars(surface), values=partial(self._means_around, column, point))
            if corrections is not None:
                surface = replace(surface, level=surface.level + corrections[column])
            surfaces.append(surface)
        return surfaces

    def _means_around(self, column: int, point: Floats, offsets: Floats) -> Floats:
        fit, coded = self.fits[column], (point - self.centre) / self.unit + offsets
        return self._links[column].inverse(fit.means(coded[:, self._reads[column]]))[0]

    def room_for_links(self, axes: Floats, chosen: Mask) -> float:
        """The most growth of a region with these axes, for the links of the chosen outputs to be of use.

        Where the log odds swing further, most runs are sure to be 0 or 1, and the region shows only a cliff.
        """
        room = math.inf
        for column in np.flatnonzero(chosen):
            if type(link := self._links[column]) is not Link:
                coded = (np.vstack([axes.T, -axes.T]) / self.unit)[:, self._reads[column]]
                changes, variances = self.fits[column].changes(coded)
                swing, most = math.sqrt(changes @ changes / 2), self.tuning.link_swing
                if isinstance(link, Logit):
                    swing = min(math.sqrt(swing**2 + variances.sum() / 2), self._widest_swings[int(column)])
                    most *= 1.6  # the logistic's scale, in normal deviates
                room = min(room, math.sqrt(most / (swing + 1e-9)))
        return room

    @property
    def _link_slopes(self) -> Floats:
        """Of each mean in its polynomial, at the centre."""
        return np.array([self._links[at].inverse(fit.coefficients[0])[1] for at, fit in enumerate(self.fits)])

    @property
    def _error_scales(self) -> Floats:
        """From a fit's errors to the output's. A probability's are learned on its plain values."""
        return np.where([isinstance(link, Log) for link in self._links], self._link_slopes**2, 1)

    def errors(self, weights: Floats) -> ErrorModel:
        """Of this weighted sum of the outputs."""
        parts, blocks = np.array([fit.hyper.errors for fit in self.fits]), [fit.hyper.block for fit in self.fits]
        squares = weights**2 * self._error_scales
        return ErrorModel(squares @ parts, float(squares @ blocks))

    @property
    def variances(self) -> Floats:
        """Of each output, in one run at the centre."""
        learned = self._error_scales * [fit.hyper.block + fit.hyper.errors[0] for fit in self.fits]
        return np.where([isinstance(link, Logit) for link in self._links], self._link_slopes, learned)

    @property
    def level_variances(self) -> Floats:
        """Of each output's fitted mean at the centre."""
        return self._link_slopes**2 * [fit.root[:, 0] @ fit.root[:, 0] for fit in self.fits]

    @property
    def is_exact(self) -> bool:
        """Whether the polynomials fit to within rounding."""
        return all(fit.is_exact for fit in self.fits)
