"""The pieces as torch modules.

No module asks for the length of its input or branches on its values, so traces and exports keep a
free batch size.
"""

import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._combinations import Chain, Join, Product, Sum
from ._hermite import HermiteExpansion
from ._kernel import KernelExpansion
from ._layer import Layer
from ._map import Map
from ._piece import Piece
from ._polynomial import Polynomial
from ._profiles import MOST_DECAY, PROFILES
from ._resample import Resample
from ._shift import CUBIC, N_NEIGHBOURS, Shift

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda z: z,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "elu": functional.elu,
    "silu": functional.silu,
    "gelu": functional.gelu,
    "log": torch.log,
    "exp": torch.exp,
    "asinh": torch.asinh,
    "square": torch.square,
    "sqrt": torch.sqrt,
    "indicator": lambda z: (z == 0).to(z.dtype),
    "floor": torch.floor,
}
MAP_STEPS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "center": torch.sub,
    "factor": torch.mul,
    "low": lambda x, low: x.clamp(min=low),
    "high": lambda x, high: x.clamp(max=high),
    "scale": torch.mul,
    "offset": torch.add,
}
LEAST_SQUARE = 1e-30  # keeps the square root's derivative finite at a centre
NEEDS_FLOAT64 = 1 + 2.0**-40  # any rounding to a shorter type shows in this number


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, order="C"))


def _holding(module: nn.Module, **arrays: Any) -> None:
    for name, values in arrays.items():
        module.register_buffer(name, None if values is None else _tensor(values))


class LayerModule(nn.Module):
    def __init__(self, piece: Layer) -> None:
        super().__init__()
        self.activation = piece.activation
        self.weights = nn.Parameter(_tensor(piece.weights), requires_grad=False)
        self.bias = nn.Parameter(_tensor(piece.bias), requires_grad=False)

    def forward(self, X: Tensor) -> Tensor:
        return FUNCTIONS[self.activation](X @ self.weights + self.bias)


class MapModule(nn.Module):
    columns: Tensor | None

    def __init__(self, piece: Map) -> None:
        super().__init__()
        self.function, self.steps = piece.function, piece.steps
        numbers = {name: getattr(piece, name) for name in piece.steps if name != "function"}
        _holding(self, columns=piece.columns, **numbers)

    def forward(self, X: Tensor) -> Tensor:
        if self.columns is not None:
            X = X.index_select(-1, self.columns)
        for name in self.steps:
            if name == "function":
                X = FUNCTIONS[self.function](X)
            else:
                X = MAP_STEPS[name](X, getattr(self, name))
        return X


class KernelModule(nn.Module):
    centers: Tensor
    coefficients: Tensor
    shares: Tensor | None

    def __init__(self, piece: KernelExpansion) -> None:
        super().__init__()
        self.profile, self.n_inputs = piece.profile, piece.centers.shape[1]
        _holding(
            self, centers=piece.centers.T, coefficients=piece.coefficients, shares=piece.shares
        )

    def _profile(self, squared: Tensor) -> Tensor:
        s = squared * PROFILES[self.profile].rate
        if self.profile == "gaussian":
            return torch.exp(-s.clamp(max=MOST_DECAY))
        r = s.clamp(LEAST_SQUARE, MOST_DECAY**2).sqrt()
        return torch.exp(-r) * (1 + r + r * r / 3)

    def forward(self, X: Tensor) -> Tensor:
        total: Any = 0.0 if self.shares is None else 1.0
        for j in range(self.n_inputs):
            squared = (X[..., j, None] - self.centers[j]).square()
            if self.shares is None:
                total = total + squared
            else:
                total = total * (self.shares[j] * self._profile(squared) + (1 - self.shares[j]))
        return (self._profile(total) if self.shares is None else total) @ self.coefficients


class HermiteModule(nn.Module):
    centers: Tensor
    slopes: Tensor
    coefficients: Tensor

    def __init__(self, piece: HermiteExpansion) -> None:
        super().__init__()
        self.profile, self.n_inputs = piece.profile, piece.centers.shape[1]
        coefficients = piece.coefficients
        _holding(self, centers=piece.centers.T, slopes=piece.slopes.T, coefficients=coefficients)

    def forward(self, X: Tensor) -> Tensor:
        squared: Any = 0.0
        leads: Any = 0.0
        for j in range(self.n_inputs):
            gaps = X[..., j, None] - self.centers[j]
            squared, leads = squared + gaps.square(), leads + gaps * self.slopes[j]
        s = squared * PROFILES[self.profile].rate
        if self.profile == "gaussian":
            terms = torch.exp(-s.clamp(max=MOST_DECAY)) * (self.coefficients + leads)
        else:
            r = s.clamp(LEAST_SQUARE, MOST_DECAY**2).sqrt()
            terms = self.coefficients * (1 + r + r * r / 3) + leads * 5 * (1 + r) / 3
            terms = terms * torch.exp(-r)
        return terms.sum(-1, keepdim=True)


class PolynomialModule(nn.Module):
    factors: Tensor
    coefficients: Tensor

    def __init__(self, piece: Polynomial) -> None:
        super().__init__()
        self.top_degree, self.n_factors = piece.top_degree, len(piece.factors)
        coefficients = piece.coefficients * piece.norms[:, None]
        _holding(self, factors=piece.factors, coefficients=coefficients)

    def forward(self, X: Tensor) -> Tensor:
        values = [torch.ones_like(X), X]
        for k in range(1, self.top_degree):
            values.append(((2 * k + 1) * X * values[k] - k * values[k - 1]) / (k + 1))
        table = torch.cat(values, -1)
        terms = table.index_select(-1, self.factors[0])
        for row in range(1, self.n_factors):
            terms = terms * table.index_select(-1, self.factors[row])
        return terms @ self.coefficients


