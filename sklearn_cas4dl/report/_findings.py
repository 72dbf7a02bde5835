"""The numbers behind the verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .._core.rows import input_names
from .._core.typing import Array
from ..plotting import ValidationDisplay
from ..tables import Columns, Outputs
from ..uq._sobol import indices_if_independent

N_POINTS = 2048
CELLS_AT_A_TIME = 2**22
FEW_OUTPUTS = 8  # without names, up to so many are separate results; more are one field
FEWEST_CHECKS = 10
TOLERATED_COVERAGE = 0.92  # bars are said to fail if their coverage is clearly below this
GOOD_ERROR, FAIR_ERROR = 0.1, 0.3  # of the spread: 99% and 91% of the variance are explained
NEGLIGIBLE_ERROR = 1e-6  # of the spread; few solvers print more digits
SOBOL_OUTPUTS = 64


@dataclass
class Finding:
    """About one output, which may be a curve or a field."""

    name: str
    positions: list[int]
    error: float  # root mean square, in the output's units
    size: float
    spread: float  # 0 if every run gave the same
    is_measured: bool  # the error is that of the latest runs, as the learner gives no bars
    results: Array  # these three have a row a run, and the columns whose predictions were kept
    mean: Array
    std: Array
    unit: str = ""
    is_computed: bool = False  # by a formula of the inputs, so it has no error

    @property
    def share(self) -> float:
        """The error over the spread."""
        return self.error / self.spread if self.spread > 0 else np.nan

    @cached_property
    def checks(self) -> Array:
        """The rows that test the model as it now is: the later half of those predicted."""
        rows = np.flatnonzero(np.isfinite(self.mean + self.results).any(axis=1))
        return rows[-max(len(rows) // 2, FEWEST_CHECKS) :]

    @cached_property
    def validation(self) -> ValidationDisplay:
        """The plot of those rows. The text takes its coverage from here, so the two agree."""
        mean = np.full_like(self.mean, np.nan)
        mean[self.checks] = self.mean[self.checks]
        return ValidationDisplay(self.results, mean, self.std, self.name)

    @property
    def bars_held(self) -> bool | None:
        n, coverage = len(self.checks), self.validation.coverage
        if n < FEWEST_CHECKS or np.isnan(coverage):
            return None
        return bool(stats.binom.cdf(round(coverage * n), n, TOLERATED_COVERAGE) > 0.05)

    @property
    def is_exact(self) -> bool:
        """Whether the error is negligible, as estimated and in every run that tests the model."""
        if self.is_computed:
            return True
        errors = np.abs(self.results - self.mean)[self.checks]
        if len(self.checks) < FEWEST_CHECKS:
            return False
        return bool(max(self.error, np.nanmax(errors)) < NEGLIGIBLE_ERROR * self.spread)

    @property
    def grade(self) -> str:
        """The error over the spread decides; but a small one is good only if runs confirm it."""
        if self.is_computed:
            return "good"
        if np.isnan(self.share):
            return "unknown"
        if self.share > GOOD_ERROR:
            return "poor" if self.share > FAIR_ERROR else "fair"
        if self.is_measured or self.bars_held or self.is_exact:
            return "good"
        return "untested" if self.bars_held is None else "doubtful"


def columns_of(model: Any) -> Columns:
    return model._study.dataset.columns


def sample_pool(model: Any, feasible: bool) -> Any:
    """Draw typical points: from the pool, or without one by recombining the runs' inputs."""
    study, rng = model._study, np.random.default_rng(0)
    columns = columns_of(model)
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


def predict_flat(model: Any, X: Any) -> tuple[Array, Array | None]:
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
    committee = model._study.learner.of_outputs("_committee")
    if committee is None or model.goal is not None:
        return std
    return committee.expected_errors(mean, std)


def _rms(values: Array) -> float:
    values = values[~np.isnan(values)]
    return (
        float(np.hypot.reduce(values, initial=0) / np.sqrt(values.size)) if values.size else np.nan
    )


