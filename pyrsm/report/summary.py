"""A result as rows of text."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyrsm.errors import count, option_label
from pyrsm.report.text import estimate, gap, runs

if TYPE_CHECKING:
    from pyrsm.result import ConstraintEstimate, Estimate, Evaluation, Result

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
    if lower == upper:
        return f"a target of {lower:g}"
    if math.isfinite(upper - lower):
        return f"{lower:g} to {upper:g}"
    return f"at most {upper:g}" if math.isfinite(upper) else f"at least {lower:g}"


def verdict(own: "ConstraintEstimate") -> str:
    return "met" if own.is_met else "broken" if own.is_broken else "unconfirmed"


def is_two_stage(result: "Result") -> bool:
    """Whether a two-stage method made it. Before simulations had a gap, only those results had one."""
    return result.gap is not None and vars(result).get("_defence") is None


def shortened(rows: list[tuple[str, str]], noun: str) -> list[tuple[str, str]]:
    rest = len(rows) - MOST_VARIABLES_SHOWN
    return rows[:MOST_VARIABLES_SHOWN] + [("...", f"and {rest:,} more {noun}")] * (rest > 0)


def repeats(mean: ArrayLike, others: Iterable[ArrayLike]) -> bool:
    """Whether an output's mean is shown already, as the objective or a constraint."""
    return any(np.allclose(mean, own, rtol=1e-10, atol=0) for own in others)


def labelled(fun: float, own: "Result | Evaluation") -> tuple[list[str], dict[str, "Estimate"]]:
    """A label for each constraint, and by their labels the outputs that have a value and no such row.

    A constraint on one mean names that output. A simulation's only output is left out if it is the objective.
    """
    outputs, labels = {name: each for name, each in own.outputs.items() if each.failures < each.nfev}, []
    for name, body in own.constraints.items():
        same = [output for output, each in outputs.items() if (each.mean, each.interval) == (body.mean, body.interval)]
        labels.append(f"{name} (mean of {same[0]})" if len(same) == 1 < len(own.outputs) else name)
        outputs = {output: each for output, each in outputs.items() if [output] != same}
    if len(own.outputs) == 1 and any(repeats(each.mean, [fun]) for each in outputs.values()):
        return labels, {}
    return labels, {f"mean of {name}": each for name, each in outputs.items()}


def simulated(fun: float, own: "Result | Evaluation") -> list[tuple[str, str]]:
    """Each constraint, and then the other outputs."""
    labels, outputs = labelled(fun, own)
    rows = [
        (label, f"{estimate(each.mean, each.interval)}, for {limits(*each.limits)}: {verdict(each)}")
        for label, each in zip(labels, own.constraints.values(), strict=True)
    ]
    return rows + shortened([(label, estimate(each.mean, each.interval)) for label, each in outputs.items()], "outputs")


def bound(result: "Result") -> list[tuple[str, str]]:
    return [] if result.gap is None else [("gap", gap(result.gap, result.fun))]


def effort(result: "Result") -> tuple[str, str]:
    spent = runs(result.nfev, result.failures, "second-stage solve" if is_two_stage(result) else "run")
    return "effort", f"{spent}, {count(result.nit, 'iteration')}, seed {result.seed}"


def facts(result: "Result") -> list[tuple[str, str]]:
    objective = "objective", estimate(result.fun, result.interval)
    return [objective, *bound(result), *simulated(result.fun, result), ("status", result.status), effort(result)]
