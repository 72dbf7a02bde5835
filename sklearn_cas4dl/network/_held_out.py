"""Sizing a network's error bars by rows that it was not trained on.

Leave-one-out errors are too small, as the network's features have seen every row. So the variance
is multiplied by the mean of z^2, where z is the error at a held-out row over its predicted
deviation. In a study those rows are each new batch. A single fit is cross-validated.
"""

import numpy as np

from .._core.typing import Array
from ._examples import Examples
from ._trained import Start, TrainedNetwork

FEWEST_TESTS = 24  # held-out rows that the bars rest on, where there are that many rows
USUAL_TESTS = 64  # older batches are dropped beyond this many
MOST_TESTS = 256
N_FOLDS = 5


def score(trained: TrainedNetwork, rows: Examples) -> Array:
    """Return z^2 for each row and output. One that was constant has no variance to test."""
    errors = rows.Y - trained.predict(rows.X)
    variances = trained.variance(rows.X)
    return np.divide(errors**2, variances, out=np.ones_like(errors), where=variances > 0)


def with_new_scores(scores: Array, new: Array) -> Array:
    """Append a batch, and forget what earlier and worse networks scored."""
    n_kept = int(np.clip(len(new), USUAL_TESTS, MOST_TESTS))
    return np.vstack([scores, new])[-n_kept:]


def cross_validate(trained: TrainedNetwork, seed: int) -> Array:
    """Train networks like this one without some rows, and return z^2 at those rows."""
    examples, blueprint = trained.examples, trained.blueprint
    n_points, n_features = examples.X.shape
    scores = np.empty((0, examples.Y.shape[1]))
    order = np.random.default_rng(seed).permutation(n_points)
    folds = np.array_split(order, min(N_FOLDS, n_points)) if n_points > 1 else []
    for number, fold in enumerate(folds):
        network = blueprint.new_network(n_features, examples.targets.shape[1], seed + number)
        rest = examples.take(np.setdiff1d(order, fold))
        rival = Start(blueprint, network, seed).train(rest, trained.net.device)
        scores = np.vstack([scores, score(rival, examples.take(fold[:MOST_TESTS]))])
        if len(scores) >= FEWEST_TESTS:
            break
    return scores


def widening(scores: Array) -> Array:
    """Return each output's factor on the variance. It is never below 1."""
    return np.maximum(scores.sum(0) / max(len(scores), 1), 1.0)
