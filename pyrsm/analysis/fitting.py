"""`fit_surface`: check the call, code the factors, and fit."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from pyrsm.analysis.aliasing import Aliases, aliases_of, describe_aliases, estimable_terms, twins_among
from pyrsm.analysis.coding import Coding, levels_of, options_of
from pyrsm.analysis.fit import Fit
from pyrsm.analysis.mixtures import Mixture, find_mixture
from pyrsm.analysis.table import Table, read_table
from pyrsm.analysis.terms import Terms
from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError, count, describe, listing
from pyrsm.surfaces.inference import least_squares

MOST_TERMS = 2000
MOST_ENTRIES = 20_000_000  # runs times terms
NEARLY_LINEAR = 0.999  # a correlation


def fit_surface(
    data: Any,
    response: str,
    factors: Mapping[str, Sequence[Any] | None] | Iterable[str] | None = None,
    *,
    block: str | None = None,
    order: int = 2,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Fit:
    """Fit a first- or second-order response surface to an experiment.

    A column of text is a categorical factor. Factors with a constant sum are a mixture, and get Scheffé's polynomial.

    Args:
        data: The path of a CSV or .xlsx file, a DataFrame, or a dict of columns.
        response: The column that was measured.
        factors: Each factor's column and its levels coded -1 and +1, or its options; or just the columns, which are
            then coded by their lowest and highest settings. By default all the other columns, but for those that
            number the runs.
        block: A column of labels. Each block gets its own intercept.
        order: 1 for a plane, 2 for a quadratic. Squares and interactions that the design cannot estimate are left out,
            with a warning: a two-level factorial gets its interactions, and no squares.
        sheet: Which sheet of a workbook, if several have these columns.
        decimal: "." or ",", for a table whose numbers leave that in doubt.

    Returns:
        The fit: its coefficients, its analysis of variance, and its canonical analysis.

    Raises:
        ValueError: If the table cannot be read, or its runs cannot determine the main effects.
    """
    if order not in (1, 2):
        raise UsageError(f"order must be 1 or 2, not {describe(order)}.")
    if decimal not in (None, ".", ","):
        raise UsageError(f"decimal must be '.' or ',', not {describe(decimal)}.")
    names = (
        None
        if factors is None
        else list(factors)
        if isinstance(factors, Iterable) and not isinstance(factors, str)
        else [factors]
    )
    for name in [response, *(names or []), *([] if block is None else [block])]:
        if not isinstance(name, str):
            raise UsageError(f"The response, the factors and the block are columns' names, not {describe(name)}.")
    given = {name: own for name, own in factors.items() if own is not None} if isinstance(factors, Mapping) else {}
    declared = {name: options_of(name, own) for name, own in given.items()}
    table = read_table(data, response, names, block, sheet, decimal, declared)
    if not (table.factors or table.categories):
        raise UsageError("There is no factor. Name at least one column in factors.")
    for name, column in [*zip(table.factors, table.settings.T, strict=True), *table.categories.items()]:
        if len(set(column)) == 1:
            setting = f"'{column[0]}'" if name in table.categories else f"{column[0]:g}"
            raise UsageError(f"The design cannot estimate '{name}', which is {setting} in every run. Leave it out.")
    categories = {name: declared.get(name) or list(dict.fromkeys(own)) for name, own in table.categories.items()}
    _check_size(table, categories, order)
    mixture = find_mixture(table.factors, table.settings, table.rows)
    settings = table.settings if mixture is None else mixture.rescaled(table.factors, table.settings)
    terms = Terms(_coding(table.factors, settings, given, mixture), order, categories, mixture)

    labels = list(dict.fromkeys(table.blocks or [""]))
    blocks = np.array([labels.index(label) for label in table.blocks or [""] * len(table.responses)])
    coded, indicators = terms.coding.coded(settings), _indicators(table, categories)
    block_names = [f"{table.block}[{label}]" for label in labels[1:]]
    columns, names = terms.columns(coded, indicators, np.eye(len(labels))[blocks, 1:]), terms.names(block_names)
    found, aliases = least_squares(columns, table.responses), Aliases()
    _check_twins(table, terms, is_estimable=bool(found.estimable.all()))
    if not found.estimable.all():
        is_main, is_square = terms.kinds(len(block_names))
        if not (is_estimable := least_squares(columns[:, is_main], table.responses).estimable).all():
            lost = np.array(names)[is_main][~is_estimable].tolist()
            raise _too_few_points(lost, np.hstack([coded, indicators]), terms)
        kept = estimable_terms(columns, is_main, is_square)
        aliases, terms = aliases_of(columns, names, kept), terms.keeping(kept)
        found, names = least_squares(columns[:, kept], table.responses), list(compress(names, kept))
        warnings.warn(describe_aliases(aliases, names), stacklevel=2)
    return Fit(response, terms, names, found, coded, indicators, table.responses, labels, blocks, aliases)


def _check_twins(table: Table, terms: Terms, is_estimable: bool) -> None:
    """Rounding in one of a factor's two units may let the fit tell them apart, on nothing but that rounding."""
    columns = dict(compress(zip(table.factors, table.settings.T, strict=True), ~terms.is_share))
    columns |= {
        name: np.array([options.index(option) for option in table.categories[name]], float)
        for name, options in terms.categories.items()
    }
    twins = twins_among(columns)
    if is_estimable:
        twins = [pair for pair in twins if abs(np.corrcoef([columns[name] for name in pair])[0, 1]) > NEARLY_LINEAR]
    if not twins:
        return
    # Of two units, the coded one is the nearer to zero.
    coded = {min(pair, key=lambda name: np.abs(columns[name]).max()) for pair in twins}
    rest = [name for name in (*table.factors, *terms.categories) if name not in coded]
    message = (
        f"{', and '.join(f'{one!r} and {other!r}' for one, other in twins[:6])} change together in every run. If "
        f"that is one factor in two units, such as coded and natural ones, name only one of them: factors={rest}. "
        "Otherwise the experiment must vary them separately."
    )
    if not is_estimable:
        raise UsageError(message)
    warnings.warn(message, stacklevel=3)


