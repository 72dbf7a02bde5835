"""Where along its axis each value of a curve lies."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from .._core.typing import Array
from .text import Positions, read_positions
from .text._positions import Kind

# These are the names that pandas itself gives to row numbers.
NO_NAME = None, "", "index", "level_0", "Unnamed: 0"


@dataclass(eq=False)
class Abscissa:
    """A curve's axis. Clock times are in seconds from midnight, and dates in seconds from 1970."""

    name: str
    positions: Array
    kind: Kind = "numbers"

    @classmethod
    def of_cells(cls, name: str, cells: Any, day_first: bool | None = None) -> "Abscissa":
        """Read numbers, clock times or dates, as text or as the standard library's objects."""
        read = read_positions(cells, day_first)
        return cls(name, read.values, read.kind)

    @classmethod
    def of_index(cls, table: Any) -> "Abscissa | None":
        """Return a pandas index, unless it holds names or may only number the rows."""
        if not hasattr(table, "iloc") or getattr(table.index, "nlevels", 0) != 1:
            return None
        index = table.index
        if not len(index) or _may_number_rows(index) or index.hasnans:
            return None
        name = "" if index.name is None else str(index.name)
        if index.dtype.kind in "iuf":
            return cls(name, index.to_numpy(dtype=np.float64))
        if isinstance(index[0], timedelta):
            seconds = np.array([duration.total_seconds() for duration in index])
            return cls(name, seconds, "clock times")
        try:
            return cls.of_cells(name, index)
        except ValueError:
            return None

    @property
    def spelled(self) -> list[Any]:
        """The positions as an output's ``at`` takes them, and as `of_cells` reads them back."""
        return Positions(self.positions, self.kind).spelled

    @property
    def is_date(self) -> bool:
        return self.kind.startswith("dates")

    @property
    def unit(self) -> str:
        return "s" if self.kind == "clock times" else ""

    def for_axis(self) -> Array:
        """Return the positions as Matplotlib draws them."""
        if self.is_date:
            return np.round(self.positions * 1000).astype("datetime64[ms]")
        return self.positions


def _may_number_rows(index: Any) -> bool:
    """A filter, a sort or a join leaves any integers, so only a name can make them positions."""
    return index.name in NO_NAME and all(str(label).lstrip("-").isdigit() for label in index)


class Interpolated(np.ndarray):
    """Values that were read from a curve with steps of its own."""


def has_steps(answer: Any) -> bool:
    """Whether what a run's answer comes to depends on where its curves are read."""
    parts = answer.values() if isinstance(answer, Mapping) else [answer]
    return any(isinstance(part, Interpolated) or Abscissa.of_index(part) for part in parts)
