"""The `pyrsm` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import metadata

from pyrsm.cli import comparing, experiments, solving
from pyrsm.cli.model_file import place_in_users_code
from pyrsm.errors import InfeasibleError, SolverError, UsageError
from pyrsm.run.command import CommandError
from pyrsm.run.interrupt import Termination

MISTAKE, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pyrsm", description="Optimize noisy simulations in Pyomo models.")
    parser.add_argument("--version", action="version", version=f"pyrsm {metadata.version('pyomo-rsm')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    solving.declare(commands.add_parser("solve", help="solve a model"))
    comparing.declare(commands.add_parser("compare", help="compare decisions on common random numbers"))
    experiments.declare_fit(commands.add_parser("fit", help="fit a response surface to an experiment's table"))
    experiments.declare_design(commands.add_parser("design", help="write an experiment to run, as CSV or .xlsx"))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may lack a letter of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser.parse_args(argv)
    try:
        with Termination():
            return arguments.run(arguments)
    except KeyboardInterrupt:
        print("pyrsm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (Exception, SystemExit) as error:
        place = place_in_users_code(error, arguments.file) if arguments.run in (solving.run, comparing.run) else ""
        if not (place or isinstance(error, UsageError | SyntaxError)):
            raise  # our own fault: the traceback belongs in a bug report
        is_plain = isinstance(error, UsageError | CommandError) and not isinstance(error, InfeasibleError | SolverError)
        cause = str(error) if is_plain else f"{type(error).__name__}: {error}"
        print(f"pyrsm: {place}{cause}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return MISTAKE
