"""A member: a model, with what it sees of the inputs and the output, and its record of tests."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.norms import TINY
from .._core.typing import Array, Posterior
from ..gp import Derivatives, ScaledPosterior, SumPosterior
from ..surrogate import Chain, Join, Layer, Map, Piece, Sum
from ..transforms import Warp
from ._baseline import Correction
from ._model import Model
from ._training_set import CHUNK_VALUES, TrainingSet, thinned

# A member remembers its tests on half as many rows as there are runs, but on at least so many.
FEWEST_KEPT = 20
# A warped output is never predicted further than this above the runs, so it cannot overflow.
MOST_HEADROOM = 10.0
# Members get up to so many further inputs, along which the gradients are largest.
MOST_DIRECTIONS = 4
# The noise's share of a member's variance is measured at no more points than this.
MOST_FOR_NOISE_SHARE = 128


@dataclass(frozen=True)
class HeldOut:
    """A member's predictions of rows before it trained on them, oldest first."""

    keys: Array
    errors: Array
    expected: Array  # the variance that it claimed for each

    def then(self, later: "HeldOut", most: int) -> "HeldOut":
        """Append later tests, and keep the last ``most``."""
        keys = np.concatenate([self.keys, later.keys])
        errors = np.concatenate([self.errors, later.errors])
        expected = np.concatenate([self.expected, later.expected])
        return HeldOut(keys[-most:], errors[-most:], expected[-most:])

    def of(self, keys: Array) -> "HeldOut":
        """Pick these rows, all of which are on record."""
        order = np.argsort(self.keys)
        rows = order[np.searchsorted(self.keys, keys, sorter=order)]
        return HeldOut(keys, self.errors[rows], self.expected[rows])


