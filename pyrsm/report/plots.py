"""Pictures of a solve. Matplotlib is slow to import, so this module is imported only when one is asked for."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrsm.report.summary import binaries_of, is_two_stage

if TYPE_CHECKING:
    from pyrsm.result import Estimate, Result

INK, ACCENT, AMBER = "#1f5fa8", "#c8452d", "#d98a00"
UNMET: dict[str, Any] = {"color": AMBER, "marker": "x", "linestyle": "", "label": "not shown to be feasible"}
LITERAL: dict[str, Any] = {"parse_math": False}  # a $ in a user's name is not mathematics
MOST_PATHS, MOST_COLUMNS = 12, 3


def new_figure() -> Figure:
    """Through pyplot, so that `plt.show()` and notebooks show it."""
    from matplotlib import pyplot

    return pyplot.figure()


def panels(figure: Figure, count: int, size: tuple[float, float]) -> list[Axes]:
    columns = min(count, 2 if count == 4 else MOST_COLUMNS)
    rows = math.ceil(count / columns)
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def draw_progress(figure: Figure, result: "Result") -> Figure:
    (panel,) = panels(figure, 1, (7.2, 4.4))
    history = [(entry.nfev, entry.fun, entry.stderr, entry.bound) for entry in result.history]
    runs, values, errors, bounds = np.array(history, float).reshape(-1, 4).T
    has_cuts, marker = is_two_stage(result), "." if len(runs) < 30 else ""
    label = "best decision so far" if has_cuts else "the search's own estimate"
    panel.plot(runs, values, color=INK, marker=marker, label=label)
    if np.isfinite(errors).any():
        panel.fill_between(
            runs,
            values - 2 * errors,
            values + 2 * errors,
            color=INK,
            alpha=0.18,
            linewidth=0,
            label="± 2 standard errors",
        )
    if np.isfinite(bounds).any():
        panel.plot(runs, bounds, color=INK, linestyle="--", marker=marker, label="bound from the scenarios in hand")
    if (is_unmet := _is_unmet(result)).any():
        panel.plot(runs[is_unmet], values[is_unmet], **UNMET)
    start = math.nan if result.start is None else result.start.mean
    if math.isfinite(start):
        style, name = ("X", "infeasible start") if result.unmet_at_start else ("s", "start")
        color = AMBER if result.unmet_at_start else "grey"
        panel.plot(0, start, style, color=color, markersize=8, clip_on=False, label=name)
    margins = np.nan_to_num(np.abs(np.subtract(result.interval, result.fun)))[:, None]
    final = "final estimate, with its 95% interval" if margins.any() else "final value"
    final += f" ({doubt})" if (doubt := _doubt(result)) else ""
    panel.errorbar(result.nfev, result.fun, margins, color=ACCENT, fmt="X" if doubt else "o", capsize=4, label=final)
    limit = math.nan if result.gap is None else result.fun + (1 if result.sense == "maximize" else -1) * result.gap
    if math.isfinite(limit):
        panel.plot(
            result.nfev, limit, color=ACCENT, marker="_", markersize=14, linestyle="", label="bound on the optimum"
        )
    panel.ticklabel_format(useOffset=False)
    _focus(panel, values, np.array([*result.interval, result.fun, limit, start]), bounds)
    panel.set(
        xlabel="second-stage solves" if has_cuts else "runs", ylabel=f"objective ({result.sense})", xlim=(0, None)
    )
    panel.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw_differences(figure: Figure, found: Mapping[str, Mapping[str, "Estimate"]], first: str) -> Figure:
    """A panel for each quantity, with a row for each decision."""
    names = list(next(iter(found.values())))
    size = 7.2 if len(found) == 1 else 3.6, 1.3 + 0.35 * len(names)
    for panel, (quantity, own) in zip(panels(figure, len(found), size), found.items(), strict=True):
        means, ends = np.array([each.mean for each in own.values()]), [each.interval for each in own.values()]
        panel.axvline(0, color="grey", linewidth=1)
        margins = np.nan_to_num(np.abs(np.transpose(ends) - means))
        panel.errorbar(means, range(len(names)), xerr=margins, color=INK, fmt="o", capsize=4)
        panel.set_yticks(range(len(names)), names, **LITERAL)
        panel.set_ylim(len(names) - 0.5, -0.5)
        panel.set_title(quantity, fontsize="medium", **LITERAL)
        panel.grid(alpha=0.25, axis="x")
    figure.supxlabel(f"difference from '{first}', with its 95% interval", fontsize="medium", **LITERAL)
    return figure


def draw_outputs(figure: Figure, answer: Mapping[str, "Estimate"], start: Mapping[str, "Estimate"]) -> Figure:
    """Many outputs in their order, as a series."""
    (panel,), names = panels(figure, 1, (7.2, 3.6)), list(answer)
    for label, color, found in ("at the start", "grey", start), ("at the answer", INK, answer):
        if found:
            means, low, high = np.transpose([(found[name].mean, *found[name].interval) for name in names])
            panel.plot(means, color=color, label=label)
            panel.fill_between(range(len(names)), low, high, color=color, alpha=0.18, linewidth=0)
    ticks = range(0, len(names), math.ceil(len(names) / 7))
    panel.set_xticks(ticks, [names[at] for at in ticks], **LITERAL)
    panel.set_ylabel("mean, with its 95% interval")
    panel.grid(alpha=0.25)
    panel.legend(frameon=False)
    return figure


def _is_unmet(result: "Result") -> np.ndarray:
    return np.array([bool(entry.unmet) for entry in result.history], bool)


def _doubt(result: "Result") -> str:
    """What is wrong with the answer's feasibility, if anything."""
    if result.status == "infeasible" or any(own.is_broken for own in result.constraints.values()):
        return "infeasible"
    is_met = result.status != "unconfirmed" and all(own.is_met for own in result.constraints.values())
    return "" if is_met else "unconfirmed"


