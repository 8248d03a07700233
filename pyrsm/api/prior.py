"""`prior_runs`, read from any of its forms.

In a table, a plain number among the inputs has no column, and a Choice's column holds the option or its label. A Python
warning lists the rows that are left out for an empty input or for their state. A journal must have the inputs in the
same order, and its gradients are not used.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrsm.analysis.files import MOST_ROWS, MOST_VALUES, check_size
from pyrsm.analysis.runs import read_runs
from pyrsm.errors import UsageError, count, describe, listing
from pyrsm.problem.problem import Problem
from pyrsm.report.front import Front
from pyrsm.result import Result
from pyrsm.run.journal.reading import is_journal, runs_in_journal
from pyrsm.run.settings import Settings
from pyrsm.run.simulator import Simulator
from pyrsm.run.table import Columns


def with_prior_runs(settings: Settings, problem: Problem, simulator: Simulator) -> Settings:
    """The same settings, with their `prior_runs` as a `Table`."""
    if (given := settings.prior_runs) is None:
        return settings
    if (columns := simulator.columns) is None:
        raise UsageError("prior_runs holds a Simulation's runs, and a two-stage model cannot use them. Leave it out.")
    if isinstance(given, str | os.PathLike) and is_journal(path := Path(given).expanduser()):
        if settings.journal is not None and settings.journal.exists() and settings.journal.samefile(path):
            raise UsageError(
                f"'{path}' is both the journal and prior_runs. To resume it, leave prior_runs out. "
                "To start from its runs, give the new solve a journal of its own."
            )
        return settings.but(prior_runs=runs_in_journal(path, problem, simulator))
    if isinstance(given, Result | Front):
        given = given.runs()
    elif isinstance(given, tuple | list) and len(given) == 2:
        given = _named(given[0], given[1], columns)
    elif not isinstance(given, str | os.PathLike | Mapping | pd.DataFrame):
        raise UsageError(
            "prior_runs must be a DataFrame, the path of a CSV file, an .xlsx file or a journal, or (points, values), "
            f"not {describe(given)}."
        )
    return settings.but(prior_runs=read_runs(given, columns))


def _named(points: Any, values: Any, columns: Columns) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for what, part, names in (("points", points, list(columns.places)), ("values", values, columns.outputs)):
        if isinstance(part, pd.DataFrame) and set(names) <= set(part):
            part = part[list(names)]
        runs = len(part) if isinstance(part, Sequence) else next(iter(getattr(part, "shape", ())), 0)
        check_size("prior_runs", runs, MOST_ROWS, "rows")
        check_size("prior_runs", runs * len(names), MOST_VALUES, "values")
        rows = np.array(part, object)
        rows = rows[:, None] if rows.ndim == 1 and len(names) == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != len(names):
            raise UsageError(
                f"The {what} of prior_runs have the shape {np.shape(rows)}. Give one row for each run, with "
                f"{count(len(names), 'value')}: {listing(names)}."
            )
        table |= dict(zip(names, rows.T, strict=True))
    if len(points) != len(values):
        raise UsageError(
            f"prior_runs has {count(len(points), 'point')} but {count(len(values), 'value')}. Give one for each point."
        )
    return table
