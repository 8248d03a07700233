"""An experiment's factors, response and blocks, from the columns of a user's table.

A categorical factor is a column of text, booleans or pandas' `category` type. Options that begin with a digit must be
listed as text in `factors`. Two plain numbers count as levels even so, unless they are a `pd.Categorical`.
"""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrsm.analysis.cells import Cell, folded, is_number, is_text, numbers, text_of
from pyrsm.analysis.files import MOST_FACTORS
from pyrsm.analysis.sheet import Sheet
from pyrsm.analysis.slips import Rows, warn_of_rows
from pyrsm.analysis.summaries import refuse_summaries
from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, listing

LARGEST = 1e100  # in size: the squares of larger numbers may overflow
RUN_ORDER = "run"  # the column that `pyrsm.designs` adds, which is no factor
# What Minitab, Design-Expert, JMP, R and pandas add to a design, by its letters alone
BOOKKEEPING = {
    "stdorder",
    "runorder",
    "pttype",
    "centerpt",
    "std",
    "standardorder",
    "spacetype",
    "buildtype",
    "pointtype",
}
BOOKKEEPING |= {"rowstatus", "pattern", "runno", "runnumber", "runnostdrp", "unnamed"}
BLOCKS = {"block", "blocks"}
MISSING = {"n/a", "n.a.", "#n/a", "nan", "null", "?", "-", "--", "*", ".", '"', "ditto"}  # no option's name


@dataclass(frozen=True, eq=False)
class Table:
    """A user's table of runs, as it was read."""

    factors: list[str]  # the numeric ones
    settings: Floats  # runs by factors
    categories: dict[str, list[Any]]  # each run's option of the other factors
    responses: Floats
    block: str | None
    blocks: list[str] | None
    rows: list[int]  # each run's number in the user's table


def read_table(
    data: Any,
    response: str,
    factors: Sequence[str] | None,
    block: str | None,
    sheet: str | None,
    decimal: str | None,
    declared: Mapping[str, Sequence[Any] | None] | None = None,
) -> Table:
    """With no `factors`, they are all the other columns.

    `declared` has a categorical factor's options, and None for a numeric one. For the rest, the cells decide.
    """
    labels = [] if block is None else [block]
    found = Sheet(data, "The data", [response, *(factors or []), *labels], sheet)
    source, grid, header = found.source, found.grid, found.header
    advice, is_default = "", factors is None
    if factors is None:
        advice = " If that column is no factor, name those that are."
        taken = {folded(name) for name in (response, *labels, RUN_ORDER, "")}
        factors = [name for name in header if folded(name) not in taken]
    if len(factors) > MOST_FACTORS:
        raise UsageError(f"A fit takes up to {MOST_FACTORS:,} factors, not {len(factors):,}. Name fewer in factors.")
    if is_default:
        idle = _idle(grid.rows[found.at + 1 :], {name: found.column(name) for name in factors})
        factors, block = _without_bookkeeping(source, factors, idle, block)
        labels = [] if block is None else [block]
    names = [*factors, response, *labels]
    columns = [found.column(name) for name in names]
    if len(set(columns)) < len(columns):
        raise UsageError(f"The response, the factors and the block must be different columns, not {listing(names)}.")

    rows, kept, texts, incomplete, gaps = [], [], [], [], Counter[str]()
    for number, cells in found.body(columns, columns[len(factors)]):
        if all(cells[column] is not None for column in columns):
            rows.append([Cell(cells[c], found.place(number, c)) for c in columns])
            kept.append(number)
            texts.append([text_of(cell) for cell in cells])
        else:
            incomplete.append(number)
            if cells[columns[len(factors)]] is not None:
                gaps.update(name for name, column in zip(names, columns, strict=True) if cells[column] is None)
    if not rows:
        raise UsageError(f"{source} has no row with a value in each of {listing(names)}. Fill in the results first.")
    by_name, categories = dict(zip(names, zip(*rows, strict=True), strict=True)), {}
    declared = _typed_as_categorical(data) | dict(declared or {})
    try:
        for name in factors:
            if declared[name] if name in declared else _is_categorical(by_name[name]):
                categories[name] = _options(by_name[name], declared.get(name))
        if is_default and (sparse := [name for name in categories if gaps[name] > len(rows)]):
            raise UsageError(f"{source}: the column {listing(sparse)} has text in some runs, and none in most.")
        numeric = [name for name in factors if name not in categories]
        if any(not any(is_number(cell.content) for cell in by_name[name]) for name in numeric):
            advice = f" If the column is categorical, list its options in factors.{advice}"
        cells = [cell for row in zip(*(by_name[name] for name in [*numeric, response]), strict=True) for cell in row]
        values = numbers(cells, grid.separator, decimal)
    except UsageError as error:
        raise UsageError(f"{error}{advice}") from None
    warn_of_rows(source, incomplete, "left out {} with an empty cell ({}).")
    table = np.reshape(values, (len(rows), -1))
    if np.abs(table).max() > LARGEST:
        cell = cells[int(np.abs(table).argmax())]
        raise UsageError(f"{cell.place}: {cell.content!r} is beyond the limit of {LARGEST:g}. Correct it, or empty it.")
    refuse_summaries(source, kept, texts, {columns[names.index(name)] for name in [*numeric, response]}, table)
    for name, column in zip(numeric, table.T, strict=False):
        if is_default and len(numeric) > 1 and len(rows) > 5 and np.array_equal(column, np.arange(len(rows)) + 1):
            warnings.warn(f"{source}: '{name}' counts the runs, but was fitted as a factor.{advice}", stacklevel=3)
    blocks = None if block is None else _labels(by_name[block], "block")
    return Table(numeric, table[:, :-1], categories, table[:, -1], block, blocks, kept)


