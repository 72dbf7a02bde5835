"""Checks of what the user gives a study, all made before any run is spent."""

import os
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._core.norms import check_inner_product
from .._core.typing import Array
from .._core.validation import check_option, check_positive
from ..goals import Goal
from ..oracles import CommandOracle
from ..oracles._outcome import Outcome
from ..tables import Columns, Outputs, read_gradients, read_outputs


@dataclass
class KnownResults:
    """Results that the user supplies, a flat row a point."""

    points: Array
    values: Array
    outputs: Outputs
    weights: Array | None = None
    dy: Array | None = None  # (n_points, n_outputs, n_features), if any is known

    def outcome(self, row: int) -> Outcome:
        dy = None if self.dy is None else self.dy[row]
        return Outcome.of_row(self.values[row], self.outputs, dy=dy)


def check_settings(model: Any) -> None:
    for name in ("oracle", "extra_dictionary"):
        if (value := getattr(model, name)) is not None and not callable(value):
            raise TypeError(
                f"{name} must be a callable that takes a batch of points; got {value!r}."
            )
    check_option(model.sampling, "sampling", ("auto", "tangent", "christoffel", "uniform"))
    check_option(model.on_error, "on_error", ("record", "raise"))
    if not isinstance(model.jac, bool | np.bool_):
        raise TypeError(
            f"jac must be True or False; got {model.jac!r:.80}. Have the oracle return (y, dy), "
            "and set jac=True."
        )
    if model.target_error is not None:
        check_positive(model.target_error, "target_error")
    if not isinstance(model.journal, str | os.PathLike | None):
        raise TypeError(f"journal must be the path of a file; got {model.journal!r}.")
    if model.sampler is not None and not hasattr(model.sampler, "sample"):
        raise TypeError(f"sampler must be a ChristoffelSampler; got {model.sampler!r}.")
    if model.goal is not None and not isinstance(model.goal, Goal):
        raise TypeError(
            f"goal must be one of sklearn_cas4dl.goals, such as Optimum(); got {model.goal!r}."
        )


def oracle_gives_gradients(oracle: Any, jac: bool) -> bool:
    """An oracle that reads a solver's files knows that itself."""
    declared = _declared_jac(oracle)
    if jac and declared is False:
        raise ValueError(
            "jac=True, but none of the oracle's outputs has a `gradient` key to say where the "
            "solver writes its derivatives."
        )
    return oracle is not None and bool(jac or declared)


def oracle_returns_pairs(oracle: Any, jac: bool) -> bool:
    return oracle is not None and bool(jac) and _declared_jac(oracle) is None


def _declared_jac(oracle: Any) -> bool | None:
    return bool(getattr(oracle, "jac", False)) if isinstance(oracle, CommandOracle) else None


def check_schedule(n_samples: Any, has_prior_runs: bool) -> list[int]:
    """Return the totals of runs that the user asks for. With prior runs, there need be none."""
    if has_prior_runs and isinstance(n_samples, Integral) and n_samples == 0:
        return [0]
    steps = list(n_samples) if np.iterable(n_samples) else [n_samples]
    whole = steps and all(isinstance(m, Integral) and not isinstance(m, bool) for m in steps)
    if not whole or (np.diff([0, *steps]) <= 0).any():
        raise ValueError(
            "n_samples must be a positive integer budget, or an increasing schedule of cumulative "
            f"totals such as [50, 100, 200]; got {n_samples!r}."
        )
    return [int(m) for m in steps]


def _read_results(y: Any, X: Any, points: Array, name: str) -> KnownResults:
    values, outputs = read_outputs(y, X, name=name)
    if not np.isfinite(values).any():
        raise ValueError(f"Input {name} contains only NaN or infinity; it holds no answer.")
    return KnownResults(points, values, outputs)


def with_gradients(
    known: KnownResults | None, dy: Any, X: Any, y: Any, columns: Columns, suffix: str = ""
) -> KnownResults | None:
    """Add ``dy`` or ``dy_init`` to the results that it belongs to."""
    if dy is None:
        return known
    if known is None:
        raise ValueError(f"dy{suffix} needs the results y{suffix} that it is the gradient of.")
    slopes = read_gradients(dy, X, columns, known.outputs, y=y, name=f"dy{suffix}")
    return known if np.isnan(slopes).all() else replace(known, dy=slopes)


def check_table(y: Any, X: Any, points: Array, required: bool) -> KnownResults | None:
    if y is None and required:
        raise ValueError(
            "Without an oracle, CAS4DLRegressor requires y to be passed, but the target y is "
            "None. Set oracle=, or pass the table of answers as y."
        )
    return None if y is None else _read_results(y, X, points, "y")


def check_labelled(X: Any, y: Any, suffix: str, columns: Columns) -> KnownResults | None:
    """Check a pair such as X_init and y_init."""
    if X is None and y is None:
        return None
    if X is None or y is None:
        raise ValueError(f"Give X_{suffix} and y_{suffix} together.")
    return _read_results(y, X, columns.encode(X, f"X_{suffix}").copy(), f"y_{suffix}")


def check_validation_set(X: Any, y: Any, weights: Any, columns: Columns) -> KnownResults | None:
    if (answers := check_labelled(X, y, "val", columns)) is None:
        return None
    n_rows = len(answers.points)
    answers.weights = np.ones(n_rows) if weights is None else np.asarray(weights, dtype=np.float64)
    if answers.weights.shape != (n_rows,) or not 0 < answers.weights.sum() < np.inf:
        raise ValueError("sample_weight_val must hold one weight a row, with a positive sum.")
    if not np.isfinite(answers.values).all():
        raise ValueError("y_val contains NaN or infinity; leave those rows out.")
    return answers


def check_agreement(
    known: Outputs | None, given: list[KnownResults | None], gram: Any
) -> Outputs | None:
    """Return what one run gives, if anything tells it; all that do must agree."""
    for answers in filter(None, given):
        known = known or answers.outputs
        try:
            known.conform(np.zeros((1, answers.outputs.size)), answers.outputs)
        except ValueError as error:
            raise ValueError(
                f"y, y_init, y_val and earlier runs must have the same outputs, but {error}."
            ) from None
    if known is not None:
        check_inner_product(gram, known.size)
    return known


def merge_columns(known: Columns, found: Columns) -> Columns:
    """Keep a study's order and codes, but take the types and new levels of a later pool."""
    merged = known.with_levels_of(found)
    layouts = [(c.n_features, c.names, c.categories) for c in (known, found)]
    return replace(found, levels=merged.levels) if layouts[0] == layouts[1] else merged
