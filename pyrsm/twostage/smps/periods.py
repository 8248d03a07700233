"""The time file: which rows and columns belong to the second stage.

In the implicit form, each of the two lines of `PERIODS` gives a stage's first column, its first row, and optionally its
name. The first stage may start at the objective row, and may have no rows. In the explicit form, `PERIODS` names the
two stages, and `ROWS` and `COLUMNS` give the stage of each constraint and column.
"""

from dataclasses import dataclass
from pathlib import Path

from pyrsm.errors import UsageError, listing
from pyrsm.twostage.smps.core import Core
from pyrsm.twostage.smps.lines import Line, Section, read_sections


@dataclass(frozen=True)
class Periods:
    """The two stages."""

    names: list[str]
    later_rows: set[str]
    later_columns: set[str]


def read_periods(path: Path, core: Core) -> Periods:
    sections = read_sections(path, "TIME", ["PERIODS", "ROWS", "COLUMNS"], [*core.rows, *core.columns])
    if (
        not sections
        or [section.keyword for section in sections].count("PERIODS") != 1
        or sections[0].keyword != "PERIODS"
    ):
        raise UsageError(f"{path} must begin with one PERIODS section.")
    periods = sections[0]
    if len(periods.lines) > 2:
        raise periods.lines[2].error(
            f"the program has {len(periods.lines)} stages, and pyrsm solves two-stage programs only."
        )
    if len(periods.lines) < 2:
        raise periods.header.error(f"PERIODS lists {len(periods.lines)} of the two stages that are needed.")
    found = _explicit(sections, core) if len(sections) > 1 else _implicit(periods, core)
    if not found.later_columns or len(found.later_columns) == len(core.columns):
        raise periods.lines[1].error("each of the two stages needs at least one column.")
    for kind, row, column in core.numbers:
        if kind == "matrix" and column in found.later_columns and row not in found.later_rows and core.rows[row] != "N":
            raise periods.lines[1].error(
                f"this puts the column '{column}' in the second stage, but it appears in the first-stage row '{row}'."
            )
    return found


def _implicit(periods: Section, core: Core) -> Periods:
    """Each line gives a stage's first column and first row, in the core's order."""
    rows, columns, starts = list(core.rows), list(core.columns), []
    lines = [line.joined(2) for line in periods.lines]
    for line in lines:
        line.expect([2, 3], "a stage's first column, its first row, and its name")
        starts.append((columns.index(core.column(line, 0)), rows.index(core.row(line, 1))))
    (first_column, first_row), (column, row) = starts
    if first_column > 0:
        raise periods.lines[0].error(f"the first stage must begin at the core's first column, '{columns[0]}'.")
    if row < first_row and core.rows[rows[first_row]] != "N":
        raise periods.lines[1].error("the second stage's first row comes before the first stage's.")
    names = [line.fields[2] if len(line.fields) == 3 else "" for line in lines]
    return Periods(names, set(rows[row:]), set(columns[column:]))


def _explicit(sections: list[Section], core: Core) -> Periods:
    """Each row and column is listed with its stage."""
    names = [" ".join(line.fields) for line in sections[0].lines]
    stages: dict[str, dict[str, Line]] = {"ROWS": {}, "COLUMNS": {}}
    for section in sections[1:]:
        for line in (own.joined(1) for own in section.lines):
            line.expect([2], "a name and its stage")
            if line.fields[1] not in names:
                raise line.error(f"'{line.fields[1][:40]}' is not one of the stages {listing(names)}.")
            name = (core.row if section.keyword == "ROWS" else core.column)(line, 0)
            if stages[section.keyword].setdefault(name, line).fields != line.fields:
                raise line.error(f"'{name}' is listed twice. Give it one stage.")
    missing = [name for name, kind in core.rows.items() if kind != "N" and name not in stages["ROWS"]]
    if missing := missing + [name for name in core.columns if name not in stages["COLUMNS"]]:
        raise sections[0].header.error(f"no stage is given for {listing(missing)}.")
    rows, columns = (
        {name for name, line in listed.items() if line.fields[1] == names[1]} for listed in stages.values()
    )
    return Periods(names, rows, columns)
