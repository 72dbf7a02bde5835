"""Matching the rows of a labelled answer to the points that they belong to."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from .._core.typing import Array
from ._frames import as_frame, column_names, is_frame


def row_labels(table: Any) -> Any:
    return table.index if hasattr(table, "iloc") else None


def is_transposed(y: Any, X: Any) -> bool:
    """Whether a frame has a column for each of our rows, as one made from a dict of runs has."""
    index, ours = row_labels(y), row_labels(X)
    if index is None or ours is None or not is_frame(y):
        return False
    if hasattr(y.columns, "step") and len(y) == len(ours):  # merely counted, and it fits as it is
        return False
    has_names = all(isinstance(label, str) for label in index) and not index.isin(ours).any()
    return has_names and len(y.columns) == len(ours) and set(y.columns) == set(ours)


def match_rows(y: Any, X: Any, derived: bool) -> Array | None:
    """Return each point's row in ``y``, -1 if it has none; None if order is all there is to go by.

    If ``y`` was ``derived`` from ``X`` alone, a shuffled 0..n-1 can only be positions in ``X``.
    """
    rows = _by_echoed_inputs(y, X)
    return _by_index(y, X, derived) if rows is None else rows


def _by_echoed_inputs(y: Any, X: Any) -> Array | None:
    """A frame that repeats the inputs beside the results says itself which row is which."""
    inputs = column_names(X) if is_frame(X) and is_frame(y) else None
    if not (echoed := [name for name in inputs or () if name in list(y.columns)]):
        return None
    ours, theirs = (as_frame(table)[:, echoed].rows() for table in (X, y))
    has_floats = any(isinstance(value, float) and not value.is_integer() for value in ours[0])
    if echoed != inputs and not (has_floats and len(set(ours)) == len(ours)):
        return None  # perhaps an output that shares an input's name, and by chance its values
    return find_rows(theirs, ours)


def _by_index(y: Any, X: Any, derived: bool) -> Array | None:
    index, ours = row_labels(y), row_labels(X)
    if index is None or (ours is not None and index.equals(ours)):
        return None
    # groupby().apply() puts the groups' keys before our labels.
    levels = [index.get_level_values(k) for k in reversed(range(index.nlevels))]
    candidates = [index, *levels] if index.nlevels > 1 else [index]
    for labels in candidates if ours is not None else ():
        if _is_fresh(labels, len(ours)):
            if len(labels) == len(ours):
                return None
        elif (rows := find_rows(labels.tolist(), ours.tolist())) is not None:
            _refuse_ambiguous(X)
            return rows
    if derived and len(index) == len(X) and set(levels[0]) == set(range(len(X))):
        return find_rows(levels[0].tolist(), list(range(len(X))))
    if ours is not None and len(index) == len(ours):
        _refuse_near_match(index.tolist(), ours.tolist())
    return None


def _refuse_near_match(labels: list[Any], ours: list[Any]) -> None:
    """Labels that are mostly ours, in other places, are no more to be ignored than trusted."""
    if any(map(_is_count, (labels, ours))):
        return
    known = set(ours)
    moved = sum(label in known and label != own for label, own in zip(labels, ours, strict=True))
    if 2 * moved > len(labels):
        odd = [label for label in labels if label not in known] or "repeated ones"
        raise ValueError(
            f"most of its row labels are those of the points, but not {odd!s:.80}; mend them, or "
            "pass a plain array in the points' order"
        )


def _is_count(labels: list[Any]) -> bool:
    return labels in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def _is_fresh(labels: Any, n_rows: int) -> bool:
    """Whether pandas merely counted the rows. Sorting real labels does not give a RangeIndex."""
    is_counted = hasattr(labels, "step") or len(labels) != n_rows
    return is_counted and labels.tolist() == list(range(len(labels)))


def find_rows(labels: list[Any], ours: list[Any]) -> Array | None:
    """Return where each of our labels is among ``labels``, if all of those are ours."""
    places: dict[Any, deque[int]] = defaultdict(deque)
    for row, label in enumerate(labels):
        places[label].append(row)
    rows = [places[label].popleft() if places[label] else -1 for label in ours]
    return None if any(places.values()) or not labels else np.array(rows)


def _refuse_ambiguous(X: Any) -> None:
    """A label may repeat where its point does, as replicates are interchangeable."""
    if X.index.is_unique:
        return
    first: dict[Any, Any] = {}
    for label, row in zip(X.index, X.to_numpy().tolist(), strict=True):
        if first.setdefault(label, row) != row:
            raise ValueError(
                f"its rows are in another order than the points, and the label {label!r} names "
                "different points; give the points a unique index"
            )
