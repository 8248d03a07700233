"""Random small programs with any mix of weights, risk and limits, against an extensive form that is written here."""

import numpy as np
import pyomo.environ as pyo
import pytest
from programs import Plan
from scipy import optimize

import pyrsm

SIZE, LARGEST_DEMAND = 3, 6


class Case:
    """A Plan with weighted scenarios and a limit on the sum of x. The seed's bits choose the features."""

    def __init__(self, seed):
        rng, count = np.random.default_rng(seed), 4 + seed % 3
        self.rng, self.sense = rng, int(rng.choice([1, -1]))
        integer = [(False, False), (False, False), (True, False), (True, True), (False, True)][seed % 5]
        is_binary = integer == (True, True)
        self.plan = Plan.random(seed, penalty=7.0, scenarios=count, size=SIZE, integer=integer, binary=is_binary)
        self.chances, self.room = rng.dirichlet(np.ones(count)), 2.0 if is_binary else rng.uniform(6, 16)
        chance, shortage, tail, mean, averse = (seed >> bit & 1 for bit in range(5))
        self.weight, self.level, self.limit_level = averse * rng.uniform(0.2, 2), *rng.uniform(0.4, 0.9, 2)
        self.limits = dict.fromkeys(["chance", "shortage", "tail", "mean"], np.inf)
        # Each limit lies between its value at the optimum without it and the least that it can be.
        for name, is_there in zip(list(self.limits), [chance, shortage, tail, mean], strict=True):
            if is_there:
                least, free = self.optimum(goal=name), self.optimum(goal=name, at_optimum=True)
                self.limits[name] = least + rng.uniform(0.2, 0.8) * (free - least) + 1e-3

    def optimum(self, x=None, room=None, goal="cost", at_optimum=False):
        """The columns are x, two thresholds, and for each scenario y, the shortages, a flag and two excesses."""
        plan, count = self.plan, self.chances.size
        unit = np.eye(SIZE + 2 + 12 * count)
        first, thresholds, later = unit[:SIZE], unit[SIZE : SIZE + 2], unit[SIZE + 2 :].reshape(count, 12, -1)
        y, short, flag, excess = later[:, :6], later[:, 6:9], later[:, 9], later[:, 10:]
        costs = plan.costs @ y + plan.penalty * short.sum(axis=1)
        cvars = [
            thresholds[k] + self.chances @ excess[:, k] / (1 - own)
            for k, own in enumerate([self.level, self.limit_level])
        ]
        figures = {"chance": self.chances @ flag, "shortage": self.chances @ short.sum(axis=1), "tail": cvars[1]}
        figures |= {
            "mean": self.chances @ costs,
            "cost": plan.prices @ first + self.chances @ costs + self.weight * cvars[0],
        }
        rows = [(first.sum(axis=0), self.room if room is None else room)]
        rows += [(figures[name], limit) for name, limit in self.limits.items()]
        rows += [(figures["cost"], self.optimum() + 1e-4)] if at_optimum else []
        for s in range(count):
            rows += [(row, 0) for row in plan.uses @ y[s] - first]
            rows += zip(-plan.makes @ y[s] - short[s], -plan.demands[s], strict=True)
            rows += [(row - LARGEST_DEMAND * flag[s], 0) for row in short[s]]
            rows += [(row, 0) for row in costs[s] - thresholds - excess[s]]
        lower = np.r_[np.zeros(SIZE) if x is None else x, -np.inf, -np.inf, np.zeros(12 * count)]
        upper = np.r_[
            [plan.most] * SIZE if x is None else x, np.inf, np.inf, ([np.inf] * 9 + [1, np.inf, np.inf]) * count
        ]
        flags = np.isfinite(self.limits["chance"]) or goal == "chance"
        return optimize.milp(
            figures[goal],
            constraints=optimize.LinearConstraint([row for row, _ in rows], ub=[limit for _, limit in rows]),
            bounds=optimize.Bounds(lower, upper),
            integrality=np.r_[[plan.integer[0]] * SIZE, 0, 0, ([plan.integer[1]] * 6 + [0, 0, 0, flags, 0, 0]) * count],
            options={"mip_rel_gap": 1e-9},
        ).fun

    def program(self):
        """Also its Pyomo model. With no limit, that may be a deterministic one, whose demands are fixed variables."""
        plan, m, sense, limits = self.plan, pyo.ConcreteModel(), self.sense, self.limits
        is_deterministic = np.isinf(list(limits.values())).all() and sense > 0
        m.x = pyo.Var(range(SIZE), within=pyo.Integers if plan.integer[0] else pyo.Reals, bounds=(0, plan.most))
        m.room, m.dual = pyo.Constraint(expr=sum(m.x.values()) <= self.room), pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.later = b = pyo.Block() if is_deterministic else pyrsm.Recourse()
        if is_deterministic:
            b.d = pyo.Var(range(3))
            b.d.fix(1)
        else:
            b.d = pyrsm.RandomParam(range(3), data=plan.demands, probabilities=self.chances)
        b.y = pyo.Var(range(6), within=pyo.NonNegativeIntegers if plan.integer[1] else pyo.NonNegativeReals)
        b.short, y = pyo.Var(range(3), within=pyo.NonNegativeReals), np.array(list(b.y.values()))
        b.use = pyo.Constraint(range(SIZE), rule=lambda b, i: plan.uses[i] @ y <= m.x[i] + 0 * y[0])
        b.meet = pyo.Constraint(range(3), rule=lambda b, i: plan.makes[i] @ y + b.short[i] >= b.d[i])
        now, later = plan.prices @ np.array(list(m.x.values())), plan.costs @ y + plan.penalty * sum(b.short.values())
        if is_deterministic:
            m.cost = pyo.Objective(expr=now + later)
            return pyrsm.two_stage(m, [m.x], [(b.d, plan.demands, self.chances)]).with_cvar(self.level, self.weight), m
        b.cost, worst = pyo.Objective(expr=sense * later, sense=sense), "upper" if sense > 0 else "lower"
        m.cost = pyo.Objective(expr=sense * now + b.mean, sense=sense)
        if self.weight:
            m.cost.expr += self.weight * b.cvar(self.level, tail=worst)
        if np.isfinite(limits["chance"]):
            b.fails = pyo.Var(within=pyo.Binary)
            b.flag = pyo.Constraint(range(3), rule=lambda b, i: b.short[i] <= LARGEST_DEMAND * b.fails)
        figures = {
            "chance": lambda: b.expected(b.fails),
            "shortage": lambda: b.expected(sum(b.short.values())),
            "tail": lambda: sense * b.cvar(self.limit_level, tail=worst),
            "mean": lambda: sense * b.mean,
        }
        for name, limit in limits.items():
            if np.isfinite(limit):
                m.add_component(name, pyo.Constraint(expr=figures[name]() <= limit))
        return m, m


