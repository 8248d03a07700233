"""Outliers: a few outputs far beyond all others, which the same decision does not give again.

If they come alike everywhere, they add a constant to the mean, and would only drown its shape in noise. If their rate
or size depends on the decision, they are part of that shape.

An outlier is ten times further out than all ordinary runs. A whole stream at a level that is not unusual does not
count, nor do many runs at all distances. Its point is run again, up to twice. If outliers turn out to be more common or
larger for some decisions, which is tested after each batch, they are all fitted again.

A slight dependence can be missed. Outliers always count in a cvar, and in any mean that the objective uses nonlinearly.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.history import Runs
from pyrsm.run.saving import savable
from pyrsm.surfaces.classifier import dependence_pvalue

LEAST_RUNS, RECENT_RUNS = 6, 40
FALSE_ALARM = 20  # by which a trend's p-value must rise above the significance, for it to be dropped


class Suspect(NamedTuple):
    """A run that stands out, by `excess` in each modelled output. It may yet be the response that is steep."""

    number: int
    outputs: Floats
    excess: Floats

    def is_refuted_by(self, again: Floats) -> bool:
        """Whether another run at its point was ordinary."""
        return bool(np.any(np.abs(again - self.outputs + self.excess) < np.abs(self.excess) / 5))


@savable
@dataclass(eq=False)
class Outliers:
    """The runs that are set aside: none until a repeat shows that they come by chance, nor while they show a trend."""

    numbers: Indices
    excess: Floats  # of each of these runs, in each modelled output
    gap: float  # a run stands out if it is this many times further from the median than all ordinary ones
    reviewed: int = -(2**62)  # the runs up to this number
    are_by_chance: bool = False
    have_trend: bool = False

    @classmethod
    def none(cls, problem: Problem, tuning: Tuning) -> Self:
        return cls(np.zeros(0, np.intp), np.zeros((0, problem.modelled_outputs.size)), tuning.dominant)

    @property
    def shape_the_mean(self) -> Mask:
        """For each output, whether its outliers were shown to depend on the decision."""
        return np.any(self.excess, axis=0) & self.have_trend

    def set_aside(self, numbers: Indices) -> Floats:
        """The excess of each output of these runs, where the fits leave it out."""
        return self._excess_of(numbers) * (not self.have_trend)

    def _excess_of(self, numbers: Indices) -> Floats:
        excess = np.zeros((numbers.size, self.excess.shape[1]))
        _, theirs, own = np.intersect1d(numbers, self.numbers, return_indices=True)
        excess[theirs] = self.excess[own]
        return excess

    def shifts(self, problem: Problem, numbers: Indices) -> Floats:
        """What those among these runs add to each mean, where the level bears on the decision."""
        return self.set_aside(numbers).sum(axis=0) / max(numbers.size, 1) * problem.needs_level

    def tamed(self, problem: Problem, outputs: Floats) -> Floats:
        """Runs at one decision, with the median in place of outliers whose level bears on nothing."""
        is_there, tamed = np.isfinite(outputs[:, problem.modelled_outputs]).any(axis=0), outputs.copy()
        for column in np.flatnonzero(self.set_aside(self.numbers).any(axis=0) & ~problem.needs_level & is_there):
            own, sizes = tamed[:, problem.modelled_outputs[column]], np.abs(self.excess[:, column])
            median = np.nanquantile(own, 0.5, method="lower")
            own[np.abs(own - median) > sizes[sizes > 0].min() / 2] = median
        return tamed

    def review(self, problem: Problem, runs: Runs, tuning: Tuning) -> Suspect | None:
        """Look among the new ones of these finished runs. Return one whose point should be run again, if any."""
        if problem.tails or not len(runs):  # a cvar is made of such runs
            return None
        is_new, self.reviewed = runs.numbers > self.reviewed, int(runs.numbers.max())
        latest = np.argsort(runs.numbers)[-(RECENT_RUNS + int(is_new.sum())) :]
        outputs, known = runs.outputs[:, problem.modelled_outputs], self._excess_of(runs.numbers)
        found, usual = np.zeros_like(known), np.zeros(known.shape[1])
        for column, own in enumerate(outputs.T):
            if (recent := latest[(known[latest, column] == 0) & np.isfinite(own[latest])]).size < LEAST_RUNS:
                continue
            found[recent, column], usual[column] = _standing_out(own[recent], self.gap)
            if usual[column] and not found[:, column].any():
                residuals = _residuals(runs.points[recent], own[recent])
                found[recent, column] = _standing_out(residuals, self.gap)[0] * (np.abs(residuals) > usual[column])
            if found[:, column].any():
                found[:, column] *= ~_are_block_effects(found[:, column], own, runs.streams)
        if not self.are_by_chance:
            at = int(np.argmax(np.abs(found).max(axis=1, initial=0) * is_new))
            return Suspect(int(runs.numbers[at]), outputs[at], found[at]) if is_new[at] and found[at].any() else None
        is_outlier = (excess := known + found).any(axis=1)
        self.numbers, self.excess = runs.numbers[is_outlier], excess[is_outlier]
        # A trend that further runs do not bear out was a false alarm.
        level = tuning.outlier_significance * (FALSE_ALARM if self.have_trend else 1)
        self.have_trend = _depend_on_the_decision(runs.points, runs.streams, excess, usual, level)
        return None

    def settle(self, suspect: Suspect, is_by_chance: bool) -> None:
        """With what the suspect's repeats showed. A steep response is not asked about again at the same height."""
        self.are_by_chance, self.gap = is_by_chance, self.gap / 2 if is_by_chance else 4 * self.gap
        self.reviewed = suspect.number - 1 if is_by_chance else self.reviewed


