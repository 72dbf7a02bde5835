"""Cantera: a well-stirred combustor of lean hydrogen and air, which keeps burning or blows out."""

import cantera as ct
import numpy as np

from .laws import log_uniform, uniform

INPUTS = {
    "T_inlet_K": uniform(300, 700),
    "p_Pa": log_uniform(5e4, 5e5),
    "phi": uniform(0.25, 0.8),
    "residence_s": log_uniform(5e-5, 5e-3),
    "N2_per_O2": uniform(3.76, 7),
    "heat_loss_W_m3K": log_uniform(1e3, 1e5),
}
OUTPUTS = ["T_outlet_K", "fuel_burnt"]
POOL_SIZE = 1024
RESIDENCE_TIMES = 200  # to settle

GAS = ct.Solution("h2o2.yaml", transport_model=None)


def simulate(x):
    temperature, pressure, equivalence, residence, nitrogen, heat_loss = x
    GAS.TP = temperature, pressure
    GAS.set_equivalence_ratio(equivalence, "H2", {"O2": 1, "N2": nitrogen})
    fuel_fed = GAS["H2"].Y[0]
    inlet, exhaust = ct.Reservoir(GAS, clone=True), ct.Reservoir(GAS, clone=True)
    GAS.equilibrate("HP")  # it starts lit
    combustor = ct.IdealGasConstPressureReactor(GAS, clone=False)
    flow = combustor.mass / residence
    ct.MassFlowController(inlet, combustor, mdot=flow)
    ct.MassFlowController(combustor, exhaust, mdot=flow)
    ct.Wall(combustor, inlet, A=combustor.volume, U=heat_loss)
    ct.ReactorNet([combustor]).advance(RESIDENCE_TIMES * residence)
    return np.array([combustor.T, 1 - combustor.phase["H2"].Y[0] / fuel_fed])
