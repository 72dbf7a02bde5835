"""``cas4dl predict``: a CSV of points in, a CSV of predictions out."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.files import replacing
from .._core.rows import in_chunks
from .._core.typing import Array
from ..committee._records import RECORDS
from ..learning._failure_widening import FailureWidening
from ..learning._records import RUN_RECORDS
from ..migrations.retired_records import RETIRED_RECORDS
from ..predictive import unvaried_input_variance
from ..sampling import FEASIBILITY_RECORDS
from ..storage import ARRAYS, Decoder, open_archive
from ..surrogate import SURROGATE_RECORDS, Surrogate, read_surrogate
from ._console import csv_cell, csv_line, csv_text
from ._csv import Contents, Sheet
from ._formulas import ExactOutputs
from ._status import as_trained
from ._study import FLAG, StudyFile

CELLS_AT_A_TIME = 200_000
ROWS_AT_A_TIME = 2048
FAILURE_COLUMN = "failure_probability"
NEEDED_RECORDS = [
    *SURROGATE_RECORDS,
    *RECORDS,
    *RUN_RECORDS,
    *FEASIBILITY_RECORDS,
    *RETIRED_RECORDS,
]


class Prediction(NamedTuple):
    mean: Array  # (n_points, n_outputs)
    std: Array  # (n_points, n_outputs)
    failure_probability: Array  # (n_points,)


class Predictor:
    """Of a saved study, just what predicts with error bars. It needs no torch or scikit-learn."""

    def __init__(self, study: StudyFile) -> None:
        with open_archive(study.model_file) as archive:
            decoder = Decoder(archive.read(ARRAYS), NEEDED_RECORDS)
            surrogate = read_surrogate(archive, decoder)
            model = archive.document("state.json")["model"]
            state = _SavedState(model, decoder)
            is_study_of_committee = state.has_one("study", "committee.trained")
            if not is_study_of_committee or not isinstance(surrogate, Surrogate):
                raise ValueError("it is not the model of a `cas4dl run`")
            dataset = decoder.decode(archive.document("runs.json"))
            self._committee = state.decode("committee", "committee")
            self._training_sample = state.decode("committee", "sample")
            feasibility = state.decode("study", "feasibility")
            if feasibility is None:  # Files of 0.3 have none, so scikit-learn must learn it.
                pool_sample = state.decode("study", "glimpse")
                seed = state.decode("study", "seed")
                feasibility = dataset.learn_feasibility(pool_sample, seed)
        self.columns = surrogate.columns
        self.outputs = surrogate.outputs
        self._has_goal = model["parameters"]["goal"] is not None
        self._exact = ExactOutputs(study, self.outputs)
        self._piece = surrogate.piece
        self._widening = None
        if feasibility is not None:
            at_runs = in_chunks(self._piece, dataset.inputs(dataset.successes))
            self._widening = FailureWidening(feasibility, at_runs)

    def predict(self, inputs: dict[str, Array]) -> Prediction:
        """Give what the loaded study would, but compute the outputs that follow from the inputs."""
        points = self.columns.encode(inputs)
        features = self._committee.features.piece(points)
        mean, std = self._committee.mean_and_std(features, self._has_goal)

        untested = unvaried_input_variance(
            points, mean, self._training_sample, self.columns, self._piece
        )
        failure_probability = np.zeros(len(points))
        if self._widening is not None:
            untested += self._widening.variance(points, mean)
            failure_probability = self._widening.feasibility.failure_probability(points)
        std = np.hypot(std, np.sqrt(untested))

        for position, values in self._exact.at(inputs).items():
            mean[:, position] = values
            std[:, position] = np.where(np.isnan(values), np.nan, 0.0)
        return Prediction(mean, std, failure_probability)


class _SavedState:
    """Decodes single fields of a saved model, whose estimators would need torch."""

    def __init__(self, model: dict[str, Any], decoder: Decoder) -> None:
        self._records = {entry["id"]: entry for entry in _tables_in(model) if "record" in entry}
        self._decoder = decoder

    def has_one(self, *names: str) -> bool:
        return all(len(self._named(name)) == 1 for name in names)

    def decode(self, record: str, field: str) -> Any:
        """Return None if no record of that name has the field."""
        for entry in self._named(record):
            if field in entry.get("fields", {}):
                return _decode_alone(entry["fields"][field], self._records, self._decoder)
        return None

    def _named(self, name: str) -> list[dict[str, Any]]:
        return [entry for entry in self._records.values() if entry["record"] == name]


def _tables_in(entry: Any) -> Iterator[dict[str, Any]]:
    if isinstance(entry, dict):
        yield entry
    if isinstance(entry, dict | list):
        for item in entry.values() if isinstance(entry, dict) else entry:
            yield from _tables_in(item)


def _decode_alone(entry: Any, records: dict[int, Any], decoder: Decoder) -> Any:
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


def _free_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _csv(model: Predictor, rows: Contents, others: list[str], outside: Array) -> Iterator[str]:
    """The file's other columns follow ours, and the chance of failure is always the last."""
    results = [label for name in model.outputs.labels for label in (name, f"{name}_std")]
    names = [*rows.values, *results, FLAG]
    failure_column = _free_name(FAILURE_COLUMN, names)
    passed = [k for k, name in enumerate(others) if name or any(row[k] for row in rows.texts)]
    for k in passed:
        names.append(_free_name(others[k], [*names, failure_column]))
    names.append(failure_column)
    yield csv_line(names)

    formats = ["%.15g" if values.dtype == float else "%s" for values in rows.values.values()]
    formats += ["%.15g"] * len(results)
    formats += ["%d", *["%s"] * len(passed), "%.3g"]
    row_format = ",".join(formats) + "\n"
    step = min(CELLS_AT_A_TIME // len(names) + 1, ROWS_AT_A_TIME)
    for start in range(0, len(outside), step):
        chunk = slice(start, start + step)
        inputs = {name: values[chunk] for name, values in rows.values.items()}
        mean, std, failure_probability = model.predict(inputs)
        cells = [
            values.tolist() if values.dtype == float else list(map(csv_cell, values.tolist()))
            for values in inputs.values()
        ]
        cells += np.stack([mean, std], axis=-1).reshape(len(mean), -1).T.tolist()
        cells += [outside[chunk].tolist()]
        cells += [[csv_text(row[k]) for row in rows.texts[chunk]] for k in passed]
        cells += [failure_probability.tolist()]
        yield "".join(row_format % row for row in zip(*cells, strict=True))
