"""
Gradients from an adjoint
=========================

One more solve with the same matrix gives a diffusion problem's derivatives for all 12 of its
parameters. With ``jac=True`` the study learns from them too. This needs the ``pde`` extra.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri
from skfem.models import unit_load

from sklearn_cas4dl import CAS4DLRegressor, PointwiseOracle, make_pool
from sklearn_cas4dl.problems import ParametricDiffusion

DIM, RUNS = 12, 12
coefficient = ParametricDiffusion(DIM).coefficient
basis = Basis(MeshTri.init_tensor(*[np.linspace(0, 1, 17)] * 2), ElementTriP1())
free, places = basis.complement_dofs(basis.get_dofs()), np.asarray(basis.global_coordinates())
stiffness = BilinearForm(lambda u, v, w: w.a * (u.grad * v.grad).sum(0))
source = 10 * unit_load.assemble(basis)
probe = basis.probes(np.array([[0.125], [0.5]])).toarray()[0]
modes = np.log([coefficient(places, unit) for unit in np.eye(DIM)]) - 1  # d log(a) / dx


def solve(x):
    """Return the solution at the probe, and its gradient."""
    a = coefficient(places, x)
    factor = splu(stiffness.assemble(basis, a=a)[free][:, free].tocsc())
    u, adjoint = np.zeros((2, basis.N))
    u[free], adjoint[free] = factor.solve(source[free]), factor.solve(probe[free])
    density = a * (basis.interpolate(u).grad * basis.interpolate(adjoint).grad).sum(0)
    return probe @ u, -(modes * density * basis.dx).sum((1, 2))


# %%
# A run with its gradient costs at most two solves, so the study without gradients gets twice the
# runs.
pool = make_pool([(-1, 1)] * DIM, 1024, random_state=0)
with_gradients = CAS4DLRegressor(oracle=PointwiseOracle(solve), jac=True, n_samples=[RUNS])
values_only = CAS4DLRegressor(oracle=PointwiseOracle(lambda x: solve(x)[0]), n_samples=[2 * RUNS])
studies = {f"{2 * RUNS} runs": values_only, f"{RUNS} runs with gradients": with_gradients}

tests = make_pool([(-1, 1)] * DIM, 128, random_state=1)
truth = np.array([solve(x)[0] for x in tests])
_, axes = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
for ax, (label, model) in zip(axes, studies.items(), strict=True):
    predicted = model.set_params(random_state=0).fit(pool).predict(tests)
    error = np.sqrt(np.mean((predicted - truth) ** 2)) / truth.std()
    ax.axline((truth.mean(), truth.mean()), slope=1, color="gray", linewidth=0.8)
    ax.plot(truth, predicted, ".")
    ax.set(xlabel="Solver", title=f"{label}\nerror: {error:.1%} of the spread")
axes[0].set_ylabel("Surrogate")

# %%
# The gradients stay with the runs.
print(with_gradients.dy_.shape)
