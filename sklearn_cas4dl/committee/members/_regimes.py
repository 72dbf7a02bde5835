"""An output that jumps between two regimes: a fit of each, blended by the chance of either."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from ..._core.typing import Array, Posterior
from ...gp import ScaledPosterior, SignProcess, SumPosterior, Trained, classify
from ...storage import Record, floats, instance, list_of, number, optional
from ...surrogate import INPUT_STD, Chain, Join, Layer, Map, Piece, Product, Scaling, Sum
from .._member import TINY, LearningTask, Member, Model
from .._training_set import TrainingSet
from ._standard_kernel import GAUSSIAN, PRODUCT, PRODUCT_INPUTS, StandardKernel

FEWEST_A_SIDE = 4  # distinct points
LEAST_GAP = 0.4  # of the values' standard deviation
LEAST_LEVELLED_GAP = 1.0  # likewise, about a trend that was fitted to open it
LEAST_CONTRAST = 7.0  # the gap over the usual step between values, on its sparser side
NEIGHBOURING_STEPS = 5
POINTS_A_SLOPE = 5  # with fewer, a plane can open a gap between any two sets of points
TREND_PASSES, CUTS = 6, (0.2, 0.4, 0.6, 0.8)  # quantiles at which the first split is tried
MOST_CLASSIFIED = 300  # rows; those nearest the other side are kept
CLUE_EFFORT = 0.5
PROBIT_AS_TANH = 0.85  # the normal law's ndtr(z) is within 0.01 of (1 + tanh(0.85 z)) / 2
TOLD_BY_SIGN = 2 / np.pi  # the share of a centred normal variable's variance
MOST_SURPRISE = 3.0  # standard deviations; one run on the wrong side must not scale all the bars


def _above_gap(values: Array, least_gap: float) -> Array | None:
    """Mark the values above their widest gap, if that is far wider than the steps beside it."""
    ordered = np.sort(values)
    steps = np.diff(ordered)
    k = FEWEST_A_SIDE - 1 + int(steps[FEWEST_A_SIDE - 1 : 1 - FEWEST_A_SIDE].argmax())
    beside = steps[:k][-NEIGHBOURING_STEPS:], steps[k + 1 :][:NEIGHBOURING_STEPS]
    least = max(least_gap * values.std(), LEAST_CONTRAST * max(map(np.median, beside)))
    return values > ordered[k] if steps[k] > least else None


def _without_trend(X: Array, y: Array) -> Array:
    """Take off the slope of the two parallel planes that fit best, each to its own runs."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(X)), X]))[0]

    def off_plane(values: Array) -> Array:
        return values - basis @ (basis.T @ values)

    residuals = off_plane(y)[:, None]
    cuts = np.column_stack([y, residuals, X])  # each column of ``above`` is another start
    above = np.hstack([1.0 * (cuts > level) for level in np.quantile(cuts, CUTS, axis=0)])
    for _ in range(TREND_PASSES):
        steps = off_plane(above)
        heights = (steps * residuals).sum(0) / ((steps**2).sum(0) + 1e-9)
        left = residuals - heights * steps
        levelled = left + heights * above
        above = 1.0 * (levelled > heights / 2)
    return levelled[:, (left**2).sum(0).argmin()]


def upper_side(data: TrainingSet, y: Array) -> Array | None:
    """Mark the rows above a jump in ``y``, which shows as a gap in it or about its trend."""
    _, first, point_of = np.unique(data.ranks, return_index=True, return_inverse=True)
    if len(first) < 3 * FEWEST_A_SIDE:
        return None
    above = _above_gap(y[first], LEAST_GAP)
    if above is not None:
        return y > (y[first][above].min() + y[first][~above].max()) / 2
    if len(first) >= POINTS_A_SLOPE * (data.n_main + 2):
        levelled = _without_trend(data.X[first, : data.n_main], y[first])
        if levelled.std() > 1e-6 * y.std():  # else it is a plane and rounding
            above = _above_gap(levelled, LEAST_LEVELLED_GAP)
    return None if above is None else above[point_of]


def _fit_side(start: Model, data: TrainingSet, y: Array, rows: Array, effort: float) -> Trained:
    side = replace(data.of_scalar(y[rows]), X=data.X[rows], weights=data.weights[rows])
    return start.fitted(side, effort)


