"""SciPy: a ten-storey shear building, shaken by the pulse of a nearby earthquake."""

import numpy as np
from scipy import linalg, signal

from .laws import log_uniform, uniform

STOREYS, STOREY_M = 10, 3.5
NOMINAL_STIFFNESS = np.linspace(9e8, 4e8, STOREYS)
INPUTS = {
    **{f"stiffness{i}_N_m": uniform(0.7 * k, 1.3 * k) for i, k in enumerate(NOMINAL_STIFFNESS)},
    **{f"mass{i}_kg": uniform(4e5, 6e5) for i in range(STOREYS)},
    "damping_ratio": uniform(0.02, 0.07),
    "pulse_period_s": log_uniform(0.8, 3),
    "pulse_m_s2": log_uniform(1, 4),
    "pulse_cycles": uniform(1.5, 3),
}
OUTPUTS = ["peak_drift_ratio", "roof_acceleration_m_s2", "base_shear_N"]
POOL_SIZE = 1024
TIMES = np.linspace(0, 12, 1201)

TO_DRIFTS = np.eye(STOREYS) - np.eye(STOREYS, k=-1)


def simulate(x):
    springs, masses, (damping, period, strength, cycles) = np.split(x, [STOREYS, 2 * STOREYS])
    stiffness = TO_DRIFTS.T @ (springs[:, None] * TO_DRIFTS)
    squares, modes = linalg.eigh(stiffness, np.diag(masses))
    to_modes = modes.T * masses
    viscous = modes @ (2 * damping * np.sqrt(squares)[:, None] * to_modes)
    to_accelerations = -np.hstack([stiffness / masses[:, None], viscous])
    dynamics = np.vstack([np.eye(STOREYS, 2 * STOREYS, STOREYS), to_accelerations])
    forcing = np.repeat([0.0, -1.0], STOREYS)[:, None]
    observed = np.vstack([TO_DRIFTS @ np.eye(STOREYS, 2 * STOREYS), to_accelerations[-1]])

    envelope = np.sin(np.pi * np.minimum(TIMES / (cycles * period), 1)) ** 2
    ground = strength * envelope * np.sin(2 * np.pi * TIMES / period)
    system = dynamics, forcing, observed, np.zeros((STOREYS + 1, 1))
    *drifts, roof = np.abs(signal.lsim(system, ground, TIMES)[1]).max(0)
    return np.array([max(drifts) / STOREY_M, roof, springs[0] * drifts[0]])
