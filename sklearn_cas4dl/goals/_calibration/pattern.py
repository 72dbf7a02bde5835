"""Whether a curve's residuals are correlated, and which correlations would explain them."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from ..._core.typing import Array
from .._measures import TINY
from .correlation import SerialCorrelation

# A noise level needs this many observations of its own, and as many in all beyond one an input.
# A correlation needs as many beyond one for each shape that the inputs can change.
FEWEST_VALUES = 3
# A curve's noise is taken to be correlated if that is this probable: odds of three to one.
CONVINCING = 0.75
# The inputs can change a shape if the runs spread along it by this share of the noise.
MOVABLE = 0.5
# The prior of the correlated share is flat in its log odds, between these shares.
SHARES = (0.05, 0.999)
# The prior is first cut into this many cells a side.
FIRST_CUTS = 6
# The heaviest few are quartered, again and again, until the posterior is worth so many equal cells.
N_SPLIT = 10
EFFECTIVE_CELLS = 16
MOST_SPLITTINGS = 12
# A cell with less than this share of the posterior is dropped.
IMPLAUSIBLE_CELL = 1e-3


class ResidualPattern:
    """What the runs' residuals along one curve say of its noise, before any surrogate is fitted.

    The best fit is near the ``weights``' mean of the runs, and differs from it by a sum of the
    shapes in which the runs differ. Those ``p`` shapes ``A`` are integrated out, which gives the
    restricted likelihood of a correlation matrix ``R``, as REML does::

        -(log det R + log det(A' inv(R) A) + D) / 2

    With ``S`` the least sum of whitened squares, ``D = S`` if the noise's size ``is_known``, and
    otherwise ``D = (n - p) (1 + log(S / (n - p)))``.

    ``residuals`` has shape (n_runs, n), in units of the noise, at the sorted ``positions``.
    """

    def __init__(self, positions: Array, residuals: Array, weights: Array, is_known: bool) -> None:
        self.positions = positions
        self.is_known = is_known
        shapes, self.remainder = _split_off_shapes(residuals, weights)
        self.n_free = len(positions) - len(shapes)
        self._rows = np.vstack([shapes, self.remainder])

    def log_bayes_factor(self) -> float:
        """Compare correlated noise with independent noise of the size that fits best.

        That size is free even if one was given. Otherwise residuals far below a given noise, as
        those of exact observations are, would pass for one error that they all share.
        """
        if self.n_free < FEWEST_VALUES or not np.ptp(self.positions) > 0:
            return -np.inf
        _, scores, areas = self._cells
        independent = -self._deviance_at_best_size(np.square(self.remainder).sum()) / 2
        return float(special.logsumexp(scores, b=areas) - independent)

    def correlations(self) -> tuple[list[SerialCorrelation], Array]:
        """Return the plausible correlations, the likeliest first, and the log of each one's prior.

        The restricted likelihood only picks them. The full one weighs them, with the inputs.
        """
        centers, scores, areas = self._cells
        is_plausible = special.softmax(scores + np.log(areas)) > IMPLAUSIBLE_CELL
        cells = np.flatnonzero(is_plausible)
        cells = cells[np.argsort(-scores[cells], kind="stable")]
        return [self._correlation_at(center) for center in centers[cells]], np.log(areas[cells])

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """Cover the prior with square cells, which are finer where the posterior is.

        Return their centres in the unit square, the log likelihood at each, and their areas.
        """
        ticks = (np.arange(FIRST_CUTS) + 0.5) / FIRST_CUTS
        centers = np.array(list(product(ticks, ticks)))
        widths = np.full(len(centers), 1 / FIRST_CUTS)
        scores = self._log_likelihoods(centers)
        quarters = np.array(list(product([-0.25, 0.25], repeat=2)))
        for _ in range(MOST_SPLITTINGS):
            log_masses = scores + 2 * np.log(widths)
            if 1 / np.sum(special.softmax(log_masses) ** 2) >= EFFECTIVE_CELLS:
                break
            split, kept = np.split(np.argsort(-log_masses, kind="stable"), [N_SPLIT])
            new = (centers[split, None] + widths[split, None, None] * quarters).reshape(-1, 2)
            centers = np.vstack([centers[kept], new])
            widths = np.append(widths[kept], np.repeat(widths[split] / 2, len(quarters)))
            scores = np.append(scores[kept], self._log_likelihoods(new))
        return centers, scores, widths**2

    @cached_property
    def _log_lengths(self) -> Array:
        """The prior of the length is flat in its logarithm, from half a usual gap to the span."""
        gaps = np.diff(self.positions)
        return np.log([np.median(gaps[gaps > 0]) / 2, gaps.sum()])

    def _correlation_at(self, center: Array) -> SerialCorrelation:
        length = np.exp(np.interp(center[0], [0, 1], self._log_lengths))
        share = special.expit(np.interp(center[1], [0, 1], special.logit(SHARES)))
        return SerialCorrelation(self.positions, float(length), float(share))

    def _log_likelihoods(self, centers: Array) -> Array:
        return np.array([self._log_likelihood(self._correlation_at(each)) for each in centers])

    def _log_likelihood(self, correlation: SerialCorrelation) -> float:
        # The last of these is the length of what the whitened shapes cannot explain.
        lengths = abs(np.diagonal(np.linalg.qr(correlation.whiten(self._rows).T, mode="r")))
        squares = lengths[-1] ** 2
        deviance = squares if self.is_known else self._deviance_at_best_size(squares)
        return float(-correlation.log_volume - np.log(lengths[:-1]).sum() - deviance / 2)

    def _deviance_at_best_size(self, squares: float) -> float:
        return float(self.n_free * (1 + np.log(squares / self.n_free + TINY)))


def _split_off_shapes(residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Return orthonormal rows along which the runs spread, and their mean's part outside them.

    Shapes are taken in order of their spread, while that matters beside what is left. So runs that
    are still far from a fit give up many, and their misfit does not pass for correlated noise.
    """
    remainder = weights @ residuals
    offsets = np.sqrt(weights)[:, None] * (residuals - remainder)
    _, spreads, shapes = np.linalg.svd(offsets, full_matrices=False)
    for n_shapes, (spread, shape) in enumerate(zip(spreads, shapes, strict=True)):
        noise = np.linalg.norm(remainder) / np.sqrt(len(remainder) - n_shapes)
        if spread <= MOVABLE * noise:
            return shapes[:n_shapes], remainder
        remainder = remainder - (remainder @ shape) * shape
    return shapes, remainder


def find_correlated(patterns: Sequence[ResidualPattern]) -> Array:
    """Mark the curves whose noise is probably correlated.

    The share of such curves has a flat prior. So sensors that each give only a hint add up, and
    one chance pattern among many sensors counts for less.
    """
    log_factors = np.array([pattern.log_bayes_factor() for pattern in patterns])
    # With this many nodes, Gauss's rule is exact for the polynomials in that share.
    shares, masses = special.roots_sh_legendre(len(patterns) + 1)
    if_correlated = np.log(shares)[:, None] + log_factors
    either_way = np.logaddexp(if_correlated, np.log1p(-shares)[:, None])
    # A curve that cannot show a correlation says nothing of the others.
    evidence = either_way[:, np.isfinite(log_factors)].sum(1)
    posterior = special.softmax(np.log(masses) + evidence)
    return posterior @ np.exp(if_correlated - either_way) > CONVINCING