def _idle(rows: Rows, columns: Mapping[str, int]) -> list[str]:
    """The columns that are empty, or have one remark throughout."""

    def is_idle(at: int) -> bool:
        texts = (text for _, row in rows if at < len(row) and (text := text_of(row[at])))
        return is_text(first := next(texts, "")) and all(text == first for text in texts)

    return [name for name, at in columns.items() if rows and is_idle(at)]


def _without_bookkeeping(
    source: str, names: Sequence[str], idle: list[str], block: str | None
) -> tuple[list[str], str | None]:
    """The factors among these columns, and the block."""
    letters = {name: "".join(filter(str.isalpha, folded(name))) for name in names}
    blocks = [name for name in names if folded(name) in BLOCKS and block is None and name not in idle][:1]
    others = [name for name in names if letters[name] in BOOKKEEPING or name in idle]
    notes = [f"{listing(others)} did not count among the factors"] * bool(others)
    notes += [f"'{name}' was taken for the block" for name in blocks]
    if notes:
        warnings.warn(f"{source}: {', and '.join(notes)}. To choose otherwise, name the factors.", stacklevel=4)
    return [name for name in names if name not in (*others, *blocks)], next(iter(blocks), block)


def _typed_as_categorical(data: Any) -> dict[str, Sequence[Any] | None]:
    """The options of the columns that have pandas' type for them."""
    found: dict[str, Sequence[Any] | None] = {}
    for name, column in data.items() if isinstance(data, Mapping | pd.DataFrame) else ():
        if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
            found[text_of(name)] = pd.Categorical(column).remove_unused_categories().categories.tolist()
    return found


def _is_categorical(cells: Sequence[Cell]) -> bool:
    """One number among the text makes it a numeric column with slips."""
    return any(is_text(cell.content) for cell in cells) and not any(is_number(cell.content) for cell in cells)


def _options(cells: Sequence[Cell], declared: Sequence[Any] | None) -> list[Any]:
    if declared is None:
        times = Counter(labels := _labels(cells, "option"))
        is_repeated = 4 * list(times.values()).count(1) <= len(labels)
        for cell, label in zip(cells, labels, strict=True):
            if folded(label) in MISSING and not (label == "-" and "+" in labels):
                raise UsageError(f"{cell.place}: {label!r} names no option. Correct it, or empty the cell.")
            if is_repeated and times[label] == 1:
                warnings.warn(f"{cell.place}: no other run has the option {label!r}. Check its spelling.", stacklevel=4)
        return [
            bool(c.content) if isinstance(c.content, bool | np.bool_) else own
            for c, own in zip(cells, labels, strict=True)
        ]
    known = {folded(text_of(option)): option for option in declared}
    for cell in cells:
        if folded(text_of(cell.content)) not in known:
            raise UsageError(
                f"{cell.place}: {cell.content!r} is none of {listing(declared, 20)}. Correct it, or add it."
            )
    return [known[folded(text_of(cell.content))] for cell in cells]


def _labels(cells: Sequence[Cell], noun: str) -> list[str]:
    labels, spellings = [unicodedata.normalize("NFC", text_of(cell.content)) for cell in cells], dict[str, str]()
    for cell, label in zip(cells, labels, strict=True):
        if (first := spellings.setdefault(folded(label).rstrip(".,;") or label, label)) != label:
            raise UsageError(f"{cell.place}: is '{label}' the same {noun} as '{first}'? Spell them alike, or apart.")
    return labels
