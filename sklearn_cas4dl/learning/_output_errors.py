"""Each output's error over the pool, as the history, the forecast and the report all give it."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ..predictive import PredictiveMixin
from ..tables import Outputs
from ._history import forecast_table
from ._study import Study

# Without names, up to so many outputs are separate results. More are one field.
FEW_OUTPUTS = 8
MOST_POINTS = 2048
# A large field is predicted at fewer points, so that a table has about so many numbers.
MOST_CELLS = 2**22


@dataclass(frozen=True)
class OutputError:
    """Root mean squares over the pool, in the units of one number, curve or field."""

    name: str
    positions: list[int]  # among the flat outputs
    error: float  # against new runs, so with their noise
    noise: float  # NaN if the learner does not tell it apart
    size: float
    spread: float  # 0 if every run gave the same

    def over_spread(self, value: float) -> float:
        if not self.spread > 0:
            return np.nan
        return value / self.spread


def output_groups(outputs: Outputs) -> dict[str, list[int]]:
    if outputs.names is None and outputs.size <= FEW_OUTPUTS:
        return {label: [position] for position, label in enumerate(outputs.labels)}
    return outputs.groups()


def draw_points(points: Array, measure: Array) -> Array:
    """Draw rows in proportion to their measure, by systematic resampling."""
    cumulative = np.cumsum(measure)
    n_points = min(MOST_POINTS, len(points))
    steps = (np.arange(n_points) + np.random.default_rng(0).random(n_points)) / n_points
    return points[np.searchsorted(cumulative, steps * cumulative[-1])]


def recombine_runs(study: Study) -> Array:
    """Stand in for a pool that the study has not seen, by drawing each input from the runs."""
    rng = np.random.default_rng(0)
    runs = study.dataset.inputs(study.dataset.successes)
    return np.column_stack([rng.choice(values, MOST_POINTS) for values in runs.T])


def _typical_points(study: Study) -> Array:
    """Draw points where runs work, from the saved rows, so that loading changes nothing."""
    sample = study.pool_sample
    if sample is None:
        return recombine_runs(study)
    will_work = study.sample_will_work()
    if not will_work.any():
        return draw_points(sample.points, sample.measure)
    return draw_points(sample.points, sample.measure * will_work)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def measure_output_errors(study: Study, under_goal: bool) -> list[OutputError]:
    """Estimate them from a trained learner's error bars, or else from its last batch."""
    dataset = study.dataset
    assert dataset.outputs is not None
    points = _typical_points(study)
    points = points[:: math.ceil(len(points) * dataset.outputs.size / MOST_CELLS)]
    if study.learner.has_error_bars:
        mean, errors, noises = _from_error_bars(study, points, under_goal)
    else:
        mean = np.reshape(study.learner.predict(points), (len(points), -1))
        errors = _on_last_batch(study)
        noises = np.full_like(errors, np.nan)

    sizes = _rms(mean)
    spreads = _rms(mean - mean.mean(axis=0))
    Y = dataset.results(dataset.successes)
    varies = np.fmax.reduce(Y) > np.fmin.reduce(Y)
    by_column = np.column_stack([errors, noises, sizes, spreads])

    found = []
    for name, positions in output_groups(dataset.outputs).items():
        error, noise, size, spread = _rms(by_column[positions]).tolist()
        # The output varies by what the model shows of it, and by what the model misses.
        size = math.hypot(size, error)
        spread = math.hypot(spread, error)
        if not varies[positions].any():
            spread = 0.0
        found.append(OutputError(name, positions, error, noise, size, spread))
    return found


def _from_error_bars(study: Study, points: Array, under_goal: bool) -> tuple[Array, Array, Array]:
    """Return the predictions (n_points, n_outputs), and each column's error and noise."""
    learner = study.learner
    predictive = learner.predictive(points, under_goal)
    mean, std = learner.to_outputs_with_std(predictive.mean, predictive.std)
    mean = np.reshape(mean, (len(points), -1))
    std = np.reshape(std, mean.shape)

    # A committee widens its bars until they cover 95% of runs, so its own estimate is nearer the
    # truth. Under a goal that estimate is for the goal's region, and the bars must do.
    committee = learner.of_outputs("_committee")
    if committee is not None and not under_goal:
        std = committee.expected_errors(mean, std)

    noise_share: Array | float = np.nan
    if isinstance(learner.final, PredictiveMixin) and predictive.mean.shape == mean.shape:
        noise_share = predictive.noise_share
    return mean, _rms(std), _rms(std * np.sqrt(noise_share))


def _on_last_batch(study: Study) -> Array:
    """Return each column's error on the latest runs, as predicted before training on them."""
    runs = study.dataset.successes
    Y = study.dataset.results(runs)
    forecasts = forecast_table(runs, Y.shape[1])
    is_latest = forecasts["round"] == forecasts["round"].max()
    errors = np.full(Y.shape[1], np.nan)
    kept = forecasts["outputs"]
    errors[kept] = _rms((Y[:, kept] - forecasts["mean"])[is_latest])
    return errors


def _rms(table: Array) -> Array:
    """Return each column's root mean square without overflow, leaving out what is NaN."""
    largest = np.fmax.reduce(np.abs(table))
    squares = np.square(table / np.where(largest > 0, largest, 1))
    return largest * np.sqrt(np.nansum(squares, axis=0) / np.sum(~np.isnan(table), axis=0))
