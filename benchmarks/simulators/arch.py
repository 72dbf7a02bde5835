"""SciPy (LSODA): a shallow pinned arch under a sudden load, which holds or snaps through."""

import numpy as np
from scipy.integrate import odeint

from .laws import log_uniform, uniform

INPUTS = {
    "span_m": uniform(0.8, 1.2),
    "rise_m": uniform(0.015, 0.03),
    "thickness_m": uniform(0.004, 0.006),
    "modulus_Pa": uniform(6.5e10, 7.5e10),
    "load_N": log_uniform(40, 400),
    "load_position": uniform(0.25, 0.5),  # as a share of the span
    "damping_ratio": log_uniform(0.05, 0.3),
}
OUTPUTS = ["peak_deflection_m", "settled_deflection_m"]  # at midspan
POOL_SIZE = 1024
WIDTH_M = 0.05
WAVES = np.arange(1, 4)  # half sine waves along the span
AT_MIDSPAN = np.sin(WAVES * np.pi / 2)
TIMES = np.linspace(0, 20, 801)  # in radians of the straight beam's first mode


def simulate(x):
    """Heights are in radii of gyration, and thrust is in the straight beam's buckling load."""
    span, rise, thickness, modulus, load, position, damping = x
    gyration, rigidity = thickness / 12**0.5, modulus * WIDTH_M * thickness**3 / 12
    unloaded = np.array([rise / gyration, 0, 0])
    forces = (
        2 * load * span**3 / (np.pi**4 * rigidity * gyration) * np.sin(WAVES * np.pi * position)
    )
    squares = WAVES**2.0
    steady, bending = squares**2 * unloaded - forces, squares**2
    viscosity = 2 * damping * np.sqrt(1 + unloaded[0] ** 2 / 2)  # at the arch's own frequency

    def rates(state, time):
        heights, speeds = state[:3], state[3:]
        thrust = (unloaded[0] ** 2 - squares @ heights**2) / 4
        pull = steady + (thrust * squares - bending) * heights
        return np.concatenate([speeds, pull - viscosity * speeds])

    states = odeint(rates, np.append(unloaded, np.zeros(3)), TIMES, rtol=1e-5, atol=1e-5)
    deflections = rise - gyration * states[:, :3] @ AT_MIDSPAN
    return np.array([deflections.max(), deflections[-len(TIMES) // 5 :].mean()])
