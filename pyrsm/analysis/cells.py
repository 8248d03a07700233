"""Text and numbers from cells. Whether a comma or a point marks decimals is settled for a whole table at once."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyrsm.errors import UsageError

OTHER = {".": ",", ",": "."}
PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
PLAIN |= {0xFEE0 + ord(sign): sign for sign in "0123456789.,+-"}  # full-width forms


class Cell(NamedTuple):
    """One entry of a user's table."""

    content: Any
    place: str


def numbers(cells: Sequence[Cell], separator: str, decimal: str | None) -> list[float]:
    """`separator` is that of the file's columns, and `decimal` the mark if the user has named it."""
    is_plain = [isinstance(cell.content, float) and math.isfinite(cell.content) for cell in cells]
    typed = iter(_typed([cell for cell, own in zip(cells, is_plain, strict=True) if not own], separator, decimal))
    return [float(cell.content) if own else next(typed) for cell, own in zip(cells, is_plain, strict=True)]


def _typed(cells: Sequence[Cell], separator: str, decimal: str | None) -> list[float]:
    readings = [{mark: _number(cell.content, mark) for mark in OTHER} for cell in cells]
    for cell, reading in zip(cells, readings, strict=True):
        if all(value is None for value in reading.values()):
            raise UsageError(f"{cell.place}: {cell.content!r} is not a number. Correct it, or empty the cell.")
    telling = {mark: [c for c, r in zip(cells, readings, strict=True) if r[OTHER[mark]] is None] for mark in OTHER}
    mark = decimal or max(telling, key=lambda own: len(telling[own]))
    if odd := telling[OTHER[mark]]:
        raise UsageError(
            f"{odd[0].place}: {odd[0].content!r} does not have the table's decimal mark, '{mark}'. Correct it."
        )
    # 1.234 and 1,234 are either. They count as thousands only where some other cell shows that the table groups them.
    groups = any(OTHER[mark] in str(cell.content) for cell in telling[mark])
    if not (decimal or telling[mark]):
        mark = "," if separator == ";" else "."
    for cell, reading in zip(cells, readings, strict=True):
        is_either = None not in reading.values() and reading["."] != reading[","]
        if is_either and OTHER[mark] in cell.content and not (decimal or groups):
            raise UsageError(
                f"{cell.place}: {cell.content!r} could be {reading['.']:g} or {reading[',']:g}. Name the table's "
                "decimal mark, with decimal='.' or decimal=',' (--decimal on the command line)."
            )
    return [float(reading[mark] or 0) for reading in readings]


def is_text(content: Any) -> bool:
    """Whether it can name an option. A number with a unit, a percentage and a date are no names, but slips."""
    if isinstance(content, bool | np.bool_):
        return True
    return isinstance(content, str) and not re.match(r"[-+<>~=$€£ ]*[.,]?\d|[=#]", content.translate(PLAIN))


def is_number(content: Any) -> bool:
    return any(_number(content, mark) is not None for mark in OTHER)


def _number(content: Any, mark: str) -> float | None:
    if isinstance(content, str):
        text, point, group = content.translate(PLAIN), re.escape(mark), f"[{OTHER[mark]}' ]"
        whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
        if not re.fullmatch(rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", text):
            return None
        content = float(re.sub(group, "", text).replace(mark, "."))
    is_real = isinstance(content, Real | Decimal) and not isinstance(content, bool | np.bool_)
    try:
        return float(content) if is_real and math.isfinite(content) else None
    except OverflowError:  # an integer of hundreds of digits
        return None


def content_of(cell: Any) -> Any:
    """None for an empty cell."""
    if isinstance(cell, str):
        return cell.replace("\ufeff", "").replace("\u200b", "").strip() or None
    if isinstance(cell, float):  # the usual case, for which the general test is slow
        return None if math.isnan(cell) else cell
    return None if np.ndim(cell) == 0 and pd.isna(cell) else cell


def text_of(cell: Any) -> str:
    content = content_of(cell)
    if isinstance(content, float) and content.is_integer():
        content = int(content)
    return "" if content is None else " ".join(str(content).split())


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
