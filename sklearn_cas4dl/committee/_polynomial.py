"""A sparse Legendre expansion, as a member of the committee."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base import evaluate
from .._posterior import FeaturePosterior, SumPosterior, left_out_by_leverage
from .._rows import row_keys
from .._scaling import Scaling, as_tensor
from .._typing import Array, Posterior
from ._pursuit import greedy_columns

MOST_CANDIDATES = 2000
MOST_DEGREE = 48
MOST_TERMS = 400
SEARCH_ROWS = 4096


class LegendreBasis(torch.nn.Module):
    """Products of orthonormal Legendre polynomials on a box; a row of ``degrees`` each."""

    degrees: Tensor
    box: Tensor

    def __init__(self, degrees: Array, box: Array) -> None:
        super().__init__()
        self.register_buffer("degrees", torch.tensor(degrees, dtype=torch.int64))
        self.top_degree = int(degrees.max())
        self.register_buffer("box", as_tensor(box))

    def forward(self, X: Tensor) -> Tensor:
        low, high = self.box
        # High degrees explode outside the box, so they are held constant a little beyond it.
        t = ((2 * X - low - high) / (high - low).clamp(min=1e-12)).clamp(-1.05, 1.05).mT
        values = [torch.ones_like(t), t]
        for k in range(1, self.top_degree):
            values.append(((2 * k + 1) * t * values[k] - k * values[k - 1]) / (k + 1))
        table = torch.stack([v * (2 * k + 1) ** 0.5 for k, v in enumerate(values)], 1)
        total = table[0][self.degrees[:, 0]]
        for column, degrees in zip(table[1:], self.degrees.mT[1:], strict=True):
            total = total * column[degrees]
        return total.mT


class LegendreExpansion(LegendreBasis):
    coefficients: Tensor

    def __init__(self, degrees: Array, box: Array, coefficients: Array) -> None:
        super().__init__(degrees, box)
        self.register_buffer("coefficients", as_tensor(coefficients))

    def forward(self, X: Tensor) -> Tensor:
        return (super().forward(X) * self.coefficients).sum(1, keepdim=True)


def _neighbours(degrees: Array, limit: int) -> Array:
    """List the terms, then those near each in turn. Steps of 2 follow odd and even functions."""
    unit = np.eye(degrees.shape[1], dtype=np.int64)
    steps = np.vstack([unit, 2 * unit, -unit])
    near = (degrees[: max(1, 4 * limit // len(steps)), None] + steps).reshape(-1, len(unit))
    terms = np.vstack([degrees, near[(near.min(1) >= 0) & (near.max(1) <= MOST_DEGREE)]])
    return terms[np.sort(np.unique(row_keys(terms), return_index=True)[1])][:limit]


@dataclass
class Polynomial:
    """Grows its terms from those of the last fit, by orthogonal least squares."""

    box: Array
    degrees: Array | None = None

    def fit(self, X: Array, y: Array, weights: Array, effort: float) -> None:
        self.box = np.array([np.minimum(self.box[0], X.min(0)), np.maximum(self.box[1], X.max(0))])
        self.scaling, self.X, self.weights = Scaling.of(y[:, None], weights), X, weights
        root, scaled = np.sqrt(weights), self.scaling.apply(y[:, None])[:, 0]
        rows = slice(None, None, -(-len(X) // SEARCH_ROWS))
        seeds = np.zeros((1, X.shape[1]), dtype=np.int64)
        basics = _neighbours(_neighbours(seeds, MOST_CANDIDATES), min(500, 2 * len(X)))
        terms, best = seeds if self.degrees is None else self.degrees, np.inf
        for _ in range(max(1, round(6 * effort))):
            candidates = np.vstack([seeds, basics, _neighbours(terms, MOST_CANDIDATES)])
            candidates = candidates[np.sort(np.unique(row_keys(candidates), return_index=True)[1])]
            columns = evaluate(LegendreBasis(candidates, self.box), X[rows]) * root[rows, None]
            order, size, score = greedy_columns(columns, (root * scaled)[rows], MOST_TERMS)
            gain, terms = best - score, candidates[order]
            if gain > 0:
                best, self.degrees = score, terms[:size]
            if gain < 0.05:
                break
        basis = evaluate(self.basis(), X)
        self.coefficients = np.linalg.lstsq(basis * root[:, None], root * scaled, rcond=None)[0]
        self.residuals = scaled - basis @ self.coefficients
        self.noise = weights @ self.residuals**2 / max(len(X) - basis.shape[1], 1) + 1e-32

    def basis(self) -> LegendreBasis:
        assert self.degrees is not None
        return LegendreBasis(self.degrees, self.box)

    def module(self) -> torch.nn.Module:
        assert self.degrees is not None
        expansion = LegendreExpansion(self.degrees, self.box, self.coefficients)
        return torch.nn.Sequential(expansion, self.scaling.undo_module())

    def _unit_posterior(self) -> Posterior:
        basis = self.basis()
        return FeaturePosterior.given(
            lambda X: basis(as_tensor(X)), self.X, self.weights, self.noise
        )

    def posterior(self) -> Posterior:
        return SumPosterior([(self.scaling.spread[0] ** 2, self._unit_posterior())])

    def leave_one_out(self) -> tuple[Array, Array]:
        residuals, variances = left_out_by_leverage(
            self.residuals, self._unit_posterior().variance(self.X), self.noise / self.weights
        )
        return residuals * self.scaling.spread[0], variances * self.scaling.spread[0] ** 2
