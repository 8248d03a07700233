"""Ordinary LPs and MILPs with one simulated term: how near the optimum the answer is, and how long it takes.

    python examples/benchmarks/existing_models.py [--seeds 7] [--only TEXT] [--budget 500] [--solver NAME]

The term has 10% noise and a known mean, so SCIP (package pyscipopt) gives the optimum. The plain model has the term's
tangent in its place, and HiGHS solves it. Even seeds start from that answer, and odd ones with no values at all.
"""

import os
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pyomo.environ as pyo
from compare import positive, seeded_parser, untuned
from constrained_problems import own_normals

import pyrsm

NOISE = 0.1


def transport(m, term):
    """An LP with 1,500 routes. The docks of two plants grow congested."""
    rng, plants, shops = np.random.default_rng(11), range(25), range(60)
    freight, demand = rng.uniform(2, 12, (25, 60)), rng.integers(5, 30, 60).tolist()
    freight[:2] /= 4
    m.ship = pyo.Var(plants, shops, within=pyo.NonNegativeReals)
    m.supply = pyo.Constraint(plants, rule=lambda m, p: sum(m.ship[p, :]) <= (400 if p < 2 else 45))
    m.demand = pyo.Constraint(shops, rule=lambda m, s: sum(m.ship[:, s]) == demand[s])
    docks = term(lambda a, b: 0.008 * a**2 + 0.012 * b**2, [sum(m.ship[p, :]) for p in range(2)], [20, 20])
    m.goal = pyo.Objective(expr=sum(freight[route] * m.ship[route] for route in m.ship) + docks)


def staffing(m, term):
    """Integer shifts over a week, in blocks of four hours. A simulated limit on waiting sets the spare staff."""
    blocks, rng = range(42), np.random.default_rng(12)
    calls = (22 + 14 * np.sin(np.arange(42) * np.pi / 3) + rng.uniform(0, 6, 42)).round(1)
    m.begin, m.spare = pyo.Var(blocks, [2, 3], within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, 0.6))

    def cover(m, now):
        return sum(m.begin[(now - ago) % 42, span] for span in (2, 3) for ago in range(span)) >= calls[now] * (
            1 + m.spare
        )

    m.cover = pyo.Constraint(blocks, rule=cover)
    m.waiting = pyo.Constraint(expr=term(lambda spare: 1 / (0.05 + spare), [m.spare], [0.15]) <= 4)
    m.goal = pyo.Objective(expr=sum((15 + 80 * span + 30 * (at % 6 > 3)) * m.begin[at, span] for at, span in m.begin))


def products(m, term):
    """Lot sizing for five products over twelve weeks. Overtime grows dearer the more of it there is."""
    rng, items, weeks = np.random.default_rng(13), range(5), range(12)
    demand, setup = rng.integers(10, 50, (5, 12)).tolist(), rng.integers(60, 160, 5).tolist()
    m.setup, m.extra = pyo.Var(items, weeks, within=pyo.Binary), pyo.Var(weeks, bounds=(0, 150))
    m.lot, m.stock = (pyo.Var(items, weeks, within=pyo.NonNegativeReals) for _ in range(2))
    m.flow = pyo.Constraint(
        items, weeks, rule=lambda m, i, w: (m.stock[i, w - 1] if w else 0) + m.lot[i, w] == demand[i][w] + m.stock[i, w]
    )
    m.ready = pyo.Constraint(items, weeks, rule=lambda m, i, w: m.lot[i, w] <= sum(demand[i][w:]) * m.setup[i, w])
    m.hours = pyo.Constraint(weeks, rule=lambda m, w: sum(m.lot[:, w]) <= 260 + m.extra[w])
    overtime = term(lambda hours: 0.2 * hours + 0.01 * hours**2, [sum(m.extra.values())], [5])
    m.goal = pyo.Objective(expr=sum(setup[i] * m.setup[i, w] + m.stock[i, w] for i, w in m.lot) + overtime)


def projects(m, term):
    """A choice among 80 projects under three budgets. Delays grow with the engineers' total load."""
    rng, ideas = np.random.default_rng(14), range(80)
    needs, load = rng.integers(5, 40, (3, 80)).tolist(), rng.integers(1, 12, 80).tolist()
    worth = np.mean(needs, axis=0) * rng.uniform(0.5, 2, 80) + load
    m.fund = pyo.Var(ideas, within=pyo.Binary)
    m.budget = pyo.Constraint(range(3), rule=lambda m, year: sum(needs[year][i] * m.fund[i] for i in ideas) <= 600)
    delays = term(lambda load: 0.02 * load**2, [sum(load[i] * m.fund[i] for i in ideas)], [30])
    m.goal = pyo.Objective(expr=sum(worth[i] * m.fund[i] for i in ideas) - delays, sense=pyo.maximize)


