"""PyBaMM: an LG M50 cell's voltage under a constant current."""

import os
from functools import cache

import numpy as np

from .laws import log_uniform, uniform

INPUTS = {
    "current_A": log_uniform(1, 10),
    "T_K": uniform(273, 318),
    "D_neg_m2_s": log_uniform(1e-15, 1e-13),
    "D_pos_m2_s": log_uniform(1e-15, 1e-13),
    "j0_neg_mult": log_uniform(0.1, 10),
    "j0_pos_mult": log_uniform(0.1, 10),
    "active_frac_neg": uniform(0.6, 0.75),
    "active_frac_pos": uniform(0.58, 0.665),
}
GRID = np.linspace(0, 4.8, 97)  # discharged capacity, Ah
OUTPUTS = [f"V_at_{capacity:.2f}Ah" for capacity in GRID]
POOL_SIZE = 1024
CUT_OFF_VOLTS = 2.5


def multiplied(exchange_current, factor):
    def scaled(electrolyte, surface, maximum, temperature):
        return factor * exchange_current(electrolyte, surface, maximum, temperature)

    return scaled


@cache
def simulation():
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # read on import
    import pybamm

    values, given = pybamm.ParameterValues("Chen2020"), pybamm.InputParameter
    values["Current function [A]"] = given("current_A")
    values["Ambient temperature [K]"] = given("T_K")
    for side, short in (("Negative", "neg"), ("Positive", "pos")):
        values[f"{side} particle diffusivity [m2.s-1]"] = given(f"D_{short}_m2_s")
        values[f"{side} electrode active material volume fraction"] = given(f"active_frac_{short}")
        exchange = f"{side} electrode exchange-current density [A.m-2]"
        values[exchange] = multiplied(values[exchange], given(f"j0_{short}_mult"))
    solver = pybamm.IDAKLUSolver(rtol=1e-6, output_variables=["Voltage [V]"])
    cell = pybamm.lithium_ion.SPMe()
    return pybamm.Simulation(cell, parameter_values=values, solver=solver)


def simulate(x):
    inputs = dict(zip(INPUTS, x, strict=True))
    times = GRID * 3600 / inputs["current_A"]
    solution = simulation().solve([0, times[-1]], t_interp=times, inputs=inputs)
    return np.interp(times, solution.t, solution["Voltage [V]"].entries, right=CUT_OFF_VOLTS)
