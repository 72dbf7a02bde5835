"""Whether an input is better seen through its logarithm."""

import numpy as np

from .._core.typing import Array

# Over a smaller ratio of values, a logarithm is nearly a straight line.
LEAST_SPAN = 3.0
# Fewer points than this say too little about a distribution.
FEWEST_POINTS = 8
# Over a larger ratio, an input that is not spread over the decades really starts at 0.
MOST_SPAN = 3000


def common_sign(values: Array) -> float:
    """Return 1 if all values are positive, -1 if all are negative, and otherwise 0."""
    if values.min() > 0:
        return 1.0
    if values.max() < 0:
        return -1.0
    return 0.0


def allows_logarithm(column: Array) -> bool:
    """Say whether the values stay clear of 0, so that a model may try their logarithm."""
    sizes = np.abs(column)
    return bool(common_sign(column) and sizes.min() < sizes.max() < MOST_SPAN * sizes.min())


def suits_logarithm(column: Array, weights: Array | None = None) -> bool:
    """Say whether the values look more normal after a logarithm than after a square root.

    This compares the likelihoods of Box and Cox (1964) at the powers 0 and 1/2. With the sizes
    ``u`` of the values divided by their geometric mean, the logarithm is the likelier if::

        var(log u) < var(2 sqrt(u))

    Log-uniform and log-normal inputs pass. Uniform and exponential ones do not, as their many
    decades near 0 hold few points.
    """
    if len(column) < FEWEST_POINTS or not common_sign(column):
        return False
    sizes = np.abs(column)
    smallest = sizes.min()
    largest = sizes.max()
    has_two_levels = np.all((sizes == smallest) | (sizes == largest))
    if has_two_levels or largest < LEAST_SPAN * smallest:
        return False
    logs = np.log(sizes)
    logs -= np.average(logs, weights=weights)
    roots = 2 * np.exp(logs / 2)
    return bool(np.cov(logs, aweights=weights, ddof=0) < np.cov(roots, aweights=weights, ddof=0))