def expansion(m, term):
    """Twelve kinds of plant with fixed charges, over ten years. A new process pays only when it is built large."""
    rng, kinds, years = np.random.default_rng(15), range(12), range(10)
    size, price = rng.integers(30, 90, 12).tolist(), rng.uniform(8, 14, 12)
    m.build, m.run = pyo.Var(kinds, years, within=pyo.Binary), pyo.Var(kinds, years, within=pyo.NonNegativeReals)
    m.licence, m.process = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.NonNegativeReals)
    m.once = pyo.Constraint(kinds, rule=lambda m, k: sum(m.build[k, :]) <= 1)
    m.room = pyo.Constraint(
        kinds, years, rule=lambda m, k, y: m.run[k, y] <= size[k] * sum(m.build[k, then] for then in range(y + 1))
    )
    m.licensed = pyo.Constraint(expr=m.process <= 150 * m.licence)
    m.need = pyo.Constraint(years, rule=lambda m, y: sum(m.run[:, y]) + m.process >= 200 + 25 * y)
    plants = sum(0.93**y * (9 * size[k] * m.build[k, y] + price[k] * m.run[k, y]) for k, y in m.run)
    running = term(lambda scale: 200 + 110 * scale - 0.4 * scale**2, [m.process], [10])
    m.goal = pyo.Objective(expr=plants + 2500 * m.licence + running)


MODELS = [transport, staffing, products, projects, expansion]


def built(declare, kind):
    """`kind` is "exact", "plain" or "simulated". `term` takes its mean, its inputs, and where its tangent touches."""
    m = pyo.ConcreteModel(declare.__name__)

    def term(mean, inputs, touch):
        if kind == "exact":
            return mean(*inputs)
        if kind == "plain":
            slopes = [(mean(*(touch + step)) - mean(*touch)) / 1e-6 for step in 1e-6 * np.eye(len(touch))]
            return mean(*touch) + sum(float(s) * (u - at) for s, u, at in zip(slopes, inputs, touch, strict=True))
        m.term = pyrsm.Simulation(lambda u, rng: mean(*u) * (1 + NOISE * own_normals(u, rng, 1)[0]), inputs=[inputs])
        return m.term.mean

    declare(m, term)
    return m


def copy_answer(source, target):
    for variable in source.component_data_objects(pyo.Var):
        target.find_component(variable.name).set_value(variable.value, skip_validation=True)


def timed(function, *arguments, **keywords):
    began = time.process_time()
    function(*arguments, **keywords)
    return time.process_time() - began


def judged(m, exact, optimum):
    """The share by which m's decision misses the optimum, and whether it is feasible, both by the true mean."""
    copy_answer(m, exact)
    is_feasible = all(row.slack() > -1e-5 for row in exact.component_data_objects(pyo.Constraint))
    return exact.goal.sense * (pyo.value(exact.goal) / optimum - 1), is_feasible


def main(argv=None):
    parser = seeded_parser(__doc__)
    parser.add_argument("--only", default="", help="only models with this in their name")
    parser.add_argument("--budget", type=positive, default=500)
    parser.add_argument("--solver", help="who solves pyrsm's steps")
    given = parser.parse_args(argv)
    print("model | variables | integers | plain answer's gap | median gap | worst gap | feasible | s | plain solves")
    for declare in (own for own in MODELS if given.only in own.__name__):
        exact, plains = built(declare, "exact"), [built(declare, "plain") for _ in range(3)]
        pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(exact, options={"limits/gap": 1e-5}))
        optimum, one = pyo.value(exact.goal), np.median([timed(pyo.SolverFactory("highs").solve, m) for m in plains])
        found = []
        for seed in untuned(given.seeds):
            m = built(declare, "simulated")
            if seed % 2 == 0:
                copy_answer(plains[0], m)
            seconds = timed(pyrsm.solve, m, budget=given.budget, seed=seed, solver=given.solver, progress=False)
            found.append((*judged(m, exact, optimum), seconds))
        (gaps, feasible, seconds), variables = np.transpose(found), list(exact.component_data_objects(pyo.Var))
        before, was_feasible = judged(plains[0], exact, optimum)
        print(
            f"{declare.__name__} | {len(variables)} | {sum(own.is_integer() for own in variables)} | "
            f"{f'{before:.2%}' if was_feasible else 'infeasible'} | {np.median(gaps):.2%} | {gaps.max():.2%} | "
            f"{feasible.sum():.0f} of {given.seeds} | {np.median(seconds):.1f} | {np.median(seconds) / one:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
