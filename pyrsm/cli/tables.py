"""A table as CSV or as a workbook, with text that stays text.

In CSV, text that a spreadsheet would take for a formula, such as `=A`, gets an apostrophe in front, which the reader
removes. A table that a workbook cannot hold is written as CSV.
"""

import io
import itertools
import math
import re
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from pyrsm.analysis.files import FORMULA
from pyrsm.errors import UsageError

OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods")
SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384  # Excel's limits
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_format(path: Path) -> None:
    if path.suffix.lower() in OTHER_WORKBOOKS:
        raise UsageError(f"'{path}' names a format that cannot be written. End it in .xlsx or .csv.")


def as_csv(table: pd.DataFrame, digits: str | None = None) -> str:
    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

    table = table.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(as_text))
    return table.rename(columns=as_text).to_csv(index=False, float_format=digits, lineterminator="\n")


def content_for(path: Path, table: pd.DataFrame, digits: str | None = None) -> bytes:
    """A workbook or CSV, as the name says. The index is left out."""
    if path.suffix.lower() == ".xlsx":
        return _workbook(path, table)
    text = as_csv(table, digits)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")  # Excel needs the mark


def _workbook(path: Path, table: pd.DataFrame) -> bytes:
    import openpyxl  # slow to import, and rarely needed
    from openpyxl.cell import WriteOnlyCell

    if len(table) >= SHEET_ROWS or len(table.columns) > SHEET_COLUMNS:
        raise UsageError(f"'{path}' cannot hold more than {SHEET_ROWS:,} rows or {SHEET_COLUMNS:,} columns. Write CSV.")
    texts = {*table.columns, *table.select_dtypes(exclude="number").to_numpy().ravel()}
    if any(NOT_IN_XML.search(str(text)) for text in texts):
        raise UsageError(f"A name has a control character, which '{path}' cannot hold. Rename it, or write CSV.")
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()

    def stored(cell: Any) -> Any:
        """A workbook holds finite numbers and text."""
        if cell is None or (isinstance(cell, Real) and not math.isinf(cell)):
            return None if pd.isna(cell) else cell
        text = WriteOnlyCell(sheet, str(cell))
        text.data_type, text.quotePrefix = "s", True  # the prefix keeps it text when someone edits the cell
        return text

    for row in itertools.chain([table.columns], table.itertuples(index=False)):
        sheet.append([stored(cell) for cell in row])
    book.save(content)
    return content.getvalue()
