"""A noisy reactor ahead of IDAES's mixer, heater and flash, against Ipopt on the reactor's true mean.

    pip install idaes-pse       # and put an `ipopt` program on the path, with which IDAES initializes
    python examples/benchmarks/idaes_flowsheet.py [--seeds 3] [--budget 300]

The reactor turns toluene into benzene, and the flash's vapour is sold for its benzene.
"""

import logging
import time

import pyomo.environ as pyo
from compare import seeded_parser, untuned

import pyrsm

NOISE = 0.03  # a share of the conversion


def true_conversion(size):
    return 0.9 * size / (1 + size)


def reactor(size, rng):
    return true_conversion(size) * rng.normal(1, NOISE)


def flowsheet(is_simulated):
    from idaes.core import FlowsheetBlock
    from idaes.core.util.initialization import propagate_state
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
    from idaes.models.unit_models import Flash, Heater, Mixer
    from pyomo.network import Arc

    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FTPz")
    fs.mixer = Mixer(property_package=fs.properties, inlet_list=["reacted", "bypass"])
    fs.heater, fs.flash = Heater(property_package=fs.properties), Flash(property_package=fs.properties)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.heated = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    m.size = pyo.Var(bounds=(0.3, 6), initialize=1)
    for inlet, flow, benzene in (fs.mixer.reacted, 1, true_conversion(m.size.value)), (fs.mixer.bypass, 0.5, 0.3):
        inlet.flow_mol.fix(flow)
        inlet.temperature.fix(350)
        inlet.pressure.fix(101325)
        inlet.mole_frac_comp[0, "benzene"].fix(benzene)
        inlet.mole_frac_comp[0, "toluene"].fix(1 - benzene)
    duty = fs.heater.heat_duty[0]
    duty.fix(20_000)
    fs.flash.heat_duty.fix(0)
    fs.flash.deltaP.fix(0)
    for unit, arc in (fs.mixer, None), (fs.heater, fs.mixed), (fs.flash, fs.heated):
        if arc is not None:
            propagate_state(arc)
        unit.initialize(outlvl=logging.ERROR, optarg={"linear_solver": "mumps"}, solver="ipopt")

    duty.unfix()
    duty.bounds = 8000, 45_000
    if is_simulated:
        m.reactor = pyrsm.Simulation(reactor, inputs=[m.size])
    conversion = m.reactor.mean if is_simulated else true_conversion(m.size)
    shares, vapour = fs.mixer.reacted.mole_frac_comp, fs.flash.vap_outlet
    for component in fs.properties.component_list:
        shares[0, component].unfix()
    m.made = pyo.Constraint(expr=shares[0, "benzene"] == conversion)
    m.left = pyo.Constraint(expr=shares[0, "toluene"] == 1 - conversion)
    value = vapour.flow_mol[0] * (10 * vapour.mole_frac_comp[0, "benzene"] - 8 * vapour.mole_frac_comp[0, "toluene"])
    m.profit = pyo.Objective(expr=value - 0.5 * m.size - 5e-5 * duty, sense=pyo.maximize)
    return m


def true_profit(decided=None):
    """Of the decision in that model, or else of the best one."""
    m = flowsheet(is_simulated=False)
    if decided is not None:
        m.size.fix(decided.size.value)
        m.fs.heater.heat_duty[0].fix(decided.fs.heater.heat_duty[0].value)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    return pyo.value(m.profit)


if __name__ == "__main__":
    parser = seeded_parser(__doc__)
    parser.set_defaults(seeds=3)
    parser.add_argument("--budget", type=int, default=300)
    given, best = parser.parse_args(), true_profit()
    print("seed | equations | below the optimum | CPU seconds | warnings")
    for seed in untuned(given.seeds):
        m, began = flowsheet(is_simulated=True), time.process_time()
        result = pyrsm.solve(m, budget=given.budget, seed=seed, workers=given.workers, progress=False)
        seconds, loss = time.process_time() - began, 1 - true_profit(m) / best
        print(f"{seed} | {m.nconstraints()} | {loss:.3%} | {seconds:.0f} | {len(result.warnings)}", flush=True)
