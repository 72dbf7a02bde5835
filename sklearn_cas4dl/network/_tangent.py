"""The derivatives of an MLP by its parameters, without forming the Jacobian."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._mlp import ACTIVATIONS


def _affine(inputs: Tensor, layer: Tensor) -> Tensor:
    if len(layer) == inputs.shape[1]:
        return inputs @ layer
    return torch.addmm(layer[-1], inputs, layer[:-1])


def hidden_values(layers: Sequence[Tensor], activation: str, X: Tensor) -> Tensor:
    """Evaluate the penultimate layer."""
    for layer in layers[:-1]:
        X = ACTIVATIONS[activation][0](_affine(X, layer))
    return X


def forward(layers: Sequence[Tensor], activation: str, X: Tensor) -> Tensor:
    return _affine(hidden_values(layers, activation, X), layers[-1])


def flatten(layers: Sequence[Tensor]) -> Tensor:
    return torch.cat([layer.reshape(-1) for layer in layers])


def unflatten(vector: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    pieces = vector.split([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]


class Tangent:
    """The Jacobian J of the outputs at ``X``: a row for each point and output (or one ``output``).

    A layer's block of a row is the outer product of that row of ``inputs`` (what the layer
    receives, and a 1 for its bias) and of ``slopes`` (the output's derivative by the layer's
    pre-activations). ``variances`` below hold a prior variance for each row of each layer.
    """

    def __init__(
        self,
        layers: Sequence[Tensor],
        activation: str,
        X: Tensor,
        row_scale: Tensor | None = None,
        output: int | None = None,
    ) -> None:
        function, derivative = ACTIVATIONS[activation]
        self.shapes = [layer.shape for layer in layers]
        ones, n_outputs = X.new_ones(len(X), 1), layers[-1].shape[1]
        self.inputs, gates = [], []
        for layer in layers[:-1]:
            self.inputs.append(torch.cat([X, ones], 1))
            z = self.inputs[-1] @ layer
            X = function(z)
            gates.append(derivative(z, X))
        self.inputs.append(torch.cat([X, ones], 1)[:, : len(layers[-1])])
        slope = torch.eye(n_outputs, dtype=X.dtype, device=X.device)
        slope = (slope if output is None else slope[output]).repeat(len(X), 1)
        self.n_rows = len(slope)
        if self.n_rows > len(X):
            self.inputs = [a.repeat_interleave(n_outputs, 0) for a in self.inputs]
            gates = [gate.repeat_interleave(n_outputs, 0) for gate in gates]
        self.slopes = [slope if row_scale is None else slope * row_scale[:, None]]
        for layer, gate in zip(layers[:0:-1], gates[::-1], strict=True):
            self.slopes.insert(0, (self.slopes[0] @ layer[: gate.shape[1]].mT).mul_(gate))
        self.blocks = list(zip(self.inputs, self.slopes, strict=True))

    def times(self, vector: Tensor) -> Tensor:
        """Compute J v."""
        pairs = zip(self.blocks, unflatten(vector, self.shapes), strict=True)
        return torch.cat([(a @ v).mul_(d) for (a, d), v in pairs], 1).sum(1)

    def transpose_times(self, vector: Tensor) -> Tensor:
        """Compute J' c."""
        column = vector[:, None]
        return flatten([a.mT @ (d * column) for a, d in self.blocks])

    def kernel(self, other: "Tangent", variances: Sequence[Tensor]) -> Tensor:
        """Compute the tangent kernel J S J_other'."""
        total = self.slopes[0].new_zeros(self.n_rows, other.n_rows)
        left, right = torch.empty_like(total), torch.empty_like(total)
        for (a, d), (b, e), variance in zip(self.blocks, other.blocks, variances, strict=True):
            if d.shape[1] == 1:  # a rank-one factor folds into the other one
                total.addmm_(a * variance * d, (b * e).mT)
            else:
                total.addcmul_(torch.mm(a * variance, b.mT, out=left), torch.mm(d, e.mT, out=right))
        return total

    def diagonal(self, variances: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.blocks, variances, strict=True)
        return torch.stack([(a.square() @ s) * d.square().sum(1) for (a, d), s in pairs]).sum(0)

    def features(self, variances: Sequence[Tensor], rows: slice = slice(None)) -> Tensor:
        """Form these rows of J S^(1/2)."""
        pairs = zip(self.blocks, variances, strict=True)
        outer = [(a[rows] * s.sqrt())[:, :, None] * d[rows, None, :] for (a, d), s in pairs]
        return torch.cat([block.flatten(1) for block in outer], 1)
