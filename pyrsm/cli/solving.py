"""`pyrsm solve`."""

import argparse
import contextlib
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pyrsm.api.solving import solve
from pyrsm.api.trade_offs import pareto
from pyrsm.cli.model_file import load
from pyrsm.cli.output import output_to_stderr
from pyrsm.cli.tables import check_format, content_for
from pyrsm.errors import UsageError
from pyrsm.methods.registry import BY_NAME
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.report.front import Front
from pyrsm.report.markup import is_report
from pyrsm.report.writing import Destination
from pyrsm.result import Result
from pyrsm.run.settings import KEYWORDS

UNFINISHED = 1


def declare(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=run)
    add = command.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="a Python file that defines model or build(); or SMPS files: their folder, stem, or one of them",
    )
    add("--budget", type=int, metavar="N", help="the most runs to spend (default: 2000), or second-stage solves")
    add("--seed", type=int, metavar="N", help="the same seed gives the same result")
    add("--method", default="auto", metavar="NAME", help=", ".join(BY_NAME))
    add("--pareto", nargs="+", metavar="OBJECTIVE", help="find the front of these two or three objectives")
    add("--solver", metavar="NAME", help="for the steps: highs, ipopt, or any Pyomo solver (default: pyrsm chooses)")
    add("--tolerance", type=float, metavar="X", help="two-stage only: the relative gap to stop at")
    add("--abs-tolerance", type=float, metavar="X", help="stop once the gap to the optimum is at most this")
    add("--confidence", type=float, default=0.95, metavar="P", help="that simulated constraints hold")
    add("--workers", type=int, metavar="N", help="local processes that share the runs")
    add("--batch-size", type=int, metavar="N", help="ask for so many runs at a time")
    add("--journal", type=Path, metavar="F", help="record each run here, and resume from it")
    add("--prior-runs", type=Path, metavar="F", help="start from the runs in this CSV file, .xlsx file or journal")
    add("--save-runs", type=Path, metavar="F.csv", help="write all the runs to this new CSV or .xlsx file")
    add("--time-limit", type=float, metavar="SECONDS", help="then give the best decision so far")
    add("--run-timeout", type=float, metavar="SECONDS", help="end a run that takes longer, as if it had raised")
    add("--on-error", default="raise", choices=["raise", "skip"], help="for the simulator's exceptions")
    add("--json", action="store_true", help="print the whole result as JSON")
    add("--report", type=Path, metavar="F.html", help="also write a page with the result and its plots")


def run(arguments: argparse.Namespace) -> int:
    report = arguments.report and Destination(arguments.report, "report", is_report)
    table = arguments.save_runs and Destination(arguments.save_runs, "runs")
    inputs = arguments.file, arguments.journal, arguments.prior_runs
    if table is not None:  # found out now, and not after hours of runs
        check_format(table.path)
        table.check([*inputs, arguments.report])
    if report is not None:
        report.check(inputs)
    # What the user's own code prints must not end up inside the JSON.
    with output_to_stderr() if arguments.json else contextlib.nullcontext():
        keywords = {name: given for name, given in vars(arguments).items() if name in ("method", *KEYWORDS)}
        model = load(arguments.file)
        if table is not None and not arguments.pareto and compile_model(model).simulator.columns is None:
            raise UsageError("A two-stage model has no table of runs. Leave --save-runs out.")
        result = pareto(model, arguments.pareto, **keywords) if arguments.pareto else solve(model, **keywords)
    with contextlib.ExitStack() as files:  # each is written, even if the other or the printing fails
        if report is not None:
            name = getattr(model, "name", "unknown")
            files.callback(_save_report, report, result, arguments.file.name if name == "unknown" else model.local_name)
        if table is not None:
            files.callback(lambda: _save_runs(table, result.runs()))
        print(result.to_json() if arguments.json else result)
    return 0 if result.success else UNFINISHED


def _save_runs(table: Destination, runs: pd.DataFrame) -> None:
    try:
        content = content_for(table.path, runs)
    except UsageError:  # the runs are paid for, and CSV holds any table
        unfit, table = table.path, replace(table, path=table.path.with_suffix(".csv"))
        print(f"pyrsm: '{unfit}' cannot hold this table, so the runs go to '{table.path}'.", file=sys.stderr)
        content = content_for(table.path, runs)
    table.keep(content)


def _save_report(report: Destination, result: Result | Front, title: str) -> None:
    from pyrsm.report.page import front_page, report_page  # Matplotlib is slow to import

    page = report_page(result, title) if isinstance(result, Result) else front_page(result, title)
    report.keep(page.encode("utf-8", "backslashreplace"))
