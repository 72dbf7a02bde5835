"""scikit-fem: the paper's diffusion equation with 16 parameters, read at two places."""

import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri
from skfem.models import unit_load

from sklearn_cas4dl.problems import ParametricDiffusion

from .laws import uniform

INPUTS = {f"y{k}": uniform(-1, 1) for k in range(1, 17)}
OUTPUTS = ["mean", "near_the_edge"]
POOL_SIZE = 1024
N_CELLS, SOURCE, PROBE = 24, 10.0, [[0.125], [0.5]]

PROBLEM = ParametricDiffusion(len(INPUTS), N_CELLS)
BASIS = Basis(MeshTri.init_tensor(*[np.linspace(0, 1, N_CELLS + 1)] * 2), ElementTriP1())
FREE, PLACES = BASIS.complement_dofs(BASIS.get_dofs()), np.asarray(BASIS.global_coordinates())
AREAS = unit_load.assemble(BASIS)
READINGS = np.vstack([AREAS, BASIS.probes(np.array(PROBE)).toarray()])
# The coefficient's logarithm is linear in the parameters, and these are its slopes.
MODES = np.log([PROBLEM.coefficient(PLACES, unit) for unit in np.eye(len(INPUTS))]) - 1
DIFFUSION = BilinearForm(lambda u, v, w: w.a * (u.grad * v.grad).sum(0))


def simulate_with_gradients(x):
    """The gradients come from one adjoint solve an output."""
    a = PROBLEM.coefficient(PLACES, np.asarray(x))
    factor = splu(DIFFUSION.assemble(BASIS, a=a)[FREE][:, FREE].tocsc())
    fields = np.zeros((1 + len(OUTPUTS), BASIS.N))
    fields[:, FREE] = factor.solve(np.vstack([SOURCE * AREAS, READINGS])[:, FREE].T).T
    state, *adjoints = (BASIS.interpolate(field).grad for field in fields)
    densities = [a * (state * adjoint).sum(0) * BASIS.dx for adjoint in adjoints]
    return READINGS @ fields[0], -np.einsum("keq,jeq->kj", densities, MODES)


def simulate(x):
    return simulate_with_gradients(x)[0]
