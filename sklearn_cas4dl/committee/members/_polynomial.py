"""A sparse Legendre expansion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.rows import row_keys
from ..._core.typing import Array, Posterior
from ...gp import FeaturePosterior, Trained, left_out_by_leverage
from ...storage import Record, floats, instance, number, optional
from ...surrogate import Chain, Map, Piece, Polynomial, Scaling, legendre_basis
from .._member import LearningTask, Member, Model, Tier
from .._training_set import TrainingSet

MOST_CANDIDATES = 2000
MOST_DEGREE = 48
MOST_TERMS = 400
TERMS_A_POINT = 0.7
SEARCH_ROWS = 4096
LOST_TRAIL = np.log(100)  # a search this far behind the last fit's terms went astray
OVERHANG = 1.05  # of the box; every polynomial goes on this far
MOST_REACH = 1e3  # likewise; none goes further
PATIENCE = 20  # terms that may be added without a gain


@dataclass(frozen=True)
class PolynomialState:
    """A fitted polynomial of a standardised output, with the rows that it rests on."""

    to_box: Map
    polynomial: Polynomial
    outputs: Scaling
    noise: float
    X: Array
    weights: Array


@dataclass(frozen=True)
class SparsePolynomial(Model):
    state: PolynomialState | None = None

    learns = ("number", "mode")

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        if task.tier < Tier.MEDIUM:
            return []
        members = [Member("polynomial", cls(), task.views.both, sign) for sign in task.signs]
        if task.has_baseline:
            members.append(task.with_baseline("polynomial", cls(), corrects=True, sees=True))
        return members

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        X, weights, root = data.X, data.weights, np.sqrt(data.weights)
        reach = np.vstack([data.box, X])
        to_box = unit_box(np.array([reach.min(0), reach.max(0)]))
        outputs = Scaling.of(data.Y, weights)
        T, Y = to_box(X), outputs.apply(data.Y)
        rows = slice(None, None, -(-len(X) // SEARCH_ROWS))
        start = None if self.state is None else self.state.polynomial.degrees
        # Nearly equal points count once. With more terms it would pass through all the others,
        # whose leave-one-out residuals are then 0 / 0 and read as a perfect fit.
        most = min(MOST_TERMS, int(TERMS_A_POINT * data.n_points))
        degrees = _search(T[rows], Y[rows, 0], root[rows], start, max(1, round(6 * effort)), most)
        basis = legendre_basis(T, degrees)
        coefficients = np.linalg.lstsq(basis * root[:, None], Y * root[:, None], rcond=None)[0]
        residuals = Y - basis @ coefficients
        noise = float(weights @ residuals[:, 0] ** 2) / max(len(X) - len(degrees), 1) + 1e-32
        polynomial = Polynomial(degrees, coefficients)
        state = PolynomialState(to_box, polynomial, outputs, noise, X, weights)
        variances = SparsePolynomial(state).posterior.variance(X)[:, None]
        residuals, variances = left_out_by_leverage(residuals, variances, noise / weights[:, None])
        limits = _reach(degrees, float(np.sqrt(np.mean(residuals**2))))
        state = replace(state, to_box=replace(to_box, low=-limits, high=limits))
        return Trained(SparsePolynomial(state), residuals * outputs.spread, variances)

    def run_variance(self, X: Array) -> Array:
        """Beyond the box, add what the next degree could do, and what being held constant costs."""
        state = self.state
        assert state is not None
        variance = super().run_variance(X)
        free = np.abs((X - state.to_box.center) * state.to_box.factor)
        beyond = (free > OVERHANG).any(1)
        free, degrees = free[beyond], _first_missing(state.polynomial.degrees)
        held = np.minimum(free, state.to_box.high)
        growth = np.cosh(degrees * np.arccosh(held.clip(min=OVERHANG)))
        growth -= np.cosh(degrees * np.arccosh(OVERHANG))
        variance[beyond, 0] += (state.noise * growth**2 + (free - held) ** 2).sum(1)
        return variance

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

    @classmethod
    def records(cls) -> list[Record]:
        state = dict(
            to_box=instance(Map),
            polynomial=instance(Polynomial),
            outputs=instance(Scaling),
            noise=number,
            X=floats("rows", None),
            weights=floats("rows"),
        )
        return [
            Record("member.polynomial", cls, dict(state=optional(instance(PolynomialState)))),
            Record("member.polynomial.expansion", PolynomialState, state),
        ]


def unit_box(box: Array) -> Map:
    low, high = box
    factor = 2 / np.maximum(high - low, 1e-12)
    return Map(center=(low + high) / 2, factor=factor, low=-OVERHANG, high=OVERHANG)


def _first_missing(degrees: Array) -> Array:
    """Return, for each input, the degree above its highest."""
    return degrees.max(0) + 1


def _reach(degrees: Array, error: float) -> Array:
    """Say how far each input may leave the box before it is held constant.

    An error of degree k grows no faster than the Chebyshev polynomial cosh(k arccosh t). The reach
    is where the leave-one-out ``error`` would have grown to the output's spread.
    """
    headroom = np.arccosh(1 / np.clip(error, 1e-16, 1))
    return np.cosh(headroom / _first_missing(degrees)).clip(OVERHANG, MOST_REACH)


def _neighbours(degrees: Array, limit: int) -> Array:
    """List the terms, then those near each in turn. Steps of 2 follow odd and even functions."""
    unit = np.eye(degrees.shape[1], dtype=np.int64)
    steps = np.vstack([unit, 2 * unit, -unit])
    near = (degrees[: max(1, 4 * limit // len(steps)), None] + steps).reshape(-1, len(unit))
    terms = np.vstack([degrees, near[(near.min(1) >= 0) & (near.max(1) <= MOST_DEGREE)]])
    return terms[np.sort(np.unique(row_keys(terms), return_index=True)[1])][:limit]


def _search(
    T: Array, y: Array, root: Array, start: Array | None, n_passes: int, most: int
) -> Array:
    """Grow the terms from those of the last fit, by orthogonal least squares."""
    constant = np.zeros((1, T.shape[1]), dtype=np.int64)
    basics = _neighbours(_neighbours(constant, MOST_CANDIDATES), min(500, 2 * len(T)))
    degrees = terms = constant if start is None else start
    best = np.inf
    for _ in range(n_passes):
        candidates = np.vstack([constant, basics, _neighbours(terms, MOST_CANDIDATES)])
        candidates = candidates[np.sort(np.unique(row_keys(candidates), return_index=True)[1])]
        columns = legendre_basis(T, candidates) * root[:, None]
        order, size, score = _greedy_columns(columns, root * y, most)
        gain, terms = best - score, candidates[order]
        if gain > 0:
            best, degrees = score, terms[:size]
        if gain < 0.05:
            break
    # Runs that crowd onto a threshold are nearly dependent, which can lead the search off a plane.
    plane = np.vstack([constant, np.eye(T.shape[1], dtype=np.int64)])
    for known in [plane] if start is None else [start, plane]:
        columns = legendre_basis(T, known) * root[:, None]
        order, size, score = _greedy_columns(columns, root * y, most)
        if score + LOST_TRAIL < best:
            best, degrees = score, known[order[:size]]
    return degrees


def _greedy_columns(columns: Array, y: Array, most: int) -> tuple[list[int], int, float]:
    """Order columns by orthogonal least squares, column 0 first.

    Returns the order, how many of it to keep, and their score: the log of the leave-one-out
    error, plus a charge for each search, since the best of many columns always gains a little.
    """
    n_rows, n_columns = columns.shape
    most = max(1, min(most, n_columns, int(TERMS_A_POINT * n_rows)))
    basis, leverage, residual = np.empty((most, n_rows)), np.zeros(n_rows), y.copy()
    norms = np.einsum("ij,ij->j", columns, columns)
    floor, overlaps = 1e-9 * norms + 1e-300, residual @ columns
    order: list[int] = []
    pick, charge, best, best_size = 0, 0.0, np.inf, 1
    for size in range(1, most + 1):
        direction, earlier = columns[:, pick], basis[: size - 1]
        for _ in range(2):  # the second pass restores orthogonality
            direction = direction - (earlier @ direction) @ earlier
        basis[size - 1] = direction = direction / np.linalg.norm(direction)
        order.append(pick)
        residual -= (direction @ residual) * direction
        leverage += direction**2
        error = np.mean((residual / (1 - leverage).clip(min=1e-9)) ** 2)
        charge += np.log(n_columns) / max(n_rows - size, 1)
        if (score := np.log(error + 1e-28) + charge) < best:
            best, best_size = score, size
        # Two products beat one with two rows, which BLAS would first copy the matrix for.
        norms -= (direction @ columns) ** 2
        overlaps = residual @ columns
        usable = norms > floor
        if size - best_size >= PATIENCE or not usable.any():
            break
        pick = int(np.argmax(np.where(usable, overlaps**2 / np.maximum(norms, floor), -1)))
    return order, best_size, float(best)
