"""
Your own network
================

A Fourier-feature network, written in plain torch, learns a sharp peak. The study scales its
data, trains it, gives it error bars, and chooses the runs where it is most uncertain.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor, make_pool
from sklearn_cas4dl.metrics import relative_l2_error


def response(X):
    """The amplitude of a driven oscillator, by its frequency ratio and its damping ratio."""
    frequency, damping = X.T
    return 1 / np.hypot(1 - frequency**2, 2 * damping * frequency)


class FourierFeatures(nn.Module):
    def __init__(self, n_frequencies=8, width=12):
        super().__init__()
        self.register_buffer("frequencies", torch.randn(2, n_frequencies))
        self.layers = nn.Sequential(
            nn.Linear(2 * n_frequencies, width),
            nn.Tanh(),
            nn.Linear(width, width),
            nn.Tanh(),
            nn.Linear(width, 1),
        )

    def forward(self, X):
        phases = X @ self.frequencies
        return self.layers(torch.cat([phases.sin(), phases.cos()], dim=1))


bounds = [(0, 2), (0.05, 0.5)]
pool = make_pool(bounds, 2048, random_state=0)
test = make_pool(bounds, 2048, random_state=1)

# %%
# The same module and training under three samplings. This is one seed, and another can differ.
network = DNNRegressor(module=FourierFeatures, module__width=12)
figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
for panel, sampling in zip(panels, ["uniform", "christoffel", "tangent"], strict=True):
    study = CAS4DLRegressor(
        network, oracle=response, n_samples=80, sampling=sampling, verbose=False, random_state=0
    ).fit(pool)
    error = relative_l2_error(response(test), study.predict(test))
    print(f"{sampling}: relative L2 error {error:.1e}")

    shading = panel.tricontourf(*pool.T, response(pool), levels=12, cmap="Blues")
    panel.plot(*study.X_.T, "o", color="tab:red", markersize=3)
    panel.set(title=f"{sampling.capitalize()}: error {error:.1e}", xlabel="Frequency ratio")
panels[0].set(ylabel="Damping ratio")
figure.colorbar(shading, label="Amplitude")