class SumModule(nn.Module):
    weights: Tensor

    def __init__(self, piece: Sum, *parts: nn.Module) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        _holding(self, weights=piece.weights)

    def forward(self, X: Tensor) -> Tensor:
        return torch.stack([part(X) for part in self.parts], -1) @ self.weights


class ProductModule(nn.Module):
    def __init__(self, piece: Product, *parts: nn.Module) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, X: Tensor) -> Tensor:
        total: Any = 1.0
        for part in self.parts:
            total = total * part(X)
        return total


class JoinModule(nn.Module):
    def __init__(self, piece: Join, *parts: nn.Module) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, X: Tensor) -> Tensor:
        return torch.cat([part(X) for part in self.parts], -1)


class ResampleModule(nn.Module):
    grid: Tensor

    def __init__(self, piece: Resample) -> None:
        super().__init__()
        self.n_values = len(piece.grid)
        _holding(self, grid=piece.grid)

    def forward(self, X: Tensor) -> Tensor:
        positions = X[..., self.n_values :].contiguous()
        cells = torch.bucketize(positions, self.grid[1:-1], right=True)
        starts, ends = self.grid[cells], self.grid[cells + 1]
        left, right = X.gather(-1, cells), X.gather(-1, cells + 1)
        return left + ((positions - starts) / (ends - starts)).clamp(0, 1) * (right - left)


class ShiftModule(nn.Module):
    cubic: Tensor
    cells: Tensor
    starts: Tensor

    def __init__(self, piece: Shift) -> None:
        super().__init__()
        (before, self.size, self.stride), self.offset_range = piece.blocks, piece.offset_range
        lines, cells, within = np.indices((before, piece.length, self.stride)).reshape(3, -1)
        _holding(self, cubic=CUBIC, cells=cells, starts=lines * self.size * self.stride + within)

    def forward(self, X: Tensor) -> Tensor:
        offsets = X[..., -1:].clamp(*self.offset_range)
        whole = offsets.detach().nan_to_num().floor()
        t, first = offsets - whole, whole.long() - 1 + self.cells
        weights = torch.cat([torch.ones_like(t), t, t * t, t * t * t], -1) @ self.cubic
        total: Any = 0.0
        for k in range(N_NEIGHBOURS):
            places = self.starts + (first + k).clamp(0, self.size - 1) * self.stride
            total = total + weights[..., k, None] * X.gather(-1, places)
        return total


@dataclass(frozen=True, eq=False, repr=False)
class TorchFunction(Piece):
    """A module on the CPU that maps float64 tensors as a piece maps arrays. No file can hold it."""

    module: nn.Module
    n_outputs: int

    def __call__(self, X: Array) -> Array:
        with torch.no_grad():
            return self.module(_tensor(X)).numpy()

    def width(self, n_inputs: int) -> int:
        return self.n_outputs


MODULES: dict[type, Callable[..., nn.Module]] = {
    Layer: LayerModule,
    Map: MapModule,
    KernelExpansion: KernelModule,
    HermiteExpansion: HermiteModule,
    Polynomial: PolynomialModule,
    Chain: lambda piece, *parts: nn.Sequential(*parts),
    Sum: SumModule,
    Product: ProductModule,
    Join: JoinModule,
    Shift: ShiftModule,
    TorchFunction: lambda piece: deepcopy(piece.module),
    Resample: ResampleModule,
}


def convert(piece: Piece, done: dict[Piece, nn.Module]) -> nn.Module:
    """A piece that is used twice becomes one module."""
    if piece not in done:
        done[piece] = MODULES[type(piece)](piece, *(convert(part, done) for part in piece.parts))
    return done[piece]


class SurrogateModule(nn.Module):
    """A fitted function. It gives NaN for a category that is not the position of a level."""

    precision: Tensor
    categories: Tensor | None
    last_levels: Tensor

    def __init__(self, piece: Piece, columns: Columns, outputs: Outputs) -> None:
        super().__init__()
        self.function = convert(piece, {})
        self.n_features, self.shape = columns.n_features, tuple(outputs.shape)
        _holding(self, precision=NEEDS_FLOAT64, categories=columns.categories or None)
        if columns.categories:
            _holding(self, last_levels=[len(v) - 1.0 for v in columns.levels if v is not None])

    def forward(self, X: Tensor) -> Tensor:
        self._check(X)
        X = X.to(self.precision.dtype)
        Y = self.function(X)
        if self.categories is not None:
            codes = X.index_select(-1, self.categories)
            known = (codes == codes.round()) & (codes >= 0) & (codes <= self.last_levels)
            Y = Y.masked_fill(~known.all(-1, keepdim=True), torch.nan)
        return Y.unflatten(-1, self.shape) if self.shape else Y.squeeze(-1)

    def _check(self, X: Tensor) -> None:
        is_rounded = self.precision.dtype != torch.float64
        if not (torch.jit.is_tracing() or torch.compiler.is_compiling()):
            if X.shape[-1] != self.n_features:
                raise ValueError(
                    f"X has {X.shape[-1]} features, but the surrogate has {self.n_features}."
                )
            # Reading a number would make a GPU wait.
            is_rounded |= self.precision.is_cpu and self.precision.item() != NEEDS_FLOAT64
        if is_rounded:
            warnings.warn(
                "This surrogate has been rounded from float64 to float32 or less, and its results "
                "may be far off: its terms are large and nearly cancel. Export it again, leave it "
                "in float64, and convert its output instead.",
                UserWarning,
                stacklevel=5,
            )
