"""What rows that a network was not trained on say of its error bars, and of its fit.

Leave-one-out errors are too small, as the network's features have seen every row. So the variance
is multiplied by the mean of z^2, where z is the error at a held-out row over its predicted
deviation. In a study those rows are each new batch. A single fit is cross-validated.
"""

from typing import NamedTuple

import numpy as np

from .._core.rows import light_rows
from .._core.typing import Array
from ._examples import Examples
from ._start import Start
from ._trained import TrainedNetwork

# The error bars rest on at least this many held-out rows, where there are that many rows.
FEWEST_TESTS = 24
# Beyond this many held-out rows, those of older batches are dropped.
USUAL_TESTS = 64
# No more rows than this are tested from one batch or fold.
MOST_TESTS = 256
N_FOLDS = 5
# A fit whose log evidence a row beats the mean's by this much is no chance. That is an error of
# 0.6 of the outputs' spread, with the network's complexity counted.
CLEAR_LEAD = 0.5


def score(trained: TrainedNetwork, rows: Examples) -> Array:
    """Return z^2 for each row and output. One that was constant has no variance to test."""
    errors = rows.Y - trained.predict(rows.X)
    variances = trained.variance(rows.X)
    return np.divide(errors**2, variances, out=np.ones_like(errors), where=variances > 0)


def append_scores(scores: Array, new: Array) -> Array:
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
    examples = trained.examples
    blueprint = trained.blueprint
    n_points, n_features = examples.X.shape
    no_rows = examples.Y[:0]
    results = Folds(no_rows, no_rows, no_rows)
    tested = np.flatnonzero(~light_rows(examples.weights))
    if len(tested) == 1:
        return results

    order = np.random.default_rng(seed).permutation(tested)
    for number, fold in enumerate(np.array_split(order, min(N_FOLDS, len(tested)))):
        network = blueprint.new_network(n_features, examples.targets.shape[1], seed + number)
        training_rows = examples.take(np.setdiff1d(np.arange(n_points), fold))
        refitted = Start(blueprint, network, seed).train(training_rows, trained.net.device)

        test_rows = examples.take(fold[:MOST_TESTS])
        results = Folds(
            scores=np.vstack([results.scores, score(refitted, test_rows)]),
            predicted=np.vstack([results.predicted, refitted.predict(test_rows.X)]),
            true=np.vstack([results.true, test_rows.Y]),
        )
        if len(results.scores) >= FEWEST_TESTS:
            break
    return results


def may_be_chance(trained: TrainedNetwork) -> bool:
    """Say whether the evidence for a fit is hardly above that for the outputs' mean.

    The mean, with noise of the outputs' variance v, has a log evidence a row of -(1 + log v) / 2.
    """
    examples = trained.examples
    variance = np.mean(examples.weights[:, None] * (examples.Y - examples.mean) ** 2)
    log_evidence = trained.net.log_evidence
    if not (variance > 0 and np.isfinite(log_evidence)):
        return False
    log_evidence_of_mean = -(1 + np.log(variance)) / 2
    return log_evidence < log_evidence_of_mean + CLEAR_LEAD


def estimate_shrinkage(folds: Folds, examples: Examples) -> Array:
    """Return, for each output, the share of the fit's departure from the mean that holds up.

    It is the slope of the held-out results on their predictions, and at most 1. One further row
    with a slope of 1 stands for the prior, so folds that predict only the mean change nothing.
    """
    predicted = folds.predicted - examples.mean
    true = folds.true - examples.mean
    prior = examples.Y.var(axis=0) + 1e-300
    slope = (np.sum(predicted * true, axis=0) + prior) / (np.sum(predicted**2, axis=0) + prior)
    return slope.clip(0, 1)


def estimate_widening(scores: Array) -> Array:
    """Return each output's factor on the variance. It is never below 1."""
    mean_score = scores.sum(0) / max(len(scores), 1)
    return np.maximum(mean_score, 1.0)
