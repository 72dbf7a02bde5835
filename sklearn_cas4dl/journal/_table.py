"""`read_journal`: the runs as the columns of a table."""

import os
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from .._core.typing import Array
from ..tables import Columns, Outputs
from ._journal import Journal
from ._run import Run
from ._schema import upgrade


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


def read_journal(
    path: str | os.PathLike[str], *, superseded: bool = False, gradients: bool = False
) -> dict[str, Array]:
    """Read a journal's runs as a table. The file is left as it is.

    Parameters
    ----------
    path : str or path-like
        The journal. A study may be writing to it.
    superseded : bool, default=False
        Also list the results that were withdrawn. A column ``superseded`` then says why:
        ``"replaced"``, ``"forgotten"``, ``"retried"``, or None for a result in force.
    gradients : bool, default=False
        Add ``dy`` last, of shape (n_runs, ..., n_features) and NaN where unknown, as ``dy_init``
        takes it. Remove it before making a ``DataFrame``.

    Returns
    -------
    dict of ndarray
        Columns for ``pandas.DataFrame``, a row a run: the inputs (by name, or ``x0``, ``x1``, ...),
        the outputs (by name, or ``y``, or ``y0``, ``y1``, ...; NaN where missing), ``cause`` (None
        unless the run failed) and ``seconds``. A name that is taken gets a trailing underscore.
    """
    if not Path(path).expanduser().exists():
        raise FileNotFoundError(f"There is no journal at {path}.")
    with closing(Journal(path)) as journal:
        if journal.is_new:
            return {}
        if journal.version == 1:
            journal.go_on_in_a_copy()
            upgrade(journal)
        with journal.locked(to_write=False):
            columns, outputs = journal.stored_columns, journal.outputs
            assert columns is not None
            journal.columns = Columns.of_floats(columns.n_features)  # keeps the file's own codes
            runs = [run for run in journal.all_runs() if superseded or not run.withdrawn]
    table = _list_runs(runs, columns, outputs, superseded)
    if gradients:
        table.add("dy", _list_gradients(runs, columns, outputs or Outputs(())))
    return table


def _list_runs(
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


def _list_gradients(runs: list[Run], columns: Columns, outputs: Outputs) -> Array:
    dy = np.full((len(runs), outputs.size, columns.n_features), np.nan)
    for row, run in enumerate(runs):
        if run.dy is not None:
            with suppress(ValueError):  # withdrawn before the outputs changed
                dy[row] = outputs.conform_gradient(run.dy, run.outputs or outputs)
    return dy.reshape(len(runs), *outputs.shape, columns.n_features)


def _row(run: Run, outputs: Outputs) -> Array:
    if run.y is None:
        return np.full(outputs.size, np.nan)
    with suppress(ValueError):
        return outputs.conform(run.y[None], run.outputs or outputs)[0]
    found = dict(zip((run.outputs or outputs).labels, run.y, strict=True))  # a run cut short
    return np.array([found.get(label, np.nan) for label in outputs.labels])
