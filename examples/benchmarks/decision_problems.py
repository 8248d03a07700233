"""Decisions under simulated constraints, and with integers, whose true means are known in closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

import pyrsm


@dataclass(frozen=True)
class Decision:
    """Minimize `cost(x)` plus the mean of output 0, with the mean of each other output at most `limit`."""

    simulate: Callable  # (x, rng) to the outputs of one run
    means: Callable
    cost: Callable
    start: np.ndarray
    bounds: tuple
    best: np.ndarray
    budget: int
    integer: bool = False
    limit: float = 1

    def model(self, simulate=None):
        m, names = pyo.ConcreteModel(), [f"y{number}" for number in range(len(self.means(self.start)))]
        domain = pyo.Integers if self.integer else pyo.Reals
        m.x = pyo.Var(range(self.start.size), within=domain, bounds=self.bounds, initialize=dict(enumerate(self.start)))
        m.sim = pyrsm.Simulation(simulate or self.simulate, inputs=[m.x], outputs=names)
        m.limit = pyo.Constraint(names[1:], rule=lambda m, name: m.sim.mean[name] <= self.limit)
        own = m.sim.mean["y0"] if self.means(self.start)[0] else 0
        m.cost = pyo.Objective(expr=self.cost(list(m.x.values())) + own)
        return m

    def value(self, x):
        return self.cost(x) + self.means(x)[0]

    def gap(self, x):
        """The share of the distance from the start to the optimum that is left."""
        return (self.value(x) - self.value(self.best)) / abs(self.value(self.start) - self.value(self.best))

    def is_feasible(self, x):
        return bool(np.all(self.means(x)[1:] <= self.limit))


def staffing(periods, budget):
    """Each period is a queue in steady state, whose mean wait may be a fifth of a service. A run sees 20 waits."""
    loads = 5 + 3 * np.sin(np.arange(periods) * 0.9)

    def queue(staff):
        """The chance to wait, and the mean wait of those who do, which is long but finite in an overload."""
        blocked = stats.poisson.pmf(staff, loads) / stats.poisson.cdf(staff, loads)
        chance = np.where(staff > loads, blocked / (1 - np.minimum(loads / staff, 1) * (1 - blocked)), 1)
        return chance, 1 / np.maximum(staff - loads, 0.3) + np.maximum(loads - staff, 0)

    def means(x):
        return np.append(0, 5 * np.prod(queue(x), axis=0))

    def simulate(x, rng):
        chance, wait = queue(x)
        waits = (rng.random((20, periods)) < chance) * rng.exponential(size=(20, periods)) * wait
        return np.append(0, 5 * waits.mean(axis=0))

    best = 1 + np.sum([means(np.full(periods, staff))[1:] > 1 for staff in range(1, 17)], axis=0)
    return Decision(simulate, means, sum, np.full(periods, 14), (1, 16), best, budget, integer=True)


def assortment(items, budget):
    """So many newsvendors with Poisson demand, of whom a run shows only the total cost of shortage."""
    rng = np.random.default_rng(0)
    demand, margin = rng.uniform(10, 50, items), rng.uniform(2, 6, items)

    def means(x):
        return np.array([margin @ (demand * stats.poisson.sf(x - 1, demand) - x * stats.poisson.sf(x, demand))])

    def simulate(x, rng):
        return [margin @ np.maximum(rng.poisson(demand) - x, 0)]

    best = stats.poisson.ppf(1 - 1 / margin, demand)
    return Decision(simulate, means, sum, np.full(items, 5), (0, 80), best, budget, integer=True)


def solved(means, cost, guess, bounds):
    slack = {"type": "ineq", "fun": lambda x: 1 - means(x)[1:]}
    return optimize.minimize(
        lambda x: cost(x) + means(x)[0], guess, bounds=[bounds] * guess.size, constraints=slack, tol=1e-12
    ).x


def deadlines(budget):
    """Twelve tasks of random length, on twenty routes with deadlines. The cost has a pole; the start is far off."""
    rng = np.random.default_rng(1)
    routes = (rng.random((20, 12)) < 0.35) / rng.uniform(4, 7, (20, 1))

    def cost(x):
        return sum(1 / hours for hours in x)

    def means(x):
        return np.append(0.3 * x.sum(), routes @ x)

    def simulate(x, rng):
        return means(x * rng.gamma(2, 0.5, x.size))

    bounds = (0.01, 50)
    return Decision(simulate, means, cost, np.full(12, 12.0), bounds, solved(means, cost, np.ones(12), bounds), budget)


def reservoirs(budget):
    """Four capacities, any of which may be exceeded in at most one run of ten."""
    size, spread = np.array([60, 100, 80, 40]), np.array([0.2, 0.3, 0.15, 0.35])

    def means(x):
        return np.array([0, 1 - stats.norm.cdf(np.log(x / size) / spread).prod()])

    def simulate(x, rng):
        return [0, np.any(size * np.exp(spread * rng.normal(size=4)) > x)]

    bounds = (1, 400)
    best = solved(lambda x: 10 * means(x), lambda x: sum(x) / 100, 2.0 * size, bounds)
    return Decision(simulate, means, sum, np.full(4, 260.0), bounds, best, budget, limit=0.1)


PROBLEMS = {
    "staffing-8": lambda: staffing(8, 1000),
    "staffing-24": lambda: staffing(24, 3000),
    "assortment-6": lambda: assortment(6, 1000),
    "assortment-100": lambda: assortment(100, 3000),
    "deadlines": lambda: deadlines(3000),
    "reservoirs": lambda: reservoirs(3000),
}
