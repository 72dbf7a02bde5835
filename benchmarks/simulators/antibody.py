"""CasADi: one dose of an antibody that its target binds and clears, which is a stiff system."""

import casadi as ca

from .differentiated import solvers
from .laws import log_uniform, uniform

INPUTS = {
    "dose_nmol": log_uniform(100, 3000),
    "volume_L": uniform(2.5, 4.5),
    "clearance_L_day": log_uniform(0.15, 0.6),
    "exchange_L_day": log_uniform(0.3, 1.5),
    "k_on_per_nM_day": log_uniform(10, 100),
    "k_off_per_day": log_uniform(1, 30),
    "target_nM": log_uniform(1, 10),
    "k_turnover_per_day": log_uniform(0.3, 3),
    "k_internalise_per_day": log_uniform(0.3, 5),
}
OUTPUTS = ["free_target_day28", "mean_free_target", "exposure_nM_day"]
POOL_SIZE = 1024
DAYS, TISSUE_L = 28, 3.0


def integrator():
    """The states are four concentrations, then the integrals of the free target and the drug."""
    inputs, states = ca.SX.sym("inputs", len(INPUTS)), ca.SX.sym("states", 6)
    _, volume, clearance, flow, on, off, resting, turnover, internalise = ca.vertsplit(inputs)
    drug, tissue, target, bound = ca.vertsplit(states[:4])
    binding, exchange = on * drug * target - off * bound, flow * (drug - tissue)
    rates = ca.vertcat(
        -(clearance * drug + exchange) / volume - binding,
        exchange / TISSUE_L,
        turnover * (resting - target) - binding,
        binding - internalise * bound,
        target / resting / DAYS,
        drug,
    )
    system, tolerances = (
        {"x": states, "p": inputs, "ode": rates},
        {"reltol": 1e-10, "abstol": 1e-12},
    )
    return ca.integrator("course", "cvodes", system, 0, DAYS, tolerances)


def inputs_and_outputs():
    x = ca.MX.sym("x", len(INPUTS))
    dose, volume, resting = x[0], x[1], x[6]
    end = integrator()(x0=ca.vertcat(dose / volume, 0, resting, 0, 0, 0), p=x)["xf"]
    y = ca.vertcat(end[2] / resting, end[4], end[5])
    return x, y


simulate, simulate_with_gradients = solvers(*inputs_and_outputs())