@dataclass(frozen=True)
class Member(Caching):
    """A model in an ensemble. It predicts

        y(x) = warp⁻¹(model(inputs(x)) + shift) + factor · baseline(x),

    where it may lack the ``warp``, or the ``correction`` that holds the baseline and its factor.
    """

    name: str
    model: Model
    view: Piece  # from the features to the model's inputs, but for the `directions`
    warp: Warp | None = None
    correction: Correction | None = None
    held_out: HeldOut | None = None
    left_out: Array | None = None  # approximate residuals by training row; None until trained
    left_out_variance: Array | None = None  # summed over the outputs
    scale: Array = field(default_factory=lambda: np.ones(1))  # fits its variances to those
    total_scale: float = 1.0  # does the same for its posterior, for all outputs together
    ceiling: float = 0.0  # of the warped output
    typical_square: float = 1.0  # converts the noise of the warped output to that of y
    claimed: float = np.inf  # its own idea of its mean squared error over the inputs
    noise_share: float = 0.0  # of that error
    shift: float = 0.0  # of the warped output, which makes the prediction the noisy runs' mean
    directions: Array | None = None  # the gradients' leading ones, as columns, in the main features

    @property
    def label(self) -> str:
        if self.warp is None:
            return self.name
        return f"{self.name}, {self.warp.name}"

    @property
    def is_trained(self) -> bool:
        return self.left_out is not None

    # Predicting

    @cached_property
    def inputs(self) -> Piece:
        """From the features to the model's inputs."""
        if self.directions is None:
            return self.view
        n_main, count = self.directions.shape
        along = Chain([Map(columns=np.arange(n_main)), Layer(self.directions, np.zeros(count))])
        return Join([self.view, along])

    @cached_property
    def piece(self) -> Piece:
        steps = [self.inputs, self.model.piece]
        if self.warp is not None:
            steps += [Map(high=self.ceiling, offset=self.shift), self.warp.inverse_piece()]
        if self.correction is None or not self.correction.subtracts:
            return Chain(steps)
        return Sum([Chain(steps), self.correction.values], [1.0, self.correction.factor])

    def _gain(self, mean: Array) -> Array:
        """Return |dy/dz| at these predictions, which turns an error in z into one in y."""
        assert self.warp is not None
        with np.errstate(divide="ignore"):  # A prediction may have underflowed onto a limit.
            return np.abs(self.warp.inverse_slope(self.warp(mean)))

    def run_variance(self, X: Array, mean: Array) -> Array:
        """Return the variance of a new run about the member's ``mean``, noise included."""
        variance = self._in_own_units(self.model.run_variance(self.inputs(X)), mean)
        if self.correction is not None:
            variance = variance + self.correction.variance(X)
        return variance + TINY

    def noise_variance(self, X: Array, mean: Array) -> Array:
        return self._in_own_units(self.model.noise_variance(self.inputs(X)), mean)

    def _in_own_units(self, of_model: Array, mean: Array) -> Array:
        if self.warp is None:
            return of_model * self.scale
        return of_model * self.scale * self._gain(mean) ** 2

    def cut_by_ceiling(self, X: Array) -> Array | float:
        """Return how much further its prediction would go without the `ceiling`."""
        if self.warp is None:
            return 0.0
        z = self.model.piece(self.inputs(X)).clip(self.ceiling, self.ceiling + MOST_HEADROOM)
        return np.abs(self.warp.inverse(z) - self.warp.inverse(self.ceiling))

    def posterior(self) -> Posterior:
        """Return the uncertainty of all outputs together, in their own units."""
        inner = SumPosterior([(self.total_scale, self.model.posterior)], self.inputs)
        if self.warp is None:
            return inner
        noise = inner.noise * self.typical_square
        return ScaledPosterior(inner, lambda X: self._gain(self.piece(X)[:, 0]), noise)

    # Training. Each step returns a new member.

    def test(self, data: TrainingSet, rows: Array) -> "Member":
        """Record its errors on rows that it has not seen."""
        rows = rows[np.argsort(data.ranks[rows], kind="stable")]
        mean = self.piece(data.X[rows])
        errors = data.Y[rows] - mean
        expected = self.run_variance(data.X[rows], mean)
        # An output that had never varied claims no variance, which says nothing of calibration.
        expected = np.where(expected > TINY, expected, errors**2 + TINY)
        tests = HeldOut(data.keys[rows], errors, expected)
        if self.held_out is not None:
            tests = self.held_out.then(tests, max(FEWEST_KEPT, len(data.X) // 2))
        return replace(self, held_out=tests)

    def retrain(self, data: TrainingSet, effort: float) -> "Member":
        """Fit all rows. A new member first fits the earlier ones, to be tested on the latest."""
        new = self
        if self.held_out is None and data.latest.any():
            new = new._fit(data.earlier(), effort)
            new = new.test(data, np.flatnonzero(data.latest))
        new = new._fit(data, effort)
        return replace(new, claimed=new._claim(data), noise_share=new._find_noise_share(data))

    def _claim(self, data: TrainingSet) -> float:
        """At a training row the variance says nothing about new inputs, but leaving it out does."""
        assert self.left_out is not None
        claims = self.left_out**2
        if len(data.reference):
            at_reference = self.run_variance(data.reference, self.piece(data.reference))
            claims = np.vstack([at_reference, claims])
        return float(data.measure @ claims @ data.metric) + TINY

    def _find_noise_share(self, data: TrainingSet) -> float:
        """Take both variances at the same points, since through a warp both follow the level."""
        assert self.left_out_variance is not None
        has_pool = len(data.reference) > 0
        X = data.reference if has_pool else data.X
        some = thinned(len(X), min(MOST_FOR_NOISE_SHARE, CHUNK_VALUES / data.Y.shape[1]))
        mean = self.piece(X[some])
        noise = self.noise_variance(X[some], mean) @ data.metric
        if has_pool:
            total = self.run_variance(X[some], mean) @ data.metric
        else:
            total = self.left_out_variance[some]
        return float(np.fmin(noise.sum() / (total.sum() + TINY), 1.0))

    def _fit(self, data: TrainingSet, effort: float) -> "Member":
        """Take off the baseline, warp what is left, and fit the model to that."""
        new = self
        target = data.Y
        derivatives = data.derivatives
        if self.correction is not None:
            correction = self.correction.fitted(data)
            new = replace(new, correction=correction)
            target = correction.remainder(data)
            if derivatives and correction.subtracts:
                explained = correction.factor * derivatives.along(correction.values, data.X)
                derivatives = derivatives.with_slopes(derivatives.slopes - explained)
        if self.warp is not None:
            if derivatives:
                warp_slopes = self.warp.slope(target[derivatives.rows])
                derivatives = derivatives.with_slopes(derivatives.slopes * warp_slopes)
            target = self.warp(target)
            ceiling = target.max() + min(np.ptp(target) / 2, MOST_HEADROOM)
            typical_square = self.warp.inverse_slope(target.mean()) ** 2
            new = replace(new, ceiling=float(ceiling), typical_square=float(typical_square))
        new = new._with_directions(derivatives, data.n_main)

        model, residuals, variances = self.model.fit(
            new._set_for(data, target, derivatives), effort
        )
        # Rows that weigh next to nothing are hardly fitted, so their errors say nothing of others.
        rows = data.ranked_rows
        scale, total_scale = _scales(residuals[rows], variances[rows], data.metric)
        if self.warp is not None:
            residuals = residuals.clip(-MOST_HEADROOM, MOST_HEADROOM)
            noise = residuals * np.sqrt(np.minimum(model.posterior.noise / (variances + TINY), 1))
            new = replace(new, shift=self.warp.mean_shift(target[rows].mean(), noise[rows]))
        variances = variances * scale
        if self.warp is not None:
            left_out = target - residuals + new.shift
            residuals = data.Y - self.warp.inverse(left_out)
            variances = variances * self.warp.inverse_slope(left_out) ** 2
        return replace(
            new,
            model=model,
            left_out=residuals,
            left_out_variance=variances @ data.metric,
            scale=scale,
            total_scale=total_scale,
        )

    def _with_directions(self, derivatives: Derivatives | None, n_main: int) -> "Member":
        """A warm start needs as many inputs as before, and directions of the same sign."""
        is_settled = self.is_trained and self.directions is None
        if not derivatives or n_main < 2 or is_settled or not self.model.takes_directions:
            return self
        directions = derivatives.leading_directions(n_main, min(MOST_DIRECTIONS, n_main // 2))
        if self.directions is not None:
            directions *= np.copysign(1, (directions * self.directions).sum(axis=0))
        return replace(self, directions=directions)

    def _set_for(self, data: TrainingSet, Y: Array, derivatives: Derivatives | None) -> TrainingSet:
        """Return the training set as the model sees it."""
        if not self.model.uses_derivatives:
            derivatives = None
        own = data.through(self.inputs, Y, derivatives)
        if self.directions is not None:
            # A direction reaches furthest in another corner of the box than the features do.
            corners = data.box[:, : data.n_main, None] * self.directions
            own.box[:, -corners.shape[2] :] = np.sort(corners, axis=0).sum(axis=1)
        return own


def _scales(residuals: Array, variances: Array, metric: Array) -> tuple[Array, float]:
    """Return the factors that make a model's variances as large as its squared residuals.

    The first is by output, where they share one variance. The second is for their sum.
    """
    if variances.shape[1] == 1:
        by_output = np.mean(residuals**2 / (variances + TINY), axis=0)
        return by_output, float(metric @ by_output)
    total = float(np.mean(residuals**2 @ metric / (variances @ metric + TINY)))
    return np.array([total]), total
