"""CasADi: a cantilever of four cross-braced bays, with each bar's area and its depths as inputs."""

import casadi as ca

from .differentiated import solvers
from .laws import log_uniform, uniform

N_BAYS, BAY_M, MODULUS_PA = 4, 2.0, 2.1e11
OUTPUTS = ["tip_sag_mm", "peak_stress_MPa"]
POOL_SIZE = 1024
ROOT_DEPTH_M, PEAK_POWER = 2.5, 8  # the peak is a smooth maximum, as optimisers use


def bars_of(n_bays):
    """Node 2i is the lower one at station i, and 2i + 1 the upper. The wall holds station 0."""
    return [
        (2 * bay + start, 2 * bay + end)
        for bay in range(n_bays)
        for start, end in ((0, 2), (1, 3), (0, 3), (1, 2), (2, 3))
    ]


def inputs_of(n_bays):
    return {
        **{f"area{k}_cm2": log_uniform(5, 40) for k in range(len(bars_of(n_bays)))},
        **{f"depth{i}_m": uniform(1, 2.5) for i in range(1, n_bays + 1)},
        "tip_load_kN": uniform(20, 100),
        "middle_load_kN": uniform(0, 150),
    }


def inputs_and_outputs(n_bays):
    bars = bars_of(n_bays)
    x = ca.MX.sym("x", len(inputs_of(n_bays)))
    areas, depths = 1e-4 * x[: len(bars)], [ROOT_DEPTH_M, *ca.vertsplit(x[len(bars) : -2])]
    nodes = [ca.vertcat(BAY_M * i, z) for i, depth in enumerate(depths) for z in (-depth, 0)]
    strains, lengths = ca.MX(len(bars), 2 * len(nodes)), ca.MX(len(bars), 1)
    for bar, (start, end) in enumerate(bars):
        lengths[bar] = ca.norm_2(nodes[end] - nodes[start])
        stretch = (nodes[end] - nodes[start]).T / lengths[bar] ** 2
        strains[bar, 2 * start : 2 * start + 2], strains[bar, 2 * end : 2 * end + 2] = (
            -stretch,
            stretch,
        )
    strains = strains[:, 4:]
    stiffness = strains.T @ ca.diag(MODULUS_PA * areas * lengths) @ strains
    loads = ca.MX.zeros(stiffness.shape[0])
    loads[-1], loads[4 * (n_bays // 2) - 1] = -1e3 * x[-2], -1e3 * x[-1]
    moves = ca.solve(stiffness, loads, "qr")
    stresses = 1e-6 * MODULUS_PA * strains @ moves
    y = ca.vertcat(-1e3 * moves[-1], ca.sum1(stresses**PEAK_POWER) ** (1 / PEAK_POWER))
    return x, y


INPUTS = inputs_of(N_BAYS)
simulate, simulate_with_gradients = solvers(*inputs_and_outputs(N_BAYS), adjoint=True)
