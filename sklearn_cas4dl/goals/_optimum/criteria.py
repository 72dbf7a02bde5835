"""Objectives and limits in one form: a cost, of which less is better."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...tables import Outputs
from .._quantity import Quantity
from .._reporting import with_unit


@dataclass
class Criterion:
    """An objective has no ``bound``. A limit is met where its cost is at most 0."""

    quantity: Quantity
    sign: int
    bound: float | None = None

    def cost(self, values: Any) -> Any:
        return self.sign * (values - (self.bound or 0.0))

    def value(self, costs: Any) -> Any:
        return self.sign * costs + (self.bound or 0.0)

    def in_words(self, units: Mapping[str, str]) -> str:
        bound = with_unit(self.bound, units.get(self.quantity.label))
        return f"at most {bound}" if self.sign > 0 else f"at least {bound}"


def costs_of(criteria: list[Criterion], Y: Any) -> Array:
    """Return a row a run and a column a criterion."""
    costs = [each.cost(each.quantity.of(Y)) for each in criteria]
    return np.reshape(costs, (len(criteria), len(Y))).T


def read_limits(limits: Any, outputs: Outputs | None) -> list[Criterion]:
    """Check the user's ``limits``, and return a criterion for each finite end."""
    if limits is None:
        return []
    if not isinstance(limits, Mapping) or any(callable(key) or key is None for key in limits):
        raise ValueError(
            "limits must be a dict from an output's name or position to its (low, high), such as "
            f"{{'stress': (None, 250)}}; got {limits!r}."
        )
    return [
        Criterion(Quantity(output, outputs), sign, end)
        for output, ends in limits.items()
        for sign, end in zip((-1, 1), _read_ends(output, ends), strict=True)
        if np.isfinite(end)
    ]


def _read_ends(output: Any, given: Any) -> tuple[float, float]:
    ends = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(ends, Mapping) and ends.keys() <= {"low", "high"}:
        ends = ends.get("low"), ends.get("high")
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if not is_pair or any(isinstance(x, bool) or not isinstance(x, Real | None) for x in ends):
        raise ValueError(
            f"The limit on {output!r} must be a pair of numbers (low, high), with None or inf for "
            f"an open end, or a table with the key low or high; got {given!r}."
        )
    low = -np.inf if ends[0] is None else float(ends[0])
    high = np.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise ValueError(
            f"The limit on {output!r} needs low < high; got {given!r}. No run hits one value "
            "exactly, so give a target some tolerance."
        )
    return low, high
