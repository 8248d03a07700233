"""From the ways that users state random data to independent factors.

Columns of which none is named like an index go by position, with a warning if both are text. Parameters whose pandas
labels are out of order are refused, but a multivariate or shifted distribution may have lost its labels.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, count, describe, listing
from pyrsm.modeling.labels import labelled_parameters
from pyrsm.modeling.row_weights import check_unread_columns, row_probabilities, split_off
from pyrsm.twostage.scenarios import Factor, Quantiles, Sampler, Table

MOST_VALUES_LISTED = 10_000
MULTIVARIATE_NORMAL = type(stats.multivariate_normal())


@dataclass(frozen=True, eq=False)
class RandomData:
    """Some Params or fixed variables, and their joint distribution."""

    parameters: Sequence[Any]  # Pyomo's, one for each column of the factors
    factors: Sequence[Factor]


def from_distribution(what: str, given: Any, indices: Sequence[Any]) -> list[Factor]:
    """`what` names the component, for messages."""
    if isinstance(given := _labelled(given, indices), Mapping):
        members = _by_index(what, given, indices)
        pairs = zip(indices, members, strict=True)
        return [factor for at, one in pairs for factor in from_distribution(f"{what} at {at!r}", one, [None])]
    width = len(indices)
    if isinstance(given, int | float | np.number):
        return [Table.equally_likely(_checked(what, [[given] * width], width))]
    _check_labels(what, given, indices)
    if isinstance(given, MULTIVARIATE_NORMAL):
        _checked(what, [given.mean], width)
        variances, axes = np.linalg.eigh(given.cov)
        return [Quantiles(partial(_normal, given.mean, axes * np.sqrt(variances.clip(min=0))), given.mean)]
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return _univariate(what, given, width)
    if hasattr(given, "rvs") or isinstance(given, stats.gaussian_kde):
        sampler = Sampler(partial(_multivariate_draws, what, given, width, indices=indices), width)
    elif callable(given):
        sampler = Sampler(partial(_function_draws, what, given, indices), width)
    else:
        raise UsageError(
            f"{what} has the distribution {describe(given)}. Give a SciPy distribution, a dict of them by index, "
            "or a function of rng. Observed rows go in data=."
        )
    sampler.draw(2, np.random.default_rng(0))  # so that a mistake surfaces at the declaration
    return [sampler]


def from_rows(what: str, rows: Any, indices: Sequence[Any], probabilities: Any = None) -> list[Factor]:
    """`probabilities` has a number for each row, or names a column. A DataFrame's own index names the scenarios."""
    is_named = isinstance(probabilities, str | int)
    if isinstance(rows, list | tuple) and rows:
        if all(isinstance(row, pd.Series) for row in rows):
            rows = pd.DataFrame(rows).reset_index(drop=True)
        elif is_named and all(isinstance(row, Mapping) for row in rows):
            rows = pd.DataFrame(rows)
    if is_named:
        rows, probabilities = split_off(what, rows, probabilities)
    table = _numbers(what, rows, indices)
    labels = rows.index if isinstance(rows, pd.DataFrame | pd.Series) else pd.RangeIndex(len(table))
    if probabilities is not None:
        weights = row_probabilities(what, probabilities, labels)
    else:
        weights = np.full(len(table), 1 / len(table))
        if isinstance(rows, pd.DataFrame) and rows.shape[1] > len(indices):
            check_unread_columns(what, rows, set(map(str, indices)))
    has_names = labels.is_unique and len(labels) == len(table) and not labels.equals(pd.RangeIndex(len(table)))
    return [Table(table, weights, labels.tolist() if has_names else None)]


def _numbers(what: str, rows: Any, indices: Sequence[Any]) -> Floats:
    rows = _labelled(rows, indices)
    is_alike = isinstance(rows, pd.DataFrame) and rows.shape[1] == len(indices) > 1
    if is_alike and all(isinstance(name, str) for name in [*rows, *indices]):
        warnings.warn(
            f"{what} takes the columns {listing(rows)} in this order, as {listing(indices)}, since no names match. "
            "Name them alike, or pass the table's .to_numpy().",
            stacklevel=2,
        )
    try:
        if isinstance(rows, Mapping):
            rows = list(zip(*_by_index(what, rows, indices), strict=True))
        elif isinstance(rows, list | tuple):
            rows = [_in_order(what, row, indices) for row in rows]
    except UsageError:
        raise
    except (TypeError, ValueError):
        raise UsageError(f"{what} needs columns of data that are equally long.") from None
    return _checked(what, rows, len(indices))


