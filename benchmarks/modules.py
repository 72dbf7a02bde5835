"""A network as a user would write it."""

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
