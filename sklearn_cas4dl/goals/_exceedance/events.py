"""The thresholds of an `Exceedance`, read from its arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...tables import Outputs
from .._base import check_flag
from .._quantity import Quantity


@dataclass
class Event:
    """The ``quantity`` passes ``threshold``, upwards if ``sign`` is 1. To equal it is no event."""

    quantity: Quantity
    threshold: float
    sign: int

    def margins(self, Y: Any) -> Array:
        return self.sign * (self.quantity.of(Y) - self.threshold)


def events_of(goal: Any, outputs: Outputs | None) -> list[Event]:
    """Check a goal's thresholds, and return them. Without ``outputs``, only types are checked."""
    thresholds = goal.threshold
    below = goal.below
    if not isinstance(thresholds, Mapping):
        return [_event(goal.output, thresholds, below, outputs)]
    if not thresholds:
        raise ValueError("threshold must be a number, or give one for at least one output.")
    if goal.output is not None:
        raise ValueError("A table of thresholds names its own outputs, so leave out output.")
    if not isinstance(below, Mapping):
        below = dict.fromkeys(thresholds, below)
    unknown = [name for name in below if name not in thresholds]
    if unknown:
        raise ValueError(
            f"below names {unknown[0]!r}, which has no threshold. Those are of {list(thresholds)}."
        )
    return [_event(name, at, below.get(name, False), outputs) for name, at in thresholds.items()]


def _event(output: Any, threshold: Any, below: Any, outputs: Outputs | None) -> Event:
    is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if not (is_number and np.isfinite(threshold)):
        raise ValueError(
            "threshold must be one finite number, or a table with one for each of several "
            f"outputs; got {threshold!r}."
        )
    check_flag(below, "below")
    return Event(Quantity(output, outputs), float(threshold), -1 if below else 1)


def margins_of(events: Sequence[Event], Y: Any) -> Array:
    """Return a row a run and a column a threshold."""
    return np.column_stack([event.margins(Y) for event in events])
