"""Networks as users write them: float32, with norm layers, dropout and loose tensors."""

import torch
from torch import nn


class Residual(nn.Module):
    def __init__(self, n_inputs=2, width=8, n_outputs=1, norm=nn.LayerNorm, dropout=0.05):
        super().__init__()
        self.head = nn.Linear(width, n_outputs)  # registered first, but run last
        self.first = nn.Linear(n_inputs, width)
        self.block = nn.Sequential(
            norm(width), nn.Linear(width, width), nn.Tanh(), nn.Dropout(dropout)
        )

    def hidden(self, X):
        start = torch.tanh(self.first(X))
        return start + self.block(start)

    def forward(self, X):
        return self.head(self.hidden(X))


class Fourier(nn.Module):
    def __init__(self):
        super().__init__()
        self.frequencies = torch.randn(2, 6)
        self.layers = nn.Sequential(nn.Linear(12, 8), nn.SiLU(inplace=True), nn.Linear(8, 1))

    def forward(self, X):
        phases = X @ self.frequencies
        return self.layers(torch.cat([phases.sin(), phases.cos()], 1)).squeeze()


class OnlyFloat32(Residual):
    def forward(self, X):
        return super().forward(X.float())


class Branching(Residual):
    def forward(self, X):
        if X.abs().max() > 1e6:
            raise ValueError("these inputs are not scaled")
        return super().forward(X)


def plain(n_inputs=2, n_outputs=1):
    return nn.Sequential(nn.Linear(n_inputs, 8), nn.Tanh(), nn.Linear(8, n_outputs))


class AnyInputs(nn.Sequential):
    def __init__(self, width=8):
        super().__init__(nn.LazyLinear(width), nn.Tanh(), nn.Linear(width, 1))
