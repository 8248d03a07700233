"""`pyrsm compare`."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from pyrsm.api.evaluation import compare
from pyrsm.cli.model_file import load
from pyrsm.cli.output import output_to_stderr
from pyrsm.errors import UsageError, option_label
from pyrsm.modeling.from_pyomo import compile_model

KEYWORDS = "replications", "seed", "workers", "journal", "run_timeout", "on_error"


def declare(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=run)
    add = command.add_argument
    add("file", type=Path, metavar="FILE", help="the model, as for solve")
    add(
        "--decision",
        action="append",
        nargs="+",
        required=True,
        metavar=("NAME", "SETTING"),
        help="give two or more. A setting is VARIABLE=VALUE, or a file that solve --json wrote. "
        "Other variables keep the model's values",
    )
    add("--replications", type=int, metavar="N", help="runs at each decision (default: 1000)")
    add("--seed", type=int, metavar="N", help="the same seed gives the same result")
    add("--workers", type=int, metavar="N", help="local processes that share the runs")
    add("--journal", type=Path, metavar="F", help="record each run here, and resume from it")
    add("--run-timeout", type=float, metavar="SECONDS", help="end a run that takes longer, as if it had raised")
    add("--on-error", default="raise", choices=["raise", "skip"], help="for the simulator's exceptions")
    add("--json", action="store_true", help="print the whole comparison as JSON")


def run(arguments: argparse.Namespace) -> int:
    with output_to_stderr() if arguments.json else contextlib.nullcontext():
        model, decisions = load(arguments.file), dict[str, Any]()
        choices = compile_model(model, stand_ins=False).problem.choices
        options = {own.name: {option_label(option): option for option in own.options} for own in choices}
        for name, *settings in arguments.decision:
            if name in decisions or "=" in name:
                raise UsageError(f"'{name}' cannot name this decision. Begin each --decision with a name of its own.")
            given = {key: value for own in settings for key, value in _read(own).items()}
            chosen = {key: own.get(str(given[key]), given[key]) for key, own in options.items() if key in given}
            numbers = {key: value for key, value in given.items() if key.partition(".chosen[")[0] not in chosen}
            decisions[name] = {key: _number(key, value) for key, value in numbers.items()} | chosen
        comparison = compare(model, decisions, **{name: vars(arguments)[name] for name in KEYWORDS})
    print(comparison.to_json() if arguments.json else comparison)
    return 0


def _read(setting: str) -> dict[str, Any]:
    if "=" in setting and not Path(setting).is_file():
        name, _, value = setting.partition("=")
        return {name.strip(): value.strip()}
    try:
        return dict(json.loads(Path(setting).read_bytes())["values"])
    except (OSError, LookupError, TypeError, ValueError):
        raise UsageError(
            f"'{setting}' is neither VARIABLE=VALUE, nor a file that `pyrsm solve --json` wrote. Give one of those."
        ) from None


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise UsageError(f"The value {value!r} of '{name}' is no number. Write one like 4 or 2.5.") from None
