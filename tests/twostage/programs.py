"""Two-stage programs with known optima, and random ones whose optima SciPy finds from their plain numbers."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

import pyrsm

DEMANDS = [20, 45, 60, 80, 95, 110, 130, 150, 180, 240]


def capacity(demand=None):
    """Capacity costs 1, and a shortage 4. Over DEMANDS the best is 150, at a cost of 198."""
    m = pyo.ConcreteModel()
    m.x, m.later = pyo.Var(bounds=(0, 400)), (b := pyrsm.Recourse())
    b.demand = pyrsm.RandomParam(data=DEMANDS) if demand is None else demand
    b.short = pyo.Var(within=pyo.NonNegativeReals)
    b.meet = pyo.Constraint(expr=m.x + b.short >= sum(b.demand.values()))
    b.cost, m.cost = pyo.Objective(expr=4 * b.short), pyo.Objective(expr=m.x + b.mean)
    return m


def imported(sense=1, is_curved=False, demands=DEMANDS):
    """The same as mpi-sppy has it."""

    def create(name):
        m = pyo.ConcreteModel(name)
        m.x, m.short = pyo.Var(bounds=(0, 400)), pyo.Var(["town"], within=pyo.NonNegativeReals)
        m.meet = pyo.Constraint(expr=m.x + m.short["town"] >= demands[int(name[-1])])
        m.idle = pyo.Constraint(expr=m.short["town"] ** (2 if is_curved else 1) <= 1e5)
        m.cost, m.dual = pyo.Objective(expr=sense * (m.x + 4 * m.short["town"]), sense=sense), pyo.Suffix(direction=2)
        m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.x])]
        return m

    return pyrsm.from_scenarios(create, [f"year{at}" for at in range(10)])


@dataclass
class Plan:
    """Capacities x are bought at `prices`. Activities y then use them to meet demands, at `costs`.

    Unmet demand costs `penalty`, or is not allowed if that is None.
    """

    prices: np.ndarray
    costs: np.ndarray
    uses: np.ndarray
    makes: np.ndarray
    demands: np.ndarray
    penalty: float | None
    most: float
    integer: tuple = (False, False)

    @classmethod
    def random(cls, seed, penalty=60.0, scenarios=12, size=4, integer=(False, False), binary=False):
        rng = np.random.default_rng(seed)
        uses = rng.uniform(0.5, 2, (size, 6)) * (rng.random((size, 6)) < 0.5) / (25 if binary else 1)
        makes = rng.uniform(0.5, 2, (3, 6)) * (np.arange(6) % 3 == np.arange(3)[:, None])
        prices = rng.uniform(1, 4, size) * (10 if binary else 1)
        demands = rng.uniform(1, 6, (scenarios, 3))
        return cls(prices, rng.uniform(1, 5, 6), uses, makes, demands, penalty, 1 if binary else 100, integer)

    def model(self, rng=None, decades=0):
        """Each continuous variable, each row and the cost get a unit of their own, within so many decades of 1."""

        def units(size, is_integer=False):
            return np.ones(size) if rng is None or is_integer else 10 ** rng.uniform(-decades, decades, size)

        size, m, (first, second) = self.prices.size, pyo.ConcreteModel(), self.integer
        of_x, of_y, of_rows, (m.money,) = units(size, first), units(6, second), units(size + 3), units(1)
        m.x = pyo.Var(
            range(size), within=pyo.Integers if first else pyo.Reals, bounds=lambda _, i: (0, self.most / of_x[i])
        )
        m.later = b = pyrsm.Recourse()
        b.d = pyrsm.RandomParam(range(3), data=self.demands)
        b.y = pyo.Var(range(6), within=pyo.NonNegativeIntegers if second else pyo.NonNegativeReals)
        b.short, b.rows = pyo.Var(range(3), bounds=(0, 0 if self.penalty is None else None)), pyo.ConstraintList()
        x, y = of_x * np.array(list(m.x.values())), of_y * np.array(list(b.y.values()))
        for i, unit in enumerate(of_rows[:size]):
            b.rows.add(unit * (self.uses[i] @ y - x[i]) <= 0)
        for i, unit in enumerate(of_rows[size:]):
            b.rows.add(unit * (self.makes[i] @ y + b.short[i] - b.d[i]) >= 0)
        b.cost = pyo.Objective(expr=m.money * (self.costs @ y + (self.penalty or 0) * sum(b.short.values())))
        m.cost = pyo.Objective(expr=m.money * (self.prices @ x) + b.mean)
        return m

    def optimum(self, cvar=None):
        """`cvar` is a level and a limit on the second stage's cost. None if there is no optimum."""
        (count, _), size = self.demands.shape, self.prices.size
        own_costs, each = np.append(self.costs, [self.penalty or 0] * 3), sparse.eye_array(count)
        own_rows = np.block([[-self.uses, np.zeros((size, 3))], [self.makes, np.eye(3)]])
        level, limit = cvar or (0, np.inf)
        # The last columns are the threshold and the excesses of Rockafellar and Uryasev.
        matrix = sparse.block_array(
            [
                [np.tile(np.eye(size + 3, size), (count, 1)), sparse.kron(each, own_rows), None, None],
                [None, sparse.kron(each, -own_costs[None]), np.ones((count, 1)), each],
                [None, None, -np.ones((1, 1)), np.full((1, count), -1 / count / (1 - level))],
            ]
        )
        lower = np.r_[np.c_[np.zeros((count, size)), self.demands].ravel(), np.zeros(count), -limit]
        own_upper = [np.inf] * 6 + [0 if self.penalty is None else np.inf] * 3
        return optimize.milp(
            np.r_[self.prices, np.tile(own_costs, count) / count, np.zeros(count + 1)],
            constraints=optimize.LinearConstraint(matrix, lower),
            bounds=optimize.Bounds(
                np.r_[np.zeros(size + 9 * count), -np.inf, np.zeros(count)],
                np.r_[[self.most] * size, own_upper * count, [np.inf] * (count + 1)],
            ),
            integrality=np.r_[[self.integer[0]] * size, ([self.integer[1]] * 6 + [0] * 3) * count, [0] * (count + 1)],
            options={"mip_rel_gap": 1e-9},
        ).fun