def _clues(data: TrainingSet, above: Array, sides: list[Trained]) -> list[Piece]:
    """A side's trend often foretells the jump, and so may that of an output that jumps with it."""
    trends = [fit.model.piece for fit in sides]
    for y in () if data.companions is None else data.companions.T:
        theirs = upper_side(data, y)
        if theirs is not None and len(np.unique(theirs == above)) == 1:
            fits = (_fit_side(_fresh(data), data, y, rows, CLUE_EFFORT) for rows in (~above, above))
            trends += [fit.model.piece for fit in fits]
    scalings = [Scaling.of(trend(data.X), None, INPUT_STD) for trend in trends]
    return [Chain([t, s.apply_piece()]) for t, s in zip(trends, scalings, strict=True)]


def _fresh(data: TrainingSet) -> Model:
    return StandardKernel(PRODUCT if data.n_main <= PRODUCT_INPUTS else GAUSSIAN)


def _nearest_the_other_side(X: Array, above: Array) -> Array:
    distances = np.empty(len(X))
    for rows in above, ~above:
        distances[rows] = KDTree(X[~rows]).query(X[rows])[0]
    return np.argsort(distances, kind="stable")[:MOST_CLASSIFIED]


@dataclass(frozen=True)
class Boundary:
    """Where the regimes meet: the zero of a process, which is positive on the upper side."""

    inputs: Piece  # of the process
    process: SignProcess
    width: float  # its usual standard deviation near the boundary

    @classmethod
    def of(cls, data: TrainingSet, above: Array, clues: list[Piece]) -> tuple["Boundary", Array]:
        """Also return each row's chance of lying on the upper side, had it been left out."""
        rows, X = _nearest_the_other_side(data.X, above), Join([Map(), *clues])(data.X)
        process, means, variances, _ = classify(X[rows], 2.0 * above[rows] - 1, len(clues))
        used = np.flatnonzero(process.rates + process.slopes)
        n_inputs = data.X.shape[1]
        inputs = Join([Map(), *(clues[j - n_inputs] for j in used[n_inputs:])])
        narrow = {name: getattr(process, name)[..., used] for name in ("X", "rates", "slopes")}
        chances = ndtr(means / np.sqrt(variances))
        width = np.average(np.sqrt(variances), weights=chances * (1 - chances) + 1e-12)
        boundary = cls(inputs, replace(process, **narrow), float(width))
        left_out = ndtr(boundary.scores(data.X)[0])
        left_out[rows] = chances
        return boundary, left_out

    def scores(self, X: Array) -> tuple[Array, Array]:
        """Return the process in its own standard deviations, and those."""
        X = self.inputs(X)
        stds = np.sqrt(self.process.posterior.variance(X) + self.process.nugget)
        return self.process.piece(X)[:, 0] / stds, stds

    def chance(self) -> Piece:
        """Describe the chance of the upper side, taking the process to have its usual width."""
        squash = Layer(np.array([[PROBIT_AS_TANH / self.width]]), np.zeros(1), "tanh")
        return Chain([self.inputs, self.process.piece, squash, Map(scale=0.5, offset=0.5)])


@dataclass
class DoubtPosterior:
    """The variance that comes of not knowing the side, with the correlations of the boundary."""

    boundary: Boundary
    jump: Piece
    noise: float = 0.0

    def variance(self, X: Array) -> Array:
        scores = self.boundary.scores(X)[0]
        return self.jump(X)[:, 0] ** 2 * ndtr(scores) * ndtr(-scores)

    def covariance(self, X: Array) -> Array:
        """A run tells only its side, so it settles less of its neighbours than a value would."""
        variances = self.variance(X)
        gains = np.sqrt(TOLD_BY_SIGN * variances) / self.boundary.scores(X)[1]
        covariance = self.boundary.process.posterior.covariance(self.boundary.inputs(X))
        covariance *= gains
        covariance *= gains[:, None]
        np.fill_diagonal(covariance, variances)
        return covariance


