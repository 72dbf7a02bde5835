"""
The sampler alone: polynomials on a ring
========================================

:class:`~sklearn_cas4dl.ChristoffelSampler` works with any dictionary. Here it chooses the points
for a polynomial least-squares fit on a domain that has no known orthogonal polynomials.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures

from sklearn_cas4dl import ChristoffelSampler, make_pool
from sklearn_cas4dl.metrics import relative_l2_error
from sklearn_cas4dl.plotting import ChristoffelDisplay


def in_ring(X):
    return np.abs(np.hypot(*X.T) - 0.7) < 0.3


grid = make_pool([(-1, 1)] * 2, constraint=in_ring, random_state=0)
truth = np.exp(grid[:, 0]) * np.cos(3 * grid[:, 1])
B = PolynomialFeatures(14).fit_transform(grid)
sampler = ChristoffelSampler(random_state=0).fit(B)
basis = sampler.transform(B)

# %%
# Fit the 120 coefficients to 300 samples, twenty times with each kind of sampling.
rng = np.random.default_rng(0)
designs = {
    "Christoffel": [sampler.sample(300) for _ in range(20)],
    "Monte Carlo": [(rng.integers(len(grid), size=300), np.ones(300)) for _ in range(20)],
}
for name, samples in designs.items():
    errors, alphas = [], []
    for rows, weights in samples:
        fit = LinearRegression(fit_intercept=False).fit(basis[rows], truth[rows], weights)
        errors.append(relative_l2_error(truth, fit.predict(basis)))
        alphas.append(sampler.stability(rows, weights))
    print(f"{name}: median error {np.median(errors):.1e}, 1/alpha {1 / np.median(alphas):.0f}")

# %%
# The samples crowd the edges, where a polynomial of small norm can be large.
display = ChristoffelDisplay(grid, sampler.christoffel_, ["x", "y"]).plot()
display.ax_.scatter(*grid[designs["Christoffel"][0][0]].T, s=6, color="white", edgecolor="red")
display.ax_.set_aspect("equal")
plt.draw()
