"""A sparse Legendre expansion, as a member of the committee."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.rows import row_keys
from ..._core.typing import Array, Posterior
from ...gp import FeaturePosterior, left_out_by_leverage
from ...surrogate import Chain, Map, Piece, Polynomial, Scaling, legendre_basis
from .._lesson import Lesson
from ._model import Fit, Model
from ._pursuit import greedy_columns

MOST_CANDIDATES = 2000
MOST_DEGREE = 48
MOST_TERMS = 400
SEARCH_ROWS = 4096
LOST_TRAIL = np.log(100)  # a search this far behind the last fit's terms went astray
OVERHANG = 1.05  # high degrees explode outside the box, so they are held constant beyond this


def unit_box(box: Array) -> Map:
    low, high = box
    factor = 2 / np.maximum(high - low, 1e-12)
    return Map(center=(low + high) / 2, factor=factor, low=-OVERHANG, high=OVERHANG)


def _neighbours(degrees: Array, limit: int) -> Array:
    """List the terms, then those near each in turn. Steps of 2 follow odd and even functions."""
    unit = np.eye(degrees.shape[1], dtype=np.int64)
    steps = np.vstack([unit, 2 * unit, -unit])
    near = (degrees[: max(1, 4 * limit // len(steps)), None] + steps).reshape(-1, len(unit))
    terms = np.vstack([degrees, near[(near.min(1) >= 0) & (near.max(1) <= MOST_DEGREE)]])
    return terms[np.sort(np.unique(row_keys(terms), return_index=True)[1])][:limit]


def _search(T: Array, y: Array, root: Array, start: Array | None, n_passes: int) -> Array:
    """Grow the terms from those of the last fit, by orthogonal least squares."""
    constant = np.zeros((1, T.shape[1]), dtype=np.int64)
    basics = _neighbours(_neighbours(constant, MOST_CANDIDATES), min(500, 2 * len(T)))
    degrees = terms = constant if start is None else start
    best = np.inf
    for _ in range(n_passes):
        candidates = np.vstack([constant, basics, _neighbours(terms, MOST_CANDIDATES)])
        candidates = candidates[np.sort(np.unique(row_keys(candidates), return_index=True)[1])]
        columns = legendre_basis(T, candidates) * root[:, None]
        order, size, score = greedy_columns(columns, root * y, MOST_TERMS)
        gain, terms = best - score, candidates[order]
        if gain > 0:
            best, degrees = score, terms[:size]
        if gain < 0.05:
            break
    if start is not None:
        order, size, score = greedy_columns(
            legendre_basis(T, start) * root[:, None], root * y, MOST_TERMS
        )
        if score + LOST_TRAIL < best:
            return start[order[:size]]
    return degrees


@dataclass(frozen=True)
class Expansion:
    """A fitted polynomial of a standardised output, with the rows that it rests on."""

    to_box: Piece
    polynomial: Polynomial
    outputs: Scaling
    noise: float
    X: Array
    weights: Array


@dataclass(frozen=True)
class SparsePolynomial(Model):
    state: Expansion | None = None

    def fitted(self, lesson: Lesson, effort: float) -> Fit:
        X, weights, root = lesson.X, lesson.weights, np.sqrt(lesson.weights)
        reach = np.vstack([lesson.box, X])
        to_box = unit_box(np.array([reach.min(0), reach.max(0)]))
        outputs = Scaling.of(lesson.Y, weights)
        T, Y = to_box(X), outputs.apply(lesson.Y)
        rows = slice(None, None, -(-len(X) // SEARCH_ROWS))
        start = None if self.state is None else self.state.polynomial.degrees
        degrees = _search(T[rows], Y[rows, 0], root[rows], start, max(1, round(6 * effort)))
        basis = legendre_basis(T, degrees)
        coefficients = np.linalg.lstsq(basis * root[:, None], Y * root[:, None], rcond=None)[0]
        residuals = Y - basis @ coefficients
        noise = float(weights @ residuals[:, 0] ** 2) / max(len(X) - len(degrees), 1) + 1e-32
        polynomial = Polynomial(degrees, coefficients)
        new = SparsePolynomial(Expansion(to_box, polynomial, outputs, noise, X, weights))
        variances = new.posterior.variance(X)[:, None]
        residuals, variances = left_out_by_leverage(residuals, variances, noise / weights[:, None])
        return Fit(new, residuals * outputs.spread, variances)

    @property
    def n_terms(self) -> int:
        return 0 if self.state is None else len(self.state.polynomial.degrees)

    @cached_property
    def piece(self) -> Piece:
        assert self.state is not None
        return Chain([self.state.to_box, self.state.polynomial, self.state.outputs.undo_piece()])

    @cached_property
    def posterior(self) -> Posterior:
        state = self.state
        assert state is not None
        return FeaturePosterior.given(
            lambda X: state.polynomial.basis(state.to_box(X)), state.X, state.weights, state.noise
        )
