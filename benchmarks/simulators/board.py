"""scikit-fem: a circuit board with four movable chips, cooled by convection and radiation."""

import numpy as np
from scipy import sparse
from scipy.constants import Stefan_Boltzmann
from scipy.sparse.linalg import splu
from skfem import Basis, ElementQuad1, MeshQuad
from skfem.models import laplace, unit_load

from .laws import log_uniform, uniform

SIDE_M, THICKNESS_M, CHIP_RADIUS_M, PLAY_M, AMBIENT_K = 0.1, 1.6e-3, 6e-3, 0.012, 300.0
HOMES = [(0.03, 0.03), (0.07, 0.03), (0.03, 0.07), (0.07, 0.07)]
CHIPS_AND_COOLING = {
    **{f"power{i}_W": log_uniform(1, 4) for i in range(4)},
    **{
        f"{axis}{i}_m": uniform(centre - PLAY_M, centre + PLAY_M)
        for i, home in enumerate(HOMES)
        for axis, centre in zip("xy", home, strict=True)
    },
    "h_W_m2K": log_uniform(5, 40),
    "emissivity": uniform(0.3, 0.95),
}
COPPER = log_uniform(5, 100)
INPUTS = {f"k_patch{i}_W_mK": COPPER for i in range(16)} | CHIPS_AND_COOLING  # on a 4 x 4 grid
OUTPUTS = ["peak_rise_K", "temperature_sd_K"]
POOL_SIZE = 1024
PEAK_POWER = 30  # of the mean that stands for the maximum, and is smooth

MESH = MeshQuad.init_tensor(*[np.linspace(0, SIDE_M, 33)] * 2)
BASIS = Basis(MESH, ElementQuad1())
AREAS = unit_load.assemble(BASIS)


def patches_of(per_side):
    """Return the conduction matrix of each patch of a square grid, at a conductivity of 1."""
    patch_of = [1, per_side] @ (MESH.p[:, MESH.t].mean(1) * per_side // SIDE_M)
    return [
        THICKNESS_M * laplace.assemble(BASIS.with_elements(np.flatnonzero(i == patch_of)))
        for i in range(per_side**2)
    ]


PATCHES = patches_of(4)


def simulate_with_gradients(x, patches=PATCHES):
    """The gradients come from the adjoint."""
    x = np.asarray(x)
    ends = np.cumsum([len(patches), 4, 8])
    conductivities, powers, centres, (film, emissivity) = np.split(x, ends)
    offsets = (MESH.p - centres.reshape(4, 2, 1)) / CHIP_RADIUS_M
    footprints = AREAS * np.exp(-(offsets**2).sum(1) / 2) / (2 * np.pi * CHIP_RADIUS_M**2)
    conduction = sum(k * patch for k, patch in zip(conductivities, patches, strict=True))
    T = np.full(BASIS.N, AMBIENT_K + 60)
    for _ in range(30):  # Newton's method; both faces lose heat
        convected = 2 * AREAS * (T - AMBIENT_K)
        radiated = 2 * AREAS * Stefan_Boltzmann * (T**4 - AMBIENT_K**4)
        cooling = 2 * AREAS * (film + 4 * emissivity * Stefan_Boltzmann * T**3)
        tangent = splu((conduction + sparse.diags(cooling)).tocsc(), "MMD_AT_PLUS_A")
        surplus = powers @ footprints - conduction @ T - film * convected - emissivity * radiated
        step = tangent.solve(surplus)
        T += step
        if np.abs(step).max() < 1e-7:
            break
    by_centre = offsets * (powers[:, None] * footprints)[:, None] / CHIP_RADIUS_M
    by_patch = [-patch @ T for patch in patches]
    by_input = np.vstack([by_patch, footprints, by_centre.reshape(8, -1), -convected, -radiated])

    rise, shares = T - AMBIENT_K, AREAS / AREAS.sum()
    peak = (shares @ rise**PEAK_POWER) ** (1 / PEAK_POWER)
    deviation = rise - shares @ rise
    spread = np.sqrt(shares @ deviation**2)
    by_state = shares * np.array([(rise / peak) ** (PEAK_POWER - 1), deviation / spread])
    return np.array([peak, spread]), (by_input @ tangent.solve(by_state.T, "T")).T


def simulate(x):
    return simulate_with_gradients(x)[0]
