"""Giving finished runs other results, once what their solver printed has been read again."""

import json
from collections.abc import Iterable

from ..tables import Outputs
from ._journal import Journal
from ._run import Run
from ._schema import to_blob


def rewrite_results(journal: Journal, runs: Iterable[Run], outputs: Outputs | None) -> None:
    """Overwrite results, so copy the file first. The runs keep their places and their times.

    The successes now have ``outputs``. If those are new, ``runs`` must hold every one in force.
    """
    with journal.locked():
        if outputs != journal.outputs:
            withdrawn = "superseded IS NOT NULL AND y IS NOT NULL AND outputs IS NULL"
            journal.execute(
                f"UPDATE runs SET outputs = ? WHERE {withdrawn}", _text(journal.outputs)
            )
            journal.set("output_shape", outputs and outputs.shape)
            journal.set("output_names", outputs and outputs.names)
        for run in runs:
            result = run.cause, _text(run.outputs), None if run.y is None else to_blob(run.y)
            update = "UPDATE runs SET (cause, outputs, y) = (?, ?, ?) WHERE uid = ?"
            journal.execute(update, *result, run.uid)


def _text(outputs: Outputs | None) -> str | None:
    return None if outputs is None else json.dumps([outputs.shape, outputs.names])
