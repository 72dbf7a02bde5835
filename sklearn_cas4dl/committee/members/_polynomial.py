"""A sparse Legendre expansion."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.linalg import sure_cholesky, whitener
from ..._core.typing import Array
from ...gp import Derivatives, FeaturePosterior, Trained, left_out_by_leverage
from ...storage import Check, Field, Record, flag, floats, instance, number, optional
from ...surrogate import Chain, Map, Piece, Polynomial, Scaling
from .._member import Member
from .._model import Model
from .._task import LearningTask, Tier
from .._training_set import TrainingSet
from ._polynomial_search import TermSearch
from ._polynomial_terms import TERMS_A_POINT, TermLimits

MOST_TERMS = 400
# The search for terms takes this many passes at full effort, on at most this many runs.
SEARCH_PASSES = 6
SEARCH_ROWS = 4096

# The box spans [-1, 1]. Outside it, an input is followed at least this far, and then held constant.
LEAST_REACH = 1.05
# Beyond this, terms could overflow.
MOST_REACH = 1e3

# The noise variance of a standardised output is at least that of rounding.
LEAST_NOISE = np.finfo(float).eps ** 2

# To save time, derivatives are thinned to this many, within a range.
DERIVATIVES_A_RUN = 4
DERIVATIVES_RANGE = (500, 2000)
# The slope weight is the values' noise variance over that of the derivatives. Its range keeps both
# kinds of row in the fit where one of them is matched to rounding.
FIRST_SLOPE_WEIGHT = 0.1
SLOPE_WEIGHT_RANGE = (1e-6, 1e3)


@dataclass(frozen=True)
class Design:
    """The rows of the least-squares problem: a value for each run, and then any derivatives."""

    points: Array  # (n_runs, n_inputs), in the box
    weights: Array  # (n_runs,)
    derivatives: Derivatives | None  # along directions in the box
    slope_weight: float

    @property
    def row_scale(self) -> Array:
        """The square root of each row's weight, of shape (n_rows, 1)."""
        weights = self.weights
        if self.derivatives:
            weights = np.append(weights, self.slope_weight * weights[self.derivatives.rows])
        return np.sqrt(weights)[:, None]

    def form_matrix(self, terms: Array) -> Array:
        """Return what each row measures of each term, weighted, of shape (n_rows, n_terms)."""
        basis = Polynomial(terms, np.empty((len(terms), 0)))
        matrix = basis.basis(self.points)
        derivatives = self.derivatives
        if derivatives:
            slopes = basis.basis_slopes(self.points, derivatives.rows, derivatives.directions)
            matrix = np.vstack([matrix, slopes])
        return matrix * self.row_scale

    def solve(self, terms: Array, targets: Array) -> tuple[Array, Array]:
        """Return the least-squares coefficients, and the weighted residuals."""
        matrix = self.form_matrix(terms)
        weighted_targets = targets * self.row_scale
        coefficients = np.linalg.lstsq(matrix, weighted_targets, rcond=None)[0]
        return coefficients, weighted_targets - matrix @ coefficients

    def balance(self, terms: Array, targets: Array) -> "Design":
        """Reweight the derivatives so that their residuals are as large as those of the values.

        Each kind's noise is its sum of squared residuals over its sum of 1 - leverage.
        """
        _, residuals = self.solve(terms, targets)
        leverages = np.square(np.linalg.qr(self.form_matrix(terms))[0]).sum(1)

        def estimate_noise(rows: slice) -> float:
            dof = np.sum(1 - leverages[rows])
            return np.sum(residuals[rows] ** 2) / max(dof, 1) + LEAST_NOISE

        n_runs = len(self.points)
        ratio = estimate_noise(slice(n_runs)) / estimate_noise(slice(n_runs, None))
        slope_weight = np.clip(self.slope_weight * ratio, *SLOPE_WEIGHT_RANGE)
        return replace(self, slope_weight=float(slope_weight))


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
    """A least-squares fit of a few products of Legendre polynomials, chosen by `TermSearch`.

    It leads where the output is very smooth or has few interactions, and can then be exact to
    rounding. It is poor at kinks and jumps. It learns from derivatives as further rows.
    """

    state: PolynomialState | None = None

    learns = ("number", "mode")
    uses_derivatives = True

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        if task.tier < Tier.MEDIUM:
            return []
        members = [Member("polynomial", cls(), task.views.both, warp) for warp in task.warps]
        if task.has_baseline:
            members.append(task.with_baseline("polynomial", cls(), corrects=True, sees=True))
        return members

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        extent = np.vstack([data.box, data.X])
        to_box = unit_box(np.array([extent.min(0), extent.max(0)]))
        outputs = Scaling.of(data.Y, data.weights)
        targets = outputs.apply(data.Y)

        derivatives = None
        if data.derivatives and len(data.X) <= SEARCH_ROWS:
            most = int(np.clip(DERIVATIVES_A_RUN * len(data.X), *DERIVATIVES_RANGE))
            derivatives = data.derivatives.thinned(most).through(to_box, data.X)
            derivatives = derivatives.with_slopes(derivatives.slopes * outputs.factor)
            targets = np.vstack([targets, derivatives.slopes])
        slope_weight = self.state.slope_weight if self.state else FIRST_SLOPE_WEIGHT
        design = Design(to_box(data.X), data.weights, derivatives, slope_weight)

        terms = self._choose_terms(data, design, targets, effort)
        if derivatives:
            design = design.balance(terms, targets)
        coefficients, residuals = design.solve(terms, targets)
        noise = np.sum(residuals**2) / max(len(targets) - len(terms), 1) + LEAST_NOISE
        state = PolynomialState(
            to_box=to_box,
            polynomial=Polynomial(terms, coefficients),
            outputs=outputs,
            noise=float(noise),
            X=data.X,
            weights=data.weights,
            derivatives=derivatives,
            slope_weight=design.slope_weight,
        )

        left_out, variances = SparsePolynomial(state)._leave_one_out(design, residuals)
        reach = _find_reach(terms, error=np.sqrt(np.mean(left_out**2)))
        state = replace(state, to_box=replace(to_box, low=-reach, high=reach), has_reach=True)
        return Trained(SparsePolynomial(state), left_out * outputs.spread, variances)

    def _choose_terms(
        self, data: TrainingSet, design: Design, targets: Array, effort: float
    ) -> Array:
        n_observations = data.n_points  # in which nearly equal points count once
        if design.derivatives:
            n_observations += len(design.derivatives)
        else:
            rows = slice(None, None, math.ceil(len(data.X) / SEARCH_ROWS))
            design = replace(design, points=design.points[rows], weights=design.weights[rows])
            targets = targets[rows]

        search = TermSearch(
            columns_of=design.form_matrix,
            targets=(targets * design.row_scale)[:, 0],
            limits=TermLimits.of(data),
            most_terms=min(MOST_TERMS, int(TERMS_A_POINT * n_observations)),
        )
        last_terms = self.state.polynomial.degrees if self.state else None
        return search.run(last_terms, n_passes=max(1, round(SEARCH_PASSES * effort)))

    def _leave_one_out(self, design: Design, weighted_residuals: Array) -> tuple[Array, Array]:
        """Return each run's residual, and its variance, had the coefficients not seen that run."""
        state = self.state
        assert state is not None
        n_runs = len(state.X)
        scale = design.row_scale[:n_runs]
        if state.derivatives is None:
            variances = self.posterior.variance(state.X)[:, None]
            row_noise = state.noise / scale**2
            return left_out_by_leverage(weighted_residuals / scale, variances, row_noise)

        # A run's derivatives would give its value away, so they are left out with it.
        matrix = design.form_matrix(state.polynomial.degrees)
        run_of_row = np.append(np.arange(n_runs), state.derivatives.rows)
        residuals, variances = self.posterior.leave_runs_out(
            lambda rows: matrix[rows], weighted_residuals, run_of_row, n_runs
        )
        return residuals / scale, variances / scale**2

    def run_variance(self, X: Array) -> Array:
        """Beyond the box, add what the next degree could do, and what being held constant costs.

        For an input at t, with next degree k and reach R, these add

            noise (T_k(min(t, R)) - T_k(LEAST_REACH))^2 + max(t - R, 0)^2,

        where T_k is the Chebyshev polynomial, which grows fastest of all of that degree.
        """
        state = self.state
        assert state is not None
        variance = super().run_variance(X)
        if not state.has_reach:
            return variance
        distances = np.abs((X - state.to_box.center) * state.to_box.factor)
        is_outside = (distances > LEAST_REACH).any(1)
        distances = distances[is_outside]
        held = np.minimum(distances, state.to_box.high)

        degrees = _next_degrees(state.polynomial.degrees)
        growth = np.cosh(degrees * np.arccosh(held.clip(min=LEAST_REACH)))
        growth -= np.cosh(degrees * np.arccosh(LEAST_REACH))
        variance[is_outside, 0] += (state.noise * growth**2 + (distances - held) ** 2).sum(1)
        return variance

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

        if state.derivatives is None:
            return FeaturePosterior.given(features, state.X, state.weights, state.noise)
        design = Design(state.to_box(state.X), state.weights, state.derivatives, state.slope_weight)
        matrix = design.form_matrix(state.polynomial.degrees)
        factor = sure_cholesky(matrix.T @ matrix, state.noise)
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


def unit_box(box: Array) -> Map:
    """Map the box, given as its least and its greatest corner, to [-1, 1] in each input."""
    low, high = box
    factor = 2 / np.maximum(high - low, 1e-12)
    return Map(center=(low + high) / 2, factor=factor, low=-LEAST_REACH, high=LEAST_REACH)


def _next_degrees(terms: Array) -> Array:
    """Return, for each input, the degree above its highest."""
    return terms.max(0) + 1


def _find_reach(terms: Array, error: float) -> Array:
    """Say how far each input may leave the box before it is held constant.

    An error of degree k grows no faster than the Chebyshev polynomial cosh(k arccosh t). The reach
    is the t at which the leave-one-out ``error`` would have grown to the output's spread, 1.
    """
    allowed_growth = 1 / np.clip(error, np.sqrt(LEAST_NOISE), 1)
    reach = np.cosh(np.arccosh(allowed_growth) / _next_degrees(terms))
    return reach.clip(LEAST_REACH, MOST_REACH)
