"""Slices of the fitted surface through the answer."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import UsageError
from pyrsm.report.landscape import Landscape, Slice, Slicer
from pyrsm.report.plots import ACCENT, AMBER, INK, LITERAL
from pyrsm.report.summary import is_two_stage

if TYPE_CHECKING:
    from pyrsm.result import Result

GREEN = "#2c7a4b"
SHADES = (AMBER, "#8e5bb5", "#2a9d9b", "#8a6a4b")  # for constraints; the last is shared by any further ones
MOST_SLICES, MOST_COLUMNS, MOST_LIMITS, MOST_DOTS = 8, 4, 2, 400


def landscape_of(result: "Result") -> Landscape:
    """If it has one that can be drawn."""
    if (land := vars(result).get("_landscape")) is not None and land.can_be_fitted:
        return land
    if land is not None and not land.inputs.size:
        reason = "No input of the simulation was free to move. Unfix one, and solve again."
    elif land is not None:
        reason = "Its runs are at fewer than three points. Solve again with more runs or more time."
    elif is_two_stage(result):
        reason = "A two-stage method works with cuts, and fits none. Call plot() for its bounds."
    else:
        reason = (
            "It was stored by an earlier release, which kept no runs. Solve again, with the journal if you have one."
        )
    raise UsageError(f"This result has no surface to plot. {reason}")


def draw_surface(figure: Figure, result: "Result", variables: Sequence[str] | None = None) -> Figure:
    """A row for the objective, and one for each of the tightest simulated constraints. A row shares its scale."""
    slicer = Slicer(land := landscape_of(result))
    slices = [slicer.along(name) for name in variables or land.factors]
    rows = [0, *_tightest(result)]
    if not variables and len(slices) > MOST_SLICES:
        figure.suptitle(f"The {MOST_SLICES} of {len(slices):,} inputs that matter most", fontsize="medium")
        effects = np.nan_to_num([np.ptp(own.fitted[:, rows], axis=0) for own in slices])
        ranks = np.argsort(-(effects / (effects.max(axis=0) + 1e-300)).max(axis=1), kind="stable")
        slices = [slices[at] for at in sorted(ranks[:MOST_SLICES])]
    blocks = math.ceil(len(slices) / MOST_COLUMNS)
    columns = math.ceil(len(slices) / blocks)
    figure.set_size_inches(max(3.0 * columns, 7.2), (1.2 + 1.8 * len(rows)) * blocks + 0.9)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(blocks * len(rows), columns, height_ratios=([3] + [2] * len(rows[1:])) * blocks)
    names = [f"objective ({result.sense})", *result.constraints]
    estimates = [(result.fun, result.interval), *((own.mean, own.interval) for own in result.constraints.values())]
    broken = list(dict.fromkeys(name for own in slices for name in own.broken))
    for row, quantity in enumerate(rows):
        limits = () if not quantity else result.constraints[names[quantity]].limits
        first = None
        for at, own in enumerate(slices):
            panel = figure.add_subplot(grid[at // columns * len(rows) + row, at % columns], sharey=first)
            first = first or panel
            _draw_slice(panel, own, quantity, *estimates[quantity])
            _draw_constraints(panel, own, broken, limits)
            if not quantity and own.others != "are held":
                _draw_flat(panel, own, result)
            if at % columns:
                panel.tick_params(labelleft=False)
            else:
                panel.set_ylabel(names[quantity], **LITERAL)
            if quantity == rows[-1]:
                panel.set_xlabel(own.name + f" (others {own.others})" * (own.others != "stay"), **LITERAL)
        _focus(panel, slices, quantity, [*estimates[quantity][1], *limits])
    keys = {
        label: handle for own in figure.axes for handle, label in zip(*own.get_legend_handles_labels(), strict=True)
    }
    legend = figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    for label in legend.get_texts():
        label.set_parse_math(False)
    return figure


def _tightest(result: "Result") -> list[int]:
    """By the distance to a limit, in widths of the interval."""
    slack = [
        min(own.mean - own.limits[0], own.limits[1] - own.mean) / (own.interval[1] - own.interval[0] + 1e-300)
        for own in result.constraints.values()
    ]
    return sorted((1 + np.argsort(slack, kind="stable")[:MOST_LIMITS]).tolist())


def _draw_slice(panel: Axes, own: Slice, quantity: int, mean: float, interval: tuple[float, float]) -> None:
    fitted, low, high = own.fitted[:, quantity], own.low[:, quantity], own.high[:, quantity]
    dots = np.random.default_rng(0).permutation(own.run_places.size)[:MOST_DOTS]
    if dots.size:
        colors = [to_rgba("#55606e", 0.1 + 0.4 * math.exp(-4 * far)) for far in np.sort(own.run_distances[dots])]
        dots = dots[np.argsort(own.run_distances[dots])]
        label = "runs, moved onto the slice"
        panel.scatter(own.run_places[dots], own.run_values[dots, quantity], 9, colors, linewidths=0, label=label)
    if own.labels:
        panel.vlines(own.places, low, high, color=INK, alpha=0.3, linewidth=12, label="95% band")
        panel.plot(own.places, fitted, "_", color=INK, markersize=22, markeredgewidth=2)
        panel.set_xticks(own.places, own.labels, rotation=30 * (len(own.labels) > 3), **LITERAL)
    else:
        marker = "." if own.scale == "discrete" and own.places.size < 40 else ""
        panel.plot(own.places, fitted, color=INK, marker=marker, label="fitted mean")
        panel.fill_between(own.places, low, high, color=INK, alpha=0.2, linewidth=0, label="95% band")
        if own.scale == "log":
            panel.set_xscale("log")
        else:
            panel.xaxis.set_major_locator(MaxNLocator(5, integer=own.scale == "discrete"))
            panel.ticklabel_format(useOffset=False)
    margins = np.nan_to_num(np.abs(np.subtract(interval, mean)), posinf=0)[:, None]
    panel.errorbar(
        own.answer, mean, margins, color=ACCENT, fmt="o", capsize=3, zorder=5, label="answer, fresh estimate"
    )
    panel.grid(alpha=0.25)


def _draw_constraints(panel: Axes, own: Slice, broken: list[str], limits: Sequence[float]) -> None:
    shades: dict[int, Mask] = {}
    for name, where in own.broken.items():
        shade = min(broken.index(name), len(SHADES) - 1)
        shades[shade] = shades.get(shade, False) | where
    for shade, where in shades.items():
        name = "other constraints" if shade == len(SHADES) - 1 < len(broken) - 1 else broken[shade]
        _span(panel, own, where, 1, color=SHADES[shade], alpha=0.16, label=f"violates {name}")
    for limit in filter(math.isfinite, limits):
        panel.axhline(limit, color="black", linestyle="--", linewidth=1, label="limit")
    for bound in own.bounds[np.isclose(own.bounds[:, None], own.places[[0, -1]], 1e-9, 0).any(axis=1)]:
        panel.axvline(bound, color="black", linestyle=":", linewidth=1, label="bound")


def _draw_flat(panel: Axes, own: Slice, result: "Result") -> None:
    """Where the fitted objective is within the half-width of the answer's interval of its value there."""
    fitted = own.fitted[:, 0]
    change = np.abs(fitted - fitted[np.argmin(np.abs(own.places - own.answer))])
    where = (change <= (result.interval[1] - result.interval[0]) / 2) & ~np.any([*own.broken.values()], axis=0)
    if where.any():
        _span(panel, own, where, 0.025, color=GREEN, label="as good, within the answer's interval")


