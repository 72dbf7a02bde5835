"""Runs as the columns of a table."""

from contextlib import suppress

import numpy as np

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._run import Run


class Listing(dict[str, Array]):
    """Columns by name. A named output also answers to its place, as ``y`` or ``y0``, ``y1``."""

    def __init__(self) -> None:
        self.aliases: dict[str, str] = {}

    def __missing__(self, key: str) -> Array:
        return self[self.aliases[key]]

    def add(self, name: str, column: Array) -> str:
        while name in self:
            name += "_"
        self[name] = column
        return name


def list_runs(
    runs: list[Run], columns: Columns, outputs: Outputs | None, with_withdrawn: bool
) -> Listing:
    table = Listing()
    X = np.reshape([run.x for run in runs], (len(runs), columns.n_features))
    names = columns.names or [f"x{j}" for j in range(columns.n_features)]
    for name, values in zip(names, columns.typed(X), strict=True):
        table.add(name, values)
    outputs = outputs or next((run.outputs for run in runs if run.outputs), Outputs(()))
    Y = np.reshape([_row(run, outputs) for run in runs], (len(runs), outputs.size))
    for label, place, values in zip(
        outputs.labels, Outputs(outputs.shape).labels, Y.T, strict=True
    ):
        table.aliases[place] = table.add(label, values)
    table.add("cause", np.array([run.cause for run in runs], dtype=object))
    table.add("seconds", np.array([run.seconds for run in runs], dtype=np.float64))
    if with_withdrawn:
        table.add("superseded", np.array([run.withdrawn for run in runs], dtype=object))
    return table


def _row(run: Run, outputs: Outputs) -> Array:
    if run.y is None:
        return np.full(outputs.size, np.nan)
    with suppress(ValueError):
        return outputs.conform(run.y[None], run.outputs or outputs)[0]
    found = dict(zip((run.outputs or outputs).labels, run.y, strict=True))  # a run cut short
    return np.array([found.get(label, np.nan) for label in outputs.labels])