def _standing_out(values: Floats, gap: float) -> tuple[Floats, float]:
    """The deviations from the median that are `gap` times all smaller ones, and zero for the rest.

    Three in five are always taken for ordinary. The largest deviation among those is returned too.
    """
    deviations = values - (median := np.median(values))
    ranked = np.sort(np.abs(deviations))[max(int(0.6 * values.size), LEAST_RUNS - 2) :]
    gaps = np.flatnonzero(ranked[1:] > gap * ranked[:-1])
    # An output that is mostly constant, as an indicator is, has all its shape in the runs that differ.
    usual = float(ranked[0]) * (ranked[0] > 1e-12 * abs(median))
    if not (gaps.size and usual):
        return 0 * values, usual
    # Many runs at all distances are ordinary noise beside a value that is common, as when stock often sells out.
    if (beyond := ranked[gaps[0] + 1 :]).size > values.size / 5 and np.ptp(beyond) > np.median(beyond):
        return 0 * values, usual
    return deviations * (np.abs(deviations) > ranked[gaps[0]]), usual


def _are_block_effects(excess: Floats, values: Floats, streams: Indices) -> Mask:
    """Runs that stand out with their whole stream, and not by an unusual amount, as on a day of low demand.

    A fit takes that off as the stream's level, and needs their differences.
    """
    is_usual = np.abs(excess) < 2 * np.ptp(np.nanquantile(values, [0.1, 0.9]))
    _, owner, sizes = np.unique(streams, return_inverse=True, return_counts=True)
    return is_usual & (sizes[owner] > 1) & ~np.isin(streams, streams[(excess == 0) & np.isfinite(values)])


def _residuals(points: Floats, values: Floats) -> Floats:
    """From the quadratic with the least `sum(abs(residuals))`, by reweighting. Zero if the runs are too few for it."""
    size = points.shape[1]
    if 4 * (1 + 2 * size) > values.size:
        return 0 * values
    coded = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    first, second = np.triu_indices(size) if 2 * (size + 1) * (size + 2) <= values.size else (np.arange(size),) * 2
    terms = np.column_stack([np.ones(values.size), coded, coded[:, first] * coded[:, second]])
    residuals = values = values - np.median(values)
    floor = 1e-6 * np.median(np.abs(values)) + 1e-300
    for _ in range(8):
        sizes = np.maximum(np.abs(residuals), max(np.median(np.abs(residuals)), floor))
        weighted = terms.T * (sizes.min() / sizes)
        residuals = values - terms @ np.linalg.solve(weighted @ terms + 1e-9 * np.eye(len(weighted)), weighted @ values)
    return residuals


def _depend_on_the_decision(points: Floats, streams: Indices, excess: Floats, usual: Floats, level: float) -> bool:
    """`excess` is by how much each run is an outlier, and zero for the others. `usual` is the spread of the others.

    It is tested within streams, where common random numbers show a dependence most plainly; between streams; and
    among the outliers, by their sizes.
    """
    _, owner, sizes = np.unique(streams, return_inverse=True, return_counts=True)

    def stream_means(table: Floats) -> Floats:
        return np.transpose([np.bincount(owner, column) for column in table.T]) / sizes[:, None]

    def shows(features: Floats, values: Floats, groups: Indices) -> bool:
        return dependence_pvalue(features, values, groups) < level

    middles = stream_means(points)
    arms = points - middles[owner]
    arms /= np.sqrt(stream_means(arms**2))[owner] + 1e-9 * np.ptp(points, axis=0) + 1e-300
    arms = np.column_stack([arms, np.linalg.norm(arms, axis=1)])
    # By ranks, or one outlier among the first few, far from all the rest, would pass for a trend.
    places = np.argsort(np.argsort(middles, axis=0, kind="stable"), axis=0) * (np.ptp(middles, axis=0) > 0) * 1.0
    for own, spread in zip(excess.T, usual, strict=True):
        if not (is_outlier := own != 0).any():
            continue
        sizes_matter = own[is_outlier].std() * is_outlier.mean() > spread
        values = own if sizes_matter else is_outlier * 1.0
        if (
            shows(arms, values, owner)
            or shows(places, stream_means(values[:, None])[:, 0], 0 * sizes)
            or (sizes_matter and shows(points[is_outlier], own[is_outlier], 0 * owner[is_outlier]))
        ):
            return True
    return False
