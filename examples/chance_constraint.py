"""The least stock that runs out in at most one week in ten. That is 126, and the answer keeps a margin above it."""

import pyomo.environ as pyo

import pyrsm


def share_of_weeks_short(stock, rng):
    return (rng.normal(100, 20, size=52) > stock).mean()


model = m = pyo.ConcreteModel()
m.stock = pyo.Var(bounds=(50, 200), initialize=170)
m.short = pyrsm.Simulation(share_of_weeks_short, inputs=[m.stock])
m.service = pyo.Constraint(expr=m.short.mean <= 0.1)
m.cost = pyo.Objective(expr=m.stock)

if __name__ == "__main__":
    print(pyrsm.solve(m, budget=300, seed=1))
