"""The header and the rows of a user's table, found in a file, a DataFrame or a dict."""

import difflib
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pyrsm.analysis.cells import content_of, folded, text_of
from pyrsm.analysis.files import MOST_CELLS, MOST_ROWS, MOST_VALUES, Grid, check_size, readings
from pyrsm.analysis.slips import Rows, shifted, stranded, warn_of_rows
from pyrsm.errors import UsageError, count, describe, listing

SUMMARIES = {"average", "avg", "mean", "sum", "total", "mittelwert", "summe", "moyenne", "promedio"}


class Sheet:
    """The one grid of the data that has the `names` in a row, which is its header."""

    def __init__(self, data: Any, label: str, names: Sequence[str], sheet: str | None = None) -> None:
        """Messages call the data by this `label`, unless it is a file."""
        if isinstance(data, str | os.PathLike):
            label, grids = f"'{os.fspath(data)}'", readings(Path(data).expanduser())
        else:
            grids = iter([_grid_of(data)])
        self.grid, self.at = _with_header(label, grids, names, sheet)
        self.source = label + (f", sheet '{self.grid.sheet}'" if self.grid.sheet else "")
        self.header = [text_of(cell) for cell in self.grid.rows[self.at][1]]

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, row {row}, column '{self.header[column]}'"

    def column(self, name: str) -> int:
        exact = [at for at, own in enumerate(self.header) if own == name]
        matches = exact or [at for at, own in enumerate(self.header) if folded(own) == folded(name)]
        if len(matches) > 1:
            raise UsageError(
                f"{self.source} has '{name}' in columns {matches[0] + 1} and {matches[1] + 1}. Rename one of them."
            )
        return matches[0]

    def body(self, columns: Sequence[int], response: int) -> Rows:
        """The rows below the header that hold anything, each as wide as the header, with None for an empty cell."""
        source, grid, at = self.source, self.grid, self.at
        width, used = len(grid.rows[at][1]), set(columns)
        check_size(source, width * (len(grid.rows) - at), MOST_CELLS, "cells")
        check_size(source, len(used) * (len(grid.rows) - at - 1), MOST_VALUES, "values in the columns to read")
        rows = [(number, [content_of(cell) for cell in row]) for number, row in grid.rows]
        body = [(number, row) for number, row in rows[at + 1 :] if any(cell is not None for cell in row)]
        padded = [(number, row + [None] * (width - len(row))) for number, row in body]
        for number, row in padded:
            if grid.separator and any(cell is not None for cell in row[width:]):
                raise UsageError(
                    f"{source}, row {number} has more cells than the header has names. Correct the row; if it has "
                    "decimal commas, save the table with semicolons between its columns."
                )
            notes = (cell for place, cell in enumerate(row) if isinstance(cell, str) and place not in used)
            label = next((note for note in notes if folded(note) in SUMMARIES), None)
            if label and all(row[place] is not None for place in used):
                raise UsageError(
                    f"{source}, row {number} is labelled {label!r}, and seems no run. Delete it, or that label."
                )
        above = stranded(rows[:at], used, response)
        warn_of_rows(source, above, "left out {} of numbers above the header ({}). Move any run below it.")
        if grid.separator:
            moved = shifted(rows[at], [(number, row) for number, row in body if len(row) > max(used)])
            warn_of_rows(
                source, moved, "found {} with more or fewer cells than the others ({}). Check that no value moved."
            )
        return padded


def _grid_of(data: Any) -> Grid:
    """Rows are numbered from 1."""
    if not isinstance(data, Mapping | pd.DataFrame):
        raise UsageError(f"The data must be a path, a DataFrame or a dict of columns, not {describe(data)}.")
    names, columns = [], []
    for name, column in data.items():
        if not isinstance(column, Iterable) or isinstance(column, str):
            raise UsageError(f"The column '{name}' must be a list of values, not {describe(column)}.")
        names.append(name)
        columns.append(list(islice(column.values() if isinstance(column, Mapping) else column, MOST_ROWS + 1)))
        check_size("The data", len(columns[-1]), MOST_ROWS, "rows")
        check_size("The data", len(columns[-1]) * len(data.keys()), MOST_CELLS, "cells")
        if len(columns[-1]) != len(columns[0]):
            raise UsageError(
                f"The column '{name}' has {count(len(columns[-1]), 'value')}, but '{names[0]}' has {len(columns[0])}. "
                "Give each one value for every run, with None where it is missing."
            )
    return Grid(list(enumerate([names, *zip(*columns, strict=True)])))


def _with_header(source: str, grids: Iterable[Grid], names: Sequence[str], sheet: str | None) -> tuple[Grid, int]:
    """The header is the first row that holds all these names, and a cell beside them."""
    wanted, found, sheets, fault = {folded(name) for name in names}, [], [], ""
    closest: tuple[tuple[int, int], list[str]] = (0, 0), []
    for grid in grids:
        sheets.append(grid.sheet)
        fault = fault or grid.fault * (grid.separator != " ")  # it may have taken in the header
        for at, (_, row) in enumerate(grid.rows if sheet in (None, grid.sheet) else ()):
            cells = [text for cell in row if (text := text_of(cell))]
            held = len(wanted & set(map(folded, cells)))
            if held == len(wanted) and len(cells) > 1 and (grid.separator != " " or _is_above_numbers(grid, at)):
                found.append((grid, at))
                break
            if (merit := (held, len(cells) * (grid.separator != " "))) > closest[0]:
                closest = merit, cells
        if found and not grid.sheet:
            break
    if sheet is not None and sheet not in sheets:
        advice = f"It has {listing(sheets)}." if sheets[0] else "It is not a workbook, so leave the sheet out."
        raise UsageError(f"{source} has no sheet '{sheet}'. {advice}")
    if len(found) > 1:
        raise UsageError(
            f"{source} has these columns in the sheets {listing(grid.sheet for grid, _ in found)}. "
            "Name one, with sheet= (--sheet on the command line)."
        )
    if fault := found[0][0].fault if found else fault:
        raise UsageError(fault)
    if found:
        return found[0]
    header = closest[1]
    if not header:
        raise UsageError(f"{source} is empty. It needs a header with {listing(names)}, and a row for each run.")
    missing = [name for name in names if folded(name) not in map(folded, header)]
    if not missing:
        raise UsageError(f"{source} has no column beside {listing(header)}. It needs one for each factor.")
    hint = "".join(f" Did you mean '{near}'?" for near in difflib.get_close_matches(missing[0], header, 1))
    raise UsageError(f"{source} has no column {listing(missing)}. Its columns are {listing(header, 20)}.{hint}")


def _is_above_numbers(grid: Grid, at: int) -> bool:
    """Split at spaces, a title may hold the names too."""
    below = next((row for _, row in grid.rows[at + 1 :] if any(row)), [])
    return sum(map(bool, below)) == sum(map(bool, grid.rows[at][1])) and any(cell[:1].isdigit() for cell in below)
