"""What the papers' scripts share: their seeds, and plots with a panel for each problem and a line for each method."""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

MARKERS = "os^vD<>P"  # to tell the lines apart without colour
FIRST_SEED = 5000  # no default was tuned on a seed from here on


def untuned(seeds):
    return range(FIRST_SEED, FIRST_SEED + seeds)


def picture(text):
    """The type of a `--plot` argument. A missing folder is found out before the runs."""
    if not Path(text).parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {Path(text).parent}")
    return Path(text)


def decisions_at(runs, result, start):
    """The decision that the search held after each of these numbers of runs. The last one is its answer."""
    held = [np.asarray(start, float), *(entry.x for entry in result.history)]
    places = np.searchsorted([entry.nfev for entry in result.history], runs[:-1], side="right")
    return [*(held[place] for place in places), result.x]


def draw(path, panels, columns, **axes):
    """`panels[title][label]` is a pair of x and y. The keywords are properties of every panel, such as `xlabel`."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(7, 3 * columns), 2.3 * rows + 0.7), layout="constrained")
    labels = list(dict.fromkeys(label for lines in panels.values() for label in lines))
    figure.supxlabel(axes.pop("xlabel"), fontsize="medium")
    figure.supylabel(axes.pop("ylabel"), fontsize="medium")
    shown = {}
    for place, (title, lines) in enumerate(panels.items(), start=1):
        panel = figure.add_subplot(rows, columns, place, **axes)
        for label, (x, y) in lines.items():
            style = {"color": f"C{labels.index(label)}", "marker": MARKERS[labels.index(label)], "markersize": 4}
            (shown[label],) = panel.plot(x, y, markevery=max(np.size(x) // 5, 1), **style)
        panel.set_title(title, fontsize="medium")
        panel.grid(alpha=0.3)
    in_a_row = 4 if len(shown) <= 4 else columns + 1
    figure.legend(shown.values(), shown, loc="outside upper center", ncols=in_a_row, frameon=False)
    figure.savefig(path, dpi=100)
