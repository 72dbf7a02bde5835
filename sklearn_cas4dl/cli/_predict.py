"""``cas4dl predict``: a CSV of points in, a CSV of predictions out."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._core.files import replacing
from .._core.typing import Array
from ..committee._records import RECORDS
from ..migrations.retired_records import RETIRED_RECORDS
from ..storage import ARRAYS, Decoder, open_archive
from ..surrogate import SURROGATE_RECORDS, Surrogate, read_surrogate
from ._console import csv_cell, csv_line, csv_text
from ._csv import Contents, Sheet
from ._formulas import ExactOutputs
from ._status import as_trained
from ._study import FLAG, StudyFile

CELLS_AT_A_TIME = 200_000
ROWS_AT_A_TIME = 2048


class Predictor:
    """Of a saved study, just what predicts with error bars. It needs no torch or scikit-learn."""

    def __init__(self, study: StudyFile) -> None:
        with open_archive(study.model_file) as archive:
            decoder = Decoder(
                archive.read(ARRAYS), [*SURROGATE_RECORDS, *RECORDS, *RETIRED_RECORDS]
            )
            surrogate = read_surrogate(archive, decoder)
            model = archive.document("state.json")["model"]
            state = list(_tables_in(model))
            trained = [entry for entry in state if entry.get("record") == "committee.trained"]
            if len(trained) != 1 or not isinstance(surrogate, Surrogate):
                raise ValueError("it is not the model of a `cas4dl run`")
            records = {entry["id"]: entry for entry in state if "record" in entry}
            self._committee = _decode_alone(trained[0], records, decoder)
            self._has_goal = model["parameters"]["goal"] is not None
        self.columns, self.outputs = surrogate.columns, surrogate.outputs
        self._exact = ExactOutputs(study, self.outputs)

    def mean_and_std(self, inputs: dict[str, Array]) -> tuple[Array, Array]:
        features = self._committee.features.piece(self.columns.encode(inputs))
        mean, std = self._committee.mean_and_std(features, self._has_goal)
        for position, values in self._exact.at(inputs).items():
            mean[:, position] = values
            std[:, position] = np.where(np.isnan(values), np.nan, 0.0)
        return mean, std


def _tables_in(entry: Any) -> Iterator[dict[str, Any]]:
    if isinstance(entry, dict):
        yield entry
    if isinstance(entry, dict | list):
        for item in entry.values() if isinstance(entry, dict) else entry:
            yield from _tables_in(item)


def _decode_alone(entry: dict[str, Any], records: dict[int, Any], decoder: Decoder) -> Any:
    """Decode a record, after those elsewhere in its document that it shares."""
    inside = list(_tables_in(entry))
    shared = {table.get("same") for table in inside} - {table.get("id") for table in inside}
    for number, record in records.items():
        if number in shared:
            _decode_alone(record, records, decoder)
    return decoder.decode(entry)


def predict(study: StudyFile, points: str, output: Path | None, decimal: str | None) -> None:
    units, study = study.units, as_trained(study)
    if output is not None:
        study.refuse_to_overwrite(output, points)
    sheet = Sheet(points, study.inputs, study.settings["outputs"], units)
    rows = sheet.read(decimal)
    beyond = study.beyond(rows.values)
    outside = np.any(list(beyond.values()), axis=0)
    chunks = _csv(Predictor(study), rows, list(sheet.others.values()), outside)
    if output is None:
        sys.stdout.writelines(chunks)
    else:
        with replacing(output) as file:
            file.writelines(chunk.encode() for chunk in chunks)
    if outside.any():
        row = outside.argmax()
        reason = next(reason for reason, flags in beyond.items() if flags[row])
        warnings.warn(
            f"{outside.sum()} of {len(outside)} points lie outside the pool, where neither the "
            f"prediction nor its error bar can be trusted; the first by {reason}, on line "
            f"{rows.lines[row]}. See the column {FLAG}.",
            stacklevel=2,
        )


def _csv(model: Predictor, rows: Contents, others: list[str], outside: Array) -> Iterator[str]:
    """The file's other columns come last, so that ours are always in the same places."""
    results = [label for name in model.outputs.labels for label in (name, f"{name}_std")]
    names = [*rows.values, *results, FLAG]
    passed = [k for k, name in enumerate(others) if name or any(row[k] for row in rows.texts)]
    for k in passed:
        name = others[k]
        while name in names:
            name += "_"
        names.append(name)
    yield csv_line(names)
    formats = ["%.15g" if values.dtype == float else "%s" for values in rows.values.values()]
    row_format = ",".join([*formats, *["%.15g"] * len(results), "%d", *["%s"] * len(passed)]) + "\n"
    step = min(CELLS_AT_A_TIME // len(names) + 1, ROWS_AT_A_TIME)
    for start in range(0, len(outside), step):
        chunk = slice(start, start + step)
        inputs = {name: values[chunk] for name, values in rows.values.items()}
        mean, std = model.mean_and_std(inputs)
        cells = [
            values.tolist() if values.dtype == float else list(map(csv_cell, values.tolist()))
            for values in inputs.values()
        ]
        cells += np.stack([mean, std], axis=-1).reshape(len(mean), -1).T.tolist()
        cells += [outside[chunk].tolist()]
        cells += [[csv_text(row[k]) for row in rows.texts[chunk]] for k in passed]
        yield "".join(row_format % row for row in zip(*cells, strict=True))