@dataclass(frozen=True)
class Regimes(Model):
    sides: Sequence[Model] = ()  # the lower and the upper; or one, if its rows show no jump
    scales: Array = field(default_factory=lambda: np.empty(0))  # of the sides' variances
    boundary: Boundary | None = None

    cost = 2.5

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        if upper_side(task.data, task.data.Y[:, 0]) is None:
            return []
        return [Member("two regimes", cls(), task.views.main)]

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        y = data.Y[:, 0]
        above = upper_side(data, y)
        masks = [np.ones(len(y), dtype=bool)] if above is None else [~above, above]
        starts = self.sides if len(self.sides) == len(masks) else [_fresh(data)] * len(masks)
        pairs = zip(starts, masks, strict=True)
        fits = [_fit_side(start, data, y, rows, effort) for start, rows in pairs]
        scales = np.array([np.mean(fit.residuals**2 / (fit.variances + TINY)) for fit in fits])
        new = Regimes([fit.model for fit in fits], scales)
        if above is None:
            return Trained(new, fits[0].residuals, scales * fits[0].variances)

        boundary, chance = Boundary.of(data, above, _clues(data, above, fits))
        means, variances = new._by_side(data.X)
        for k, (fit, rows) in enumerate(zip(fits, masks, strict=True)):
            means[rows, k] = y[rows] - fit.residuals[:, 0]
            variances[rows, k] = scales[k] * fit.variances[:, 0]
        chances = np.column_stack([1 - chance, chance])
        mean = (chances * means).sum(1, keepdims=True)
        variance = (chances * (variances + (means - mean) ** 2)).sum(1, keepdims=True)
        residuals = data.Y - mean
        variance = np.maximum(variance, (residuals / MOST_SURPRISE) ** 2)
        return Trained(replace(new, boundary=boundary), residuals, variance)

    def _by_side(self, X: Array) -> tuple[Array, Array]:
        """Return the means and the variances of a new run, a column a side."""
        means = np.hstack([side.piece(X) for side in self.sides])
        return means, self.scales * np.hstack([side.run_variance(X) for side in self.sides])

    @cached_property
    def piece(self) -> Piece:
        if self.boundary is None:
            return self.sides[0].piece
        parts = Join([*(side.piece for side in self.sides), self.boundary.chance()])
        lower, upper, chance = (Map(columns=[k]) for k in range(3))
        jump = Product([chance, Sum([upper, lower], [1.0, -1.0])])
        return Chain([parts, Sum([lower, jump], [1.0, 1.0])])

    def run_variance(self, X: Array) -> Array:
        """A point that may be on either side has the variance of that mixture."""
        means, variances = self._by_side(X)
        if self.boundary is None:
            return variances
        chances = ndtr(self.boundary.scores(X)[0][:, None] * [-1, 1])
        return (chances * (variances + (means - self.piece(X)) ** 2)).sum(1, keepdims=True)

    @cached_property
    def posterior(self) -> Posterior:
        """Each side counts where it is likely, and the boundary where the side is in doubt."""
        if (boundary := self.boundary) is None:
            return SumPosterior([(self.scales[0], self.sides[0].posterior)])

        def on_side(side: Model, sign: int) -> Posterior:
            own = side.posterior
            return ScaledPosterior(own, lambda X: ndtr(sign * boundary.scores(X)[0]), own.noise)

        sides = map(on_side, self.sides, (-1, 1))
        jump = Sum([side.piece for side in self.sides], [-1.0, 1.0])
        terms = [*zip(self.scales.tolist(), sides, strict=True)]
        return SumPosterior([*terms, (1.0, DoubtPosterior(boundary, jump))])

    @classmethod
    def records(cls) -> list[Record]:
        process = dict(
            X=floats("rows", "columns"),
            rates=floats("columns"),
            slopes=floats("columns"),
            nugget=number,
            sites=floats("rows"),
            coefficients=floats("rows"),
        )
        boundary = dict(inputs=instance(Piece), process=instance(SignProcess), width=number)
        own = dict(
            sides=list_of(instance(Model), "sides"),
            scales=floats("sides"),
            boundary=optional(instance(Boundary)),
        )
        return [
            Record("member.regimes", cls, own),
            Record("member.regimes.boundary", Boundary, boundary),
            Record("member.regimes.process", SignProcess, process),
        ]
