"""The probabilities of a table's rows.

Without `probabilities=`, a spare column that sums to 1 or has a name like `probability` is an error, and one with a
name like `weight` gets a warning.
"""

import re
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, count, describe, listing
from pyrsm.twostage.scenarios import as_probabilities, rounding_in

LEAST_ROUNDING = 1e-5  # mpi-sppy's own tolerance for the sum of the probabilities
SURELY_WEIGHTS = re.compile(r"probabilit|likelihood|(^|[^a-z])probs?($|[^a-z])", re.IGNORECASE)
PERHAPS_WEIGHTS = re.compile(r"(^|[^a-z])(weights?|freq|frequency|counts?|p)($|[^a-z])", re.IGNORECASE)


def checked_probabilities(what: str, weights: Floats) -> Floats:
    """Rescaled, if they miss a sum of one by no more than their digits explain."""
    return as_probabilities(what, weights, max(rounding_in(list(map(repr, weights.tolist()))), LEAST_ROUNDING))


def split_off(what: str, table: Any, column: Hashable) -> tuple[Any, Any]:
    """The table without this column, and the column."""
    if not isinstance(table, pd.DataFrame | Mapping) or column not in table:
        has = f"It has {listing(table)}." if isinstance(table, pd.DataFrame | Mapping) else "Its columns have no names."
        raise UsageError(f"{what} has no column '{column}' for its probabilities. {has} Name one, or pass the numbers.")
    if isinstance(table, Mapping):
        return {name: own for name, own in table.items() if name != column}, table[column]
    return table.drop(columns=column), table[column]


def row_probabilities(what: str, given: Any, labels: pd.Index) -> Floats:
    """One for each row. A Series or a dict is matched to the rows by label."""
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if isinstance(given, pd.Series) and not given.index.equals(labels):
        if given.index.is_unique and len(given) == len(labels) and set(given.index) == set(labels):
            given = given.reindex(labels)
        elif not any(own.equals(pd.RangeIndex(len(own))) for own in (given.index, labels)):
            raise UsageError(
                f"{what} has probabilities for {listing(given.index)}, but its rows are {listing(labels)}. "
                "Label them alike, or pass a plain list."
            )
    try:
        weights = np.array(given, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(labels),) or not np.isfinite(weights).all():
        raise UsageError(
            f"{what} has {count(len(labels), 'row')}, and needs a finite probability for each, not {describe(given)}."
        )
    return checked_probabilities(what, weights)


def check_unread_columns(what: str, table: pd.DataFrame, read: Collection[str]) -> None:
    """Rows that were meant to have weights must not pass for equally likely."""
    for name, column in table.items():
        if str(name) in read:
            continue
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        is_weight = bool(np.all(numbers >= 0))
        if column.astype(str).nunique() < 2:
            continue
        advice = f"Pass probabilities={name!r} (in two_stage, as the pair's third entry), or drop that column."
        is_share = is_weight and abs(numbers.sum() - 1) <= LEAST_ROUNDING and 0 < numbers.max() < 1
        if is_share or SURELY_WEIGHTS.search(str(name)):
            raise UsageError(f"{what} has the column '{name}', which seems to hold its rows' probabilities. {advice}")
        if is_weight and PERHAPS_WEIGHTS.search(str(name)):
            warnings.warn(
                f"{what} takes its rows as equally likely, though it has the column '{name}'. If that weighs them, "
                f"divide it by its sum to get probabilities. {advice}",
                stacklevel=2,
            )
