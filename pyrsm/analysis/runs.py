"""A table of a simulation's earlier runs. Unlike an experiment's, it keeps the runs that failed."""

import math
from typing import Any

import numpy as np

from pyrsm.analysis.cells import Cell, folded, numbers, text_of
from pyrsm.analysis.sheet import Sheet
from pyrsm.analysis.slips import warn_of_rows
from pyrsm.analysis.summaries import refuse_summaries
from pyrsm.errors import UsageError
from pyrsm.run.table import Columns, Table

NO_RESULT = {"", "nan", "na", "n/a", "#n/a", "null", "inf", "-inf", "infinity", "-infinity"}
STATES = {"state", "status", "trial_status", "trial status"}  # the titles that Optuna, Hyperopt and Ax give that column
FAILED = {"fail", "failed", "failure", "error", "errored", "crashed"}
UNSOUND = FAILED | {"pruned", "early_stopped", "stopped", "abandoned", "aborted", "cancelled", "canceled", "timeout"}
UNSOUND |= {"running", "waiting", "pending", "incomplete"}
OTHER_WAY = "Or read the file with pandas, and pass the DataFrame."


def read_runs(data: Any, columns: Columns) -> Table:
    """From a path, a DataFrame or a dict. Other columns are ignored, unless they mark a run as unfinished."""
    names, size = [*columns.places, *columns.outputs], len(columns.places)
    try:
        sheet = Sheet(data, "prior_runs", names)
    except UsageError as error:
        raise _without_options(error, " Name one, with sheet=", "Keep them in one sheet.") from None
    source, places = sheet.source, [sheet.column(name) for name in names]
    stream = sheet.column(columns.stream) if columns.stream in map(folded, sheet.header) else None

    marks = [
        at
        for at, title in enumerate(sheet.header)
        if at not in places and folded(title) in {*STATES, "pruned", "failed"}
    ]
    marked: dict[str, list[int]] = {}

    cells, is_given, streams, incomplete = list[Cell](), list[bool](), list[str](), list[int]()
    kept, texts = list[int](), list[list[str]]()
    for number, own in sheet.body(places, places[-1]):
        if any(own[place] is None for place in places[:size]):
            incomplete.append(number)
            continue
        has_result = any(text_of(own[place]).casefold() not in NO_RESULT for place in places[size:])
        mark = next(filter(None, (_mark(folded(sheet.header[at]), own[at]) for at in marks)), "")
        if mark and (has_result or mark not in FAILED):
            marked.setdefault(mark, []).append(number)
        if mark and mark not in FAILED:
            continue
        for position, place in enumerate(places):
            is_given.append(position < size or not (mark or text_of(own[place]).casefold() in NO_RESULT))
            content, where = own[place], sheet.place(number, place)
            if names[position] in columns.options:
                content = columns.number(names[position], content, where)
            cells += [Cell(content, where)] * is_given[-1]
        streams.append("" if stream is None else text_of(own[stream]))
        kept.append(number)
        texts.append([text_of(cell) for cell in own])
    warn_of_rows(source, incomplete, "left out {} that lack an input ({}).")
    for mark, own_rows in marked.items():
        fate = "ignored the results of" if mark in FAILED else "left out"
        warn_of_rows(source, own_rows, f"{fate} {{}} marked as {mark} ({{}}).")
    values = np.full(len(is_given), math.nan)
    try:
        values[np.array(is_given, bool)] = numbers(cells, sheet.grid.separator, None)
    except UsageError as error:
        raise _without_options(error, " Name the table's decimal", "Save the file as .xlsx.") from None
    rows = values.reshape(len(streams), len(names))
    numeric = [position for position, name in enumerate(names) if name not in columns.options]
    refuse_summaries(source, kept, texts, {places[position] for position in numeric}, rows[:, numeric])
    return Table(columns.inputs_from(rows[:, :size]), rows[:, size:], streams)


def _mark(title: str, cell: Any) -> str:
    """What says that a run did not finish: a state such as `TrialState.PRUNED`, or a yes in a column of that name."""
    text = str(getattr(cell, "name", None) or text_of(cell)).casefold().rpartition("state.")[2]
    if title in STATES:
        return text if text in UNSOUND else ""
    return title if title in ("pruned", "failed") and text in ("true", "yes", "1", "1.0") else ""


def _without_options(error: UsageError, advice: str, instead: str) -> UsageError:
    """The reader's advice may name an option of `fit_surface`, which a solve does not have."""
    cause, found, _ = str(error).partition(advice)
    return UsageError(f"{cause} {instead} {OTHER_WAY}") if found else error
