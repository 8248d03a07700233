"""A result as one HTML page that needs no other file."""

import base64
import contextlib
import html
import io
import math
import warnings
from typing import TYPE_CHECKING

from matplotlib import rc_context
from matplotlib.figure import Figure

from pyrsm.errors import UsageError, listing
from pyrsm.report import front_plot, markup, plots, summary, surface_plot, text
from pyrsm.report.markup import table

if TYPE_CHECKING:
    from pyrsm.report.front import Front
    from pyrsm.result import Result

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white; max-width: 54rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin-top: 2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem 1.5rem .3rem 0; border-bottom: 1px solid #dde2e8; overflow-wrap: anywhere; }
th { font-weight: 600; } img { max-width: 100%; } small { color: #55606e; }
.wide { overflow-x: auto; white-space: nowrap; }
.good, .bad, .warning { padding: .6rem 1rem; border-left: 4px solid; }
.good { border-color: #2c7a4b; background: #eef7f1; } .bad { border-color: #c8452d; background: #fcf0ed; }
.warning { border-color: #b7791f; background: #fdf6e7; }
"""


def report_page(result: "Result", title: str) -> str:
    values = summary.settings(result.values)
    if len(values) > summary.MOST_VARIABLES_SHOWN:
        values.sort(key=summary.is_zero)
    *facts, _, effort = summary.facts(result)
    facts = [*facts[: len(facts) - len(result.constraints)], *_gain(result), effort]
    parts = [*_opening(result, title), "<h2>Decision</h2>" + table(values[: summary.MOST_VARIABLES_SHOWN])]
    if rest := values[summary.MOST_VARIABLES_SHOWN :]:
        parts.append(f"<details><summary>{len(rest):,} more</summary>{table(rest)}</details>")
    parts += [
        f"<h2>Objective, to {result.sense}</h2>{table(facts)}",
        "<p><small>The interval is about this decision's true objective. It does not say how far that is from the best."
        "</small></p>",
    ]
    if result.constraints:
        rows = [
            (name, summary.limits(*own.limits), text.estimate(own.mean, own.interval), summary.verdict(own))
            for name, own in result.constraints.items()
        ]
        parts.append(
            "<h2>Constraints on simulated outputs</h2>" + table(rows, ["name", "limit", "fresh estimate", "verdict"])
        )
        parts.append(
            "<p><small>The verdict also rests on the search's runs at this decision, which are many more.</small></p>"
        )
    with contextlib.suppress(UsageError):  # it has no surface
        surface = _image(surface_plot.draw_surface(Figure(), result), "Slices of the fitted surface")
        parts.append(
            f"<h2>The surface around the answer</h2>{surface}<p><small>Each slice moves one input from the answer. "
            "A steep one matters, and along a flat one little is lost. The surface is a model of the runs, so trust "
            "it only where they are.</small></p>"
        )
    parts.append("<h2>Progress</h2>" + _image(plots.draw_progress(Figure(), result), "The objective against the runs"))
    if result.values:
        parts.append(
            "<h2>Path of the decision</h2>" + _image(plots.draw_paths(Figure(), result), "Each variable's path")
        )
    return _page(title, parts)


def front_page(front: "Front", title: str) -> str:
    (header, *rows), senses = front.table(), [f"{own.sense} {own.name}" for own in front.objectives]
    parts = [
        f"<h2>The trade-off</h2>{table([('objectives', ', '.join(senses)), ('effort', front.effort)])}",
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
    return _page(title, [*_opening(front, title), *parts])


def _opening(result: "Result | Front", title: str) -> list[str]:
    status = f"<b>Status: {result.status}.</b> {html.escape(result.message)}"
    return [
        f"<h1>{html.escape(title)}</h1>",
        f'<p class="{"good" if result.success else "bad"}">{status}</p>',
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
    low = change - math.hypot(result.fun - result.interval[0], start.interval[1] - start.mean)
    high = change + math.hypot(result.interval[1] - result.fun, start.mean - start.interval[0])
    gain, interval = (change, (low, high)) if result.sense == "maximize" else (-change, (-high, -low))
    if result.unmet_at_start:
        broken = f"{start}, which violated {listing(result.unmet_at_start)}"
        return [("at the start", broken), ("change from the infeasible start", text.estimate(change, (low, high)))]
    if result.constraints and gain < 0:
        caveat = "; the start was not shown to meet the constraints below"
        return [("at the start", str(start)), ("change from the start", text.estimate(change, (low, high)) + caveat)]
    return [("at the start", str(start)), ("gain over the start", text.estimate(gain, interval))]


def _image(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    # Text stays text, so that the browser's fonts show any script that Matplotlib's lack.
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}">'
