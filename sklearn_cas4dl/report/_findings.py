"""The numbers behind the verdict."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .._core.typing import Array
from ..tables import Outputs
from ..uq import sobol_indices

Z_95 = 1.96
N_POINTS = 2048
CELLS_AT_A_TIME = 2**22
FEW_OUTPUTS = 8  # without names, up to so many are separate results; more are one field
FEWEST_CHECKS = 10
TOLERATED_COVERAGE = 0.92  # bars are said to fail if their coverage is clearly below this
SOBOL_OUTPUTS = 64


@dataclass
class Finding:
    """About one output, which may be a curve."""

    name: str
    positions: list[int]
    error: float  # root mean square, in the output's units
    size: float
    spread: float
    is_measured: bool  # the error is that of the latest runs, as the learner gives no bars
    results: Array  # these three have a row a run, and the columns whose predictions were kept
    mean: Array
    std: Array

    @property
    def checks(self) -> Array:
        """The rows that test the model as it now is: the later half of those predicted."""
        rows = np.flatnonzero(np.isfinite(self.mean + self.std).any(axis=1))
        return rows[-max(len(rows) // 2, FEWEST_CHECKS) :]

    @property
    def coverage(self) -> float:
        errors = np.abs(self.results - self.mean)[self.checks]
        rounding = 4 * np.spacing(np.abs(self.results[self.checks]))
        return float(np.mean(errors <= Z_95 * self.std[self.checks] + rounding))

    @property
    def bars_held(self) -> bool | None:
        if (n := len(self.checks)) < FEWEST_CHECKS:
            return None
        return bool(stats.binom.cdf(round(self.coverage * n), n, TOLERATED_COVERAGE) > 0.05)


def sample_pool(model: Any, feasible: bool) -> Any:
    """Draw typical points: from the pool, or without one by recombining the runs' inputs."""
    study, rng = model._study, np.random.default_rng(0)
    columns = study.dataset.columns
    if study.support is None:
        runs = columns.encode(model.X_)
        return columns.decode(np.column_stack([rng.choice(values, N_POINTS) for values in runs.T]))
    measure = np.cumsum(study.measure() if feasible else study.support.measure)
    n_points = min(N_POINTS, len(measure))
    steps = (np.arange(n_points) + rng.random(n_points)) / n_points * measure[-1]
    return columns.decode(study.support.points[np.searchsorted(measure, steps)])


def _groups(model: Any) -> dict[str, list[int]]:
    outputs = Outputs(model.y_.shape[1:], model.output_names_)
    if outputs.names is None and outputs.size <= FEW_OUTPUTS:
        return {label: [position] for position, label in enumerate(outputs.labels)}
    return outputs.groups()


def _predict(model: Any, X: Any) -> tuple[Array, Array | None]:
    try:
        mean, std = model.predict(X, return_std=True)
    except (TypeError, ValueError):  # a learner without error bars
        return model.predict(X).reshape(len(X), -1), None
    return mean.reshape(len(X), -1), std.reshape(len(X), -1)


def _expected_errors(model: Any, mean: Array, std: Array) -> Array:
    """Scale the bars to the committee's own estimate of each output's mean squared error.

    Bars are widened until they cover 95% of runs, so they overstate it. Under a goal the
    committee's estimate is for the goal's region and not for the pool, and the bars must do.
    """
    committee = getattr(model._study.learner.final, "_committee", None)
    if committee is None or model.goal is not None:
        return std
    estimates = np.empty(std.shape[1])
    for block in committee.blocks:
        estimates[block.positions] = np.sqrt(block.ensemble.squared_errors) * block.unit
    as_learned = std if committee.targets.signs is None else std / np.abs(mean)
    widths = np.sqrt(np.mean(as_learned**2, axis=0))
    return std * estimates / np.where(widths > 0, widths, np.inf)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else np.nan


def find(model: Any) -> list[Finding]:
    if not hasattr(model, "ask"):
        raise TypeError(f"A report needs a fitted CAS4DLRegressor; got {model!r:.80}.")
    check_is_fitted(model)
    forecasts, Y = model.forecasts_, model.y_.reshape(len(model.y_), -1)
    step = int(np.ceil(N_POINTS * Y.shape[1] / CELLS_AT_A_TIME))
    mean, std = _predict(model, sample_pool(model, feasible=True)[::step])
    expected = None if std is None else _expected_errors(model, mean, std)
    latest = forecasts["round"] == forecasts["round"].max()
    findings = []
    for name, positions in _groups(model).items():
        kept = np.isin(forecasts["outputs"], positions)
        results, before = Y[:, forecasts["outputs"][kept]], forecasts["mean"][:, kept]
        values = mean[:, positions]
        error = _rms((results - before)[latest] if expected is None else expected[:, positions])
        size, spread = _rms(values), _rms(values - values.mean(0))
        checks = results, before, forecasts["std"][:, kept]
        findings.append(Finding(name, positions, error, size, spread, std is None, *checks))
    return findings


class _Selected:
    """A model of some of the outputs, so that a large field's indices fit in memory."""

    def __init__(self, model: Any, positions: list[int]) -> None:
        self.model, self.positions = model, positions

    def predict(self, X: Any) -> Array:
        return self.model.predict(X).reshape(len(X), -1)[:, self.positions]


@dataclass
class Sensitivities:
    inputs: list[str]
    shares: dict[str, tuple[Array, Array]]  # first-order and total, by output
    cautions: list[str]


def sensitivities(model: Any, findings: list[Finding]) -> Sensitivities:
    """A curve's indices are those of its points, weighted by their variance."""
    thinned = [f.positions[:: -(-len(f.positions) // SOBOL_OUTPUTS)] for f in findings]
    positions = [position for group in thinned for position in group]
    selected, X = _Selected(model, positions), sample_pool(model, feasible=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        indices = sobol_indices(selected, X, random_state=0, n_points=N_POINTS // 2)
    variance, shares = selected.predict(X).var(0), {}
    for finding, group in zip(findings, thinned, strict=True):
        rows = np.flatnonzero(np.isin(positions, group))
        if finding.spread > 1e-12 * finding.size and variance[rows].sum() > 0:
            weights = variance[rows] / variance[rows].sum()
            first, total = (weights @ part[rows] for part in (indices.first_order, indices.total))
            shares[finding.name] = np.clip(first, 0, 1), np.clip(total, 0, 1)
    cautions = [str(w.message) for w in caught if "independent" in str(w.message)]
    return Sensitivities(indices.names, shares, cautions)
