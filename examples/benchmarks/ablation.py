"""What each part of `auto` is worth: the gap that it leaves without that part, over the gap that it leaves whole.

    python examples/benchmarks/ablation.py [SUITE ...] [--seeds 7] [--only TEXT] [--without PART ...]

Prints geometric means over problems and seeds. The seeds are not those that the method was tuned on.
"""

import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from compare import available, gap_left, seeded_parser
from problems import SUITES

from pyrsm.methods.adaptive.options import Adaptive
from pyrsm.methods.tuning import Tuning

FIRST_SEED = 1000


# A part is switched off by other values in the table of constants.
PARTS = {
    "global-search": Tuning(most_global_inputs=0),
    "global-finish": Tuning(few_per_input=0),
    "knowledge-gradient": Tuning(final_share=0),
    "high-terms": Tuning(highest_degree=2),
    "region-size": Tuning(fastest_shrink=1, fastest_growth=1),
    "region-shape": Tuning(reshape=0),
    "trials": Tuning(short_step=math.inf, decisive=math.inf),
}


def gap_without(part, name, seed):
    return gap_left(name, Adaptive(PARTS.get(part, Tuning())), FIRST_SEED + seed)


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.add_argument("suites", nargs="*", default=["simopt", "small", "unit-noise"], help=f"of {', '.join(SUITES)}")
    parser.add_argument("--only", default="", help="only problems with this in their name")
    parser.add_argument("--without", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args(argv)
    if unknown := set(given.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    cases = [
        (suite, name) for suite in given.suites for name in SUITES[suite] if given.only in name and available(name)
    ]
    if not cases:
        parser.error(f"no problem that can run has {given.only!r} in its name")
    suites, names = np.transpose(cases)
    print("without", *dict.fromkeys(suites), "all", "its standard error, as a factor", sep=" | ")
    with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:

        def log_gaps(part):
            jobs = zip(*product([part], names.tolist(), range(given.seeds)), strict=True)
            return np.log(list((pool.map if given.workers > 1 else map)(gap_without, *jobs))).reshape(len(names), -1)

        whole = log_gaps(None)
        for part in given.without:
            changes = log_gaps(part) - whole
            means = [changes[suites == suite].mean() for suite in dict.fromkeys(suites)]
            error = changes.mean(axis=0).std() / math.sqrt(max(given.seeds - 1, 1))
            print(part, *(f"{math.exp(log):.2f}" for log in [*means, changes.mean(), error]), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
