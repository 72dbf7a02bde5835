"""The names, ranges and units with which an export describes its inputs and outputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._core.typing import Array
from ..tables import Columns, Outputs


@dataclass
class Variables:
    """A surrogate's inputs and outputs, as someone else must know them.

    ``ranges`` has the ``(low, high)`` of each numeric input for which it is known. ``units`` has
    those of the inputs and of the outputs' labels.
    """

    columns: Columns
    outputs: Outputs
    ranges: dict[str, tuple[float, float]]
    units: dict[str, str]

    @classmethod
    def of(
        cls,
        columns: Columns,
        outputs: Outputs,
        extent: Array | None,
        ranges: Mapping[str, tuple[float, float]],
        units: Mapping[str, str],
    ) -> "Variables":
        """Check the user's ranges and units. Other ranges come from the ``extent`` of the data."""
        return cls(
            columns,
            outputs,
            _ranges_by_input(ranges, columns, extent),
            _units_by_variable(units, columns, outputs),
        )

    @property
    def input_names(self) -> list[str]:
        return _input_names(self.columns)


def _input_names(columns: Columns) -> list[str]:
    return columns.names or [f"x{j}" for j in range(columns.n_features)]


def _ranges_by_input(
    given: Mapping[str, tuple[float, float]], columns: Columns, extent: Array | None
) -> dict[str, tuple[float, float]]:
    names = _input_names(columns)
    numeric = {names[j]: j for j, kind in enumerate(columns.kinds) if kind in ("float", "integer")}
    _refuse_unknown("ranges", given, list(numeric))
    ranges = {}
    for name, j in numeric.items():
        if name in given:
            ranges[name] = _checked_range(name, given[name])
        elif extent is not None:
            low, high = extent[:, j].tolist()
            if columns.kinds[j] == "float":
                low, high = _rounded_outwards(low, high)
            ranges[name] = (low, high)
    return ranges


def _checked_range(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"ranges[{name!r}] must be a finite (low, high); got {given!r:.60}.")
    return low, high


def _rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """A sample of a pool stops just short of its ends, and importers enforce a range."""

    def places(end: float) -> int:
        keeps_sign = low > 0 or high < 0
        size = min(high - low, abs(end)) if keeps_sign else high - low
        return 2 - round(math.log10(size))

    if low == high:
        return low, high
    below, above = places(low), places(high)
    return (
        min(low, round(math.floor(low * 10.0**below) / 10.0**below, below)),
        max(high, round(math.ceil(high * 10.0**above) / 10.0**above, above)),
    )


def _units_by_variable(
    units: Mapping[str, str], columns: Columns, outputs: Outputs
) -> dict[str, str]:
    """A curve's unit goes to each of its values."""
    labels = outputs.labels
    members = {name: [labels[k] for k in places] for name, places in outputs.groups().items()}
    members |= {name: [name] for name in (*labels, *_input_names(columns))}
    _refuse_unknown("units", units, list(members))
    if not all(isinstance(unit, str) for unit in units.values()):
        raise TypeError(f"units must be text, such as 'mm'; got {units!r:.80}.")
    return {variable: unit for name, unit in units.items() if unit for variable in members[name]}


def _refuse_unknown(argument: str, given: Mapping[str, Any], names: list[str]) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by name; got {given!r:.60}.")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} names {unknown[0]!r}, which is not among {names[:12]}.")
