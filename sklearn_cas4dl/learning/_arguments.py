"""Reading and checking the arguments of ``fit``, before any run is spent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.norms import check_inner_product
from .._core.typing import Array
from ..oracles._outcome import Outcome
from ..tables import Columns, Outputs, collected, read_gradients, read_outputs
from ._pool import Pool
from ._study import Study


@dataclass
class KnownResults:
    """Results that the user supplies."""

    points: Array  # (n_points, n_features)
    values: Array  # (n_points, n_outputs)
    outputs: Outputs
    weights: Array | None = None
    dy: Array | None = None  # (n_points, n_outputs, n_features), if any is known

    def outcome(self, row: int) -> Outcome:
        dy = None if self.dy is None else self.dy[row]
        return Outcome.of_row(self.values[row], self.outputs, dy=dy)


@dataclass
class FitArguments:
    """The arguments of ``fit``, as arrays of floats."""

    pool: Pool
    table: KnownResults | None  # y and dy: the answers if there is no oracle, else a check on it
    prior: KnownResults | None  # X_init, y_init and dy_init
    validation: KnownResults | None  # X_val, y_val and sample_weight_val


def read_fit_arguments(
    oracle: Any,
    earlier: Study | None,
    X: Any,
    y: Any,
    sample_weight: Any,
    *,
    oracle_X: Any,
    X_init: Any,
    y_init: Any,
    X_val: Any,
    y_val: Any,
    sample_weight_val: Any,
    dy: Any,
    dy_init: Any,
) -> FitArguments:
    """Encode the arguments, with the codes of an ``earlier`` study if that goes on."""
    X = collected(X)
    X_init = collected(X_init)
    columns = columns_of_pool(X, earlier)
    if X_init is not None and columns.categories:
        columns = columns.with_levels_of(Columns.of(X_init, "X_init"))
    pool = Pool(X, columns, sample_weight, collected(oracle_X), oracle)

    table = None
    if y is not None:
        table = _read_results(y, X, pool.points, "y")
    elif oracle is None:
        raise ValueError(
            "Without an oracle, CAS4DLRegressor requires y to be passed, but the target y is "
            "None. Set oracle=, or pass the table of answers as y."
        )
    prior = _read_pair(X_init, y_init, "init", columns)
    _add_gradients(table, dy, X, y, columns, suffix="")
    _add_gradients(prior, dy_init, X_init, y_init, columns, suffix="_init")
    validation = _read_validation_set(collected(X_val), y_val, sample_weight_val, columns)
    return FitArguments(pool, table, prior, validation)


def columns_of_pool(X: Any, study: Study | None) -> Columns:
    """Keep a study's order and codes, but take the types and new levels of a later pool."""
    found = Columns.of(X)
    if study is None:
        return found
    earlier = study.dataset.columns
    merged = earlier.with_levels_of(found)
    has_same_layout = (
        found.n_features == earlier.n_features
        and found.names == earlier.names
        and found.categories == earlier.categories
    )
    if has_same_layout:
        return replace(found, levels=merged.levels)
    return merged


def check_agreement(
    known: Outputs | None, given: list[KnownResults | None], gram: Any
) -> Outputs | None:
    """Return what one run gives, if anything tells it; all that do must agree."""
    for results in filter(None, given):
        known = known or results.outputs
        try:
            known.conform(np.zeros((1, results.outputs.size)), results.outputs)
        except ValueError as error:
            raise ValueError(
                f"y, y_init, y_val and earlier runs must have the same outputs, but {error}."
            ) from None
    if known is not None:
        check_inner_product(gram, known.size)
    return known


def _read_results(y: Any, X: Any, points: Array, name: str) -> KnownResults:
    values, outputs = read_outputs(y, X, name=name)
    if not np.isfinite(values).any():
        raise ValueError(f"Input {name} contains only NaN or infinity; it holds no answer.")
    return KnownResults(points, values, outputs)


def _read_pair(X: Any, y: Any, suffix: str, columns: Columns) -> KnownResults | None:
    """Read a pair such as X_init and y_init."""
    if X is None and y is None:
        return None
    if X is None or y is None:
        raise ValueError(f"Give X_{suffix} and y_{suffix} together.")
    points = columns.encode(X, f"X_{suffix}").copy()
    return _read_results(y, X, points, f"y_{suffix}")


def _add_gradients(
    results: KnownResults | None, dy: Any, X: Any, y: Any, columns: Columns, suffix: str
) -> None:
    """Add ``dy`` or ``dy_init`` to the results that it belongs to."""
    if dy is None:
        return
    if results is None:
        raise ValueError(f"dy{suffix} needs the results y{suffix} that it is the gradient of.")
    gradients = read_gradients(dy, X, columns, results.outputs, y=y, name=f"dy{suffix}")
    if not np.isnan(gradients).all():
        results.dy = gradients


def _read_validation_set(X: Any, y: Any, weights: Any, columns: Columns) -> KnownResults | None:
    results = _read_pair(X, y, "val", columns)
    if results is None:
        return None
    n_rows = len(results.points)
    if weights is None:
        weights = np.ones(n_rows)
    results.weights = np.asarray(weights, dtype=np.float64)
    if results.weights.shape != (n_rows,) or not 0 < results.weights.sum() < np.inf:
        raise ValueError("sample_weight_val must hold one weight a row, with a positive sum.")
    if not np.isfinite(results.values).all():
        raise ValueError("y_val contains NaN or infinity; leave those rows out.")
    return results
