"""Ending a round: score the new batch, train, and record what happened."""

import time

import numpy as np

from .._norms import relative_error
from .._typing import Array
from ..sampling import stability_constant
from ._ledger import Run
from ._study import Extra, Study

Validation = tuple[Array, Array, Array] | None


def end_round(
    study: Study,
    batch: list[Run],
    oracle_seconds: float,
    extra: Extra,
    validation: Validation = None,
) -> None:
    start, ledger, learner = time.perf_counter(), study.ledger, study.learner
    batch_error = _batch_error(study, [run for run in batch if run.y is not None], extra)
    if runs := ledger.successes:
        study.train(extra)
    seconds = time.perf_counter() - start
    rank, alpha = _dimension_and_stability(study, runs, extra)
    record = {
        "n_samples": ledger.spent(count_repeats=False),
        "n_draws": ledger.spent(count_repeats=True),
        "n_failed": len(ledger.failures),
        "numerical_dimension": rank,
        "inverse_alpha": 1 / alpha if alpha else np.inf,
        "train_loss": _training_loss(study, runs),
        "batch_error": batch_error,
        "error_estimate": float(getattr(learner.final, "error_estimate_", batch_error)),
        "oracle_seconds": oracle_seconds,
        "train_seconds": seconds,
    }
    if validation is not None and runs:
        X, y, weights = validation
        record["validation_error"] = relative_error(y, learner.predict(X), weights, learner.gram)
    study.history.append(record)


def meets(study: Study, target_error: float | None) -> bool:
    """The first round never does: its estimate rests on a handful of held-out points."""
    later = study.history[1:]
    return bool(target_error and later and later[-1]["error_estimate"] <= target_error)


def _batch_error(study: Study, runs: list[Run], extra: Extra) -> float:
    if not (runs and study.learner.is_trained):
        return np.nan
    y, predicted = study.ledger.outputs(runs), study.learner.predict(study.ledger.inputs(runs))
    return relative_error(y, predicted, study.training_weights(runs, extra), study.learner.gram)


def _dimension_and_stability(study: Study, runs: list[Run], extra: Extra) -> tuple[int, float]:
    if not (runs and study.fit_sampler(extra)):
        return 0, 0.0
    basis = study.basis(study.ledger.inputs(runs), extra)
    return basis.shape[1], stability_constant(basis, study.weights / sum(r.draws for r in runs))


def _training_loss(study: Study, runs: list[Run]) -> float:
    if not runs:
        return np.nan
    y = study.ledger.outputs(runs).reshape(len(runs), -1)
    residuals = y - study.learner.predict(study.ledger.inputs(runs)).reshape(y.shape)
    return float(np.average(np.square(residuals).mean(1), weights=study.weights))
