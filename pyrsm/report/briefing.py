"""A result in words and tables for someone who must act on it, and need not know the method."""

import math
from typing import TYPE_CHECKING, Any

from pyrsm.errors import listing, option_label
from pyrsm.report import summary, text
from pyrsm.report.defence import Defence

if TYPE_CHECKING:
    from pyrsm.result import Estimate, Result

Rows = list[list[str]]
MOST_IN_A_SENTENCE, MOST_RUNNERS_UP = 3, 6
STOPS = {"time_limit": "ran out of time", "interrupted": "was interrupted", "running": "is still running"}


def opening(result: "Result", defence: Defence | None) -> str:
    """What to do, what that gives, and how sure that is."""
    settings = summary.settings(result.values)
    named = ", ".join(f"{name} = {_rounded(result.values[name])}" for name, _ in settings)
    decision = f"is {named}" if 0 < len(settings) <= MOST_IN_A_SENTENCE else "is in the table below"
    name = "" if defence is None or defence.objective == "objective" else f", '{defence.objective}',"
    exact = "exactly " * (result.interval[0] == result.interval[1] and (defence is None or defence.is_exact))
    sentences = [
        f"The best decision found {decision}.",
        f"Its objective{name} is {exact}{text.estimate(result.fun, result.interval)}",
    ]
    sentences[1] += "." if result.start is None else f", against {_roughly(result.start, bool(exact))} at the start."
    if result.status in STOPS or result.status == "error":
        fault = STOPS.get(result.status, "ended with an error")
        sentences.insert(0, f"The search {fault}, so this answer is provisional.")
    return " ".join([*sentences, *_on_constraints(result), _on_the_optimum(result)])


def _significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _rounded(value: Any) -> str:
    if not isinstance(value, float):
        return option_label(value)
    return f"{_significant(value, 4) if value % 1 else value:.10g}"


def _roughly(own: "Estimate", is_exact: bool) -> str:
    return f"{own.mean:.10g}" if is_exact else f"about {_significant(own.mean, 3):,.10g}"


def _on_constraints(result: "Result") -> list[str]:
    verdicts = {name: summary.verdict(own) for name, own in result.constraints.items()}
    if broken := [name for name, own in verdicts.items() if own == "broken"]:
        return [f"It breaks {listing(broken)}, so do not use it as it is."]
    if result.status == "infeasible":
        return ["It is infeasible in some scenarios, so do not use it as it is."]
    if unsure := [name for name, own in verdicts.items() if own != "met"]:
        return [f"The runs could not confirm that it meets {listing(unsure)}."]
    met = listing(verdicts) if len(verdicts) == 1 else f"all {len(verdicts)} simulated constraints"
    return [f"The runs confirm that it meets {met}."] * bool(verdicts)


def _on_the_optimum(result: "Result") -> str:
    if result.gap is None or not math.isfinite(result.gap):
        return "The runs do not show how far it is from the best possible decision."
    others = "no other decision" if summary.is_two_stage(result) else "nothing in the range that was searched"
    size = text.gap(result.gap, result.fun).removeprefix("at most ")
    return f"With 95% confidence, {others} is better{f' by more than {size}' * (size != '0')}."


def _cell(own: "Estimate | None") -> str:
    if own is None or math.isnan(own.mean):
        return ""
    return f"{own.mean:.4g} (one run)" if own.nfev - own.failures == 1 else text.short_estimate(own.mean, own.interval)


def variables(result: "Result", defence: Defence | None) -> Rows:
    """At the start and in the answer. If they are many, those that are zero in both come last."""
    start = dict(summary.settings(defence.start)) if defence else {}
    rows = [[name, *[start.get(name, "")] * bool(defence), value] for name, value in summary.settings(result.values)]
    if len(rows) > summary.MOST_VARIABLES_SHOWN:
        rows.sort(key=lambda row: all(summary.is_zero((row[0], own)) for own in row[1:]))
    return rows


def outcomes(result: "Result", defence: Defence | None) -> Rows:
    """The objective, each simulated constraint and each output, in the columns of `variables`."""
    is_exact = result.interval[0] == result.interval[1] and (defence is None or defence.is_exact)
    start = f"{result.start.mean:.10g}" if is_exact and result.start else _cell(result.start)
    answer = text.short_estimate(result.fun, result.interval) + " (exact)" * is_exact
    rows = [[f"{defence.objective if defence else 'objective'}, to {result.sense}", start, answer]]
    labels, outputs = summary.labelled(result.fun, result)
    for label, (name, own) in zip(labels, result.constraints.items(), strict=True):
        before = _cell(defence.start_constraints.get(name)) if defence else ""
        rows.append([f"{label}, {summary.limits(*own.limits)}", before, f"{_cell(own)}: {summary.verdict(own)}"])
    for label, output in outputs.items():
        before = _cell(defence.start_outputs.get(label.removeprefix("mean of "))) if defence else ""
        rows.append([label, before, _cell(output)])
    return rows if defence else [[name, answer] for name, _, answer in rows]


def runners_up(result: "Result", defence: Defence) -> Rows:
    """Each by how it differs from the answer: in its inputs, if it does there. Those that may be better come first."""
    answer, *rivals = defence.rivals
    rivals.sort(key=lambda own: own.get("its ruled_out", own["ruled_out"]))
    rows = []
    for own in rivals[:MOST_RUNNERS_UP]:
        fact = {name.removeprefix("its "): value for name, value in own.items() if name not in result.values}
        changes = [f"{name} = {_rounded(own[name])}" for name in defence.effects if own.get(name) != answer.get(name)]
        difference = text.short_estimate(fact["difference"], (fact["difference_low"], fact["difference_high"]))
        verdict = "ruled out" if fact["ruled_out"] else "may be better"
        verdict += f"; seems to break {fact['breaks']}" if fact.get("breaks") else ""
        rows.append([", ".join(changes) or "other variables", difference, f"{fact['runs']:,}", verdict])
    return rows


def effects(defence: Defence) -> Rows:
    """The inputs whose steps change the objective most come first."""

    def size(row: dict[str, Any]) -> float:
        return max((abs(row[side]) for side in ("down", "up") if math.isfinite(row[side])), default=-1)

    def change(row: dict[str, Any], side: str) -> str:
        breaks = f"; breaks {row[f'{side}_breaks']}" if row.get(f"{side}_breaks") else ""
        return f"{_significant(row[side], 3):+.10g}{breaks}" if math.isfinite(row[side]) else ""

    rows = []
    for name, row in sorted(defence.effects.items(), key=lambda own: -size(own[1])):
        span = (
            " to ".join(dict.fromkeys(map(_rounded, (row["low"], row["high"])))) if not math.isnan(row["low"]) else ""
        )
        step = f"{row['step']:g}" if math.isfinite(row["step"]) else "best and worst other option" * (size(row) >= 0)
        rows.append([name, _rounded(row["value"]), span, step, change(row, "down"), change(row, "up")])
    return rows if any(any(row[2:]) for row in rows) else []
