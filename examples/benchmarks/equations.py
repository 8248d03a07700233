"""Models with a Python `ExternalFunction` and no noise, beside Pyomo's `contrib.trustregion`.

    python examples/benchmarks/equations.py

Prints each solver's objective, its largest violation of a constraint, and its calls of the black boxes. pyrsm gets no
gradients. `contrib.trustregion` gets them, and each counts as one call for each argument, as a finite difference would.
It calls a box at one point several times, so the table also has the count without those repeats. Its row is the best
of eight settings. It needs `ipopt` on the PATH.
"""

import contextlib
import logging
import runpy
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from compare import quietly
from scipy.optimize import approx_fprime

import pyrsm

FLOWSHEET = runpy.run_path(str(Path(__file__).parents[2] / "models" / "flowsheet.py"))


class Boxes:
    """Makes external functions, and counts their calls."""

    def __init__(self, has_gradients):
        self.has_gradients, self.calls, self.distinct = has_gradients, 0, {}

    def __call__(self, function):
        def value(*arguments):
            self._count((function, "value", arguments), 1)
            return float(function(*arguments))

        def gradient(arguments, fixed):
            self._count((function, "gradient", tuple(arguments)), len(arguments))
            return approx_fprime(np.array(arguments, float), lambda x: function(*x)).tolist()

        return pyo.ExternalFunction(value, gradient) if self.has_gradients else pyo.ExternalFunction(value)

    def _count(self, key, calls):
        self.calls, self.distinct[key] = self.calls + calls, calls


def eason(box):
    """The example of Eason and Biegler (2016)."""
    m = pyo.ConcreteModel()
    m.z, m.x = pyo.Var(range(3), initialize=2), pyo.Var(range(2), initialize={0: 2, 1: 1})
    m.box, (a, b, c), (u, v) = box(lambda u, v: np.sin(u - v)), m.z.values(), m.x.values()
    m.cost = pyo.Objective(expr=(a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (u - 1) ** 4 + (v - 1) ** 6)
    m.first = pyo.Constraint(expr=u * a**2 + m.box(u, v) == 2 * 2**0.5)
    m.second = pyo.Constraint(expr=c**4 * b**2 + b == 8 + 2**0.5)
    return m, [a, b, c]


def yoshio(box):
    """The example of Yoshio and Biegler (2021)."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=0), pyo.Var(bounds=(-2, None), initialize=0)
    m.box = box(lambda a, b: a**2 + b**2)
    m.balance = pyo.Constraint(expr=2 * m.a + m.b + 10 == m.box(m.a, m.b))
    m.cost = pyo.Objective(expr=(m.a - 1) ** 2 + (m.b - 3) ** 2 + m.box(m.a, m.b) ** 2)
    return m, [m.a]


def recycle(box):
    """models/flowsheet.py, with the catalyst at its usual activity."""

    def flows(m):
        m.a, m.b = (box(lambda *inputs, at=at: FLOWSHEET["outlet"](*inputs)[at]) for at in range(2))
        return m.a(m.temperature, m.inlet), m.b(m.temperature, m.inlet)

    m = FLOWSHEET["plant"](flows)
    m.profit.expr, m.profit.sense = -m.profit.expr, pyo.minimize  # contrib.trustregion only minimizes
    return m, [m.temperature, m.steam]


def series(box):
    """Two exchangers in series heat a stream to 450 K, with the least area."""
    m = pyo.ConcreteModel()
    m.area = pyo.Var(range(2), bounds=(0.1, 20), initialize=3)
    m.between, m.out = pyo.Var(bounds=(300, 420), initialize=350), pyo.Var(bounds=(450, 520), initialize=460)
    m.first = box(lambda area: 420 - 120 * np.exp(-area / 2))
    m.second = box(lambda area, inlet: 520 - (520 - inlet) * np.exp(-area / 5))
    m.link = pyo.Constraint(expr=m.between == m.first(m.area[0]))
    m.end = pyo.Constraint(expr=m.out == m.second(m.area[1], m.between))
    m.cost = pyo.Objective(expr=m.area[0] ** 1.2 + 2 * m.area[1] ** 1.2)
    return m, list(m.area.values())


def hs71(box):
    """Problem 71 of Hock and Schittkowski (1981), with the product as the black box. Its optimum is 17.0140173."""
    m = pyo.ConcreteModel()
    m.x, m.product = pyo.Var(range(4), bounds=(1, 5), initialize=[1, 5, 5, 1]), pyo.Var(initialize=25)
    m.box, (a, b, c, d) = box(lambda *x: np.prod(x)), m.x.values()
    m.link, m.least = pyo.Constraint(expr=m.product == m.box(a, b, c, d)), pyo.Constraint(expr=m.product >= 25)
    m.sphere = pyo.Constraint(expr=a**2 + b**2 + c**2 + d**2 == 40)
    m.cost = pyo.Objective(expr=a * d * (a + b + c) + c)
    return m, [a, b, c]


MODELS = [eason, yoshio, recycle, series, hs71]


def by_pyrsm(m, _):
    pyrsm.solve(m, seed=1, progress=False)
    return m


def by_trustregion(radius, is_levelled, m, decisions):
    """Its first model of a box is zero, or if it `is_levelled`, the box's value at the start."""
    first = {"ext_fcn_surrogate_map_rule": lambda _, call: pyo.value(call)} if is_levelled else {}
    with quietly():
        return pyo.SolverFactory("trustregion", trust_radius=radius).solve(m, decisions, **first)


def measure(build, solve):
    """The objective, the largest violation, the calls, and those without repeats."""
    boxes = Boxes(has_gradients=solve is not by_pyrsm)
    solved = solve(*build(boxes))
    counts, (m, _) = (boxes.calls, sum(boxes.distinct.values())), build(Boxes(False))
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(solved.find_component(variable.name).value, skip_validation=True)
    violation = max(-row.slack() for row in m.component_data_objects(pyo.Constraint))
    return pyo.value(next(m.component_data_objects(pyo.Objective))), max(0.0, violation), *counts


def best_of_trustregion(build):
    """Of its answers that are feasible and lowest, to four digits, the one with the fewest calls."""
    found = []
    for settings in product([0.1, 1, 10, 100], [False, True]):
        with contextlib.suppress(ArithmeticError):  # one of its subproblems was infeasible
            found.append(measure(build, partial(by_trustregion, *settings)))
    return min(found, key=lambda own: (own[1] > 1e-4, float(f"{own[0]:.4g}"), own[2]), default=None)


def main():
    logging.getLogger("pyomo").setLevel(logging.CRITICAL)
    has_peer = pyo.SolverFactory("ipopt").available(exception_flag=False)
    print("model | solver | objective | violation | calls | without repeats")
    for build in MODELS:
        rows = {"pyrsm": measure(build, by_pyrsm)} | ({"trustregion": best_of_trustregion(build)} if has_peer else {})
        for solver, row in rows.items():
            cells = "failed" if row is None else "{:.7f} | {:.0e} | {} | {}".format(*row)
            print(build.__name__, solver, cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
