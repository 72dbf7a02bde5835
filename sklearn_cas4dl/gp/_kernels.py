"""Kernels, with the derivatives that tuning them needs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from .._core.typing import Array
from ..surrogate import Map, correlation

# The rows of a parameter table, which has a column an input.
LOG_LENGTH, WARP_CENTER, LOG_SHARPNESS, LOGIT_SHARE = range(4)


def table_of(theta: Array) -> Array:
    """A `Kernel`'s ``theta`` is its flattened parameter table, and then the log nugget."""
    return theta[:-1].reshape(4, -1)


def radial(U: Array, profile: str) -> tuple[Array, Array]:
    """Return the correlations K among points, at unit length scales, and their slope S.

    The slope is such that dK[i, k] / dU[i] = S[i, k] (U[k] - U[i]).
    """
    if profile == "gaussian":
        K = correlation(U, U, profile)
        return K, K
    r = np.minimum(cdist(U, U) * 5**0.5, 100)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    K = np.square(r, out=r)  # in place from here on, as tuning spends much of its time here
    K *= decay
    K /= 3
    K += slope
    slope *= 5 / 3
    return K, slope


@dataclass(frozen=True)
class Kernel:
    """A correlation function with a length scale for each input.

    ``profile`` is ``"gaussian"`` or ``"matern"`` (5/2). A ``product`` kernel multiplies
    one factor (1 - a) + a k an input, so small shares a make it nearly additive; it is Gaussian.
    A ``warped`` one first maps each input through asinh(s (x - c)), which can act as a logarithm,
    tame heavy tails, or add resolution near c.
    """

    profile: str
    product: bool
    warped: bool

    def _warp(self, table: Array) -> tuple[Array, Array, Array, Array]:
        """Return the centre, sharpness, scale and offset that keep -1 and 1 in place."""
        center, sharpness = table[WARP_CENTER], np.exp(table[LOG_SHARPNESS])
        low, high = (np.arcsinh(sharpness * (edge - center)) for edge in (-1.0, 1.0))
        unit = np.exp(-table[LOG_LENGTH]) / (high - low)
        return center, sharpness, 2 * unit, -(high + low) * unit

    def embed(self, X: Array, table: Array) -> Array:
        if not self.warped:
            return X * np.exp(-table[LOG_LENGTH])
        center, sharpness, scale, offset = self._warp(table)
        return np.arcsinh((X - center) * sharpness) * scale + offset

    def embedding(self, table: Array) -> Map:
        """Describe `embed` as a piece."""
        if not self.warped:
            return Map(factor=np.exp(-table[LOG_LENGTH]))
        center, sharpness, scale, offset = self._warp(table)
        return Map("asinh", center=center, factor=sharpness, scale=scale, offset=offset)

    def shares(self, table: Array) -> Array | None:
        return expit(table[LOGIT_SHARE]) if self.product else None

    def __call__(self, U: Array, table: Array) -> Array:
        """Correlate embedded points among themselves."""
        return correlation(U, U, self.profile, self.shares(table))

    def factor_slopes(self, U: Array, table: Array, K: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each input of a product, its slope as in `radial`, and dK / d logit(share)."""
        for u, share in zip(U.T, expit(table[LOGIT_SHARE]).tolist(), strict=True):
            factor = correlation(u[:, None], u[:, None], "gaussian")
            factor *= share
            slope = K * factor
            factor += 1 - share + 1e-300
            slope /= factor
            yield slope, slope - share * K
