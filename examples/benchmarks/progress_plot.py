"""Plot the median gap against the runs allowed, for `auto`, `strong` and some peers.

    python examples/benchmarks/progress_plot.py docs/pictures/gap-against-runs.png [--seeds 7] [--workers 2]

Each point is a solve of its own with that budget, not a stage of a longer one: a method may plan for its budget.
"""

import os
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from compare import available, gap_left, medians_by, positive, seeded_parser
from matplotlib.figure import Figure
from peers import PEERS, installed
from problems import SUITES, load

OURS = {"auto": {"color": "black", "linewidth": 2.5, "zorder": 3}, "strong": {"color": "grey", "linestyle": "--"}}
MARKERS = "os^vD<>PX"  # to tell the lines apart without colour


def main():
    parser = seeded_parser(__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=[name for suite in SUITES.values() for name in suite],
        metavar="NAME",
        default=["SSCONT-1", "rosenbrock6-flat", "asymmetric8"],
    )
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=["astro-df", "cma-es", "py-bobyqa"])
    parser.add_argument("--points", type=positive, default=5, help="budgets a line, each half of the next")
    given = parser.parse_args()
    if not given.path.parent.is_dir():  # found out now, not after the runs
        parser.error(f"no folder {given.path.parent}")
    names, solvers = list(filter(available, given.problems)), [*OURS, *installed(given.peers)]
    if not names:
        parser.error("no problem is left to plot")
    figure = Figure(figsize=(max(7, 3.6 * len(names)), 3.8), layout="constrained")
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    with medians_by(given.workers) as medians:
        for name, panel in zip(names, panels, strict=True):
            budgets = [load(name).budget // 2**halvings for halvings in reversed(range(given.points))]
            for solver, marker in zip(solvers, MARKERS, strict=False):
                gaps = medians(gap_left, [(name, solver, budget) for budget in budgets], given.seeds)
                print(name, solver, *(f"{gap:.1e}" for gap in gaps), sep=" | ", flush=True)
                label = f"pyrsm {solver}" if solver in OURS else solver
                panel.loglog(budgets, gaps, label=label, marker=marker, markersize=4, **OURS.get(solver, {}))
            panel.set(title=name, xlabel="simulation runs allowed")
            panel.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
            panel.set_xticks([], minor=True)
            panel.grid(alpha=0.3)
    panels[0].set_ylabel(f"share of the gap left (median of {given.seeds})")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(given.path, dpi=130)


if __name__ == "__main__":
    main()
