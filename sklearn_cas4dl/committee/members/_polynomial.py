"""A sparse Legendre expansion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import stats

from ..._core.linalg import sure_cholesky, whitener
from ..._core.rows import row_keys
from ..._core.typing import Array
from ...gp import Derivatives, FeaturePosterior, Trained, left_out_by_leverage
from ...storage import Check, Field, Record, flag, floats, instance, number, optional
from ...surrogate import Chain, Map, Piece, Polynomial, Scaling, legendre_basis
from .._levels import Groups, Levels, groups_of
from .._member import LearningTask, Member, Model, Tier
from .._sweeps import shared_levels
from .._training_set import TrainingSet

MOST_CANDIDATES = 2000
MOST_DEGREE = 48
MOST_TERMS = 400
TERMS_A_POINT = 0.7
TERM_FLATTERY = 3.0  # in log risk, of one term a row; Akaike's 2 holds for terms fixed in advance
SEARCH_ROWS = 4096
LOST_TRAIL = np.log(100)  # a search this far behind the last fit's terms went astray
OVERHANG = 1.05  # of the box; every polynomial goes on this far
MOST_REACH = 1e3  # likewise; none goes further
PATIENCE = 20  # terms that may be added without a gain
DERIVATIVES_A_RUN, DERIVATIVES_RANGE = 4, (500, 2000)
TERMS_A_DERIVATIVE = 0.2
FIRST_SLOPE_WEIGHT, SLOPE_WEIGHTS = 0.1, (1e-6, 1e3)  # the values' noise over the derivatives'


@dataclass(frozen=True)
class PolynomialState:
    """A fitted polynomial of a standardised output, with the rows that it rests on."""

    to_box: Map
    polynomial: Polynomial
    outputs: Scaling
    noise: float
    X: Array
    weights: Array
    derivatives: Derivatives | None = None  # along directions in the box
    slope_weight: float = FIRST_SLOPE_WEIGHT
    has_reach: bool = False  # older files keep their bars beyond the box


@dataclass(frozen=True)
class SparsePolynomial(Model):
    state: PolynomialState | None = None

    learns = ("number", "mode")
    uses_derivatives = True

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
        n_passes = max(1, round(6 * effort))
        if data.derivatives and len(X) <= SEARCH_ROWS:
            return self._fitted_with_derivatives(data, to_box, start, n_passes, most)
        degrees = _search(
            lambda terms: legendre_basis(T[rows], terms) * root[rows, None],
            (root * Y[:, 0])[rows],
            TermLimits.of(data),
            start,
            n_passes,
            most,
        )
        basis = legendre_basis(T, degrees)
        coefficients = np.linalg.lstsq(basis * root[:, None], Y * root[:, None], rcond=None)[0]
        residuals = Y - basis @ coefficients
        noise = float(weights @ residuals[:, 0] ** 2) / max(len(X) - len(degrees), 1) + 1e-32
        polynomial = Polynomial(degrees, coefficients)
        state = PolynomialState(to_box, polynomial, outputs, noise, X, weights)
        variances = SparsePolynomial(state).posterior.variance(X)[:, None]
        residuals, variances = left_out_by_leverage(residuals, variances, noise / weights[:, None])
        return _trained(state, residuals, variances)

    def _fitted_with_derivatives(
        self, data: TrainingSet, to_box: Map, start: Array | None, n_passes: int, most: int
    ) -> Trained:
        """They are further rows, weighted so that their residuals are as large as the values'."""
        assert data.derivatives is not None
        T, n, outputs = to_box(data.X), len(data.X), Scaling.of(data.Y, data.weights)
        seen = data.derivatives.thinned(int(np.clip(DERIVATIVES_A_RUN * n, *DERIVATIVES_RANGE)))
        seen = seen.with_slopes(seen.slopes * outputs.factor).through(to_box, data.X)
        targets = np.vstack([outputs.apply(data.Y), seen.slopes])
        weight = FIRST_SLOPE_WEIGHT if self.state is None else self.state.slope_weight
        root = _row_scale(data.weights, seen, weight)
        degrees = _search(
            lambda terms: _observed(T, terms, seen) * root,
            (targets * root)[:, 0],
            TermLimits.of(data),
            start,
            n_passes,
            min(MOST_TERMS, most + int(TERMS_A_DERIVATIVE * len(seen))),
        )
        basis, runs = _observed(T, degrees, seen), np.append(np.arange(n), seen.rows)
        for turn in range(3):
            root = _row_scale(data.weights, seen, weight)
            rows = basis * root
            coefficients = np.linalg.lstsq(rows, targets * root, rcond=None)[0]
            misses = targets * root - rows @ coefficients
            if turn < 2:
                slack = (1 - np.square(np.linalg.qr(rows)[0]).sum(1)).clip(min=1e-6)
                noises = [np.sum(misses[k] ** 2) / slack[k].sum() for k in np.s_[:n, n:]]
                ratio = (noises[0] + 1e-30) / (noises[1] + 1e-30)
                weight = float(np.clip(weight * ratio, *SLOPE_WEIGHTS))
        noise = float(np.sum(misses**2)) / max(len(rows) - len(degrees), 1) + 1e-32
        polynomial = Polynomial(degrees, coefficients)
        state = PolynomialState(
            to_box, polynomial, outputs, noise, data.X, data.weights, seen, weight
        )
        posterior = SparsePolynomial(state).posterior
        residuals, variances = posterior.leave_runs_out(rows.__getitem__, misses, runs, n)
        return _trained(state, residuals / root[:n], variances / root[:n] ** 2)

    def run_variance(self, X: Array) -> Array:
        """Beyond the box, add what the next degree could do, and what being held constant costs."""
        state = self.state
        assert state is not None
        variance = super().run_variance(X)
        if not state.has_reach:
            return variance
        free = np.abs((X - state.to_box.center) * state.to_box.factor)
        beyond = (free > OVERHANG).any(1)
        free, degrees = free[beyond], _first_missing(state.polynomial.degrees)
        held = np.minimum(free, state.to_box.high)
        growth = np.cosh(degrees * np.arccosh(held.clip(min=OVERHANG)))
        growth -= np.cosh(degrees * np.arccosh(OVERHANG))
        variance[beyond, 0] += (state.noise * growth**2 + (free - held) ** 2).sum(1)
        return variance

    @property
    def handicap(self) -> float:
        """Its terms were picked by the very residuals that it leaves out, so each flatters them."""
        assert self.state is not None
        if self.state.derivatives:  # they let it pick more terms than there are values
            return 1.0
        return TERM_FLATTERY * self.n_terms / len(self.state.X)

    @property
    def n_terms(self) -> int:
        return 0 if self.state is None else len(self.state.polynomial.degrees)

    @cached_property
    def piece(self) -> Piece:
        assert self.state is not None
        return Chain([self.state.to_box, self.state.polynomial, self.state.outputs.undo_piece()])

    @cached_property
    def posterior(self) -> FeaturePosterior:
        state = self.state
        assert state is not None

        def features(X: Array) -> Array:
            return state.polynomial.basis(state.to_box(X))

        if (seen := state.derivatives) is None:
            return FeaturePosterior.given(features, state.X, state.weights, state.noise)
        rows = _observed(state.to_box(state.X), state.polynomial.degrees, seen)
        rows *= _row_scale(state.weights, seen, state.slope_weight)
        factor = sure_cholesky(rows.T @ rows, state.noise)
        return FeaturePosterior(features, whitener(factor), state.noise)

    @classmethod
    def records(cls) -> list[Record]:
        state: dict[str, Field | Check] = dict(
            to_box=instance(Map),
            polynomial=instance(Polynomial),
            outputs=instance(Scaling),
            noise=number,
            X=floats("rows", None),
            weights=floats("rows"),
            derivatives=Field(optional(instance(Derivatives)), default=None),
            slope_weight=Field(number, default=FIRST_SLOPE_WEIGHT),
            has_reach=Field(flag, default=False),
        )
        return [
            Record("member.polynomial", cls, dict(state=optional(instance(PolynomialState)))),
            Record("member.polynomial.expansion", PolynomialState, state),
        ]


