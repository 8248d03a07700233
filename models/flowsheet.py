"""A flowsheet with a simulated reactor and a recycle.

Fresh A and a recycle enter a stirred reactor, in which A turns into the product B, and B into waste. A column returns
most of the A that is left. The catalyst's activity differs from day to day, and only a simulation knows the reactor.
The balances and the column are Pyomo's algebra. The decision is the reactor's temperature and the column's steam.
"""

import numpy as np
import pyomo.environ as pyo

import pyrsm

FRESH = 10  # kmol of A an hour
VOLUME, SPREAD = 20, 0.2  # the second is the standard deviation of the logarithm of the activity
PRICE, STEAM, HEATING = 10, 0.8, 0.01


def outlet(temperature, inlet, activity=1.0):
    """The flows of A and B that leave the reactor."""
    hours = VOLUME / inlet
    making = activity * hours * 0.6 * np.exp(6000 * (1 / 400 - 1 / temperature))
    spoiling = activity * hours * 0.06 * np.exp(9000 * (1 / 400 - 1 / temperature))
    return inlet / (1 + making), inlet * making / (1 + making) / (1 + spoiling)


def reactor(temperature, inlet, rng):
    return outlet(temperature, inlet, rng.lognormal(0, SPREAD))


def expected_outlet(temperature, inlet):
    """The reactor's true means, by quadrature, for checking an answer."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    return np.array(outlet(temperature, inlet, np.exp(SPREAD * nodes))) @ weights / weights.sum()


def plant(flows_out_of):
    """`flows_out_of(m)` gives the expressions for the flows of A and B that leave the reactor."""
    m = pyo.ConcreteModel()
    m.temperature = pyo.Var(bounds=(350, 450), initialize=420)
    m.steam = pyo.Var(bounds=(0, 30), initialize=3)
    m.inlet = pyo.Var(bounds=(FRESH, 60), initialize=15)
    m.unreacted, m.product, m.recycle, m.lost = (pyo.Var(within=pyo.NonNegativeReals, initialize=3) for _ in range(4))

    unreacted, product = flows_out_of(m)
    m.mixer = pyo.Constraint(expr=m.inlet == FRESH + m.recycle)
    m.a_out = pyo.Constraint(expr=m.unreacted == unreacted)
    m.b_out = pyo.Constraint(expr=m.product == product)
    m.balance = pyo.Constraint(expr=m.unreacted == m.recycle + m.lost)
    m.column = pyo.Constraint(expr=m.recycle * m.unreacted == 40 * m.steam * m.lost)
    heating = HEATING * m.inlet * (m.temperature - 300)
    m.profit = pyo.Objective(expr=PRICE * m.product - STEAM * m.steam - heating, sense=pyo.maximize)
    return m


def simulated(m):
    m.reactor = pyrsm.Simulation(reactor, inputs=[m.temperature, m.inlet], outputs=["A", "B"])
    return m.reactor.mean["A"], m.reactor.mean["B"]


model = plant(simulated)

if __name__ == "__main__":
    print(pyrsm.solve(model, budget=400, seed=1))
