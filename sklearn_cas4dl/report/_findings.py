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
from ..learning._learning_curve import LearningCurve
from ..learning._output_errors import draw_points, measure_output_errors, recombine_runs
from ..plotting import ValidationDisplay
from ..tables import Columns
from ..uq._sobol import indices_if_independent

N_POINTS = 2048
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
    curve: LearningCurve | None = None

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
    study = model._study
    if study.support is None:
        points = recombine_runs(study)
    elif feasible:
        points = draw_points(study.support.points, study.measure())
    else:
        points = draw_points(study.support.points, study.support.measure)
    return columns_of(model).decode(points)


def predict_flat(model: Any, X: Any) -> tuple[Array, Array | None]:
    try:
        mean, std = model.predict(X, return_std=True)
    except (TypeError, ValueError):  # a learner without error bars
        return model.predict(X).reshape(len(X), -1), None
    return mean.reshape(len(X), -1), std.reshape(len(X), -1)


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
    study = model._study
    errors = measure_output_errors(study, under_goal=model.goal is not None)
    names = [*input_names(model, model.n_features_in_), *(output.name for output in errors)]
    units = check_names(units, "units", [*names, *(model.output_names_ or [])])
    forecasts = model.forecasts_
    Y = model.y_.reshape(len(model.y_), -1)

    findings = []
    for output in errors:
        is_computed = output.name in getattr(model, "exact_outputs_", ())
        is_kept = np.isin(forecasts["outputs"], output.positions)
        finding = Finding(
            output.name,
            output.positions,
            error=0.0 if is_computed else output.error,
            size=output.size,
            spread=output.spread,
            is_measured=not study.learner.has_error_bars,
            results=Y[:, forecasts["outputs"][is_kept]],
            mean=forecasts["mean"][:, is_kept],
            std=forecasts["std"][:, is_kept],
            unit=str(units.get(output.name, "")),
            is_computed=is_computed,
            curve=LearningCurve.of(study, output),
        )
        findings.append(finding)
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
        self.model = model
        self.positions = positions
        # With these, the indices leave out the region where runs fail.
        self.failures_ = model.failures_
        self.y_ = model.y_
        self.failure_probability = model.failure_probability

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
