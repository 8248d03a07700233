"""What a simulation's gradients are worth to the STRONG family, which Chang, Li and Wan (2011) leave to future work.

    python examples/papers/strong_gradients.py [--seeds 10] [--quick]

Prints the median error without gradients, and with gradients whose entries have noise of each deviation.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from convergence import untuned

import pyrsm

MODELS = runpy.run_path(str(Path(__file__).resolve().parents[2] / "models" / "strong_x_functions.py"))
START, DEVIATION, GRADIENT_DEVIATIONS = 10, 10, (1, 10, 100)

# The method, the function, the inputs that matter, all the inputs, and the budget.
CASES = [
    *((method, function, 6, 6, 1000) for method in ("strong", "strong-x") for function in ("quadratic", "rosenbrock")),
    *(("strong-ls", function, active, 50, 2500) for active in (6, 50) for function in ("quadratic", "rosenbrock")),
]


def rosenbrock_gradient(x):
    odd, valley = x[::2], 200 * (x[1::2] - x[::2] ** 2)
    return np.column_stack([2 * (odd - 1 - odd * valley), valley]).ravel()


GRADIENTS = {"quadratic": lambda x: 2 * x, "rosenbrock": rosenbrock_gradient}


def error(method, function, active, inputs, budget, gradient_deviation, seed):
    def simulate(x, rng):
        noise = MODELS["own_generator"](x, rng).normal(size=1 + inputs)
        value = MODELS[function](x[:active]) + DEVIATION * noise[0]
        if gradient_deviation is None:
            return value
        gradient = gradient_deviation * noise[1:]
        gradient[:active] += GRADIENTS[function](x[:active])
        return value, gradient

    jac = gradient_deviation is not None
    x = pyrsm.minimize(simulate, [START] * inputs, jac=jac, method=method, budget=budget, seed=seed, progress=False).x
    return MODELS[function](x[:active])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args(argv)
    cases, seeds = ([(*case[:-1], 100) for case in CASES[:2]], 1) if given.quick else (CASES, given.seeds)
    print("method | function | active | inputs | runs | no gradients", *GRADIENT_DEVIATIONS, sep=" | ")
    for case in cases:
        errors = [[error(*case, own, seed) for seed in untuned(seeds)] for own in (None, *GRADIENT_DEVIATIONS)]
        print(*case, *(f"{median:.3g}" for median in np.median(errors, axis=1)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