def _labelled(given: Any, indices: Sequence[Any]) -> Any:
    """A DataFrame or a Series as a dict by index, if its labels name any. A CSV file's labels are text."""
    if not (hasattr(given, "to_numpy") and hasattr(given, "keys")) or indices == [None]:
        return given
    by_text, labels = {str(index): index for index in indices}, list(given.keys())
    named = {by_text[str(label)]: given[label] for label in labels if str(label) in by_text}
    is_numbered = labels == list(range(len(labels))) and len(named) < len(indices)  # pandas' default labels
    return named if named and not is_numbered else given


def _check_labels(what: str, law: Any, indices: Sequence[Any]) -> None:
    """SciPy pairs a distribution's parameters by position, whatever their labels, so they must be in order already."""
    for table in labelled_parameters(law) if len(indices) > 1 else ():
        for side in (own for own in (table, table.T) if own.shape[-1] == len(indices)):
            if (labels := _labelled(side, indices)) is not side and list(labels) != list(indices):
                raise UsageError(f"{what} has parameters labelled {listing(labels)}. Order them as {listing(indices)}.")


def _in_order(what: str, row: Any, indices: Sequence[Any]) -> Any:
    row = _labelled(row, indices)
    return _by_index(what, row, indices) if isinstance(row, Mapping) else row


def _by_index(what: str, given: Mapping[Any, Any], indices: Sequence[Any]) -> list[Any]:
    if missing := [index for index in indices if index not in given]:
        raise UsageError(f"{what} has no entry for the index {listing(missing)}, only for {listing(given)}.")
    if extra := set(given).difference(indices):
        raise UsageError(f"{what} has an entry for {listing(extra)}, which is not in its index.")
    return [given[index] for index in indices]


def _checked(what: str, rows: Any, width: int) -> Floats:
    try:
        table = np.array(rows, float)
    except (TypeError, ValueError):
        raise UsageError(f"{what} got {describe(rows)}, but needs rows of {count(width, 'number')}.") from None
    if table.ndim > 2 or (table.ndim == 1 and width == 1):
        table = table.reshape(len(table), -1) if table.size else table
    if table.ndim != 2 or table.shape[1] != width or not len(table):
        raise UsageError(f"{what} got values of shape {table.shape}, but needs rows of {count(width, 'number')}.")
    if not np.isfinite(table).all():
        row = int(np.argmin(np.isfinite(table).all(axis=1)))
        raise UsageError(f"{what} got NaN or infinity in row {row}. Every value must be finite.")
    return table


def _univariate(what: str, law: Any, width: int) -> list[Factor]:
    """The same law at every index; or, if its parameters are arrays, one law for each."""
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    try:
        with np.errstate(all="ignore"):
            median, mean, low, high = (np.broadcast_to(v, width) for v in (quantile(0.5), law.mean(), *law.support()))
    except (TypeError, ValueError):
        raise UsageError(
            f"{what} needs a distribution with all its parameters given, like scipy.stats.gamma(2, scale=5), each "
            "as a number, or as a flat array with one for each index."
        ) from None
    if not np.isfinite(median).all():
        raise UsageError(f"{what} has a distribution with invalid parameters, such as a scale that is not positive.")
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):  # rv_discrete(values=...), perhaps shifted
        return [Table.weighted(what, (family.xk - family.xk.min() + first)[:, None], family.pk) for first in low]
    if isinstance(family, stats.rv_discrete) and np.all(high - low < MOST_VALUES_LISTED):
        values = low + np.arange(np.max(high - low) + 1)[:, None]
        return [Table.weighted(what, v[:, None], p) for v, p in zip(values.T, law.pmf(values).T, strict=True)]
    return [Quantiles(quantile, np.where(np.isfinite(mean), mean, median), (low, high))]


def _normal(mean: Floats, root: Floats, uniform: Floats) -> Floats:
    return mean + stats.norm.ppf(uniform) @ root.T


def _multivariate_draws(
    what: str, law: Any, width: int, size: int, rng: np.random.Generator, indices: Sequence[Any] = (None,)
) -> Floats:
    """A model stored by release 0.1.0 passes no indices."""
    draws = law.rvs(size=size, random_state=rng) if hasattr(law, "rvs") else law.resample(size, seed=rng).T
    if hasattr(draws, "columns") and isinstance(columns := _labelled(draws, list(indices)), Mapping):
        draws = np.transpose(_by_index(what, columns, indices))
    return _checked(what, np.reshape(draws, (size, -1)), width)


def _function_draws(
    what: str, function: Callable[..., Any], indices: Sequence[Any], size: int, rng: np.random.Generator
) -> Floats:
    draws = [function(rng) for _ in range(size)]
    rows = [np.ravel(_in_order(what, draw, indices)) for draw in draws]
    return _checked(f"{what}, from its function,", rows, len(indices))