def _focus(panel: Axes, values: np.ndarray, final: np.ndarray, bounds: np.ndarray) -> None:
    """The first iterations' bands and bounds may be so wide that they would flatten all the rest."""
    shown = np.concatenate([values, final, bounds[len(bounds) // 2 :]])
    shown = shown[np.isfinite(shown)]
    if shown.size and (spread := np.ptp(shown)) > 1e-9 * np.abs(shown).max():
        if shown.min() > 0 and shown.max() > 200 * shown.min():
            panel.set(yscale="log", ylim=(shown.min() / 2, shown.max() * 2))
        else:
            panel.set_ylim(shown.min() - 0.15 * spread, shown.max() + 0.15 * spread)


def draw_paths(figure: Figure, result: "Result", variables: list[str] | None = None) -> Figure:
    """By default those that moved most, for their size, if there are too many to show."""
    names, runs = list(result.values), [*(entry.nfev for entry in result.history), result.nfev]
    paths = np.array([*(entry.x for entry in result.history), result.x])
    choices, columns = binaries_of(result.values), dict(zip(names, paths.T, strict=False))
    for name, binaries in choices.items():
        columns[name] = np.argmax(
            [columns[own] if own in (variables or ()) else columns.pop(own) for own in binaries], 0
        )
    names, paths = list(columns), np.reshape(list(columns.values()), (len(columns), len(runs))).T
    if variables is None:
        moves = np.ptp(paths, axis=0) / (np.abs(paths).max(axis=0) + 1e-6 * np.abs(paths).max(initial=0) + 1e-300)
        most = MOST_PATHS if len(names) <= MOST_PATHS else int(np.clip(np.count_nonzero(moves), 1, MOST_PATHS))
        variables = [names[at] for at in sorted(np.argsort(-moves, kind="stable")[:most])]
        if len(variables) < len(names):
            figure.suptitle(f"The {len(variables)} of {len(names):,} variables that moved most", fontsize="medium")
    unmet, doubt = np.flatnonzero(_is_unmet(result)), _doubt(result)
    size = (7.2, 3.2) if len(variables) == 1 else (3.6, 2.6)
    for panel, name in zip(panels(figure, len(variables), size) if variables else [], variables, strict=True):
        panel.plot(runs, paths[:, names.index(name)], color=INK, drawstyle="steps-post")
        if unmet.size:
            panel.plot(np.take(runs, unmet), paths[unmet, names.index(name)], **UNMET)
        answer = f"answer ({doubt})" if doubt else "answer"
        panel.plot(runs[-1], columns[name][-1], "X" if doubt else "o", color=ACCENT, label=answer)
        panel.set_title(name, fontsize="medium", **LITERAL)
        panel.set_xlim(0, None)
        panel.ticklabel_format(useOffset=False)
        if name in choices:
            labels = [own.removeprefix(f"{name}.chosen[")[:-1] for own in choices[name]]
            panel.set_yticks(range(len(labels)), labels, **LITERAL)
        panel.grid(alpha=0.25)
    if variables and (unmet.size or doubt):
        figure.axes[0].legend(fontsize="small")
    figure.supxlabel("second-stage solves" if is_two_stage(result) else "runs", fontsize="medium")
    return figure
