"""The distribution of the second stage's cost over the scenarios, for the report."""

import numpy as np
from matplotlib.figure import Figure

from pyrsm.arrays import Floats
from pyrsm.report.plots import ACCENT, INK, panels

QUANTILES = {"5% quantile": 0.05, "median": 0.5, "95% quantile": 0.95}
MOST_BARS = 40


def figures(costs: Floats, probabilities: Floats) -> list[tuple[str, str]]:
    costs, probabilities = _possible(costs, probabilities)
    below = np.cumsum(probabilities)
    rows = [("mean", probabilities @ costs), ("lowest", costs[0])]
    rows += [(name, costs[np.searchsorted(below, level - 1e-9)]) for name, level in QUANTILES.items()]
    return [(name, f"{value + 0.0:,.6g}") for name, value in [*rows, ("highest", costs[-1])]]


def draw_costs(figure: Figure, costs: Floats, probabilities: Floats) -> Figure:
    costs, probabilities = _possible(costs, probabilities)
    density, cumulative = panels(figure, 2, (3.6, 3.0))
    # Costs that differ only by rounding would give bars of no width.
    margin = max(0.02 * (costs[-1] - costs[0]), 1e-6 * np.abs(costs).max()) or 0.5
    ends, bars = (costs[0] - margin, costs[-1] + margin), int(np.clip(2 * np.sqrt(costs.size), 15, MOST_BARS))
    density.hist(costs, bars, range=ends, weights=probabilities, color=INK)
    density.axvline(float(probabilities @ costs), color=ACCENT, label="mean")
    density.set_ylabel("probability")
    density.legend(frameon=False)
    cumulative.step([ends[0], *costs, ends[1]], [0, *np.cumsum(probabilities), 1], where="post", color=INK)
    cumulative.set_ylabel("probability of no more")
    for panel in density, cumulative:
        panel.ticklabel_format(useOffset=False)
        panel.locator_params(axis="x", nbins=4)
        panel.grid(alpha=0.25)
    figure.supxlabel("the second stage's objective", fontsize="medium")
    return figure


def _possible(costs: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """In rising order, and without the scenarios of probability zero."""
    order = np.argsort(costs)
    order = order[probabilities[order] > 0]
    return costs[order], probabilities[order] / probabilities.sum()
