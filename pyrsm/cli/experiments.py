"""`pyrsm fit` and `pyrsm design`."""

import argparse
import inspect
import io
import json
import sys
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from pyrsm import designs
from pyrsm.analysis.coding import options_of
from pyrsm.analysis.fitting import fit_surface
from pyrsm.cli.tables import as_csv, check_format, content_for
from pyrsm.errors import UsageError
from pyrsm.report.export import to_json
from pyrsm.report.writing import Destination

DESIGNS = {name.replace("_", "-"): getattr(designs, name) for name in designs.__all__}
DIGITS = "%.14g"
DESIGN_OPTIONS = ("levels", "resolution", "alpha", "degree", "total", "axial", "centre_points", "replicates", "seed")


def declare_fit(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=_fit)
    add = command.add_argument
    add("file", type=Path, metavar="FILE", help="a CSV or .xlsx file with one row for each run")
    add("--response", required=True, metavar="Y", help="the column that was measured")
    add(
        "--factors",
        nargs="+",
        metavar="A[=LOW:HIGH]",
        help="with the levels coded -1 and +1, or options, like Catalyst=nickel,copper (default: all other columns)",
    )
    add("--block", metavar="C", help="a column of block labels")
    add("--order", type=int, default=2, choices=[1, 2])
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if the numbers leave it in doubt")
    add("--optimum", choices=["min", "max"], help="also give the best point in the region of the runs")
    add("--bounds", nargs="+", metavar="A=LOW:HIGH", help="for --optimum: a range, one setting, or the options allowed")
    add("--json", action="store_true", help="print the whole fit as JSON")


def _fit(arguments: argparse.Namespace) -> int:
    if arguments.bounds and not arguments.optimum:
        raise UsageError("--bounds limits the optimum. Add --optimum min or --optimum max.")
    options = {name: getattr(arguments, name) for name in ("block", "order", "sheet", "decimal")}
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"pyrsm: {message}", file=sys.stderr)
        fit = fit_surface(
            arguments.file, arguments.response, arguments.factors and _factors(arguments.factors), **options
        )
    text = fit.to_json() if arguments.json else str(fit)
    if arguments.optimum:
        best = fit.optimum(arguments.optimum == "max", _bounds(arguments.bounds or [], fit.categories))
        found = fit.predict(best)
        if arguments.json:
            text = to_json(json.loads(text) | {"optimum": {"at": best, "mean": found.mean, "interval": found.interval}})
        else:
            settings = ", ".join(f"{name} = {own:{'.7g' * (name in fit.factors)}}" for name, own in best.items())
            text += (
                f"\n\nThe best point in the region of the runs is {settings}.\n{fit.response} is {found.mean:.6g} there"
            )
            text += ", with the 95% interval {:.6g} to {:.6g}.".format(*found.interval) if found.stderr >= 0 else "."
    print(text)
    return 0


def _bounds(words: list[str], categorical: Container[str]) -> dict[str, Any]:
    bounds: dict[str, Any] = {}
    for word in words:
        name, _, limits = word.rpartition("=")
        if not name or name in bounds:
            raise UsageError(f"'{word}' in --bounds must be a new name with its bounds, like Time=80:85 or Time=:85.")
        ends = [_number_or_name(end) if end else None for end in limits.split(":")]
        bounds[name] = limits.split(",") if name in categorical else ends[0] if len(ends) == 1 else ends
    return bounds


def declare_design(command: argparse.ArgumentParser) -> None:
    command.set_defaults(run=_design)
    add = command.add_argument
    add("kind", choices=DESIGNS)
    add(
        "--factors",
        nargs="+",
        required=True,
        metavar="A=LOW:HIGH",
        help="by default from -1 to 1, and a share from 0 to the total; Catalyst=nickel,copper is categorical",
    )
    add("--response", metavar="Y", help="add an empty column of this name, for the results")
    add("--levels", type=int, metavar="N", help="of a full factorial (default: 2)")
    add("--resolution", type=int, metavar="N", help="of a fractional factorial: 3, 4 (the default) or 5")
    add(
        "--alpha",
        type=_number_or_name,
        help="of a central composite: rotatable (the default), spherical, face or a number",
    )
    add("--degree", type=int, metavar="N", help="of a simplex lattice: shares go in steps of 1/N (default: 2)")
    add("--total", type=float, metavar="T", help="of a simplex lattice: the sum of the shares (default: 1)")
    add("--axial", action="store_true", default=None, help="of a simplex lattice: add a blend toward each corner")
    add("--centre-points", "--center-points", type=int, metavar="N")
    add("--replicates", type=int, metavar="N", help="of the whole design")
    add("--seed", type=int, metavar="N", help="for the order of the runs")
    add("--output", "-o", type=Path, metavar="F.csv", help="a new CSV or .xlsx file (default: standard output)")


def _design(arguments: argparse.Namespace) -> int:
    build = DESIGNS[arguments.kind]
    options = {name: value for name in DESIGN_OPTIONS if (value := getattr(arguments, name)) is not None}
    if foreign := [name for name in options if name not in inspect.signature(build).parameters]:
        raise UsageError(f"A {arguments.kind} design has no --{foreign[0]}. Leave it out.")
    table = build(_factors(arguments.factors), **options)
    if arguments.response and arguments.response.casefold() in map(str.casefold, ["run", *table]):
        raise UsageError(f"'{arguments.response}' is a factor, or the runs' number. Give the response another name.")
    if arguments.response:
        table[arguments.response] = None
    table, path = table.reset_index(), arguments.output
    if path is None:
        # A file that the shell makes of it must have the names whole, whatever the console's code page.
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        print(as_csv(table, DIGITS), end="")
        return 0
    check_format(path)
    Destination(path, "design").write(content_for(path, table, DIGITS))
    return 0


def _factors(words: list[str]) -> dict[str, Any]:
    """Each name's levels, its options, or None."""
    factors: dict[str, Any] = {}
    for word in words:
        name, _, levels = word.rpartition("=") if "=" in word else (word, "", "")
        pair = tuple(map(_number_or_name, levels.split(":")))
        options = [] if ":" in levels else [option.strip() for option in levels.split(",")]
        # Two numbers with a comma between them are more likely mistyped levels, or one number with a decimal comma.
        is_categorical = len(options) > 1 and options_of(name, options) is not None
        if name in factors or ("=" in word and not is_categorical and list(map(type, pair)) != [float, float]):
            raise UsageError(
                f"'{word}' in --factors must be a new name: alone, with its levels, like Time=80:90, or with its "
                "options, like Catalyst=nickel,copper."
            )
        factors[name] = options if is_categorical else pair if levels else None
    return factors


def _number_or_name(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word
