"""What rows that a network was not trained on say of its error bars, and of its fit.

Leave-one-out errors are too small, as the network's features have seen every row. So the variance
is multiplied by the mean of z^2, where z is the error at a held-out row over its predicted
deviation. In a study those rows are each new batch. A single fit is cross-validated.
"""

from typing import NamedTuple

import numpy as np

from .._core.typing import Array
from ._examples import Examples
from ._trained import Start, TrainedNetwork

FEWEST_TESTS = 24  # held-out rows that the bars rest on, where there are that many rows
USUAL_TESTS = 64  # older batches are dropped beyond this many
MOST_TESTS = 256
N_FOLDS = 5
CLEAR_LEAD = 0.5  # in log evidence a row: an error of 0.6 of the spread, with complexity counted


def score(trained: TrainedNetwork, rows: Examples) -> Array:
    """Return z^2 for each row and output. One that was constant has no variance to test."""
    errors = rows.Y - trained.predict(rows.X)
    variances = trained.variance(rows.X)
    return np.divide(errors**2, variances, out=np.ones_like(errors), where=variances > 0)


def with_new_scores(scores: Array, new: Array) -> Array:
    """Append a batch, and forget what earlier and worse networks scored."""
    n_kept = int(np.clip(len(new), USUAL_TESTS, MOST_TESTS))
    return np.vstack([scores, new])[-n_kept:]


class Folds(NamedTuple):
    """The results of cross-validation, each of shape (n_held_out, n_outputs)."""

    scores: Array
    predicted: Array
    true: Array


def cross_validate(trained: TrainedNetwork, seed: int) -> Folds:
    """Train networks like this one without some rows, until enough have been held out."""
    examples, blueprint = trained.examples, trained.blueprint
    n_points, n_features = examples.X.shape
    order = np.random.default_rng(seed).permutation(n_points)
    folds = np.array_split(order, min(N_FOLDS, n_points)) if n_points > 1 else []
    results = np.empty((3, 0, examples.Y.shape[1]))
    for number, fold in enumerate(folds):
        network = blueprint.new_network(n_features, examples.targets.shape[1], seed + number)
        rest = examples.take(np.setdiff1d(order, fold))
        rival = Start(blueprint, network, seed).train(rest, trained.net.device)
        rows = examples.take(fold[:MOST_TESTS])
        results = np.hstack([results, [score(rival, rows), rival.predict(rows.X), rows.Y]])
        if results.shape[1] >= FEWEST_TESTS:
            break
    return Folds(*results)


def may_be_chance(trained: TrainedNetwork) -> bool:
    """Say whether the evidence for a fit is hardly above that for the outputs' mean.

    The mean, with noise of the outputs' variance v, has a log evidence a row of -(1 + log v) / 2.
    """
    examples = trained.examples
    variance = np.mean(examples.weights[:, None] * (examples.Y - examples.mean) ** 2)
    log_evidence = getattr(trained.net.optimizer_, "log_evidence", -np.inf)
    if not (variance > 0 and np.isfinite(log_evidence)):
        return False
    return log_evidence < -(1 + np.log(variance)) / 2 + CLEAR_LEAD


def shrinkage(folds: Folds, examples: Examples) -> Array:
    """Return, for each output, the share of the fit's departure from the mean that holds up.

    It is the slope of the held-out results on their predictions, and at most 1. One further row
    with a slope of 1 stands for the prior, so folds that predict only the mean change nothing.
    """
    predicted, true = folds.predicted - examples.mean, folds.true - examples.mean
    prior = examples.Y.var(axis=0) + 1e-300
    slope = (np.sum(predicted * true, axis=0) + prior) / (np.sum(predicted**2, axis=0) + prior)
    return slope.clip(0, 1)


def widening(scores: Array) -> Array:
    """Return each output's factor on the variance. It is never below 1."""
    return np.maximum(scores.sum(0) / max(len(scores), 1), 1.0)
