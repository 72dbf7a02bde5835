"""Reading what a simulator returned, for one run or for a batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.typing import Array
from ._frames import as_frame, collected, column_names, is_frame
from ._labels import find_rows, is_transposed, match_rows, row_labels
from ._numbers import to_floats
from ._outputs import Outputs, Results, join_named


def read_run(answer: Any) -> tuple[Array, Outputs]:
    """Return one run's outputs as flat float64, with NaN for what is missing.

    The message of a ValueError is a clause that names the cause, such as "it is complex".
    """
    if (named := named_parts(answer)) is not None:
        values, outputs = join_named({name: to_floats(part)[None] for name, part in named.items()})
    else:
        values = to_floats(answer)
        outputs = Outputs(values.shape)
    if not values.size:
        raise ValueError("it is empty")
    return values.ravel(), outputs


def read_outputs(
    y: Any, X: Any, *, name: str = "y", derived: bool = False
) -> tuple[Array, Outputs]:
    """Read the answers for the rows of ``X``.

    Parameters
    ----------
    y : array-like, tensor, Series, DataFrame, dict of columns, or list of runs
        A row a point. A pandas index that names rows of ``X`` is matched with them, and a row
        that it leaves out is missing. A fresh 0..n-1 index names nothing.
    X : table
        The points, as the user or the oracle has them.
    name : str
        What errors call ``y``.
    derived : bool
        Whether ``y`` was computed from ``X`` alone, as an oracle's answer is.

    Returns
    -------
    values : ndarray of shape (n_points, n_outputs)
        A float64 copy, with NaN for what is masked, None or ``pd.NA``. A caller that cannot take
        NaN or infinity must refuse them, as it must a ``y`` that is None.
    outputs : Outputs
    """
    if isinstance(y, Results):
        return y.values, y.outputs
    y, X = collected(y), collected(X)
    n_rows = count_rows(X)
    try:
        values, outputs = _read_batch(y, X, n_rows, derived)
        if not values.size:
            raise ValueError("it is empty")
    except ValueError as error:
        raise ValueError(f"Cannot use {name}: {error}.") from None
    return values, outputs


def count_rows(X: Any) -> int:
    if hasattr(X, "shape"):
        return int(X.shape[0])
    if isinstance(X, Mapping):
        return np.size(next(iter(X.values())))
    return len(X) if hasattr(X, "__len__") else len(np.asarray(X))


def named_parts(answer: Any) -> Mapping[Any, Any] | None:
    if isinstance(answer, Mapping):
        return answer
    if hasattr(answer, "_asdict"):
        return answer._asdict()
    labels = None if is_frame(answer) else row_labels(answer)
    if labels is not None and labels.is_unique and all(isinstance(k, str) for k in labels):
        return dict(answer.items())
    return None


def _read_batch(y: Any, X: Any, n_rows: int, derived: bool) -> tuple[Array, Outputs]:
    if isinstance(y, Mapping):
        return _read_dict(y, X, n_rows, derived)
    if hasattr(y, "_asdict"):
        return _read_dict(y._asdict(), X, n_rows, derived)
    y = y.T if is_transposed(y, X) else y
    rows = match_rows(y, X, derived)
    if rows is None and n_rows == 1 and named_parts(y) and len(y) > 1:
        return _read_runs([y])
    values, outputs = _read_in_order(y, X)
    if rows is not None:
        return np.where(rows[:, None] < 0, np.nan, values[rows]), outputs
    if len(values) != n_rows:
        raise ValueError(
            f"it has {len(values)} rows for {n_rows} points (inconsistent numbers of samples); "
            f"give one a point, in shape ({n_rows},) or ({n_rows}, n_outputs)"
        )
    return values, outputs


def _read_in_order(y: Any, X: Any) -> tuple[Array, Outputs]:
    if is_frame(y) and column_names(y):
        inputs = column_names(X) or ()
        columns = [c for c in as_frame(y).iter_columns() if not (c.name in inputs and _is_text(c))]
        return join_named({column.name: to_floats(column.to_numpy()) for column in columns})
    if isinstance(y, list | tuple) or (hasattr(y, "to_list") and np.asarray(y).dtype.kind == "O"):
        if any(named_parts(run) is not None for run in y):
            return _read_runs(list(y))
    elif isinstance(y, np.ndarray) and y.dtype.names:
        return join_named({field: to_floats(y[field]) for field in y.dtype.names})
    values = np.atleast_1d(to_floats(y))
    label = getattr(y, "name", None)
    # Arithmetic on one column hands that column's name on to the result.
    is_named = isinstance(label, str) and label and label not in (column_names(X) or ())
    outputs = Outputs(values.shape[1:], [str(label)] if is_named and values.ndim == 1 else None)
    return values.reshape(len(values), outputs.size), outputs


def _is_text(column: Any) -> bool:
    """An input's levels, echoed beside the results, are no output."""
    return isinstance(column[0], str)


def _read_runs(answers: list[Any]) -> tuple[Array, Outputs]:
    runs = [read_run(answer) for answer in answers]
    _, outputs = max(runs, key=lambda run: np.count_nonzero(~np.isnan(run[0])))
    return np.vstack([outputs.conform(values[None], found) for values, found in runs]), outputs


def _read_dict(y: Mapping[Any, Any], X: Any, n_rows: int, derived: bool) -> tuple[Array, Outputs]:
    """The keys name either our rows or the outputs."""
    labels = row_labels(X)
    rows = find_rows(list(y), list(range(n_rows) if labels is None else labels))
    if rows is not None and (len(y) == n_rows or all(np.size(v) != n_rows for v in y.values())):
        runs = list(y.values())
        return _read_runs([None if row < 0 else runs[row] for row in rows])
    parts = {}
    for name, column in y.items():
        if column is None:
            column = [None] * n_rows
        elif (
            n_rows == 1
            and not isinstance(column, Mapping)
            and np.shape(to_floats(column))[:1] != (1,)
        ):
            column = [column]
        values, outputs = _read_batch(column, X, n_rows, derived)
        parts[name] = outputs.shaped(values)
    return join_named(parts)
