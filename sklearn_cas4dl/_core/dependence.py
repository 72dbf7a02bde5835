"""Whether the inputs of a sample go together by more than chance.

The tests correlate the inputs' ranks and the squares of those, which reveal discs and rings. They
look at each pair, and at all inputs at once: a limit on a sum of many ties each pair only weakly.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import linalg, stats

from .rows import priority_sample, row_keys
from .typing import Array

MOST_ROWS = 8192  # A larger sample is thinned at random.
FALSE_ALARMS = 1e-6  # The chance that any pair of independent inputs is taken for dependent.
SLIGHT_IN_PAIR = 0.05  # A smaller correlation of two inputs is ignored.
SLIGHT_IN_ALL = 0.15  # So is a smaller change in the variance of a sum of inputs.
EDGE_MARGIN = 4.0  # The standard errors by which an eigenvalue must pass what chance gives.
PATTERN_GROWTH = 2.2  # One scrambling can double the correlation that another gives a pair.
FEW_LEVELS = 12  # An input with more values than this may be continuous.
SCRAMBLINGS = 32
WEIGHT_BINS = 8
MOST_NAMED = 4


@dataclass
class RankCorrelations:
    """The correlations of all ranks and then all squares, and their standard errors."""

    values: Array
    errors: Array

    @classmethod
    def of(cls, points: Array, weights: Array | None = None) -> "RankCorrelations":
        weights = _even(points) if weights is None else weights / weights.sum()
        ranks = _standardized(_mid_ranks(points, weights), weights)
        squares = ranks**2 - ranks * (weights @ ranks**3)  # less what the ranks tell already
        features = np.hstack([ranks, _standardized(squares, weights)])
        values = (weights * features.T) @ features

        # A correlation that rests on a few rows, of rare levels or great weight, is less certain.
        even_variance = weights @ weights
        variances = (weights**2 * features.T**2) @ features**2 - even_variance * values**2
        is_same_input = np.tile(np.eye(points.shape[1], dtype=bool), (2, 2))
        return cls(np.where(is_same_input, 0, values), np.sqrt(variances.clip(min=even_variance)))


class InputDependence:
    """How the inputs of a weighted sample differ from independent ones, or from another sample's.

    Parameters
    ----------
    points, weights : ndarray
        The sample.
    expected : ndarray, optional
        Random points of the distribution to compare with, in place of independent inputs.
    pools : iterable of ndarray, optional
        Sobol pools of that distribution. What differs in them too is put down to Sobol's points.

    Attributes
    ----------
    pairs : ndarray of bool, of shape (n_features, n_features)
        Marks the pairs that clearly differ.
    inputs : list of int
        The pair that differs most, or else the inputs that differ together; empty if none do.
    """

    def __init__(
        self,
        points: Array,
        weights: Array | None = None,
        *,
        expected: Array | None = None,
        pools: Iterable[Array] = (),
    ) -> None:
        weights = _even(points) if weights is None else weights
        draws, shares = _as_draws(points, weights)

        def with_same_ties(sample: Array) -> RankCorrelations:
            return RankCorrelations.of(_with_ties_of(draws, shares, sample))

        found = RankCorrelations.of(draws, shares)
        usual = np.zeros_like(found.values)
        errors = found.errors
        if expected is not None:
            other = with_same_ties(expected)
            usual = other.values
            errors = np.hypot(errors, other.errors)
        gaps = found.values - usual
        self._judge(gaps, errors, shares.max())

        own_patterns = (with_same_ties(pool).values - usual for pool in pools)
        patterns = chain(own_patterns, _sobol_patterns(points, weights))
        while self.inputs and (pattern := next(patterns, None)) is not None:
            # The scrambling decides whether a pair's pattern shows in its ranks or their squares.
            sizes = np.tile(_largest_by_pair(abs(pattern)), (2, 2))
            gaps = np.where(abs(gaps) > PATTERN_GROWTH * sizes, gaps, 0)
            self._judge(gaps, errors, shares.max())

    def _judge(self, gaps: Array, errors: Array, heaviest_share: float) -> None:
        by_chance = stats.norm.isf(FALSE_ALARMS / gaps.size) * errors
        clear_gaps = abs(gaps) * (abs(gaps) > np.maximum(by_chance, SLIGHT_IN_PAIR))
        by_pair = _largest_by_pair(clear_gaps)
        self.pairs = by_pair > 0
        if self.pairs.any():
            self.inputs = sorted(divmod(int(by_pair.argmax()), len(by_pair)))
        else:
            self.inputs = _inputs_tied_together(gaps, errors, heaviest_share)

    def name_inputs(self, names: list[str]) -> str:
        """List the `inputs` for a message."""
        named = [str(names[j]) for j in self.inputs[:MOST_NAMED]]
        if len(self.inputs) > MOST_NAMED:
            named.append("others")
        return f"{', '.join(named[:-1])} and {named[-1]}"


def _largest_by_pair(sizes: Array) -> Array:
    n_features = len(sizes) // 2
    return sizes.reshape(2, n_features, 2, n_features).max(axis=(0, 2))


def _inputs_tied_together(gaps: Array, errors: Array, heaviest_share: float) -> list[int]:
    """Find the sum of features whose variance is furthest off, and return its main inputs."""
    sizes, directions = linalg.eigh(gaps / errors)
    leading = abs(sizes).argmax()
    direction = directions[:, leading]
    # By chance, the eigenvalues reach the edge of the Marchenko-Pastur law, or what one row adds.
    edge = 2 * np.sqrt(len(gaps)) + len(gaps) * heaviest_share / errors.min()
    is_slight = abs(direction @ gaps @ direction) < SLIGHT_IN_ALL
    if is_slight or abs(sizes[leading]) < edge + EDGE_MARGIN:
        return []
    parts = np.square(direction).reshape(2, -1).sum(axis=0)
    least = min(parts.max() / 4, np.sort(parts)[-2])
    return np.flatnonzero(parts >= least).tolist()


def _sobol_patterns(points: Array, weights: Array) -> Iterator[Array]:
    """Yield the correlations that Sobol pools of this size have, with independent inputs.

    Few points in many dimensions tie some pairs together, and the same ones under any scrambling.
    Weights tie more of them, even as a product of a factor for each input.
    """
    n_rows = min(len(points), MOST_ROWS)
    n_features = points.shape[1]
    ordered = np.sort(points, axis=0)
    factors = _weight_factors(points, weights)
    factors = np.take_along_axis(factors, points.argsort(axis=0), axis=0)
    rng = np.random.default_rng(0)
    for _ in range(SCRAMBLINGS):
        unit = stats.qmc.Sobol(n_features, rng=rng).random_base2((n_rows - 1).bit_length())
        rows = (unit[:n_rows] * len(points)).astype(int)
        products = np.take_along_axis(factors, rows, axis=0).prod(axis=1)
        if products.any():
            pool = np.take_along_axis(ordered, rows, axis=0)
            yield RankCorrelations.of(pool, products).values


def _weight_factors(points: Array, weights: Array) -> Array:
    """Return, for each value, the relative weight of the rows that are near it in its column."""
    factors = np.empty(points.shape)
    for j, ranks in enumerate(_mid_ranks(points, _even(points)).T):
        bins = (WEIGHT_BINS * ranks).astype(int)
        factors[:, j] = np.bincount(bins, weights)[bins] / np.bincount(bins)[bins]
    return factors / weights.mean()


def _as_draws(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return a row for each draw that the sample is worth, with its weight.

    Rows of levels repeat by chance, so each counts. With a continuous input, repeats are copies.
    """
    _, first, inverse, counts = np.unique(
        row_keys(points), return_index=True, return_inverse=True, return_counts=True
    )
    totals = np.bincount(inverse, weights)
    most_values = max(len(np.unique(column)) for column in points.T)
    if FEW_LEVELS < most_values == len(first):
        points, weights = points[first], totals
    else:
        weights = (totals / counts)[inverse]
    rows, chance = priority_sample(weights, MOST_ROWS, np.random.default_rng(0))
    weights = weights[rows] / chance
    return points[rows], weights / weights.sum()


def _mid_ranks(points: Array, weights: Array) -> Array:
    """Return the weight below each value in its column, with half of the value's own."""
    ranks = np.empty(points.shape)
    for j, column in enumerate(points.T):
        levels = np.unique(column, return_inverse=True)[1]
        masses = np.bincount(levels, weights)
        ranks[:, j] = (masses.cumsum() - masses / 2)[levels]
    return ranks


def _with_ties_of(points: Array, weights: Array, other: Array) -> Array:
    """Give another sample each column's values from this one, as rounding weakens a correlation."""
    quantiles = [
        np.quantile(column, ranks, weights=weights, method="inverted_cdf")
        for column, ranks in zip(points.T, _mid_ranks(other, _even(other)).T, strict=True)
    ]
    return np.column_stack(quantiles)


def _even(points: Array) -> Array:
    return np.full(len(points), 1 / len(points))


def _standardized(features: Array, weights: Array) -> Array:
    """A constant column becomes zero."""
    centred = features - weights @ features
    spreads = np.sqrt(weights @ centred**2)
    return centred / np.where(spreads > 1e-6, spreads, np.inf)