def _span(panel: Axes, own: Slice, where: Mask, height: float, **style: Any) -> None:
    """Each place stands for the stretch up to halfway to its neighbours."""
    beyond = 0.5 * bool(own.labels)
    edges = np.r_[own.places[0] - beyond, (own.places[1:] + own.places[:-1]) / 2, own.places[-1] + beyond]
    for start, end in np.flatnonzero(np.diff(np.r_[False, where, False])).reshape(-1, 2):
        panel.axvspan(edges[start], edges[end], 0, height, linewidth=0, **style)


def _focus(panel: Axes, slices: Sequence[Slice], quantity: int, marks: Sequence[float]) -> None:
    """On the fitted curves and most of the runs: a few wild ones, or a band far from all runs, would flatten them."""
    shown: list[Floats] = [np.array(marks), *(own.fitted[:, quantity] for own in slices)]
    runs = np.concatenate([own.run_values[:, quantity] for own in slices])
    if (runs := runs[np.isfinite(runs)]).size:
        shown.append(np.quantile(runs, [0.02, 0.98]))
    values = np.concatenate(shown)
    if (values := values[np.isfinite(values)]).size and (extent := np.ptp(values)) > 1e-9 * np.abs(values).max():
        panel.set_ylim(values.min() - 0.1 * extent, values.max() + 0.08 * extent)
