"""An SMPS file as sections of numbered lines.

- Data is indented. A section's header and the title may be indented too. Each file ends with ENDATA.
- The title line is optional. It is NAME, or TIME and STOCH in those files. OBJSENSE and OBJNAME may precede it.
- A line that starts with `*`, indented or not, is a comment. So is the rest of a line from a lone `$`, as GLPK writes
  it, or from a `$` after the first two fields that begins no row's or column's name.
- Text is UTF-8, UTF-16 with a byte-order mark, or else Windows-1252, with any line ending.
- Numbers look like -1.5, 2e3 or 2D3.
"""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from pyrsm.errors import UsageError, listing

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d{1,3})?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
INFINITE = 1e30  # the format's way to write infinity
NO_LIMIT = 1e20  # what CPLEX and other tools write for it in a bound
MOST_BYTES = 100_000_000  # of a file, once it is unpacked
PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
ONE_WORD = ("OBJSENSE", "OBJNAME")  # some tools write these before the title, or their word in column 1
WITH_OPTIONS = (*ONE_WORD, "INDEP", "BLOCKS", "SCENARIOS")  # headers of several words, but for a file's first


@dataclass(frozen=True)
class Line:
    """A line of data, which knows its place for error messages."""

    path: Path
    number: int
    fields: list[str]

    def error(self, cause: str) -> UsageError:
        visible = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in cause)
        return UsageError(f"{self.path}, line {self.number}: {visible}")

    def expect(self, counts: Collection[int], layout: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(
                f"expected {layout}, but found {len(self.fields)} fields: {listing(self.fields)}. "
                "Fields are separated by blanks, so a name cannot hold one, unless it is a stage's."
            )

    def joined(self, first: int, end: int | None = None) -> "Line":
        """With these fields as one, for a stage's name that holds blanks."""
        if len(words := self.fields[first:end]) < 2:
            return self
        return replace(self, fields=[*self.fields[:first], " ".join(words), *self.fields[first + len(words) :]])

    def value(self, position: int, may_be_infinite: bool = False) -> float:
        text = self.fields[position]
        if not NUMBER.fullmatch(text):
            raise self.error(f"'{text[:40]}' is not a number. Write it like -1.5 or 2e3.")
        value = float(text.lower().replace("d", "e"))
        if may_be_infinite and abs(value) >= NO_LIMIT:
            return math.copysign(math.inf, value)
        if abs(value) < INFINITE:
            return value
        raise self.error(f"'{text[:40]}' counts as infinite, and a finite number is needed here.")


@dataclass(frozen=True)
class Section:
    """A header, and the lines under it."""

    header: Line
    lines: list[Line] = field(default_factory=list)

    @property
    def keyword(self) -> str:
        return self.header.fields[0].upper()

    @property
    def options(self) -> list[str]:
        return [option.upper() for option in self.header.fields[1:]]

    @property
    def awaits_its_word(self) -> bool:
        return self.keyword in ONE_WORD and not (self.options or self.lines)


def read_sections(path: Path, title: str, known: Collection[str], names: Iterable[str] = ()) -> list[Section]:
    """The sections between the title and ENDATA. `names` are the core's rows and columns, for the other two files."""
    sections: list[Section] = []
    line, ended, dollar_names = Line(path, 1, []), False, {name for name in names if name.startswith("$")}
    content = _decoded(path).replace("\x1a", " ")  # DOS's end-of-file mark
    if not content.strip():
        raise UsageError(f"{path} is empty.")
    for number, text in enumerate(re.split(r"\r\n|\r|\n", content), start=1):
        fields = _before_comment(text.split(), dollar_names) if "$" in text else text.split()
        if not fields or fields[0].startswith("*"):
            continue
        line, keyword, is_indented = Line(path, number, fields), fields[0].upper(), text[0].isspace()
        if ended:
            raise line.error("there is data after ENDATA. Remove it, or move ENDATA to the end.")
        if keyword == "ENDATA":
            ended = True
        elif len(fields) == 1 and sections and sections[-1].awaits_its_word and (is_indented or keyword not in known):
            sections[-1].lines.append(line)
        elif keyword in known and not (is_indented and sections and _may_be_data(fields)):
            sections.append(Section(line))
        elif keyword in (title, "NAME") and all(section.keyword in ONE_WORD for section in sections):
            continue
        elif not is_indented:
            raise line.error(
                f"'{fields[0][:40]}' is not a section that pyrsm reads in this file; it reads "
                f"{listing(known, len(known))}. If the line is data, indent it."
            )
        elif not sections:
            raise line.error(f"this data comes before any section. Begin with {listing(known)}.")
        else:
            sections[-1].lines.append(line)
    if not ended:
        raise line.error("the file ends here, without ENDATA. It may have been cut short.")
    return sections


def _before_comment(fields: list[str], dollar_names: set[str]) -> list[str]:
    """A comment begins with a lone $, or with a $ after the first two fields, unless that is a name that they held."""
    dollar_names.update(name for name in fields[:2] if name.startswith("$") and not fields[0].startswith("*"))
    return list(takewhile(lambda text: text != "$" and (text[0] != "$" or text in dollar_names), fields))


def _may_be_data(fields: list[str]) -> bool:
    """Of an indented line that begins with a keyword: a set is often called RHS, and a column may have any name."""
    has_options = fields[0].upper() in WITH_OPTIONS and not any(map(NUMBER.fullmatch, fields[1:]))
    return len(fields) > 1 and not has_options


def _within_limit(file: io.BufferedIOBase) -> bytes:
    """Enough to show that a file is past the limit, and no more."""
    return b"".join(islice(iter(lambda: file.read(2**20), b""), MOST_BYTES // 2**20 + 1))


def _decoded(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = _within_limit(file)
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}.") from None
    for mark, unpack in PACKED.items():
        try:
            data = _within_limit(unpack(io.BytesIO(data))) if data.startswith(mark) else data
        except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
            raise UsageError(f"{path} cannot be unpacked: {error}. It may be damaged or cut short.") from None
    if len(data) > MOST_BYTES:
        raise UsageError(f"{path} holds more than {MOST_BYTES:,} bytes, which is the limit. Keep fewer scenarios.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
