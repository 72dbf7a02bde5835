"""A light process that has seen derivatives too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from .._core.typing import Array
from ._consistency import wrong_inputs
from ._derivatives import Derivatives
from ._hermite import HermiteKernel
from ._light import (
    PROFILES,
    TUNING_ROWS,
    LightProcess,
    TrendKernel,
    length_prior,
    start_and_bounds,
)
from ._likelihood import Likelihood

MOST_DERIVATIVES, TUNING_DERIVATIVES = 800, 240
# A derivative's noise over the mean square of its kind: where tuning starts, and its bounds.
FIRST_NOISE, NOISES = 1e-3, (1e-10, 1e2)
HARMFUL = 2  # times the leave-one-out error without them, from which derivatives are dropped
STEP = 1e-5  # of a finite difference, over the input's size: its logarithm may be taken
LEAST_SIZE = 1e-4  # of the input's greatest size


def light_process(
    embed: Callable[[Array], Array],
    X: Array,
    Y: Array,
    slack: Array | None = None,
    profiles: Sequence[str] = PROFILES,
    dY: Array | None = None,
) -> LightProcess:
    """Fit a `LightProcess`, with whichever of ``dY`` (rows, outputs, inputs) are not NaN."""
    slack = np.zeros(len(X)) if slack is None else slack
    plain = LightProcess(embed, X, Y, slack, profiles)
    if dY is None or not (seen := _derivatives(embed, X, Y, dY)):
        return plain
    helped = DerivativeProcess(embed, X, Y, slack, profiles, seen)
    # Derivatives outnumber the values, so the likelihood would side with wrong ones.
    misses = [np.mean(abs(each.left_out()[0] - Y) / each.spread) for each in (plain, helped)]
    return plain if misses[1] > HARMFUL * misses[0] else helped


def _derivatives(
    embed: Callable[[Array], Array], X: Array, Y: Array, dY: Array
) -> Derivatives | None:
    """List them along unit steps of the coordinates, but for inputs that the values contradict."""
    U = embed(X)
    tangents = np.zeros((*X.shape, U.shape[1]))
    for j in np.flatnonzero(np.isfinite(dY).any((0, 1))):
        sizes, step = abs(X[:, j]), np.zeros(X.shape)
        step[:, j] = STEP * np.maximum(sizes, LEAST_SIZE * (sizes.max() or 1.0))
        tangents[:, j] = (embed(X + step) - embed(X - step)) / (2 * step[:, [j]])
    speeds = np.linalg.norm(tangents, axis=2)
    speeds[speeds == 0] = np.nan  # a category, or an input that is held fixed
    slopes = dY / speeds[:, None]
    inputs, columns = np.nonzero(tangents.any(0))
    by_coordinate = np.full(U.shape, np.nan)
    by_coordinate[:, columns] = slopes[:, 0, inputs]
    slopes[:, :, inputs[wrong_inputs(U, Y[:, 0], by_coordinate)[columns]]] = np.nan
    return Derivatives.of(slopes, np.nan_to_num(tangents / speeds[..., None]))


@dataclass
class LightRows:
    """Standardised values at ``U``, and then derivatives.

    ``theta`` is a `TrendKernel`'s, and then the logarithm of the derivatives' own noise.
    """

    U: Array
    Y: Array
    slack: Array
    seen: Derivatives

    @cached_property
    def targets(self) -> Array:
        return np.vstack([self.Y, self.seen.slopes])

    @cached_property
    def runs(self) -> Array:
        return np.append(np.arange(len(self.U)), self.seen.rows)

    @cached_property
    def linear(self) -> Array:
        """What each row observes of the coordinates themselves."""
        return np.vstack([self.U, self.seen.directions])

    def radial(self, theta: Array, profile: str) -> HermiteKernel:
        lengths = np.exp(theta[:-4])
        seen = replace(self.seen, directions=self.seen.directions / lengths)
        return HermiteKernel(self.U / lengths, seen, profile)

    def matrix(self, radial: HermiteKernel, theta: Array) -> tuple[Array, Array]:
        """Return the covariance, and the linear trend's part of it."""
        trend = np.exp(theta[-4]) * self.linear @ self.linear.T
        K = radial.matrix() + trend
        K[: len(self.U), : len(self.U)] += 1
        return K, trend

    def noises(self, theta: Array) -> Array:
        """Return each kind of noise as a row."""
        inexact = np.append(np.zeros(len(self.U)), self.seen.mean_squares())
        return np.exp(theta[-3:, None]) * [np.ones(len(self.runs)), self.slack[self.runs], inexact]

    def loss(self, theta: Array, profile: str) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient."""
        radial, noises = self.radial(theta, profile), self.noises(theta)
        K, trend = self.matrix(radial, theta)
        counts = np.full(self.Y.shape[1], 1 / self.Y.shape[1])
        if (likelihood := Likelihood.of(K, noises.sum(0), self.targets, counts)) is None:
            return 1e6, -np.eye(len(theta))[-3]  # points towards a larger nugget
        penalty, by_length = length_prior(theta[:-4])
        by_point, by_direction = radial.by_points(likelihood.sensitivity)
        by_length -= (by_point * radial.U).sum(0) + (by_direction * radial.seen.directions).sum(0)
        by_rest = [likelihood.by_covariance(trend), *map(likelihood.by_noise, noises)]
        return likelihood.loss + penalty, np.append(by_length, by_rest)

    def for_tuning(self) -> "LightRows":
        kept = np.zeros(len(self.U), dtype=bool)
        kept[np.linspace(0, len(kept) - 1, TUNING_ROWS).round().astype(int)] = True
        kept[self.seen.rows[0]] = True
        seen = self.seen.of_rows(kept)
        assert seen is not None
        return LightRows(
            self.U[kept], self.Y[kept], self.slack[kept], seen.thinned(TUNING_DERIVATIVES)
        )

    def tune(self, profile: str) -> tuple[float, Array, str]:
        """Return the least loss, over the number of rows, and where it is."""
        start, bounds = start_and_bounds(self.U.shape[1])
        start, bounds = np.append(start, np.log(FIRST_NOISE)), np.vstack([bounds, np.log(NOISES)])
        options = {"maxfun": 30, "ftol": 1e-4}
        fit = optimize.minimize(self.loss, start, profile, jac=True, bounds=bounds, options=options)
        return float(fit.fun) / len(self.runs), fit.x, profile


class DerivativeProcess(LightProcess):
    """``seen`` has the derivatives, along directions of unit length in the coordinates.

    Their noise is learned apart from the values', as an adjoint is often inexact.
    """

    def __init__(
        self,
        embed: Callable[[Array], Array],
        X: Array,
        Y: Array,
        slack: Array,
        profiles: Sequence[str],
        seen: Derivatives,
    ) -> None:
        self._standardise(embed, X, Y)
        rows = LightRows(self.U, self.Y, slack, seen.with_slopes(seen.slopes / self.spread))
        few = rows.for_tuning()
        loss, theta, profile = min(map(few.tune, profiles), key=lambda fit: fit[0])
        self.loss = loss + np.log(self.spread).mean()
        self.counts = np.bincount(rows.runs)
        self._rows = rows = replace(rows, seen=rows.seen.thinned(MOST_DERIVATIVES))
        self.kernel, self._radial = TrendKernel(theta[:-1], profile), rows.radial(theta, profile)
        K = rows.matrix(replace(self._radial), theta)[0]  # a copy's large caches are freed
        self._condition(K, rows.targets, slack[rows.runs], rows.noises(theta)[-1])
        self._find_amplitudes()

    def _with_seen(self, U: Array) -> Array:
        lengths, trend = np.exp(self.kernel.theta[:-3]), np.exp(self.kernel.theta[-3])
        K = self._radial.with_values_at(U / lengths) + (trend * U) @ self._rows.linear.T
        K[:, : len(self.U)] += 1
        return K

    def _leave_one_out(self) -> tuple[Array, Array]:
        return self._posterior.leave_runs_out(self._rows.targets, self._rows.runs, len(self.U))