def cvar(costs, chances, level):
    return min(t + chances @ np.maximum(costs - t, 0) / (1 - level) for t in costs)


def check(seed):
    case = Case(seed)
    (program, m), plan, sense, best = case.program(), case.plan, case.sense, case.optimum()
    close = pytest.approx(best, rel=1e-5)
    start = case.rng.integers(0, 2, SIZE) if case.rng.random() < 0.5 else None
    method, time_limit = case.rng.choice(["auto", "auto", "extensive"]), case.rng.choice([None, 1000])
    result = pyrsm.solve(program, method=str(method), start=start, time_limit=time_limit, seed=seed)
    assert result.status == "converged"
    assert sense * result.fun == close
    assert result.gap <= 1e-5 * best
    assert all(not sense * entry.bound > best * (1 + 1e-6) for entry in result.history)
    assert case.optimum(x=result.x, room=case.room + 1e-6) == close
    assert sense * pyrsm.evaluate(program).mean == close
    for name, found in result.constraints.items():
        assert pyo.value(m.component(name).body) == pytest.approx(found.mean)
        assert found.mean <= case.limits[name] + 1e-5

    table = pyrsm.scenario_results(program)
    y, short = table.filter(like="later.y").to_numpy(), table.filter(like="later.short").to_numpy()
    costs = y @ plan.costs + plan.penalty * short.sum(axis=1)
    assert np.all(y @ plan.uses.T <= result.x + 1e-5)
    assert np.all(y @ plan.makes.T + short >= plan.demands - 1e-5)
    assert table[["probability", "cost"]].to_numpy() == pytest.approx(np.c_[case.chances, sense * costs], abs=1e-6)
    assert plan.prices @ result.x + case.chances @ costs + case.weight * cvar(costs, case.chances, case.level) == close
    assert case.chances @ (short.max(axis=1) > 1e-4) <= case.limits["chance"] + 1e-9
    assert case.chances @ short.sum(axis=1) <= case.limits["shortage"] + 1e-5
    assert cvar(costs, case.chances, case.limit_level) <= case.limits["tail"] + 1e-4

    if not any(plan.integer) and np.isinf(case.limits["chance"]):
        # The optimum is convex in each limit, so a dual's line lies below it on both sides.
        for step in (-0.01, 0.01):
            assert (case.optimum(room=case.room + step) or np.inf) >= best + step * sense * m.dual[m.room] - 1e-5
            for name in result.constraints:
                case.limits[name] += step
                assert (case.optimum() or np.inf) >= best + step * sense * m.dual[m.component(name)] - 1e-5
                case.limits[name] -= step

    whole = pyrsm.extensive_form(program)
    pyo.SolverFactory("highs").solve(whole, options={"mip_rel_gap": 1e-7})
    assert sense * pyo.value(whole.objective) == close


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed % 3 > 0)) for seed in range(33)])
def test_any_mix_of_features_gives_the_optimum(seed):
    check(seed)
