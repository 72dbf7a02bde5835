"""What is measured of a round: before training on its batch, and after."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._core.norms import relative_error, relative_gram, squared_norms
from .._core.typing import Array
from ..journal import Run
from ..sampling import stability_constant
from ._arguments import KnownResults
from ._study import Study

# Of a larger field, the forecasts of this many evenly spaced outputs are kept.
FORECAST_OUTPUTS = 256


class BatchErrors(NamedTuple):
    """The errors of the forecasts for a round's new runs."""

    own: float = np.nan  # in the learner's own measure
    over_spread: float = np.nan


# Before training


def forecast_outputs(n_outputs: int) -> Array:
    n_kept = min(n_outputs, FORECAST_OUTPUTS)
    return np.linspace(0, n_outputs - 1, n_kept).round().astype(int)


@np.errstate(over="ignore", invalid="ignore")
def keep_forecasts(study: Study) -> Array | None:
    """Note the round of each run not yet trained on, and what the learner predicts for it.

    Return the predicted means, of shape (n_new_runs, n_outputs), if there are any.
    """
    runs = study.untrained_runs
    for run in runs:
        if run.round < 0:
            run.round = len(study.history)
    if not runs or not study.learner.is_trained:
        return None

    forecasts = study.learner.forecast(study.dataset.inputs(runs))
    forecasts[:, 0] = _round_the_circle(study, forecasts[:, 0], study.dataset.results(runs))
    kept = forecast_outputs(forecasts.shape[2])
    for run, forecast in zip(runs, forecasts, strict=True):
        run.forecast = forecast[:, kept]
    return forecasts[:, 0]


@np.errstate(over="ignore", invalid="ignore")
def score_new_runs(study: Study, weights: Array) -> BatchErrors:
    """Keep the forecasts, and measure them. ``weights`` are those of all the successful runs."""
    predicted = keep_forecasts(study)
    if predicted is None:
        return BatchErrors()
    runs = study.dataset.successes
    Y = study.dataset.results(runs)
    is_new = [not run.weight for run in runs]

    def error_in(measure: str) -> float:
        return _error_in(measure, Y[is_new], predicted, weights[is_new], study.learner.gram, Y)

    return BatchErrors(error_in(study.learner.measure), error_in("spread"))


def forecast_table(runs: list[Run], n_outputs: int) -> dict[str, Any]:
    """Gather the runs' forecasts, as ``forecasts_`` has them."""
    kept = forecast_outputs(n_outputs)
    table = np.full((len(runs), 2, len(kept)), np.nan)
    for row, run in enumerate(runs):
        if run.forecast is not None:
            table[row] = run.forecast
    rounds = np.array([run.round for run in runs], dtype=int)
    return {"mean": table[:, 0], "std": table[:, 1], "round": rounds, "outputs": kept}


def _round_the_circle(study: Study, predicted: Array, Y: Array) -> Array:
    """Where an output is an angle, 179° misses -179° by 2°. So it is given as -181°."""
    committee = study.learner.of_outputs("_committee")
    if committee is None or committee.targets.angles is None:
        return predicted
    return committee.targets.angles.move_beside(predicted, Y)


def _error_in(
    measure: str, Y: Array, predicted: Array, weights: Array, gram: Any, sample: Array | None = None
) -> float:
    """Return a root mean square error of rows of shape (n_points, n_outputs).

    It is taken over the outputs' norm ("l2"), over each value ("relative"), or over the outputs'
    spread ("spread"). A small batch says little of that, so it may be the spread of ``sample``.
    """
    if measure == "l2":
        return relative_error(Y, predicted, weights, gram)
    if measure == "relative":
        where_zero = np.where(predicted == Y, 0, np.inf)
        ratios = np.divide(Y - predicted, Y, out=where_zero, where=Y != 0)
        return float(np.sqrt(np.average(np.square(ratios).mean(axis=1), weights=weights)))

    sample_weights = None
    if sample is None:
        sample = Y
        sample_weights = weights
    is_varying = np.ptp(sample, axis=0) > 0
    if not is_varying.any():
        return np.nan
    deviations = (sample - np.average(sample, axis=0, weights=sample_weights)) * is_varying
    squared_errors = squared_norms(Y - predicted, relative_gram(deviations, sample_weights, gram))
    return float(np.sqrt(abs(np.average(squared_errors, weights=weights))))


