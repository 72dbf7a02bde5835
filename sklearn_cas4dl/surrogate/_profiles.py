"""Correlation as a function of the distance between two points, at unit length scales.

Each profile takes squared distances d². Its derivatives are taken by -d² / 2, which makes them
positive and spares a division by the distance. The formulas are (4.9) and (4.17) of Rasmussen
and Williams, *Gaussian Processes for Machine Learning* (2006).
"""

from typing import ClassVar

import numpy as np

from .._core.typing import Array
from ._piece import frozen

# Exponents stop here, which avoids slow denormal numbers.
MOST_DECAY = 100.0

# NumPy takes these faster than Python's floats, which counts when one point is predicted.
_LEAST_EXPONENT = frozen(-MOST_DECAY)
_ONE = frozen(1.0)
_THIRD = frozen(1 / 3)
_MINUS_HALF = frozen(-0.5)
_MINUS_ROOT_FIVE = frozen(-(5**0.5))


class Profile:
    """Both methods use their argument as scratch space."""

    #: What the exported formulas multiply d² by.
    rate: ClassVar[float]

    def correlate(self, squared: Array) -> Array:
        raise NotImplementedError

    def differentiate(self, squared: Array, order: int) -> list[Array]:
        """Return the correlation and its derivatives up to ``order``, which is 1, 2 or 3."""
        raise NotImplementedError


class GaussianProfile(Profile):
    """k = exp(-d² / 2), for functions that are smooth to every order."""

    rate = 0.5

    def correlate(self, squared: Array) -> Array:
        squared *= _MINUS_HALF
        np.maximum(squared, _LEAST_EXPONENT, out=squared)
        return np.exp(squared, squared)

    def differentiate(self, squared: Array, order: int) -> list[Array]:
        return [self.correlate(squared)] * (order + 1)


class MaternProfile(Profile):
    """k = (1 + r + r² / 3) exp(-r) with r = √5 d, for functions with two derivatives."""

    rate = 5.0

    def correlate(self, squared: Array) -> Array:
        minus_r = self._exponent(squared)
        polynomial = minus_r * _THIRD
        polynomial -= _ONE
        polynomial *= minus_r
        polynomial += _ONE
        polynomial *= np.exp(minus_r, minus_r)
        return polynomial

    def differentiate(self, squared: Array, order: int) -> list[Array]:
        """The derivatives are 5/3 (1 + r) exp(-r), 25/3 exp(-r) and 125/3 exp(-r) / r."""
        minus_r = self._exponent(squared)
        decay = np.exp(minus_r)
        # The steps work in place, since tuning spends much of its time here.
        first = _ONE - minus_r
        first *= decay
        correlation = np.square(minus_r)
        correlation *= decay
        correlation *= _THIRD
        correlation += first
        first *= 5 / 3
        derivatives = [correlation, first]
        if order >= 2:
            derivatives.append(25 / 3 * decay)
        if order >= 3:
            # This one is infinite at r = 0, where it only ever multiplies r³.
            r = np.where(minus_r < 0, -minus_r, np.inf)
            derivatives.append(125 / 3 * decay / r)
        return derivatives

    def _exponent(self, squared: Array) -> Array:
        minus_r = np.sqrt(squared, squared)
        minus_r *= _MINUS_ROOT_FIVE
        return np.maximum(minus_r, _LEAST_EXPONENT, out=minus_r)


# Files and exports know a profile by its name here.
PROFILES: dict[str, Profile] = {"gaussian": GaussianProfile(), "matern": MaternProfile()}
