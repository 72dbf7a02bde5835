"""Telling the two sides of a boundary apart, by the sign of a Gaussian process.

Expectation propagation (Minka, 2001) puts a normal observation, a site, in each sign's place.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._core.caching import Caching
from .._core.linalg import inverse, sure_cholesky
from .._core.typing import Array
from ..surrogate import Chain, KernelExpansion, Layer, Map, Piece, Sum, correlation
from ._posterior import KernelPosterior

STRETCHES = (0.4, 2.5)  # of the length scales, which start at the root of the inputs' number
CLUE_SLOPE = 2.5  # the prior size of a clue's coefficient
PLANE_SLOPE = 3.0  # and that of each input's, where the boundary is nearly flat
SHARP, BLURRED = 2e-5, 1e-2  # nuggets; the second is for runs that take a side by chance
SWEEPS, STEP = 8, 0.7  # all sites move at once, so a whole step overshoots
GAINS = (1e-8, 1 - 1e-4)  # the least and the greatest share of its row's variance that a site takes
LEAST_RELEVANCE = 0.05  # of an input, over the greatest
NEAREST_ROWS = 32  # to the boundary, at which the inputs' relevance is measured


@dataclass(frozen=True)
class SignProcess(Caching):
    """A Gaussian kernel plus a linear one. Arrays go by column of ``X``, or else by row."""

    X: Array
    rates: Array  # inverse length scales
    slopes: Array  # prior standard deviations of the linear part
    nugget: float
    sites: Array = field(default_factory=lambda: np.empty(0))  # their variances
    coefficients: Array = field(default_factory=lambda: np.empty(0))

    def kernel(self, A: Array, B: Array) -> Array:
        smooth = correlation(A * self.rates, B * self.rates, "gaussian")
        return smooth + (A * self.slopes**2) @ B.T + self._level

    @property
    def _level(self) -> float:
        """The prior variance of a constant, with which the linear part can vanish anywhere."""
        return float(self.slopes.max() ** 2)

    @cached_property
    def piece(self) -> Piece:
        weights = self.coefficients[:, None]
        smooth = KernelExpansion(self.X * self.rates, weights, "gaussian")
        linear = Layer((self.X * self.slopes**2).T @ weights, self._level * weights.sum(0))
        return Sum([Chain([Map(factor=self.rates), smooth]), linear], [1.0, 1.0])

    @cached_property
    def posterior(self) -> KernelPosterior:
        return KernelPosterior(
            lambda X: X,
            lambda X: self.kernel(X, self.X),
            lambda X: self.kernel(X, X),
            lambda X: 1 + self._level + X**2 @ self.slopes**2,
            sure_cholesky(self.kernel(self.X, self.X), self.nugget + self.sites),
            self.nugget,
        )


class Classified(NamedTuple):
    process: SignProcess
    means: Array  # of the process at each row, by the other rows
    variances: Array
    evidence: float  # the logarithm of the signs' probability


def classify(X: Array, signs: Array, n_clues: int) -> Classified:
    """Fit a process whose sign is ``signs``, changing its kernel wherever that is likelier.

    The last ``n_clues`` columns of ``X`` may foretell the sign. At most one is used, linearly.
    """
    n_inputs = X.shape[1] - n_clues
    is_input = np.arange(X.shape[1]) < n_inputs

    def likeliest(best: Classified, changes: Iterable[dict[str, Array | float]]) -> Classified:
        fits = [_propagate(replace(best.process, **change), signs) for change in changes]  # type: ignore[arg-type]
        return max([best, *fits], key=lambda fit: fit.evidence)

    best = _propagate(SignProcess(X, is_input / n_inputs**0.5, 0.0 * is_input, SHARP), signs)
    best = likeliest(best, ({"slopes": CLUE_SLOPE * row} for row in np.eye(X.shape[1])[n_inputs:]))
    rates, slopes = best.process.rates, best.process.slopes
    changes: list[dict[str, Array | float]] = [{"rates": rates / stretch} for stretch in STRETCHES]
    best = likeliest(best, [*changes, {"slopes": slopes + PLANE_SLOPE * is_input}])
    relevance = np.append(_relevance(best, n_inputs), np.ones(n_clues))
    rates, slopes = best.process.rates * relevance, best.process.slopes * relevance
    best = likeliest(best, [{"rates": rates, "slopes": slopes}])
    return likeliest(best, [{"nugget": BLURRED}])


def _relevance(fit: Classified, n_inputs: int) -> Array:
    """Size each input by the process's slope near the boundary, with a mean square of 1."""
    X = fit.process.X[np.argsort(np.abs(fit.means))[:NEAREST_ROWS]]
    directions = np.tile(np.eye(n_inputs, X.shape[1]), (len(X), 1, 1))
    squares = np.mean(fit.process.piece.differentiate(X, directions)[1] ** 2, axis=(0, 2))
    relevance = np.sqrt(squares / (squares.max() or 1.0)).clip(min=LEAST_RELEVANCE)
    return relevance / np.sqrt(np.mean(relevance**2))


def _propagate(prior: SignProcess, signs: Array) -> Classified:
    K = prior.kernel(prior.X, prior.X) + prior.nugget * np.eye(len(signs))
    # The sites start about as large as the process's own changes from row to row.
    sites = np.full(len(signs), K.diagonal().mean() - K.mean())
    values = signs * np.sqrt(sites)
    for sweep in range(SWEEPS + 1):
        factor = sure_cholesky(K, sites)
        precision = inverse(factor)
        coefficients, total = precision @ values, 1 / precision.diagonal()
        means, variances = values - total * coefficients, np.maximum(total - sites, prior.nugget)
        scores = signs * means / np.sqrt(variances)
        log_masses = log_ndtr(scores)
        if sweep == SWEEPS:
            break
        shifts = np.exp(-(scores**2) / 2 - log_masses) / np.sqrt(2 * np.pi)
        gains = (shifts * (shifts + scores)).clip(*GAINS)
        new_sites = variances * (1 - gains) / gains
        new_values = means + signs * np.sqrt(variances) * shifts / gains
        blend = STEP * new_values / new_sites + (1 - STEP) * values / sites
        sites = 1 / (STEP / new_sites + (1 - STEP) / sites)
        values = sites * blend
    of_sites = -values @ coefficients / 2 - np.log(factor.diagonal()).sum()
    evidence = of_sites + np.sum(log_masses + (total * coefficients**2 + np.log(total)) / 2)
    process = replace(prior, sites=sites, coefficients=coefficients)
    return Classified(process, means, variances, float(evidence))
