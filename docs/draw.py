"""Redraws the pictures of the tutorials, guides and methods: python docs/draw.py

The pictures of the two pages of measurements come from the commands that those pages give.
"""

import contextlib
import re
import runpy
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pyrsm

DOCS = Path(__file__).resolve().parent
PICTURES = DOCS / "pictures"
START, BOX = [-1.5, 2.5], [(-2, 2), (-1, 3)]


def from_code():
    """Runs each page's own code, and keeps the pictures that it saves and the manual shows."""
    pages = [page.read_text(encoding="utf-8") for page in (DOCS.parent / "README.md", *DOCS.glob("*.md"))]
    shown = set(re.findall(r"pictures/([\w-]+\.png)", "".join(pages)))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            if shown & set(re.findall(r'savefig\("(.*?)"', page)):
                exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
        runpy.run_path(str(DOCS.parent / "examples" / "plot_surface.py"), run_name="__main__")
        for path in Path().glob("*.png"):
            if path.name in shown:
                shutil.copy(path, PICTURES)


def valley(a, b):
    return (1 - a) ** 2 + 4 * (b - a**2) ** 2


def noisy_valley(x, rng):
    a, b = x + rng.normal(0, 0.03, 2)
    return valley(a, b), [2 * (a - 1) - 16 * a * (b - a**2), 8 * (b - a**2)]


def paths(name, methods):
    figure = Figure(figsize=(7, 3.6 if len(methods) == 1 else 6), layout="constrained")
    a, b = np.meshgrid(*(np.linspace(*side, 200) for side in BOX))
    for place, method in enumerate(methods, start=1):
        jac = method == "digarsm"
        function = noisy_valley if jac else lambda x, rng: noisy_valley(x, rng)[0]
        result = pyrsm.minimize(function, START, bounds=BOX, jac=jac, method=method, budget=600, seed=1)
        runs, path = result.runs(), np.array([START, *(entry.x for entry in result.history), result.x])
        panel = figure.add_subplot(*2 * [int(len(methods) ** 0.5)], place, title=f'method="{method}", 600 runs')
        panel.contour(a, b, valley(a, b), np.geomspace(0.05, 60, 9), colors="0.8", linewidths=0.8)
        panel.plot(runs["x[0]"], runs["x[1]"], ".", color="C0", alpha=0.4, markersize=3, label="runs")
        panel.plot(*path.T, "-", color="C1", label="centres")
        panel.plot(*START, "s", color="C1", label="start")
        panel.plot(*result.x, "o", color="C3", label="answer")
        panel.plot(1, 1, "k+", markersize=12, label="optimum")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(PICTURES / f"{name}.png", dpi=110)


def intervals():
    def bowl(x, rng):
        return np.sum((x - rng.normal([1, 2], 0.5)) ** 2)

    results = [pyrsm.minimize(bowl, [3, 4], bounds=[(-5, 5)] * 2, budget=200, seed=seed) for seed in range(20)]
    loss = np.array([np.sum((result.x - [1, 2]) ** 2) for result in results])
    figure = Figure(figsize=(7, 3), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "seed", "xticks": range(0, 20, 5)})
    left.vlines(range(20), *np.transpose([result.interval for result in results]), label="interval")
    left.plot(loss + 0.5, "k.", label="true objective")
    right.semilogy([np.nan if result.gap is None else result.gap for result in results], "v", label="gap")
    right.plot(loss, "k.", label="true loss")
    for panel in left, right:
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    figure.savefig(PICTURES / "intervals.png", dpi=110)


def cuts():
    demand, order = np.array([20, 45, 60, 80, 95, 110, 130, 150, 180, 240]), np.linspace(0, 260, 261)
    cost = order - 4 * np.minimum(order[:, None], demand).mean(axis=1)
    at = np.array([30, 120, 220])
    planes = cost[at] + (1 - 4 * (demand > at[:, None]).mean(axis=1)) * (order[:, None] - at)
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    panel = figure.add_subplot(xlabel="order", ylabel="expected cost", ylim=(-300, 0))
    panel.plot(order, planes, ":", color="C0")
    panel.plot(order, planes.max(axis=1), color="C0", label="what the master sees")
    panel.plot(order, cost, "k", label="the true cost")
    panel.plot(at, cost[at], "o", color="C1", label="where the scenarios were solved")
    panel.legend(frameon=False)
    figure.savefig(PICTURES / "cuts.png", dpi=110)


if __name__ == "__main__":
    from_code()
    paths("auto", ["auto"])
    paths("strong", ["strong"])
    paths("rsm", ["rsm", "digarsm", "spsa", "nelder-mead"])
    intervals()
    cuts()
