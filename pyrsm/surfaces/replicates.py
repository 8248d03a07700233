"""What runs say with no surface fitted: their pure error, which of them stand out, and whether the inputs matter."""

import numpy as np
from scipy import ndimage, special

from pyrsm.arrays import Floats, Indices

WINDOW = 21  # runs in a row that are taken to be near each other
MOST_RUNS_FITTED = 2000


def labels(rows: np.ndarray) -> Indices:
    """The same number for equal rows, counted in the order in which they first appear."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows + 0], int)


def repeats(rows: np.ndarray) -> Indices:
    """The rows that equal an earlier one."""
    return np.setdiff1d(np.arange(len(rows)), np.unique(labels(rows), return_index=True)[1])


def replicate_groups(points: Floats, streams: Indices) -> list[Indices]:
    """For each point that was run on several streams, one run on each of them."""
    places = labels(points)
    _, runs = np.unique(places * (streams.max(initial=0) + 1) + streams, return_index=True)
    sizes = np.bincount(places[runs])
    return [runs[end - size : end] for size, end in zip(sizes[sizes > 1], np.cumsum(sizes)[sizes > 1], strict=True)]


def pure_errors(values: Floats, streams: Indices, groups: list[Indices], usual: Floats) -> Floats:
    """Each run less its group's median run, as runs by columns. A stream counts once, in the first group that has it.

    Of two middle runs the median is the one nearer to `usual`, so that a jump in one run of a pair keeps its sign.
    """
    found, is_used = [np.zeros((0, values.shape[1]))], np.zeros(streams.max(initial=0) + 1, bool)
    for group in groups:
        if (is_new := ~is_used[streams[group]]).any():
            is_used[streams[group]] = True
            low, high = np.sort(values[group], axis=0)[[(group.size - 1) // 2, group.size // 2]]
            errors = values[group[is_new]] - np.where(np.abs(low - usual) <= np.abs(high - usual), low, high)
            # The median's own error is zero by construction, and would make the noise look smaller than it is.
            by_size = np.take_along_axis(errors, np.argsort(np.abs(errors), axis=0), axis=0)
            found.append(by_size[1:] if is_new.all() else errors)
    return np.vstack(found)


def design_variances(table: Floats, shared_streams: bool) -> tuple[Floats, Floats] | None:
    """From points by replications by columns: one run's variance in a difference of points, and in their mean.

    A shared stream's common shift cancels from a difference, but does not average out. None if too few runs finished.
    """
    table = table[np.isfinite(table).all(axis=(1, 2))]
    points, replications, _ = table.shape
    if min(points, replications) < 2:
        return None
    shifts = table.mean(axis=0) * shared_streams
    in_differences = (table - shifts).var(axis=1, ddof=1).sum(axis=0) / (points - shared_streams)
    return in_differences, points * shifts.var(axis=0, ddof=1) if shared_streams else in_differences


def surprises(values: Floats) -> Floats:
    """How far each run is from the median of those around it, in their median deviations (Hampel's identifier)."""
    errors = np.abs(values - ndimage.median_filter(values, (WINDOW, 1), mode="mirror"))
    scales = ndimage.median_filter(errors, (WINDOW, 1), mode="mirror") + 1e-9 * np.ptp(values, axis=0)
    return np.max(errors / np.where(scales > 0, scales, 1), axis=1, initial=0)


def effect_pvalue(points: Floats, streams: Indices, values: Floats) -> float:
    """For the hypothesis that no column of values depends on the points; NaN if the runs are too few to tell.

    It is the F test of linear and square terms, with a block effect for each stream, and Bonferroni's bound over the
    columns. It is 1 only if the runs on each stream are all the same.
    """
    points, streams, values = points[:MOST_RUNS_FITTED], labels(streams[:MOST_RUNS_FITTED]), values[:MOST_RUNS_FITTED]
    first, sizes = np.unique(streams, return_index=True)[1][streams], np.bincount(streams)

    def within_streams(columns: Floats) -> Floats:
        columns, sums = columns - columns[first], np.zeros((sizes.size, columns.shape[1]))
        columns = columns / np.where((unit := np.abs(columns).max(axis=0)) > 0, unit, 1)
        np.add.at(sums, streams, columns)
        return columns - (sums / sizes[:, None])[streams]

    if np.all(points == points[first]):
        return np.nan
    if not (responses := within_streams(values)).any():
        return 1.0
    if len(points) - sizes.size < 4 * points.shape[1] + 8:
        return np.nan
    offsets = (points - np.median(points, axis=0)) / np.where((width := np.ptp(points, axis=0)) > 0, width, 1)
    terms, responses = within_streams(np.hstack([offsets, offsets**2])), responses[:, responses.any(axis=0)]
    coefficients, _, rank, _ = np.linalg.lstsq(terms, responses, rcond=None)
    unexplained = np.sum((responses - terms @ coefficients) ** 2, axis=0) / np.sum(responses**2, axis=0)
    pvalues = special.betainc((len(points) - sizes.size - rank) / 2, rank / 2, np.clip(unexplained, 0, 1))
    return min(float(pvalues.min()) * pvalues.size, 0.999)
