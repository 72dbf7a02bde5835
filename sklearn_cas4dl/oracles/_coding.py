"""Translating points between a study's codes for levels and a journal's.

Each numbers the levels in the order in which it met them, and pools can differ.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Columns


def can_share(own: Columns, stored: Columns) -> bool:
    """Whether both describe the same inputs. A journal may hold as numbers what are now levels."""
    if own.n_features != stored.n_features or (own.names and stored.names not in (None, own.names)):
        return False
    for ours, theirs in zip(own.levels, stored.levels, strict=True):
        if ours is None and theirs is not None:
            return False
        if ours is not None and theirs is None and _as_numbers(ours) is None:
            return False
    return True


def _as_numbers(levels: list[Any]) -> list[Any] | None:
    try:
        return [float(level) for level in levels]
    except ValueError:
        return None


def to_stored(points: Array, own: Columns, stored: Columns) -> Array:
    """``stored`` must have every level of ``own``."""
    points = points.copy()
    for j in own.categories:
        ours, theirs = own.levels[j] or [], stored.levels[j]
        table = _as_numbers(ours) if theirs is None else [theirs.index(level) for level in ours]
        points[:, j] = np.array(table)[points[:, j].astype(int)]
    return points


def from_stored(points: Array, own: Columns, stored: Columns) -> tuple[Array, Columns]:
    """Return the points in the study's codes, and its columns with any new level appended."""
    points, levels = points.copy(), list(own.levels)
    for j in own.categories:
        ours, theirs = list(own.levels[j] or ()), stored.levels[j]
        known = list(ours) if theirs is not None else _as_numbers(ours) or []
        for row, value in enumerate(points[:, j].tolist()):
            level = value if theirs is None else theirs[int(value)]
            if level not in known:
                known.append(level)
                ours.append(level)
            points[row, j] = known.index(level)
        levels[j] = ours
    return points, replace(own, levels=levels)
