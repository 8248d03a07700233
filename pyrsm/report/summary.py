"""A result as rows of text."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pyrsm.errors import count, option_label
from pyrsm.report.text import estimate, gap, runs

if TYPE_CHECKING:
    from pyrsm.result import ConstraintEstimate, Result

MOST_VARIABLES_SHOWN, MOST_VARIABLES_IN_A_ROW = 20, 6


def binaries_of(values: Mapping[str, Any]) -> dict[str, list[str]]:
    """For each Choice, the names of its binaries."""
    found: dict[str, list[str]] = {}
    for name in values:
        if (owner := name.partition(".chosen[")[0]) != name and owner in values:
            found.setdefault(owner, []).append(name)
    return found


def settings(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each Choice's option, in place of its binaries, and then the other variables."""
    choices = binaries_of(values)
    shown = {*choices, *(name for names in choices.values() for name in names)}
    rows = [(name, option_label(values[name])) for name in choices]
    return rows + [(name, f"{value:.6g}") for name, value in values.items() if name not in shown]


def is_zero(setting: tuple[str, str]) -> bool:
    """As most of a MILP's variables are, which would crowd the others out of a short list."""
    return setting[1] in ("0", "-0")


def decision(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = settings(values)
    if len(rows) <= MOST_VARIABLES_SHOWN:
        return rows
    nonzero = [row for row in rows if not is_zero(row)]
    shown = nonzero[:MOST_VARIABLES_SHOWN]
    rest = f"and {len(rows) - len(shown):,} more in result.values"
    if zeros := len(rows) - len(nonzero):
        rest += ", all zero" if shown == nonzero else f", of which {zeros:,} are zero"
    return [*shown, ("...", rest)]


def limits(lower: float, upper: float) -> str:
    if math.isfinite(upper - lower):
        return f"{lower:g} to {upper:g}"
    return f"at most {upper:g}" if math.isfinite(upper) else f"at least {lower:g}"


def verdict(own: "ConstraintEstimate") -> str:
    return "met" if own.is_met else "broken" if own.is_broken else "unconfirmed"


def facts(result: "Result") -> list[tuple[str, str]]:
    """The objective and any gap, each constraint, the status and the effort."""
    rows = [("objective", estimate(result.fun, result.interval))]
    if result.gap is not None:
        rows.append(("gap", gap(result.gap, result.fun)))
    for name, own in result.constraints.items():
        rows.append((name, f"{estimate(own.mean, own.interval)}, for {limits(*own.limits)}: {verdict(own)}"))
    spent = runs(result.nfev, result.failures, "run" if result.gap is None else "second-stage solve")
    return [
        *rows,
        ("status", result.status),
        ("effort", f"{spent}, {count(result.nit, 'iteration')}, seed {result.seed}"),
    ]