def _trained(state: PolynomialState, residuals: Array, variances: Array) -> Trained:
    limits = _reach(state.polynomial.degrees, float(np.sqrt(np.mean(residuals**2))))
    state = replace(state, to_box=replace(state.to_box, low=-limits, high=limits), has_reach=True)
    return Trained(SparsePolynomial(state), residuals * state.outputs.spread, variances)


def _observed(T: Array, degrees: Array, seen: Derivatives) -> Array:
    """Return the terms' values at the training rows, and then their derivatives."""
    terms = Polynomial(degrees, np.empty((len(degrees), 0)))
    return np.vstack([terms.basis(T), terms.basis_slopes(T, seen.rows, seen.directions)])


def _row_scale(weights: Array, seen: Derivatives, slope_weight: float) -> Array:
    return np.sqrt(np.append(weights, slope_weight * weights[seen.rows]))[:, None]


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


@dataclass(frozen=True)
class TermLimits:
    """The terms that the runs' design can tell apart.

    Another would fit the runs as well and swing between them, where no residual shows it.
    """

    highest: Array  # degree, by input
    never_together: Array  # marks the pairs of inputs that no run moves both of
    groups: Groups | None

    @classmethod
    def of(cls, data: TrainingSet) -> "TermLimits":
        highest, patterns = np.full(data.X.shape[1], MOST_DEGREE), set()
        for j, column in enumerate(data.X.T):
            levels, n_known = Levels.of(column), len(np.unique(column))
            if n_shared := len(shared_levels(levels, data)):
                is_twin = levels.pattern in patterns  # the raw form of a logged input
                n_known = 0 if is_twin else n_shared
                patterns.add(levels.pattern)
            elif n_known > data.n_points / 2:
                continue
            if data.derivatives and data.derivatives.directions[:, j].any():
                n_known *= 2
            # Least squares on n even levels is stable up to a degree of about 2 sqrt(n).
            highest[j] = np.clip(min(n_known - 1, np.ceil(2 * n_known**0.5)), 0, MOST_DEGREE)
        if data.derivatives:  # they show what each input does at every run
            return cls(highest, np.zeros((len(highest),) * 2, dtype=bool), None)
        usual = stats.mode(data.X).mode
        moved = 1.0 * (usual != data.X)
        return cls(highest, np.triu(moved.T @ moved == 0, 1), groups_of(data.X))

    def among(self, terms: Array) -> Array:
        terms = terms[((terms >= 0) & (terms <= self.highest)).all(1)]
        if not self.never_together.any():
            return terms
        has = 1.0 * (terms > 0)
        return terms[~(has @ self.never_together * has).any(1)]

    def usable(self, terms: Array, picked: list[int]) -> Array | bool:
        """Keep the factors in the groups' inputs fewer than the groups, or they would fit any."""
        if self.groups is None:
            return True
        factors = row_keys(terms[:, self.groups.columns])
        has_room = len(set(factors[picked])) + 1 <= TERMS_A_POINT * (self.groups.by_row.max() + 1)
        return has_room or np.isin(factors, factors[picked])