def check_names(given: Mapping[str, Any] | None, argument: str, names: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{argument} must be a dict by name; got {given!r:.60}.")
    if unknown := [name for name in given or {} if name not in names]:
        raise ValueError(f"{argument} names {unknown[0]!r}, which is none of {names!r:.300}.")
    return dict(given or {})


def find(model: Any, units: Mapping[str, str] | None = None) -> list[Finding]:
    if not hasattr(model, "ask"):
        raise TypeError(f"A report needs a fitted CAS4DLRegressor; got {model!r:.80}.")
    check_is_fitted(model)
    groups = _groups(model)
    names = [*input_names(model, model.n_features_in_), *groups, *(model.output_names_ or [])]
    units = check_names(units, "units", names)
    forecasts, Y = model.forecasts_, model.y_.reshape(len(model.y_), -1)
    step = int(np.ceil(N_POINTS * Y.shape[1] / CELLS_AT_A_TIME))
    mean, std = predict_flat(model, sample_pool(model, feasible=True)[::step])
    expected = None if std is None else _expected_errors(model, mean, std)
    latest = forecasts["round"] == forecasts["round"].max()
    findings = []
    for name, positions in groups.items():
        kept = np.isin(forecasts["outputs"], positions)
        results, before = Y[:, forecasts["outputs"][kept]], forecasts["mean"][:, kept]
        values = mean[:, positions]
        error = _rms((results - before)[latest] if expected is None else expected[:, positions])
        # The output varies by what the model shows of it, and by what the model misses.
        size, spread = np.hypot([_rms(values), _rms(values - values.mean(0))], error)
        varies = (np.fmax.reduce(Y[:, positions]) > np.fmin.reduce(Y[:, positions])).any()
        figures = error, size, spread if varies else 0.0
        checks = results, before, forecasts["std"][:, kept]
        unit = str(units.get(name, ""))
        findings.append(Finding(name, positions, *figures, std is None, *checks, unit))
        findings[-1].is_computed = name in getattr(model, "exact_outputs_", ())
    return findings


def progress(model: Any) -> tuple[Array, Array]:
    """Return the runs made by each round, and the error then as a multiple of the last one.

    The rounds' figure is for all outputs together, or for the goal's answer. As a multiple it
    cannot be taken for an output's error. The first round's is too rough to use.
    """
    key = "error_estimate" if model.goal is None else "goal_error"
    n_prior = max(0, len(model.y_) + len(model.failures_) - model.n_oracle_calls_)
    rounds = {n_prior + r["n_samples"]: r.get(key, np.nan) for r in model.history_[1:]}
    runs, errors = np.array(list(rounds)), np.array(list(rounds.values()))
    is_known = (runs > 0) & (errors > 0) & np.isfinite(errors)
    is_known &= is_known[-1:]  # without the last, the others say nothing of the model as it is
    return runs[is_known], errors[is_known] / errors[is_known][-1:]


class _Selected:
    """A model of some of the outputs, so that a large field's indices fit in memory."""

    def __init__(self, model: Any, positions: list[int]) -> None:
        self.model, self.positions = model, positions

    def predict(self, X: Any) -> Array:
        return self.model.predict(X).reshape(len(X), -1)[:, self.positions]


def sensitivities(model: Any, findings: list[Finding]) -> dict[str, tuple[Array, Array]]:
    """Return the first-order and total indices by output, for a pool of independent inputs.

    A curve's indices are those of its points, weighted by their variance.
    """
    thinned = [f.positions[:: -(-len(f.positions) // SOBOL_OUTPUTS)] for f in findings]
    positions = [position for group in thinned for position in group]
    selected, X = _Selected(model, positions), sample_pool(model, feasible=False)
    indices = indices_if_independent(selected, X, random_state=0, n_points=N_POINTS // 2)
    variance, shares = selected.predict(X).var(0), {}
    for finding, group in zip(findings, thinned, strict=True):
        rows = np.flatnonzero(np.isin(positions, group))
        if finding.spread != 0 and variance[rows].sum() > 0:
            weights = variance[rows] / variance[rows].sum()
            first, total = (weights @ part[rows] for part in (indices.first_order, indices.total))
            shares[finding.name] = np.clip(first, 0, 1), np.clip(total, 0, 1)
    return shares