# After training


def count_runs(study: Study) -> dict[str, Any]:
    return {
        "n_samples": study.dataset.spent(count_repeats=False),
        "n_draws": study.dataset.spent(count_repeats=True),
        "n_failed": len(study.dataset.failures),
    }


@np.errstate(over="ignore", invalid="ignore")
def summarize(
    study: Study, batch_errors: BatchErrors, validation: KnownResults | None, on_whole_grid: bool
) -> dict[str, Any]:
    """Return a record of the history, without the times and the goal's answer."""
    learner = study.learner
    runs = [run for run in study.dataset.successes if run.weight]
    rank, alpha = _dimension_and_stability(study, runs, on_whole_grid)

    estimate = float(learner.of_outputs("error_estimate_", batch_errors.own))
    # The batch was scored before training, so it only converts the estimate to the other measure.
    over_spread = batch_errors.over_spread
    if batch_errors.own:
        over_spread *= estimate / batch_errors.own

    record = count_runs(study) | {
        "numerical_dimension": rank,
        "inverse_alpha": 1 / alpha if alpha else np.inf,
        "train_loss": _training_loss(study, runs),
        "batch_error": batch_errors.own,
        "error_estimate": estimate,
        "spread_error_estimate": float(learner.of_outputs("spread_error_estimate_", over_spread)),
    }
    if validation is not None and runs:
        record["validation_error"] = _validation_error(study, validation)
    return record


def _dimension_and_stability(
    study: Study, runs: list[Run], on_whole_grid: bool
) -> tuple[int, float]:
    """Return the dictionary's rank and the runs' stability constant; 0 if there is none.

    Where sampling does not need the dictionary on the whole grid, a sample of it will do.
    """
    sample = study.pool_sample
    if not runs or sample is None or study.support is None:
        return 0, 0.0
    will_work = study.sample_will_work()

    dictionary = study.dictionary()
    if on_whole_grid or not will_work.any():
        sampler = study.sampler
        is_fitted = study.fit_sampler()
    else:
        sampler = clone(study.sampler)
        is_fitted = dictionary.orthonormalise(sampler, sample.points, sample.measure * will_work)
    if not is_fitted:
        return 0, 0.0

    basis = dictionary.observe_basis(sampler, study.dataset.inputs(runs))
    n_draws = sum(run.draws for run in runs)
    quadrature_weights = np.array([run.weight for run in runs]) / n_draws
    return basis.shape[2], stability_constant(basis, quadrature_weights)


def _training_loss(study: Study, runs: list[Run]) -> float:
    if not runs:
        return np.nan
    Y = study.dataset.results(runs)
    predicted = np.reshape(study.learner.predict(study.dataset.inputs(runs)), Y.shape)
    predicted = _round_the_circle(study, predicted, Y)
    squared_errors = np.square(Y - predicted).mean(axis=1)
    return float(np.average(squared_errors, weights=[run.weight for run in runs]))


def _validation_error(study: Study, validation: KnownResults) -> float:
    learner = study.learner
    assert study.dataset.outputs is not None and validation.weights is not None
    Y = study.dataset.outputs.conform(validation.values, validation.outputs)
    predicted = np.reshape(learner.predict(validation.points), Y.shape)
    predicted = _round_the_circle(study, predicted, Y)
    return _error_in(learner.measure, Y, predicted, validation.weights, learner.gram)


def describe_round(record: dict[str, Any]) -> str:
    """Put a record of the history in a few words, for the progress bar."""
    of_spread = f"{record.get('spread_error_estimate', np.nan):.1e} of the spread"
    if record.get("answer"):
        return f"{record['answer']}; error {of_spread}"
    return f"estimated error {record['error_estimate']:.1e}, {of_spread}"