def _neighbours(degrees: Array, allowed: TermLimits, limit: int) -> Array:
    """List the terms, then those near each in turn. Steps of 2 follow odd and even functions."""
    unit = np.eye(degrees.shape[1], dtype=np.int64)
    steps = np.vstack([unit, 2 * unit, -unit])
    near = (degrees[: max(1, 4 * limit // len(steps)), None] + steps).reshape(-1, len(unit))
    terms = np.vstack([degrees, allowed.among(near)])
    return terms[np.sort(np.unique(row_keys(terms), return_index=True)[1])][:limit]


def _search(
    columns_of: Callable[[Array], Array],
    y: Array,
    allowed: TermLimits,
    start: Array | None,
    n_passes: int,
    most: int,
) -> Array:
    """Grow the terms from those of the last fit, by orthogonal least squares on weighted rows."""

    def ordered(terms: Array) -> tuple[list[int], int, float]:
        return _greedy_columns(columns_of(terms), y, most, partial(allowed.usable, terms))

    constant = np.zeros((1, len(allowed.highest)), dtype=np.int64)
    basics = _neighbours(constant, allowed, MOST_CANDIDATES)
    basics = _neighbours(basics, allowed, min(500, 2 * len(y)))
    start = None if start is None else allowed.among(start)
    degrees = terms = constant if start is None else start
    best = np.inf
    for _ in range(n_passes):
        candidates = np.vstack([constant, basics, _neighbours(terms, allowed, MOST_CANDIDATES)])
        candidates = candidates[np.sort(np.unique(row_keys(candidates), return_index=True)[1])]
        order, size, score = ordered(candidates)
        gain, terms = best - score, candidates[order]
        if gain > 0:
            best, degrees = score, terms[:size]
        if gain < 0.05:
            break
    # Runs that crowd onto a threshold are nearly dependent, which can lead the search off a plane.
    plane = allowed.among(np.vstack([constant, np.eye(constant.size, dtype=np.int64)]))
    for known in [plane] if start is None else [start, plane]:
        order, size, score = ordered(known)
        if score + LOST_TRAIL < best:
            best, degrees = score, known[order[:size]]
    return degrees


def _greedy_columns(
    columns: Array, y: Array, most: int, may_follow: Callable[[list[int]], Array | bool]
) -> tuple[list[int], int, float]:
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
        usable = (norms > floor) & may_follow(order)
        if size - best_size >= PATIENCE or not usable.any():
            break
        pick = int(np.argmax(np.where(usable, overlaps**2 / np.maximum(norms, floor), -1)))
    return order, best_size, float(best)
