"""Fit a stochastic epidemic to a series of daily counts: which contact and recovery rates explain the outbreak?

The counts are the boys confined to bed in an influenza outbreak at an English boarding school of 763, on 14 days of
1978 (British Medical Journal, 4 March 1978, page 587). The usual deterministic fit has a contact rate of about 1.7 a
day, and a recovery rate of about 0.45.
"""

import pyomo.environ as pyo

import pyrsm

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
BOYS, STEPS_IN_A_DAY = 763, 10


def outbreak(contact, recovery, rng):
    """The number who are ill on each day."""
    healthy, ill, series = BOYS - IN_BED[0], IN_BED[0], []
    for _ in IN_BED:
        series.append(ill)
        for _ in range(STEPS_IN_A_DAY):
            infected = rng.binomial(healthy, contact * ill / BOYS / STEPS_IN_A_DAY)
            healthy, ill = healthy - infected, ill + infected - rng.binomial(ill, recovery / STEPS_IN_A_DAY)
    return series


model = pyo.ConcreteModel("epidemic calibration")
model.day = pyo.RangeSet(len(IN_BED))
model.contact = pyo.Var(bounds=(0.5, 4), initialize=1)
model.recovery = pyo.Var(bounds=(0.1, 1), initialize=0.2)
model.ill = pyrsm.Simulation(outbreak, inputs=[model.contact, model.recovery], outputs=model.day)
model.misfit = pyo.Objective(expr=sum((model.ill.mean[day] - IN_BED[day - 1]) ** 2 for day in model.day))
