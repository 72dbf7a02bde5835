"""Two networks as a user would write them."""

import torch
from torch import nn


class Residual(nn.Module):
    def __init__(self, n_inputs, width=32, depth=2):
        super().__init__()
        self.first = nn.Linear(n_inputs, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width),
                nn.Linear(width, width),
                nn.GELU(),
                nn.Dropout(0.05),
                nn.Linear(width, width),
            )
            for _ in range(depth)
        )
        self.head = nn.Linear(width, 1)

    def forward(self, X):
        hidden = self.first(X)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.head(hidden)


class FourierFeatures(nn.Module):
    def __init__(self, n_inputs, n_frequencies=32, width=32):
        super().__init__()
        self.register_buffer("frequencies", 0.5 * torch.randn(n_inputs, n_frequencies))
        self.layers = nn.Sequential(
            nn.Linear(2 * n_frequencies, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 1),
        )

    def forward(self, X):
        phases = X @ self.frequencies
        return self.layers(torch.cat([phases.sin(), phases.cos()], dim=1))


MODULES = {"residual": Residual, "fourier": FourierFeatures}
