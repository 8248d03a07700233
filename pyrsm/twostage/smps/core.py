"""The core file: one deterministic instance, in MPS format.

RHS, RANGES and BOUNDS hold one set each, whose name may be left out. An entry that is given twice with the same value
counts once. A range r on a right-hand side b reaches to b + |r| on a G row, to b - |r| on an L row, and to b + r on an
E row.

The objective is the row that OBJNAME names, or else the first N row, and other N rows are ignored. `Inf` or a magnitude
of 1e20 or more is infinite in bounds, ranges and right-hand sides. Any other number must be below 1e30. The bound type
SC is refused, as is an entry with two different values, or a second-stage column in a first-stage row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pyrsm.errors import UsageError, listing
from pyrsm.twostage.smps.lines import Line, Section, read_sections

# A number in the core: ("matrix", row, column), ("rhs" or "range", row, ""), or ("lower" or "upper", "", column).
Place = tuple[str, str, str]

SIDES = {"LO": ["lower"], "LI": ["lower"], "UP": ["upper"], "UI": ["upper"], "FX": ["lower", "upper"]}
WITHOUT_VALUE = {
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}


@dataclass
class Core:
    """The deterministic instance: its rows, columns and numbers."""

    rows: dict[str, str] = field(default_factory=dict)  # each row's type: N, L, G or E
    columns: dict[str, bool] = field(default_factory=dict)  # whether each is integer
    numbers: dict[Place, float] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)  # what the file calls its RHS, RANGES and BOUNDS
    objective: str = ""
    sign: float = 1.0

    def number(self, place: Place) -> float:
        """Where the core has no number, the one that changes nothing: a range of 0 would make an equation."""
        kind, row, _ = place
        is_open = kind == "upper" or (kind == "range" and self.rows[row] != "E")
        return self.numbers.get(place, math.inf if is_open else 0.0)

    def check_range(self, line: Line, row: str) -> None:
        if self.rows[row] == "N" or math.isinf(self.number(("rhs", row, ""))):
            raise line.error(f"the row '{row}' has no finite limit, so it cannot have a range.")

    def row(self, line: Line, position: int) -> str:
        if (name := line.fields[position]) not in self.rows:
            raise line.error(f"there is no row '{name[:40]}' in the core's ROWS section.")
        return name

    def column(self, line: Line, position: int) -> str:
        if (name := line.fields[position]) not in self.columns:
            raise line.error(f"there is no column '{name[:40]}' in the core's COLUMNS section.")
        return name


def read_core(path: Path) -> Core:
    readers = {"OBJSENSE": _sense, "ROWS": _rows, "COLUMNS": _columns, "RHS": _rhs, "RANGES": _rhs, "BOUNDS": _bounds}
    readers["OBJNAME"] = _objective
    core = Core()
    # These two come last, as they are checked against other sections.
    for section in sorted(read_sections(path, "NAME", readers), key=lambda own: own.keyword in ("RANGES", "OBJNAME")):
        if len(section.options) > 1:  # a set is often called RHS, so its data would pass for a header
            raise section.header.error(
                f"{section.keyword} in column 1 opens a section. If the line is data, indent it."
            )
        readers[section.keyword](core, section)
    if not core.objective or not core.columns:
        raise UsageError(f"{path} has no {'columns' if core.objective else 'objective row (type N)'}.")
    for name, is_integer in core.columns.items():
        if is_integer and ("lower", "", name) not in core.numbers:
            core.numbers.setdefault(("upper", "", name), 1.0)  # as HiGHS reads a marked column with no bounds
    return core


def _sense(core: Core, section: Section) -> None:
    words = section.options + [word.upper() for line in section.lines for word in line.fields]
    if words not in (["MIN"], ["MINIMIZE"], ["MAX"], ["MAXIMIZE"]):
        raise section.header.error(f"OBJSENSE must be MIN or MAX, not {listing(words) or 'empty'}.")
    core.sign = 1.0 if words[0].startswith("MIN") else -1.0


def _objective(core: Core, section: Section) -> None:
    names = section.header.fields[1:] + [word for line in section.lines for word in line.fields]
    if len(names) != 1 or core.rows.get(names[0]) != "N":
        raise section.header.error(f"OBJNAME must name one row of type N, not {listing(names) or 'nothing'}.")
    core.objective = names[0]


def _rows(core: Core, section: Section) -> None:
    for line in section.lines:
        line.expect([2], "a row's type and its name")
        kind, name = line.fields[0].upper(), line.fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise line.error(f"'{line.fields[0][:40]}' is not a row type. Use N, L, G or E.")
        if name in core.rows:  # two rows of one name would have their entries mixed
            raise line.error(f"the row '{name}' is declared twice.")
        core.rows[name] = kind
        if kind == "N" and not core.objective:
            core.objective = name


def _columns(core: Core, section: Section) -> None:
    is_integer = False
    for line in section.lines:
        line.expect([3, 5], "a column, and one or two pairs of a row and a value")
        if line.fields[1].strip("'\"").upper() == "MARKER" and line.fields[1] not in core.rows:
            marker = line.fields[2].strip("'\"").upper()
            if marker != ("INTEND" if is_integer else "INTORG"):
                raise line.error(f"expected the marker {'INTEND' if is_integer else 'INTORG'}, not '{marker[:40]}'.")
            is_integer = not is_integer
            continue
        core.columns.setdefault(line.fields[0], is_integer)
        for row, value in _pairs(core, line, 1, may_be_infinite=False):
            _store(core, line, ("matrix", row, line.fields[0]), value)
    if is_integer:
        raise section.lines[-1].error("the marker INTORG has no INTEND.")


def _rhs(core: Core, section: Section) -> None:
    kind = "rhs" if section.keyword == "RHS" else "range"
    for line in section.lines:
        line.expect([2, 3, 4, 5], "a name, and one or two pairs of a row and a value")
        is_named = len(line.fields) % 2
        if is_named:
            _check_set(core, section, line, line.fields[0])
        for row, value in _pairs(core, line, is_named, may_be_infinite=True):
            if kind == "range":
                core.check_range(line, row)
            useless = {"L": math.inf, "G": -math.inf}.get(core.rows[row]) if kind == "rhs" else value
            if math.isinf(value) and value != useless:
                raise line.error(f"the row '{row}' cannot have the right-hand side {value}.")
            _store(core, line, (kind, row, ""), value)


def _bounds(core: Core, section: Section) -> None:
    last: dict[str, Line] = {}
    for line in section.lines:
        kind = line.fields[0].upper()
        if kind not in SIDES | WITHOUT_VALUE:
            raise line.error(f"pyrsm reads the bound types {listing(SIDES | WITHOUT_VALUE, 9)}, not '{kind[:40]}'.")
        line.expect([3, 4] if kind in SIDES else [2, 3, 4], "a bound's type, a name, a column and a value")
        size = len(line.fields)
        is_named = size == 4 or (size == 3 and kind in WITHOUT_VALUE and line.fields[2] in core.columns)
        if is_named:
            _check_set(core, section, line, line.fields[1])
        name = core.column(line, 1 + is_named)
        limits = WITHOUT_VALUE.get(kind) or dict.fromkeys(SIDES[kind], line.value(-1, may_be_infinite=True))
        core.numbers |= {(side, "", name): limit for side, limit in limits.items()}
        core.columns[name] |= kind in ("BV", "LI", "UI")
        last[name] = line
    for name, line in last.items():
        low, high = core.number(("lower", "", name)), core.number(("upper", "", name))
        if low > high or low == math.inf or high == -math.inf:
            raise line.error(
                f"the bounds of '{name}' contradict each other (lower {low:g}, upper {high:g}). "
                "The lower bound is 0 unless LO or MI sets it."
            )


def _pairs(core: Core, line: Line, first: int, may_be_infinite: bool) -> Iterator[tuple[str, float]]:
    for position in range(first, len(line.fields), 2):
        yield core.row(line, position), line.value(position + 1, may_be_infinite)


def _store(core: Core, line: Line, place: Place, value: float) -> None:
    if (earlier := core.numbers.setdefault(place, value)) != value:
        raise line.error(given_twice(place, earlier, value))


def _check_set(core: Core, section: Section, line: Line, name: str) -> None:
    if core.set_names.setdefault(section.keyword, name) != name:
        raise line.error(
            f"'{name[:40]}' is a second {section.keyword} set, after '{core.set_names[section.keyword]}'. Keep one."
        )


def given_twice(place: Place, earlier: float, value: float) -> str:
    return f"{describe_place(place)} is given twice, as {earlier:.15g} and as {value:.15g}. Keep one."


def describe_place(place: Place) -> str:
    kind, row, column = place
    if kind == "matrix":
        return f"{column} in {row}"
    words = {"rhs": "RHS", "lower": "lower bound", "upper": "upper bound"}.get(kind, kind.replace("_", " "))
    return f"{words} of {row or column or 'the objective'}"
