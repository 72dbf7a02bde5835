"""What is measured of a round: before training on its batch, and after."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.norms import relative_error, relative_gram, squared_norms
from .._core.typing import Array
from ..journal import Run
from ..sampling import stability_constant
from ._arguments import KnownResults
from ._study import Study

FORECAST_OUTPUTS = 256  # of a larger field, this many evenly spaced ones are kept


def forecast_outputs(n_outputs: int) -> Array:
    return np.linspace(0, n_outputs - 1, min(n_outputs, FORECAST_OUTPUTS)).round().astype(int)


def _error_in(
    measure: str, Y: Array, predicted: Array, weights: Array, gram: Any, sample: Array | None = None
) -> float:
    """Measure flat rows. A small batch says little of the spread, so that is ``sample``'s."""
    if measure == "relative":
        ratios = np.divide(Y - predicted, Y, out=np.where(predicted == Y, 0, np.inf), where=Y != 0)
        return float(np.sqrt(np.average(np.square(ratios).mean(1), weights=weights)))
    if measure != "spread":
        return relative_error(Y, predicted, weights, gram)
    sample, rule = (Y, weights) if sample is None else (sample, None)
    if not np.ptp(sample, axis=0).any():
        return np.nan
    variation = (sample - np.average(sample, axis=0, weights=rule)) * (np.ptp(sample, axis=0) > 0)
    errors = squared_norms(Y - predicted, relative_gram(variation, rule, gram))
    return float(np.sqrt(abs(np.average(errors, weights=weights))))


@np.errstate(over="ignore", invalid="ignore")
def keep_forecasts(study: Study) -> Array | None:
    """Note the round of each run not yet trained on, and what the learner predicts for it.

    Return the flat predicted means, if there are any.
    """
    runs = study.untrained_runs
    for run in runs:
        run.round = len(study.history) if run.round < 0 else run.round
    if not (runs and study.learner.is_trained):
        return None
    forecasts = study.learner.forecast(study.dataset.inputs(runs))
    for run, forecast in zip(runs, forecasts, strict=True):
        run.forecast = forecast[:, forecast_outputs(forecast.shape[1])]
    return forecasts[:, 0]


@np.errstate(over="ignore", invalid="ignore")
def score_new_runs(study: Study, weights: Array) -> tuple[float, float]:
    """Return the error of the forecasts, in the learner's measure and over the spread.

    ``weights`` are those of all the successful runs.
    """
    if (predicted := keep_forecasts(study)) is None:
        return np.nan, np.nan
    dataset, learner = study.dataset, study.learner
    Y, is_new = dataset.results(dataset.successes), [not run.weight for run in dataset.successes]
    batch = Y[is_new], predicted, weights[is_new], learner.gram, Y
    return _error_in(learner.measure, *batch), _error_in("spread", *batch)


def forecast_table(runs: list[Run], n_outputs: int) -> dict[str, Any]:
    kept = forecast_outputs(n_outputs)
    table = np.full((len(runs), 2, len(kept)), np.nan)
    for row, run in zip(table, runs, strict=True):
        row[:] = np.nan if run.forecast is None else run.forecast
    rounds = np.array([run.round for run in runs], dtype=int)
    return {"mean": table[:, 0], "std": table[:, 1], "round": rounds, "outputs": kept}


def count_runs(study: Study) -> dict[str, Any]:
    return {
        "n_samples": study.dataset.spent(count_repeats=False),
        "n_draws": study.dataset.spent(count_repeats=True),
        "n_failed": len(study.dataset.failures),
    }


@np.errstate(over="ignore", invalid="ignore")
def summarize(
    study: Study,
    batch_errors: tuple[float, float],
    validation: KnownResults | None,
    on_whole_grid: bool,
) -> dict[str, Any]:
    dataset, learner = study.dataset, study.learner
    runs = [run for run in dataset.successes if run.weight]
    rank, alpha = _dimension_and_stability(study, runs, on_whole_grid)
    record = count_runs(study) | {
        "numerical_dimension": rank,
        "inverse_alpha": 1 / alpha if alpha else np.inf,
        "train_loss": _training_loss(study, runs),
        "batch_error": batch_errors[0],
    }
    estimate = record["error_estimate"] = float(
        learner.of_outputs("error_estimate_", batch_errors[0])
    )
    # The batch was scored before training, so of a learner's own estimate it gives only the ratio.
    of_spread = batch_errors[1] * (estimate / batch_errors[0] if batch_errors[0] else 1.0)
    record["spread_error_estimate"] = float(learner.of_outputs("spread_error_estimate_", of_spread))
    if validation is not None and runs and dataset.outputs and validation.weights is not None:
        Y = dataset.outputs.conform(validation.values, validation.outputs)
        predicted = np.reshape(learner.predict(validation.points), Y.shape)
        error = _error_in(learner.measure, Y, predicted, validation.weights, learner.gram)
        record["validation_error"] = error
    return record


def _dimension_and_stability(
    study: Study, runs: list[Run], on_whole_grid: bool
) -> tuple[int, float]:
    """Where sampling does not need the dictionary on the whole grid, a sample of it will do."""
    sampler, sample = study.sampler, study.pool_sample
    if not runs or sample is None or study.support is None:
        return 0, 0.0
    measure = study.measure()[np.searchsorted(study.support.positions, sample.positions)]
    if on_whole_grid or not measure.any():
        is_fitted = study.fit_sampler()
    else:
        sampler = clone(sampler)
        is_fitted = study.orthonormalise(sampler, sample.points, sample.measure * (measure > 0))
    if not is_fitted:
        return 0, 0.0
    basis = study.measured(sampler, study.dataset.inputs(runs))
    quadrature = np.array([run.weight for run in runs]) / sum(run.draws for run in runs)
    return basis.shape[2], stability_constant(basis, quadrature)


def _training_loss(study: Study, runs: list[Run]) -> float:
    if not runs:
        return np.nan
    Y = study.dataset.results(runs)
    residuals = Y - np.reshape(study.learner.predict(study.dataset.inputs(runs)), Y.shape)
    return float(np.average(np.square(residuals).mean(1), weights=[run.weight for run in runs]))


def describe_round(record: dict[str, Any]) -> str:
    """Put a record of the history in a few words, for the progress bar."""
    of_spread = f"{record.get('spread_error_estimate', np.nan):.1e} of the spread"
    if record.get("answer"):
        return f"{record['answer']}; error {of_spread}"
    return f"estimated error {record['error_estimate']:.1e}, {of_spread}"
