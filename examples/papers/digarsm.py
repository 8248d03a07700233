"""Li and Fu's experiment: three kinds of data at nine pairs of variances, and our measured weights beside them.

    python examples/papers/digarsm.py [--seeds 10] [--variances 50 1] [--plot FILE] [--quick]

Prints the mean error after 100 iterations. The paper has only plots, and gives neither its start nor its replications.
"""

import argparse
import itertools
import runpy
from pathlib import Path

import numpy as np
from convergence import draw, picture, untuned

import pyrsm
from pyrsm.methods import DiGARSM

MODELS = runpy.run_path(str(Path(__file__).resolve().parents[2] / "models" / "digarsm_functions.py"))
METHODS = {
    "responses": DiGARSM.published(weights=1),
    "gradients": DiGARSM.published(weights=0),
    "both": DiGARSM.published(),
    "measured": DiGARSM.published(weights=None),
}


def errors(name, variances, method, seed, iterations):
    """At the start, and after each iteration."""

    def stop(entry):
        if entry.nit > iterations:  # an entry holds the centre that its iteration began at
            raise StopIteration

    start = np.random.default_rng(seed).uniform(-5, 5, 2)
    model = MODELS["build"](name, *variances, start)
    result = pyrsm.solve(model, method=method, budget=8 * iterations + 60, seed=seed, callback=stop, progress=False)
    return [MODELS["FUNCTIONS"][name](entry.x)[0] for entry in result.history[-iterations - 1 :]]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--variances", type=float, nargs=2, action="append", help="of responses and of gradients")
    parser.add_argument("--plot", type=picture, help="draws the paper's Figures 1 to 6 in this file")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args(argv)
    pairs = given.variances or ([(50, 1)] if given.quick else itertools.product([1, 10, 50], repeat=2))
    seeds, iterations = (untuned(1), 20) if given.quick else (untuned(given.seeds), 100)
    print("function | variances", *METHODS, "measured / better single", sep=" | ")
    panels = {}
    for name, variances in itertools.product(MODELS["FUNCTIONS"], pairs):
        paths = [np.mean([errors(name, variances, m, s, iterations) for s in seeds], axis=0) for m in METHODS.values()]
        last, both = [path[-1] for path in paths], "{:g}, {:g}".format(*variances)
        print(name, both, *(f"{number:.3g}" for number in (*last, last[-1] / min(last[:2]))), sep=" | ", flush=True)
        panels[f"{name}, variances {both}"] = {m: (range(p.size), p) for m, p in zip(METHODS, paths, strict=True)}
    if given.plot:
        draw(given.plot, panels, 3, xlabel="iterations", ylabel=f"mean error of {len(seeds)} seeds", yscale="log")


if __name__ == "__main__":
    main()