def _too_few_points(lost: list[str], runs: Floats, terms: Terms) -> UsageError:
    points = count(len(np.unique(runs, axis=0)), "different point")
    advice = f"Add runs, or {'fit order=1' if terms.mixture and terms.order == 2 else 'leave a factor out'}."
    if terms.categories:
        advice += (
            f" {listing(terms.categories)} counted as categorical: leave out what is a note, or name it the block."
        )
    return UsageError(
        f"The design cannot estimate {listing(lost, 40)}: its {points} do not tell these terms apart. {advice}"
    )


def _check_size(table: Table, categories: Mapping[str, Sequence[Any]], order: int) -> None:
    numeric, sizes = len(table.factors), [len(options) - 1 for options in categories.values()]
    entries = numeric + sum(sizes)
    terms = 1 + entries + (order == 2) * (numeric + (entries**2 - numeric - sum(size**2 for size in sizes)) // 2)
    if max(terms, entries) > MOST_TERMS:
        raise UsageError(f"This surface has {terms:,} terms, and the limit is {MOST_TERMS:,}. Name fewer factors.")
    runs, blocks = len(table.responses), len(set(table.blocks or [""]))
    if runs * (terms := terms + blocks - 1) > MOST_ENTRIES:
        raise UsageError(
            f"This fit has {runs:,} runs and {terms:,} terms, with those of any blocks, and the limit on their product "
            f"is {MOST_ENTRIES:,}. Use fewer factors or blocks, fit order=1, or average repeated runs."
        )


def _coding(factors: list[str], settings: Floats, given: Mapping[str, Any], mixture: Mixture | None) -> Coding:
    """Shares have one unit, so that coded distance is true distance on the simplex, from the blends' centroid."""
    low, high = settings.min(axis=0), settings.max(axis=0)
    for at, name in enumerate(factors):
        if name in given:
            low[at], high[at] = levels_of(name, given[name])
    if mixture is not None:
        blends = np.unique(settings[:, is_share := np.isin(factors, mixture.factors)], axis=0)
        middle, unit = blends.mean(axis=0), np.ptp(blends, axis=0).max() / 2
        low[is_share], high[is_share] = middle - unit, middle + unit
    return Coding(factors, low, high)


def _indicators(table: Table, categories: Mapping[str, Sequence[Any]]) -> Floats:
    """Runs by options, without each factor's first."""
    columns = [np.zeros((len(table.responses), 0))]
    for name, options in categories.items():
        chosen: Indices = np.array([options.index(option) for option in table.categories[name]])
        columns.append(np.eye(len(options))[chosen, 1:])
    return np.hstack(columns)
