"""A result as one HTML page that needs no other file."""

import base64
import contextlib
import html
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from matplotlib import rc_context
from matplotlib.figure import Figure

from pyrsm.errors import UsageError, count, listing
from pyrsm.report import briefing, front_plot, markup, plots, scenario_costs, summary, surface_plot, text
from pyrsm.report.defence import Defence
from pyrsm.report.markup import table

if TYPE_CHECKING:
    from pyrsm.report.front import Front
    from pyrsm.result import Result

MOST_OUTPUTS_WITHOUT_PLOT = 10
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white; max-width: 54rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin-top: 2rem; }
table { border-collapse: collapse; margin-bottom: .8rem; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem 1.5rem .3rem 0; border-bottom: 1px solid #dde2e8; overflow-wrap: anywhere; }
th { font-weight: 600; } img { max-width: 100%; } small { color: #55606e; }
.wide { overflow-x: auto; white-space: nowrap; }
.good, .bad, .warning { padding: .6rem 1rem; border-left: 4px solid; }
.good { border-color: #2c7a4b; background: #eef7f1; } .bad { border-color: #c8452d; background: #fcf0ed; }
.warning { border-color: #b7791f; background: #fdf6e7; }
"""


def report_page(result: "Result", title: str) -> str:
    defence: Defence | None = vars(result).get("_defence")
    columns = ["", *["at the start"] * bool(defence), "the answer"]
    parts = [
        *_opening(result, title, briefing.opening(result, defence)),
        "<h2>The decision</h2>" + _folded(briefing.variables(result, defence), columns),
        "<h2>What it gives</h2>" + _folded(briefing.outcomes(result, defence), columns),
        table([*_gain(result), *summary.bound(result)]),
        _note(
            "Brackets hold 95% intervals. The answer's are from fresh runs, and say nothing of other decisions.",
            "The start had few runs; pyrsm.compare gives a sharp comparison." * bool(defence),
            "A verdict also rests on the search's runs at the answer." * bool(defence and result.constraints),
            defence.scope if defence else "",
        ),
    ]
    if defence is not None:
        parts += _defence(result, defence)
    if (costs := vars(result).get("_costs")) is not None and costs[0].size:
        parts += [
            "<h2>The scenarios' costs</h2>" + table(scenario_costs.figures(*costs)),
            _image(scenario_costs.draw_costs(Figure(), *costs), "The distribution of the second stage's cost"),
            _note(
                f"This is the second stage's own objective at the answer, in {count(costs[0].size, 'scenario')}.",
                "pyrsm.scenario_results gives each scenario's decisions.",
            ),
        ]
    with contextlib.suppress(UsageError):  # it has no surface
        surface = _image(surface_plot.draw_surface(Figure(), result), "Slices of the fitted surface")
        parts.append(
            f"<h2>The surface around the answer</h2>{surface}<p><small>Each slice moves one input from the answer. "
            "A steep one matters, and along a flat one little is lost. The surface is a model of the runs, so trust "
            "it only where they are.</small></p>"
        )
    parts.append(f"<h2>How the search went</h2><p>{html.escape(result.message)}</p>")
    parts.append(table([("status", result.status), summary.effort(result)]))
    parts.append(_image(plots.draw_progress(Figure(), result), "The objective against the runs"))
    if result.values:
        parts.append(
            "<h2>Path of the decision</h2>" + _image(plots.draw_paths(Figure(), result), "Each variable's path")
        )
    return _page(title, parts)


def _defence(result: "Result", defence: Defence) -> list[str]:
    parts = []
    if len(result.outputs) > MOST_OUTPUTS_WITHOUT_PLOT:
        figure = plots.draw_outputs(Figure(), result.outputs, defence.start_outputs)
        parts.append(_image(figure, "The outputs at the start and at the answer"))
    if rivals := briefing.runners_up(result, defence):
        header = ["in place of the answer's", "change", "runs", "verdict"]
        rest = f"result.alternatives() has all {len(defence.rivals) - 1:,}." * (len(rivals) < len(defence.rivals) - 1)
        parts += ["<h2>Runners-up</h2>" + table(rivals, header), _note("The change is in the objective.", rest)]
    if effects := briefing.effects(defence):
        header = ["input", "the answer", "its best value", "one step", "a step down", "a step up"]
        note = "The last two columns are the objective's change. The best value lies in its range with 95% confidence."
        if not any(row[2] for row in effects):
            header, *effects = ([*row[:2], *row[3:]] for row in [header, *effects])
            note = note.partition(" The best")[0]
        parts += ["<h2>What matters</h2>" + _folded(effects, header), _note(note)]
    return parts


def _folded(rows: Sequence[Sequence[str]], header: Sequence[str]) -> str:
    shown, rest = rows[: summary.MOST_VARIABLES_SHOWN], rows[summary.MOST_VARIABLES_SHOWN :]
    more = f"<details><summary>{len(rest):,} more</summary>{table(rest, header)}</details>"
    return table(shown, header) + more * bool(rest)


def _note(*sentences: str) -> str:
    return f"<p><small>{html.escape(' '.join(filter(None, sentences)))}</small></p>" * any(sentences)


def front_page(front: "Front", title: str) -> str:
    (header, *rows), senses = front.table(), [f"{own.sense} {own.name}" for own in front.objectives]
    facts = [("objectives", ", ".join(senses)), ("status", front.status), ("effort", front.effort)]
    parts = [
        f"<h2>The trade-off</h2>{table(facts)}",
        _image(front_plot.draw_front(Figure(), front), "The Pareto front"),
        "<p><small>Each interval is about that decision's true objective, from runs that the search never saw. So by "
        "chance one point may look worse than another in every objective.</small></p>",
        f"<h2>Decisions</h2>{table(rows, header)}",
    ]
    if len((whole := front.to_frame()).columns) > 3 * len(senses) + summary.MOST_VARIABLES_IN_A_ROW or (
        front.points[0].constraints
    ):
        cells = [[str(name), *map(text.cell, row)] for name, row in zip(whole, whole.to_numpy(object).T, strict=True)]
        everything = table(cells, ["point", *map(str, whole.index)])
        parts.append(f'<details><summary>All values</summary><div class="wide">{everything}</div></details>')
    found = f"The search found {count(len(front.points), 'decision')} on the trade-off between the objectives."
    return _page(title, [*_opening(front, title, f"{found} {front.message}"), *parts])


def _opening(result: "Result | Front", title: str, words: str) -> list[str]:
    return [
        f"<h1>{html.escape(title)}</h1>",
        f'<p class="{"good" if result.success else "bad"}">{html.escape(words)}</p>',
        markup.warnings(result.warnings),
    ]


def _page(title: str, parts: list[str]) -> str:
    return (
        f'{markup.HEAD}<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _gain(result: "Result") -> list[tuple[str, str]]:
    """The two estimates are independent, so their half-widths add in squares. An infeasible start is no yardstick."""
    if (start := result.start) is None:
        return []
    change = result.fun - start.mean
    if (defence := vars(result).get("_defence")) is not None and defence.is_exact:
        start = replace(start, interval=(start.mean, start.mean))  # even after a single run
    low = change - math.hypot(result.fun - result.interval[0], start.interval[1] - start.mean)
    high = change + math.hypot(result.interval[1] - result.fun, start.mean - start.interval[0])
    gain, interval = (change, (low, high)) if result.sense == "maximize" else (-change, (-high, -low))
    if result.unmet_at_start:
        breaks = f"; the start violated {listing(result.unmet_at_start)}"
        return [("change from the infeasible start", text.estimate(change, (low, high)) + breaks)]
    if result.constraints and gain < 0:
        caveat = "; the start was not shown to meet the constraints"
        return [("change from the start", text.estimate(change, (low, high)) + caveat)]
    return [("gain over the start", text.estimate(gain, interval))]


def _image(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    # Text stays text, so that the browser's fonts show any script that Matplotlib's lack.
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}">'
