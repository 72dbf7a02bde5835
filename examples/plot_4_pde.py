"""
A whole solution field
======================

The oracle returns 1,089 nodal values of a diffusion problem. The learner reduces them to a few
modes, in the norm of the mass matrix, and learns those. This needs the ``pde`` extra.
"""

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, make_pool
from sklearn_cas4dl.metrics import sobol_rule, surrogate_error
from sklearn_cas4dl.plotting import FieldDisplay, SampleDisplay
from sklearn_cas4dl.problems import ParametricDiffusion

pde = ParametricDiffusion(dim=3)
learner = CommitteeRegressor(inner_product=pde.mass)
model = CAS4DLRegressor(learner, oracle=pde, n_samples=60, random_state=0)
model.fit(make_pool([(-1, 1)] * 3, random_state=0))

error = surrogate_error(model, pde, sobol_rule(3, 128, random_state=1), pde.mass)
print(f"{model.estimator_.n_modes_} modes; relative L2 Bochner error {error:.1e}")
print(f"Its own estimate: {model.history_[-1]['error_estimate']:.1e}")

FieldDisplay.from_estimator(model, pde, [0.5, -0.8, 0.9])

# %%
# Where the runs fell; later ones are brighter.
SampleDisplay.from_estimator(model)
