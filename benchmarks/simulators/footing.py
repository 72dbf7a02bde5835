"""scikit-fem: the shear stress in layered ground under a strip footing, on 20 x 32 cells."""

import numpy as np
from scipy.sparse.linalg import splu
from scipy.special import ndtr
from skfem import Basis, BilinearForm, ElementQuad1, ElementVector, MeshQuad
from skfem.helpers import ddot, div, sym_grad

from .laws import log_uniform, uniform

INPUTS = {
    "load_N_m": log_uniform(1e5, 8e5),
    "position_m": uniform(5, 11),
    "width_m": uniform(1.5, 4),
    "inclination_deg": uniform(-20, 20),
    "crust_m": uniform(1.5, 5),
    "crust_over_subsoil": log_uniform(0.5, 8),  # their moduli
    "poisson": uniform(0.2, 0.42),
}
SHAPE = (20, 32)  # from the surface down, and across
OUTPUTS = [f"shear_Pa_{row}_{column}" for row, column in np.ndindex(SHAPE)]
POOL_SIZE = 1024
CELL_M, EDGE_M = 0.5, 0.25  # the second rounds off the footing's edges and the crust's base

ACROSS, DOWN = CELL_M * np.arange(SHAPE[1] + 1), CELL_M * np.arange(SHAPE[0] + 1)
MESH = MeshQuad.init_tensor(ACROSS, DOWN)
BASIS = Basis(MESH, ElementVector(ElementQuad1()), intorder=2)
CENTRES = MESH.p[:, MESH.t].mean(1)
IN_GRID_ORDER = np.lexsort(CENTRES)
SURFACE = np.flatnonzero(MESH.p[1] == 0)
ON_ROCK, AT_SIDES = MESH.p[1] == DOWN[-1], np.isin(MESH.p[0], ACROSS[[0, -1]])
FREE = BASIS.complement_dofs(BASIS.nodal_dofs[:, ON_ROCK].ravel(), BASIS.nodal_dofs[0, AT_SIDES])


@BilinearForm
def elasticity(u, v, w):
    return w.shear * (2 * ddot(sym_grad(u), sym_grad(v)) + w.lame_ratio * div(u) * div(v))


def simulate(x):
    load, position, width, inclination, crust, contrast, poisson = x
    moduli = contrast ** ndtr((crust - CENTRES[1]) / EDGE_M)  # stresses do not depend on their unit
    lame_ratio = 2 * poisson / (1 - 2 * poisson)
    stiffness = elasticity.assemble(BASIS, shear=moduli[:, None], lame_ratio=lame_ratio)
    contact = ndtr((width / 2 - np.abs(MESH.p[0, SURFACE] - position)) / EDGE_M)
    direction = [np.sin(np.radians(inclination)), np.cos(np.radians(inclination))]
    forces, displacements = BASIS.zeros(), BASIS.zeros()
    forces[BASIS.nodal_dofs[:, SURFACE]] = load * np.outer(direction, contact / contact.sum())
    displacements[FREE] = splu(stiffness[FREE][:, FREE].tocsc(), "MMD_AT_PLUS_A").solve(
        forces[FREE]
    )
    strain = sym_grad(BASIS.interpolate(displacements)).mean(-1)
    return (moduli * np.hypot(strain[0, 0] - strain[1, 1], 2 * strain[0, 1]))[IN_GRID_ORDER]
